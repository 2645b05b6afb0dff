//! Who is behind a manager's change.

use std::fmt;

use minicbor::{Decode, Decoder, Encode, decode};
use serde::Serialize;

/// Room for a host's name, and for a directory's `first.last@example.com`.
const MAX_BYTES: usize = 128;

/// The user and host of a manager's command. It is the manager's own word: the anchor can prove
/// only which manager's key was used.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
pub struct Author {
    #[cbor(n(0), decode_with = "decode_tidy")]
    user: String,
    #[cbor(n(1), decode_with = "decode_tidy")]
    host: String,
    /// The account that ran the command, which differs from `user` under sudo.
    #[cbor(n(2), decode_with = "decode_tidy")]
    account: String,
}

impl Author {
    pub fn new(user: &str, host: &str, account: &str) -> Self {
        Self { user: tidy(user), host: tidy(host), account: tidy(account) }
    }
}

impl fmt::Display for Author {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {}", self.user, self.host)?;
        if self.account != self.user {
            write!(f, ", as {}", self.account)?;
        }
        Ok(())
    }
}

/// Cuts `text` short, and marks whatever could hide or move other text on a terminal.
fn tidy(text: &str) -> String {
    let is_plain = |c: &char| c.is_alphanumeric() || matches!(c, ' '..='~');
    let mut tidy = String::new();
    for character in text.chars().map(|c| if is_plain(&c) { c } else { '?' }) {
        if tidy.len() + character.len_utf8() > MAX_BYTES {
            break;
        }
        tidy.push(character);
    }
    tidy
}

/// An odd name is mended and not refused, since the change that it comes with may be a revocation.
fn decode_tidy<C>(d: &mut Decoder<'_>, _: &mut C) -> Result<String, decode::Error> {
    d.str().map(tidy)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};

    #[test]
    fn names_from_a_peer_are_bounded_and_stay_text() {
        let sent = ("CORP\\josé\n\u{1b}[2J\u{202e}", "é".repeat(1000), "root");
        let author: Author = decode(&encode(&sent)).unwrap();
        assert_eq!(author.to_string(), format!("CORP\\josé??[2J? on {}, as root", "é".repeat(64)));
    }
}
