//! The names of devices, groups and managers.

use std::fmt;
use std::str::FromStr;

const MAX_LEN: usize = 63;

/// Safe as it stands in a log, a terminal, a metric and a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<str>);

/// Text that is not a [`Name`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a name: use 1 to {MAX_LEN} ASCII letters, digits, '.', '_' and '-', starting \
     with a letter or a digit"
)]
pub struct BadName(String);

impl Name {
    pub fn default_group() -> Self {
        Self("default".into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Names that differ only in case count as one, as they do on some file systems.
    pub fn folded(&self) -> String {
        self.0.to_ascii_lowercase()
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let valid = text.len() <= MAX_LEN
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
        if valid { Ok(Self(text.into())) } else { Err(BadName(text.chars().take(80).collect())) }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::codec::as_text!(Name);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};

    #[test]
    fn no_name_is_a_path_an_option_or_an_escape_even_from_a_peer() {
        for bad in ["", "..", "../x", "a/b", "-x", "a b", "a\nb", "a\x1b[2J", "é", &"x".repeat(64)]
        {
            assert!(bad.parse::<Name>().is_err(), "{bad:?}");
            assert!(decode::<Name>(&encode(&bad)).is_err(), "{bad:?}");
        }
        assert_eq!("Rack-7.tor_a".parse::<Name>().unwrap().as_str(), "Rack-7.tor_a");
    }
}
