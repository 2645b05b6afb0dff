//! What only the running ovs-vswitchd knows, reached through its run directory.

use std::fs;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anchor_system::files::folder_of;
use serde_json::Value;

use super::process::Process;
use super::target::Target;
use super::{OvsError, jsonrpc};
use crate::finding::{Check, Finding};

/// The ovs-vswitchd of this host.
pub(super) struct Vswitchd {
    pub run_dir: PathBuf,
}

impl Vswitchd {
    /// The one in `$OVS_RUNDIR`, or else in the directory of the database's socket.
    pub(super) fn beside(database: &Path) -> Self {
        let chosen = std::env::var_os("OVS_RUNDIR").filter(|dir| !dir.is_empty());
        Self { run_dir: chosen.map_or_else(|| folder_of(database).into(), PathBuf::from) }
    }

    /// `BRIDGE.SUFFIX` in the run directory. Open vSwitch makes no bridge with a slash in its name.
    pub(super) fn bridge_file(&self, bridge: &str, suffix: &str) -> PathBuf {
        self.run_dir.join(format!("{bridge}.{suffix}"))
    }

    /// The bridge's flows as ovs-vswitchd holds them, not translated into any OpenFlow version.
    pub(super) fn dump_flows(&self, bridge: &str) -> Result<String, OvsError> {
        let dump = self.call("ovs-vswitchd", "bridge/dump-flows", vec![bridge.into()]);
        dump.map(|(_, flows)| flows).map_err(|source| self.unreachable(source))
    }

    /// The control socket of the ovsdb-server beside it, and that server's remotes, one a line.
    pub(super) fn database_remotes(&self) -> io::Result<(PathBuf, String)> {
        self.call("ovsdb-server", "ovsdb-server/list-remotes", Vec::new())
    }

    /// Whether ovs-vswitchd would dial this target. It skips a Unix socket whose path does not
    /// begin with its run directory, letter for letter (`vswitchd/bridge.c`).
    pub(super) fn would_dial(&self, bridge: &str, target: &str) -> Result<bool, OvsError> {
        match target.strip_prefix("unix:") {
            Some(path) if path.contains('/') && self.is_confined() => {
                Ok(Path::new(path).starts_with(self.own_run_dir(bridge)?))
            }
            _ => Ok(true),
        }
    }

    /// A spelling of `target` that ovs-vswitchd would dial: /run and /var/run differ to it.
    pub(super) fn dialable(&self, bridge: &str, target: &str) -> Result<String, OvsError> {
        if self.would_dial(bridge, target)? {
            return Ok(target.into());
        }
        let run_dir = self.own_run_dir(bridge)?;
        let socket = Path::new(target.trim_start_matches("unix:"));
        let respelled = || {
            let folder = fs::canonicalize(folder_of(socket)).ok()?;
            let inside = folder.strip_prefix(fs::canonicalize(&self.run_dir).ok()?).ok()?;
            Some(format!("unix:{}", run_dir.join(inside).join(socket.file_name()?).display()))
        };
        respelled().ok_or(OvsError::OutsideRunDir { target: target.into(), run_dir })
    }

    /// The finding, if `target` is a Unix socket that ovs-vswitchd may not open.
    pub(super) fn shut_out_of(&self, target: &str) -> Option<Finding> {
        let Target::Unix(socket) = Target::parse(target, &self.run_dir) else { return None };
        self.process("ovs-vswitchd")?.shut_out_of(&socket, Check::Bridge)
    }

    /// The daemon whose pid file is in the run directory.
    pub(super) fn process(&self, program: &'static str) -> Option<Process> {
        Process::find(&self.run_dir, program)
    }

    /// The run directory as ovs-vswitchd spells it, which shows in the name of a socket it bound.
    fn own_run_dir(&self, bridge: &str) -> Result<PathBuf, OvsError> {
        let address = UnixStream::connect(self.bridge_file(bridge, "mgmt"))
            .and_then(|socket| socket.peer_addr())
            .map_err(|source| self.unreachable(source))?;
        Ok(address.as_pathname().map_or(&*self.run_dir, folder_of).into())
    }

    fn is_confined(&self) -> bool {
        let process = self.process("ovs-vswitchd");
        !process.is_some_and(|it| it.arguments.iter().any(|word| word == "--no-self-confinement"))
    }

    /// Runs a command as `ovs-appctl` would. Returns the daemon's control socket, and its answer.
    fn call(
        &self,
        daemon: &str,
        command: &str,
        words: Vec<Value>,
    ) -> io::Result<(PathBuf, String)> {
        // The socket's name has the process ID in it, and a crash leaves a dead one behind.
        let prefix = format!("{daemon}.");
        let mut sockets = fs::read_dir(&self.run_dir)?.flatten().filter(|entry| {
            let name = entry.file_name();
            name.to_str().is_some_and(|it| it.starts_with(&prefix) && it.ends_with(".ctl"))
        });
        let (path, socket) = sockets
            .find_map(|entry| Some((entry.path(), UnixStream::connect(entry.path()).ok()?)))
            .ok_or_else(|| io::Error::other(format!("no {daemon}.*.ctl socket answers")))?;
        let mut reply = jsonrpc::call(socket, command, words)?;
        match reply.get_mut("result").map(Value::take) {
            Some(Value::String(answer)) => Ok((std::path::absolute(path)?, answer)),
            _ => Err(io::Error::other(reply["error"].to_string())),
        }
    }

    fn unreachable(&self, source: io::Error) -> OvsError {
        OvsError::Vswitchd { run_dir: self.run_dir.clone(), source }
    }
}
