//! The log: one line per event on standard error, as text or JSON.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::text::is_deceptive;

/// How long the log waits for a reader that has fallen behind, before it starts to drop lines.
const WRITE_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// How each line of the log is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

/// The least severe events that are logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

/// Sends `tracing` events to standard error. Starts no thread; only the first call has effect.
pub fn init(format: Format, level: Level) {
    let is_journal = is_journal();
    let sink = Mutex::new(StandardError { format, is_journal, dropped: 0 });
    let lines = Lines { sink, is_journal };
    let _ = tracing::dispatcher::set_global_default(dispatch(format, level, lines));
}

/// What to put before a line on standard error that tells of a failure.
pub fn error_prefix() -> &'static str {
    priority(is_journal(), tracing::Level::ERROR)
}

/// Whether standard error leads to journald. The variable alone may have been inherited by a
/// process whose output goes elsewhere; see systemd.exec(5).
fn is_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// The prefix from which journald takes a line's priority; see sd-daemon(3).
fn priority(is_journal: bool, level: tracing::Level) -> &'static str {
    match level {
        _ if !is_journal => "",
        tracing::Level::ERROR => "<3>",
        tracing::Level::WARN => "<4>",
        tracing::Level::INFO => "<6>",
        _ => "<7>",
    }
}

fn dispatch(format: Format, level: Level, lines: Lines<impl Write + Send + 'static>) -> Dispatch {
    let level = match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    let builder = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        // It would report a failed write with `eprintln!`, which panics on that same stream.
        .log_internal_errors(false)
        .with_writer(lines);
    match format {
        Format::Text => builder.finish().into(),
        Format::Json => builder.json().flatten_event(true).with_span_list(false).finish().into(),
    }
}

/// Gives each event its turn at the sink.
struct Lines<W> {
    sink: Mutex<W>,
    is_journal: bool,
}

impl<'a, W: Write + 'a> MakeWriter<'a> for Lines<W> {
    type Writer = OneLine<'a, W>;

    fn make_writer(&'a self) -> Self::Writer {
        OneLine { sink: self.sink.lock().unwrap_or_else(PoisonError::into_inner), prefix: "" }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Self::Writer {
        OneLine { prefix: priority(self.is_journal, *event.level()), ..self.make_writer() }
    }
}

/// Keeps each event, which arrives as a single write, on a line of its own.
struct OneLine<'a, W> {
    sink: MutexGuard<'a, W>,
    prefix: &'static str,
}

impl<W: Write> Write for OneLine<'_, W> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event.strip_suffix(b"\n").unwrap_or(event));
        let mut line = String::from(self.prefix);
        for character in text.chars() {
            if is_deceptive(character) {
                // JSON's own spelling, so a JSON line stays valid and keeps its value.
                for unit in character.encode_utf16(&mut [0; 2]) {
                    let _ = write!(line, "\\u{unit:04x}");
                }
            } else {
                line.push(character);
            }
        }
        line.push('\n');
        self.sink.write_all(line.as_bytes())?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

/// Drops lines that nobody reads: a stalled log collector must not stall the control plane.
struct StandardError {
    format: Format,
    is_journal: bool,
    dropped: u64,
}

impl StandardError {
    fn has_room(&self) -> bool {
        let wait = if self.dropped == 0 { WRITE_TIMEOUT } else { Timespec::default() };
        let stream = io::stderr();
        poll(&mut [PollFd::new(&stream, PollFlags::OUT)], Some(&wait)) != Ok(0)
    }

    fn report_dropped(&mut self) -> io::Result<()> {
        const MESSAGE: &str = "log lines were dropped because standard error took no more";
        let now = timestamp();
        let lines = self.dropped;
        let notice = match self.format {
            Format::Text => format!("{now}  WARN {MESSAGE} lines={lines}\n"),
            Format::Json => format!(
                "{{\"timestamp\":\"{now}\",\"level\":\"WARN\",\"message\":\"{MESSAGE}\",\"lines\":{lines}}}\n"
            ),
        };
        let prefix = priority(self.is_journal, tracing::Level::WARN);
        io::stderr().write_all(format!("{prefix}{notice}").as_bytes())?;
        self.dropped = 0;
        Ok(())
    }
}

impl Write for StandardError {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let written = self.has_room()
            && (self.dropped == 0 || self.report_dropped().is_ok() && self.has_room())
            && io::stderr().write_all(line).is_ok();
        self.dropped += u64::from(!written);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn timestamp() -> String {
    use tracing_subscriber::fmt::{format::Writer, time::FormatTime, time::SystemTime};
    let mut now = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut now));
    now
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Seek};

    use super::*;

    const FORGERY: &str = "s1\n INFO joined\r\u{1b}[2K\u{9b}2J\u{202e}\u{2028}\u{e0041}é";

    fn logged(format: Format) -> String {
        let mut file = tempfile::tempfile().unwrap();
        let sink = Mutex::new(file.try_clone().unwrap());
        let dispatch = dispatch(format, Level::Info, Lines { sink, is_journal: false });
        tracing::dispatcher::with_default(&dispatch, || {
            let _span = tracing::info_span!("link", peer = %FORGERY).entered();
            tracing::warn!(device = %FORGERY, "refused {FORGERY}");
            tracing::debug!("below the level");
        });
        let mut text = String::new();
        file.rewind().unwrap();
        file.read_to_string(&mut text).unwrap();
        text
    }

    #[test]
    fn nothing_in_an_event_can_forge_a_line() {
        for format in [Format::Text, Format::Json] {
            let text = logged(format);
            let line = text.strip_suffix('\n').unwrap();
            assert!(line.chars().all(|c| matches!(c, ' '..='~' | 'é')), "{line:?}");
            assert_eq!(line.matches('é').count(), 3, "{line}");
        }
    }

    #[test]
    fn json_keeps_the_value() {
        let event: serde_json::Value = serde_json::from_str(&logged(Format::Json)).unwrap();
        assert_eq!(event["device"], FORGERY);
        assert_eq!(event["level"], "WARN");
        assert_eq!(event["message"], format!("refused {FORGERY}"));
    }
}
