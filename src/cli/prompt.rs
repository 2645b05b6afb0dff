//! The user of `protect`, at a terminal or behind pipes.

use std::fmt::Arguments;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};

use anchor_crypto::SecretBytes;
use anchor_operator::protect::User;
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};

use super::output;

/// The longest line that a terminal delivers.
const MAX_LINE: usize = 4096;

/// This process's standard streams and terminal.
pub(crate) struct Terminal;

impl User for Terminal {
    /// A closed standard output must neither stop a run half way nor pass for success.
    fn tell(&self, line: Arguments<'_>) {
        let _ = output::line(line);
    }

    fn remark(&self, line: Arguments<'_>) {
        output::remark(line);
    }

    /// Asks on standard input. An empty line gives `default`, and anything unclear is a no.
    fn confirm(&self, question: &str, default: bool) -> Option<bool> {
        let _ = write!(io::stderr(), "{question} [{}] ", if default { "Y/n" } else { "y/N" });
        let mut line = String::new();
        if !matches!(io::stdin().lock().take(MAX_LINE as u64).read_line(&mut line), Ok(1..)) {
            let _ = writeln!(io::stderr());
            return None;
        }
        Some(match line.trim().to_lowercase().as_str() {
            "" => default,
            answer => ["y", "yes"].contains(&answer),
        })
    }

    /// Reads a line from the terminal without showing it.
    fn password(&self, prompt: &str) -> io::Result<SecretBytes> {
        let terminal = File::options().read(true).write(true).open("/dev/tty");
        let mut terminal =
            terminal.map_err(|_| io::Error::other("there is no terminal to ask at"))?;
        let usual = tcgetattr(&terminal)?;
        let mut hidden = usual.clone();
        // Ctrl-C ends the line and not the process, so that the echo always comes back.
        hidden.local_modes -= LocalModes::ECHO | LocalModes::ISIG;
        hidden.local_modes |= LocalModes::ICANON;
        hidden.special_codes[SpecialCodeIndex::VEOL] = usual.special_codes[SpecialCodeIndex::VINTR];
        tcsetattr(&terminal, OptionalActions::Flush, &hidden)?;
        let mut line = SecretBytes::zeroed(MAX_LINE);
        let read = terminal.write_all(prompt.as_bytes()).and_then(|()| terminal.read(&mut line));
        tcsetattr(&terminal, OptionalActions::Now, &usual)?;
        writeln!(terminal)?;
        line.truncate(read?);
        if line.ends_with(b"\n") { Ok(line) } else { Err(io::Error::other("none was given")) }
    }
}
