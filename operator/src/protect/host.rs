//! Being root on a device's host: through the user's `ssh` or right here, and with `sudo` if need be.
//!
//! Every command line for the host's shell is a constant of this file. All else is standard input.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anchor_crypto::SecretBytes;
use anchor_manager::inventory::hosts::Destination;
use anchor_manager::timing::protect as timing;
use anchor_system::lock;

use super::child;
use super::error::HostError;
use super::messages::{self, Answer, Request};
use super::user::User;

// Each script is one quoted word for `sh`, since the user's login shell may be any other.
const PROBE: &str = concat!(
    "sh -c '",
    r#"if [ "$(id -u)" = 0 ]; then way=root; elif sudo -n true 2>/dev/null; then way=sudo; "#,
    "elif command -v sudo >/dev/null; then way=password; else way=none; fi; ",
    "if /usr/bin/anchor protect step --help >/dev/null 2>&1; then has=yes; else has=no; fi; ",
    r#"echo; echo "anchor-probe $way $has"'"#,
);
const INSTALL: &str = concat!(
    "sh -ec '",
    r#"folder=$(mktemp -d); trap "rm -r \"$folder\"" EXIT; cat >"$folder/anchor.deb"; "#,
    "DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-remove -o DPkg::Lock::Timeout=600 ",
    r#"-o DPkg::Options::=--force-confold -o APT::Sandbox::User=root "$folder/anchor.deb" >&2'"#,
);
const STEP: &str = "/usr/bin/anchor protect step";

/// The status with which ssh tells its own failure from the command's.
const SSH_FAILED: i32 = 255;

/// The password for sudo, which is asked for once, when the first host needs it.
#[derive(Default)]
pub(super) struct Password(Mutex<Option<Result<Arc<SecretBytes>, String>>>);

/// A host on which we can run commands as root.
pub(super) struct Host {
    /// `None` for this host.
    ssh: Option<Ssh>,
    way: Way,
    /// Whether its package is installed, and new enough to take steps.
    pub has_package: bool,
}

/// How the user becomes root.
enum Way {
    Already,
    Sudo,
    SudoWith(Arc<SecretBytes>),
}

impl Host {
    /// With `is_one_of_many`, ssh asks no questions, since those of several hosts would mingle.
    pub(super) fn reach(
        destination: Option<&Destination>,
        is_one_of_many: bool,
        password: &Password,
        user: &dyn User,
    ) -> Result<Self, HostError> {
        let ssh = destination.map(|destination| Ssh::new(destination, is_one_of_many));
        let mut host = Self { ssh, way: Way::Already, has_package: false };
        let output = host.run(PROBE, &[], timing::LOGIN)?;
        let said = String::from_utf8_lossy(&output.stdout);
        let found = said.lines().find_map(|it| it.strip_prefix("anchor-probe ")?.split_once(' '));
        let (way, has_package) = found.ok_or_else(|| HostError::NoAnswer(last_words(&output)))?;
        host.has_package = has_package == "yes";
        match way {
            "root" => {}
            "sudo" => host.way = Way::Sudo,
            "password" => {
                host.way = Way::SudoWith(password.get(destination, is_one_of_many, user)?);
                // Alone first: after a wrong password, sudo would take what follows for another.
                host.succeed("true", &[], timing::LOGIN, HostError::Sudo)?;
            }
            _ => return Err(HostError::NotRoot),
        }
        Ok(host)
    }

    pub(super) fn install(&mut self, package: &[u8]) -> Result<(), HostError> {
        self.succeed(INSTALL, package, timing::INSTALL, HostError::Install)?;
        self.has_package = true;
        Ok(())
    }

    pub(super) fn step(&self, request: &Request, limit: Duration) -> Result<Answer, HostError> {
        let output = self.run(STEP, &messages::pack(request), limit)?;
        messages::unpack(&output.stdout).map_err(|_| HostError::NoAnswer(last_words(&output)))
    }

    fn succeed(
        &self,
        script: &'static str,
        input: &[u8],
        limit: Duration,
        failed: fn(String) -> HostError,
    ) -> Result<(), HostError> {
        let output = self.run(script, input, limit)?;
        if output.status.success() { Ok(()) } else { Err(failed(last_words(&output))) }
    }

