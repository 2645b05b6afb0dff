//! A process of the binary, with its log and its metrics.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{PATIENCE, wait_for, wait_until};

/// Dropping it kills the process, and prints its log if the test is failing.
pub(crate) struct Daemon {
    /// Changes take effect at the next start.
    pub command: Command,
    log: PathBuf,
    metrics: Option<SocketAddr>,
    child: Option<Child>,
}

impl Daemon {
    pub(super) fn new(command: Command, log: PathBuf, metrics: Option<SocketAddr>) -> Self {
        Self { command, log, metrics, child: None }
    }

    /// Starts the process, and waits for nothing. Every run adds to one log.
    pub(crate) fn start(&mut self) {
        assert!(self.child.is_none(), "it runs already");
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        self.command.stdout(log.try_clone().unwrap()).stderr(log);
        self.child = Some(self.command.spawn().unwrap());
        // Hundreds of daemons must not each keep descriptors open here.
        self.command.stdout(Stdio::null()).stderr(Stdio::null());
    }

    #[track_caller]
    pub(crate) fn start_ready(&mut self) {
        self.start();
        self.wait_ready();
    }

    #[track_caller]
    pub(crate) fn wait_ready(&self) {
        wait_until("a daemon to be ready", || self.is_ready());
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.get("/readyz").is_some_and(|reply| reply.split(' ').nth(1) == Some("200"))
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().expect("a running process"))
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// SIGTERM, which must end it with success.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait().code(), Some(0));
    }

    /// SIGKILL.
    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub(crate) fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut().expect("a running process").try_wait().unwrap()
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        let status = wait_for("a process to exit", || self.exit_status());
        self.child = None;
        status
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// Waits for one line that has all of `phrases`.
    #[track_caller]
    pub(crate) fn wait_log(&self, phrases: &[&str]) -> String {
        let matches = |line: &&str| phrases.iter().all(|phrase| line.contains(phrase));
        wait_for(&format!("{phrases:?} in a log"), || {
            self.log().lines().find(matches).map(Into::into)
        })
    }

    /// The sum of the series that start with `selector`: a name, or a name and its first labels.
    #[track_caller]
    pub(crate) fn metric(&self, selector: &str) -> f64 {
        let page = wait_for("the metrics", || self.get("/metrics"));
        let series = page.lines().filter_map(|line| line.strip_prefix(selector));
        let values: Vec<f64> = series
            .filter(|rest| rest.starts_with([' ', '{', ',', '}']))
            .map(|rest| rest.rsplit(' ').next().unwrap().parse().unwrap())
            .collect();
        assert!(!values.is_empty(), "there is no series {selector}");
        values.iter().sum()
    }

    #[track_caller]
    pub(crate) fn wait_metric(&self, selector: &str, value: f64) {
        wait_until(&format!("{selector} to be {value}"), || self.metric(selector) == value);
    }

    #[track_caller]
    pub(crate) fn refusals(&self, reason: &str) -> f64 {
        self.metric(&format!("anchor_refusals_total{{reason=\"{reason}\""))
    }

    /// Waits for a refusal to be counted, and returns its line of the log.
    #[track_caller]
    pub(crate) fn wait_refusal(&self, reason: &str) -> String {
        wait_until(&format!("a refusal for {reason}"), || self.refusals(reason) > 0.0);
        self.wait_log(&["WARN", reason])
    }

    fn get(&self, path: &str) -> Option<String> {
        let mut stream = TcpStream::connect(self.metrics.expect("a metrics endpoint")).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply).ok()?;
        Some(reply)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let arguments: Vec<_> =
                self.command.get_args().map(|word| word.to_string_lossy()).collect();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- anchor {}\n{tail}", arguments.join(" "));
        } else {
            assert!(!log.contains("panicked"), "a process panicked:\n{log}");
        }
    }
}
