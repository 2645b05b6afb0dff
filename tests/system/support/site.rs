//! One test's directory and loopback address, and commands run there.

use std::fs::{self, DirBuilder};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU16, AtomicU32, Ordering};

use tempfile::TempDir;

use super::Daemon;

/// Below the ports that the kernel hands out, so that no outgoing connection takes one of ours.
const FIRST_PORT: u16 = 10_000;

/// One test's own directory and loopback address, so that tests can run side by side.
pub(crate) struct Site {
    dir: TempDir,
    /// Holding an address's first port claims the address, against other test processes too.
    claim: TcpListener,
    next_port: AtomicU16,
}

impl Site {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let network = (std::process::id() % 200 + 32) << 16 | 127 << 24;
        let try_next = |_| {
            let host = NEXT.fetch_add(2, Ordering::Relaxed) + 1;
            TcpListener::bind((Ipv4Addr::from_bits(network + host), FIRST_PORT)).ok()
        };
        let claim = (0..1000).find_map(try_next).expect("a free address in 127.0.0.0/8");
        Self { dir: TempDir::new().unwrap(), claim, next_port: AtomicU16::new(FIRST_PORT + 1) }
    }

    /// An address that nothing has used.
    pub(crate) fn address(&self) -> SocketAddr {
        let ip = self.claim.local_addr().unwrap().ip();
        SocketAddr::new(ip, self.next_port.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Copies a file, or a directory's files, in place of whatever is at `to`.
    pub(crate) fn copy(&self, from: &str, to: &str) {
        let from = self.path(from);
        let to = self.path(to);
        if from.is_file() {
            fs::copy(from, to).unwrap();
            return;
        }
        let _ = fs::remove_dir_all(&to);
        DirBuilder::new().mode(0o700).create(&to).unwrap();
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            if entry.path().is_file() {
                fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
            }
        }
    }

    pub(crate) fn destroy(&self, dir: &str) {
        fs::remove_dir_all(self.path(dir)).unwrap();
    }

    /// `anchor` with `arguments`, which are split at spaces. Paths are relative to the site.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_anchor"));
        command.args(arguments.split_whitespace()).current_dir(&self.dir).stdin(Stdio::null());
        command.env_clear().env("HOME", self.dir.path()).env("ANCHOR_CONFIG", "/dev/null");
        command
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub(crate) fn run(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "`anchor {arguments}` failed: {errors}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs a command or a daemon that must exit with `code`, and returns what it said.
    #[track_caller]
    pub(crate) fn fail(&self, arguments: &str, code: i32) -> String {
        let mut process = self.spawn(arguments);
        assert_eq!(process.wait().code(), Some(code), "`anchor {arguments}`");
        process.log()
    }

    /// Starts a command in the background.
    pub(crate) fn spawn(&self, arguments: &str) -> Daemon {
        let log = self.path(&format!("{}.log", self.address().port()));
        let mut process = Daemon::new(self.command(arguments), log, None);
        process.start();
        process
    }

    /// A daemon with a metrics endpoint, not yet started.
    pub(crate) fn daemon(&self, arguments: &str) -> Daemon {
        let metrics = self.address();
        let command = self.command(&format!("{arguments} --metrics {metrics}"));
        Daemon::new(command, self.path(&format!("{}.log", metrics.port())), Some(metrics))
    }
}