    fn run(
        &self,
        script: &'static str,
        input: &[u8],
        limit: Duration,
    ) -> Result<Output, HostError> {
        let (sudo, password): (_, &[u8]) = match &self.way {
            Way::Already => ("", &[]),
            Way::Sudo => ("sudo -n ", &[]),
            Way::SudoWith(password) => ("sudo -k -S -p '' ", password),
        };
        let (program, mut command) = match &self.ssh {
            Some(ssh) => ("ssh", ssh.command(&[])),
            None => ("sh", local_shell()),
        };
        command.arg([sudo, script].concat());
        let output = child::run(&mut command, &[password, input], limit);
        match output.map_err(|source| HostError::Run { program, source })? {
            output if self.ssh.is_some() && output.status.code() == Some(SSH_FAILED) => {
                Err(HostError::Ssh(last_words(&output)))
            }
            output => Ok(output),
        }
    }
}

/// Out of reach of Ctrl-C, so that a step finishes here as it would on a far host.
fn local_shell() -> Command {
    let mut command = Command::new("sh");
    command.process_group(0).arg("-c");
    command
}

impl Password {
    fn get(
        &self,
        destination: Option<&Destination>,
        is_one_of_many: bool,
        user: &dyn User,
    ) -> Result<Arc<SecretBytes>, HostError> {
        let ask = || {
            let host = destination.map_or("this host", Destination::as_str);
            let others = if is_one_of_many { ", and every other host that needs one" } else { "" };
            let password = user.password(&format!("Password for sudo on {host}{others}: "));
            password.map(Arc::new).map_err(|error| error.to_string())
        };
        lock(&self.0).get_or_insert_with(ask).clone().map_err(HostError::NoPassword)
    }
}

/// The user's own ssh, with their settings, keys and known hosts.
struct Ssh {
    destination: Destination,
    is_batch: bool,
    /// A private folder for the socket of one shared connection, so that the user logs in once.
    shared: Option<String>,
}

impl Ssh {
    fn new(destination: &Destination, is_batch: bool) -> Self {
        // Not under $TMPDIR, which may be too long for a socket, or hold what ssh would expand.
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let folder = format!("/tmp/anchor-ssh-{}-{}", std::process::id(), now.subsec_nanos());
        let is_made = !is_batch && DirBuilder::new().mode(0o700).create(&folder).is_ok();
        Self { destination: destination.clone(), is_batch, shared: is_made.then_some(folder) }
    }

    fn command(&self, options: &[&str]) -> Command {
        let mut command = Command::new("ssh");
        // A terminal would echo the token, and damage the package.
        command.args(["-T", "-oRemoteCommand=none", "-oClearAllForwardings=yes"]);
        command.arg(format!("-oConnectTimeout={}", timing::CONNECT.as_secs()));
        command.arg(format!("-oServerAliveInterval={}", timing::CONNECT.as_secs()));
        command.args(self.is_batch.then_some("-oBatchMode=yes"));
        if let Some(folder) = &self.shared {
            command.args(["-oControlMaster=auto", &format!("-oControlPath={folder}/socket")]);
            command.arg(format!("-oControlPersist={}", timing::SHARED_CONNECTION.as_secs()));
        }
        command.args(options).args(["--", self.destination.as_str()]);
        command
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        if let Some(folder) = &self.shared {
            let _ = child::run(&mut self.command(&["-O", "exit"]), &[], timing::CONNECT);
            let _ = fs::remove_dir_all(folder);
        }
    }
}

/// The end of what a program wrote to standard error, where its reason usually stands.
fn last_words(output: &Output) -> String {
    const LINES: usize = 6;
    let text = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    match &lines[lines.len().saturating_sub(LINES)..] {
        [] => output.status.to_string(),
        last => last.iter().map(|line| shortened(line)).collect::<Vec<_>>().join(" | "),
    }
}

/// A host's text, cut to more than any honest line needs.
pub(super) fn shortened(text: &str) -> String {
    text.chars().take(1000).collect()
}
