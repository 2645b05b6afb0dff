//! Finds out who runs this command, for the audit log.

use std::{env, fs};

use anchor_protocol::Author;

pub(crate) fn of_this_process() -> Author {
    let variable = |name| {
        let value = env::var_os(name).filter(|value| !value.is_empty())?;
        Some(value.to_string_lossy().into_owned())
    };
    let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let uid = rustix::process::getuid().as_raw().to_string();
    // An account from LDAP is not in the file, but its login sets the variables.
    let account = name_of(&uid, &read("/etc/passwd"))
        .or_else(|| ["LOGNAME", "USER"].into_iter().find_map(variable))
        .unwrap_or_else(|| format!("uid {uid}"));
    let user = ["SUDO_USER", "DOAS_USER"].into_iter().find_map(variable);
    let host = read("/proc/sys/kernel/hostname");
    let host = Some(host.trim()).filter(|host| !host.is_empty()).unwrap_or("an unknown host");
    Author::new(user.as_ref().unwrap_or(&account), host, &account)
}

fn name_of(uid: &str, passwd: &str) -> Option<String> {
    let line = passwd.lines().find(|line| line.split(':').nth(2) == Some(uid))?;
    line.split(':').next().map(String::from)
}
