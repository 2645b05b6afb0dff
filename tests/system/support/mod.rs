//! What the tests are made of. A test owns every process, file and address that it touches.

mod daemon;
mod deployment;
pub(crate) mod frames;
pub(crate) mod openflow;
mod proxy;
mod site;
pub(crate) mod streams;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

pub(crate) use self::daemon::Daemon;
pub(crate) use self::deployment::{ControllerHost, Deployment, Manager, SwitchHost};
pub(crate) use self::openflow::{Channel, Controller, Leg};
pub(crate) use self::proxy::{Direction, Proxy};
pub(crate) use self::site::Site;

/// The bound on every wait. Only a failing test reaches it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(40);

/// The exit codes.
pub(crate) const USAGE: i32 = 2;
pub(crate) const UNREACHABLE: i32 = 3;
pub(crate) const REFUSED: i32 = 4;
pub(crate) const BAD_STATE: i32 = 5;

/// Polls until `probe` has a value.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep((started.elapsed() / 8).clamp(millis(2), millis(100)));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub(crate) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Prints a time, which `--nocapture` shows. No test asserts on speed.
pub(crate) fn report_time(what: &str, time: Duration) {
    eprintln!("measured: {what}: {:.1} ms", time.as_secs_f64() * 1000.0);
}

/// Says that a test checked nothing. Unlike `eprintln!`, the harness does not capture this.
pub(crate) fn skip(why: &str) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "skipped: {why}");
}

pub(crate) fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window[0] == needle[0] && window == needle)
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "{phrase:?} is missing from:\n{text}");
    }
}

/// The name and contents of each regular file in `dir`, in order.
pub(crate) fn files_in(dir: &Path) -> Vec<(String, Vec<u8>)> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    // A daemon's staged file can vanish between the listing and the read.
    let mut files: Vec<_> = entries
        .filter(|entry| entry.path().is_file())
        .filter_map(|entry| {
            Some((entry.file_name().into_string().ok()?, fs::read(entry.path()).ok()?))
        })
        .collect();
    files.sort();
    files
}
