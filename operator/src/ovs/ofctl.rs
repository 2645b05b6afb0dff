//! Reading and writing a bridge's tables, mostly by running `ovs-ofctl`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::fs::{MemfdFlags, memfd_create};

use super::flow::Flow;
use crate::ovs::OvsError;
use crate::ovs::bridge::Version;
use crate::ovs::vswitchd::Vswitchd;

const BASE_TIMEOUT_SECS: usize = 300;
/// Without a bundle each line takes a turn of ovs-vswitchd's main loop, which many ports slow down.
const SLOWEST_LINES_PER_SEC: usize = 20;

/// The tables of one bridge.
pub(super) struct Ofctl<'a> {
    vswitchd: &'a Vswitchd,
    bridge: &'a str,
    /// The OpenFlow versions that the bridge allows, newest first.
    pub versions: &'a [Version],
}

impl<'a> Ofctl<'a> {
    pub(super) fn new(vswitchd: &'a Vswitchd, bridge: &'a str, versions: &'a [Version]) -> Self {
        Self { vswitchd, bridge, versions }
    }

    pub(super) fn newest(&self) -> Version {
        self.versions.first().copied().unwrap_or(Version::V1_0)
    }

    /// Each flow's exact match and actions, without its attributes.
    pub(super) fn exact_flows(&self) -> Result<Vec<Flow>, OvsError> {
        let dump = self.vswitchd.dump_flows(self.bridge)?;
        Ok(dump.lines().filter_map(Flow::parse).filter(|flow| !flow.is_hidden()).collect())
    }

    /// The flows as translated into `version`, which silently changes what it cannot express.
    pub(super) fn flows(&self, version: Version) -> Result<Vec<Flow>, OvsError> {
        Ok(self.run(version, "dump-flows", None, "")?.lines().filter_map(Flow::parse).collect())
    }

    pub(super) fn groups(&self) -> Result<Vec<String>, OvsError> {
        Ok(join_entries(&self.run(self.newest(), "dump-groups", None, "")?, "group_id="))
    }

    pub(super) fn meters(&self) -> Result<Vec<String>, OvsError> {
        if self.newest() < Version::V1_3 {
            return Ok(Vec::new());
        }
        Ok(join_entries(&self.run(self.newest(), "dump-meters", None, "")?, "meter="))
    }

    /// Which Geneve option each `tun_metadata` field stands for.
    pub(super) fn tlv_mappings(&self) -> Result<Vec<String>, OvsError> {
        let dump = self.run(self.newest(), "dump-tlv-map", None, "")?;
        let mapping = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [class, kind, length, field] if class.starts_with("0x") => {
                Some(format!("{{class={class},type={kind},len={length}}}->{field}"))
            }
            _ => None,
        };
        Ok(dump.lines().filter_map(mapping).collect())
    }

    /// Runs `ovs-ofctl COMMAND BRIDGE [ARGUMENT]`, and returns what it prints.
    pub(super) fn run(
        &self,
        version: Version,
        command: &'static str,
        argument: Option<&str>,
        input: &str,
    ) -> Result<String, OvsError> {
        let mut socket = OsString::from("unix:");
        socket.push(self.vswitchd.bridge_file(self.bridge, "mgmt"));
        let timeout = BASE_TIMEOUT_SECS + input.lines().count() / SLOWEST_LINES_PER_SEC;
        let mut ofctl = Command::new("ovs-ofctl");
        ofctl.args(["--no-names", "--no-stats", &format!("--timeout={timeout}")]);
        ofctl.arg(format!("--protocols={version}"));
        if version == Version::V1_0 {
            // Plain OpenFlow 1.0 has one table, and few fields.
            ofctl.arg("--flow-format=NXM");
        } else if version >= Version::V1_3 && command == "add-flows" {
            // A bundle is much faster, and packets see all of its flows or none.
            ofctl.arg("--bundle");
        }
        // A process group of its own keeps the terminal's Ctrl-C from it.
        ofctl.args(["--", command]).arg(socket).args(argument).process_group(0);
        let output = as_file(input)
            .and_then(|input| ofctl.stdin(input).output())
            .map_err(|error| OvsError::Ofctl(command, error.to_string()))?;
        if !output.status.success() {
            let stderr = String::from_utf8_lossy(&output.stderr);
            // Log lines may come before the verdict.
            let verdict = stderr.lines().find(|line| line.starts_with("ovs-ofctl:"));
            let reason = verdict.or(stderr.lines().next());
            let reason = reason.map_or_else(|| output.status.to_string(), Into::into);
            return Err(OvsError::Ofctl(command, reason));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}

/// Not a pipe: if we were killed while writing to one, ovs-ofctl would load half a line.
fn as_file(text: &str) -> io::Result<Stdio> {
    let mut file = File::from(memfd_create("ovs-ofctl", MemfdFlags::CLOEXEC)?);
    file.write_all(text.as_bytes())?;
    file.rewind()?;
    Ok(file.into())
}

/// Each entry of a dump on one line. An entry may take several, and replies have headings.
fn join_entries(dump: &str, start: &str) -> Vec<String> {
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
