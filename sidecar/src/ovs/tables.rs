//! Open vSwitch empties a bridge's flow, group and meter tables when it gains its first controller
//! or loses its last. This carries them across, with `ovs-ofctl`.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anchor_system::files;

use super::OvsError;

const VERSIONS: &str = "OpenFlow10,OpenFlow11,OpenFlow12,OpenFlow13,OpenFlow14,OpenFlow15";

/// The copies are files, so that they outlast a failure.
pub struct Saved {
    socket: OsString,
    meters: PathBuf,
    groups: PathBuf,
    flows: PathBuf,
}

impl Saved {
    /// `bridge` comes from the database, and Open vSwitch makes no bridge with a slash in its name.
    pub fn take(run_dir: &Path, bridge: &str, is_secure: bool) -> Result<Self, OvsError> {
        let file = |suffix| run_dir.join(format!("{bridge}.{suffix}"));
        let mut socket = OsString::from("unix:");
        socket.push(file("mgmt"));
        let [meters, groups, flows] = ["anchor-meters", "anchor-groups", "anchor-flows"].map(file);
        let saved = Self { socket, meters, groups, flows };

        let flows = saved.ofctl("dump-flows", None)?;
        let flows = flows.lines().filter(|flow| is_secure || !is_default(flow));
        write(&saved.flows, flows)?;
        // A bridge whose OpenFlow versions lack these has none.
        let [groups, meters] =
            ["dump-groups", "dump-meters"].map(|dump| saved.ofctl(dump, None).unwrap_or_default());
        write(&saved.groups, entries(&groups, "group_id=").iter().map(String::as_str))?;
        write(&saved.meters, entries(&meters, "meter=").iter().map(String::as_str))?;
        Ok(saved)
    }

    /// Returns the number of flows.
    pub fn put_back(self) -> Result<usize, OvsError> {
        let put_back = || {
            let read = |path| fs::read_to_string(path).map_err(files::FileError::io("read", path));
            for meter in read(&self.meters)?.lines() {
                self.ofctl("add-meter", Some(meter.as_ref()))?;
            }
            if !read(&self.groups)?.is_empty() {
                self.ofctl("add-groups", Some(self.groups.as_ref()))?;
            }
            self.ofctl("add-flows", Some(self.flows.as_ref()))?;
            Ok(read(&self.flows)?.lines().count())
        };
        let count = put_back().map_err(|cause| OvsError::TablesLost {
            cause: Box::new(cause),
            flows: self.flows.clone(),
        })?;
        for file in [self.meters, self.groups, self.flows] {
            let _ = fs::remove_file(file);
        }
        Ok(count)
    }

    fn ofctl(&self, command: &'static str, argument: Option<&OsStr>) -> Result<String, OvsError> {
        let output = Command::new("ovs-ofctl")
            .args(["--timeout=60", "--no-names", "--no-stats", "-O", VERSIONS, "--", command])
            .arg(&self.socket)
            .args(argument)
            .stdin(Stdio::null())
            .output()
            .map_err(|error| OvsError::Ofctl(command, error.to_string()))?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(OvsError::Ofctl(
                command,
                said.lines().next().unwrap_or("no reason").into(),
            ));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}

/// A standalone bridge has the first while it has no controller, and the second only makes sense
/// while it has one. Carried across, each would displace the other.
fn is_default(flow: &str) -> bool {
    let flow = flow.trim();
    let after_cookie = flow.strip_prefix("cookie=").and_then(|rest| rest.split_once(", "));
    let flow = after_cookie.map_or(flow, |(_, rest)| rest);
    flow == "priority=0 actions=NORMAL" || flow.starts_with("priority=0 actions=CONTROLLER")
}

/// Each entry of a dump on one line. An entry may take several, and replies have headings.
fn entries(dump: &str, start: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for line in dump.lines().map(str::trim).filter(|line| !line.contains(" reply (")) {
        match entries.last_mut() {
            _ if line.starts_with(start) => entries.push(line.into()),
            Some(entry) if !line.is_empty() => entry.extend([" ", line]),
            _ => {}
        }
    }
    entries
}

fn write<'a>(path: &Path, lines: impl Iterator<Item = &'a str>) -> Result<(), OvsError> {
    let text: String = lines.flat_map(|line| [line, "\n"]).collect();
    Ok(files::replace(path, text.as_bytes())?)
}
