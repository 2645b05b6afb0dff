//! The person who runs `protect`.

use std::fmt::Arguments;
use std::io;

use anchor_crypto::SecretBytes;

/// Where a run shows its progress, and asks its questions.
pub trait User: Sync {
    /// Shows a step of the plan, or one that is done.
    fn tell(&self, line: Arguments<'_>);
    /// Shows a warning, or an error beside the one that stops the run.
    fn remark(&self, line: Arguments<'_>);
    /// `None` if nobody answers.
    fn confirm(&self, question: &str, default: bool) -> Option<bool>;
    /// The result ends with its line break.
    fn password(&self, prompt: &str) -> io::Result<SecretBytes>;
}
