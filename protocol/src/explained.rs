//! An error's words, in their two parts.

use std::fmt::{self, Display};

/// What went wrong, and what to do about it. A log shows them as one line, and `doctor` apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Explained {
    pub cause: String,
    pub cure: Option<String>,
}

impl Explained {
    pub fn new(cause: impl Display, cure: impl Display) -> Self {
        Self::without_cure(cause).cured_by(cure)
    }

    pub fn without_cure(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), cure: None }
    }

    pub fn cured_by(self, cure: impl Display) -> Self {
        Self { cure: Some(cure.to_string()), ..self }
    }

    /// Puts `subject` before the cause.
    pub fn about(self, subject: impl Display) -> Self {
        Self { cause: format!("{subject}: {}", self.cause), ..self }
    }
}

impl Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        self.cure.iter().try_for_each(|cure| write!(f, "; {cure}"))
    }
}

impl std::error::Error for Explained {}
