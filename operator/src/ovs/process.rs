//! What /proc shows of a running daemon of Open vSwitch or OVN, which its pid file names.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{Access, Gid, Uid};
use rustix::io::Errno;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::finding::{Check, Finding};
use crate::words::shell_word;

/// A daemon that runs on this host.
pub(super) struct Process {
    program: &'static str,
    /// Its folder in /proc.
    pub folder: PathBuf,
    pub started: SystemTime,
    pub arguments: Vec<String>,
}

impl Process {
    pub(super) fn find(run_dir: &Path, program: &'static str) -> Option<Self> {
        let pid_file = run_dir.join(format!("{program}.pid"));
        let pid: u32 = fs::read_to_string(&pid_file).ok()?.trim().parse().ok()?;
        let folder = PathBuf::from(format!("/proc/{pid}"));
        let arguments = words(&folder.join("cmdline"));
        // A file that a crash left, or that a container wrote, may name some other process.
        arguments.first().filter(|name| name.contains(program))?;
        let started = pid_file.metadata().ok()?.modified().ok()?;
        Some(Self { program, folder, started, arguments })
    }

    pub(super) fn variable(&self, name: &str) -> Option<String> {
        let variables = words(&self.folder.join("environ"));
        let value = variables.iter().find_map(|it| it.strip_prefix(name)?.strip_prefix('='))?;
        (!value.is_empty()).then(|| value.into())
    }

    /// The finding, if this daemon may not connect to the sidecar's Unix `socket`.
    pub(super) fn shut_out_of(&self, socket: &Path, check: Check) -> Option<Finding> {
        let (group, closed) = self.with_its_rights(|| {
            let is_denied = |path, access| rustix::fs::access(path, access) == Err(Errno::ACCESS);
            let folders = socket.ancestors().skip(1);
            let closed = folders.take_while(|folder| is_denied(*folder, Access::EXEC_OK));
            let group = rustix::process::getgid().as_raw();
            is_denied(socket, Access::WRITE_OK).then(|| (group, closed.collect::<Vec<_>>()))
        })??;
        let word = |path: &Path| shell_word(&path.to_string_lossy()).into_owned();
        let admits_group = |folder: &Path| folder.metadata().is_ok_and(|it| it.mode() & 0o010 != 0);
        let regroup = |paths: String| format!("run `chgrp {group} {paths}`, and repeat that");
        let cure = match closed[..] {
            [] => regroup(word(socket)),
            [folder] if admits_group(folder) => regroup(word(folder) + " " + &word(socket)),
            _ => format!(
                "move the socket to /var/run/openvswitch/anchor, and give both to the group {group}"
            ),
        };
        Some(check.problem(
            "daemon_forbidden",
            format_args!("the user of {} may not open {}", self.program, socket.display()),
            format_args!(
                "{cure} whenever the sidecar starts, as the manual's page on Open vSwitch shows"
            ),
        ))
    }

    /// Runs `work` on a thread with the daemon's user and groups, so that the kernel does the judging.
    /// /etc/group cannot tell: `--user` drops every group but one. Returns `None` if no file is
    /// closed to the daemon, or if we are not root.
    fn with_its_rights<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Option<T> {
        let status = fs::read_to_string(self.folder.join("status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let ids = |name| field(name).unwrap_or_default().split_whitespace().flat_map(str::parse);
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        if CapabilitySet::from_bits_retain(capabilities).contains(CapabilitySet::DAC_OVERRIDE) {
            return None;
        }
        // The last of each line's IDs is the one that counts for files.
        let user = Uid::from_raw(ids("Uid:").next_back()?);
        let group = Gid::from_raw(ids("Gid:").next_back()?);
        let groups: Vec<_> = ids("Groups:").map(Gid::from_raw).collect();
        let as_daemon = || {
            let none = CapabilitySet::empty();
            thread::set_thread_groups(&groups).ok()?;
            thread::set_thread_gid(group).ok()?;
            thread::set_thread_uid(user).ok()?;
            // With `--user root`, the daemon is root without root's capabilities.
            let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
            thread::set_capabilities(None, sets).ok()?;
            Some(work())
        };
        std::thread::scope(|scope| scope.spawn(as_daemon).join().ok()?)
    }
}

/// The words of a file in which each ends with a zero byte.
fn words(file: &Path) -> Vec<String> {
    let bytes = fs::read(file).unwrap_or_default();
    String::from_utf8_lossy(&bytes).split_terminator('\0').map(String::from).collect()
}
