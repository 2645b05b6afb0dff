//! The join token: one line that a person carries from the manager to a device.

use anchor_crypto::{Key, Label, Ratchet, SecretBytes, digest};
use data_encoding::BASE32_NOPAD;
use minicbor::{Decode, Encode};

use crate::codec::{decode, encode};
use crate::{Address, Handle, Kind, MAX_ADDRESSES};

const STEM: &[u8] = b"ANCHOR";
/// The stem and the format version.
const PREFIX: &[u8] = b"ANCHOR1-";
const CHECKSUM_LEN: usize = 4;

/// Where a new device finds its join parcel, and the key that opens it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Token {
    #[n(0)]
    pub kind: Kind,
    #[n(1)]
    pub addresses: Vec<Address>,
    #[n(2)]
    pub handle: Handle,
    #[n(3)]
    pub key: Key,
}

/// Why some text is not a usable token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadToken {
    #[error("the token is empty; `anchor device add` prints one, unless it fails")]
    Empty,
    #[error(
        "this is not a token, which starts with `anchor1-`; use what `anchor device add` printed"
    )]
    NotAToken,
    #[error("the token comes from a newer release; upgrade this one")]
    Newer,
    #[error("the token is mistyped or cut short (its checksum fails); copy it again")]
    Mistyped,
}

impl Token {
    pub fn to_text(&self) -> SecretBytes {
        let mut body = encode(self);
        body.extend(&checksum(&body));
        let mut text = SecretBytes::zeroed(PREFIX.len() + BASE32_NOPAD.encode_len(body.len()));
        text[..PREFIX.len()].copy_from_slice(PREFIX);
        BASE32_NOPAD.encode_mut(&body, &mut text[PREFIX.len()..]);
        text.make_ascii_lowercase();
        text
    }

    /// Ignores what pasting adds: spaces, line breaks, quotes, invisible marks and letter case.
    pub fn parse(text: &str) -> Result<Self, BadToken> {
        let added = |c: &char| {
            c.is_whitespace() || "\"'`\u{2018}\u{2019}\u{201c}\u{201d}\u{200b}\u{feff}".contains(*c)
        };
        let mut bare = SecretBytes::default();
        for c in text.chars().filter(|c| !added(c)) {
            bare.extend(c.to_ascii_uppercase().encode_utf8(&mut [0; 4]).as_bytes());
        }
        let digits = bare.strip_prefix(PREFIX).ok_or(match bare.strip_prefix(STEM) {
            Some([b'2'..=b'9', b'-', ..]) => BadToken::Newer,
            _ if bare.is_empty() => BadToken::Empty,
            _ => BadToken::NotAToken,
        })?;
        let mut bytes = SecretBytes::zeroed(
            BASE32_NOPAD.decode_len(digits.len()).map_err(|_| BadToken::Mistyped)?,
        );
        BASE32_NOPAD.decode_mut(digits, &mut bytes).map_err(|_| BadToken::Mistyped)?;
        let (body, _) = bytes
            .split_last_chunk()
            .filter(|(body, sum)| checksum(body) == **sum)
            .ok_or(BadToken::Mistyped)?;
        let is_valid = |token: &Self| (1..=MAX_ADDRESSES).contains(&token.addresses.len());
        decode(body).ok().filter(is_valid).ok_or(BadToken::Mistyped)
    }

    /// What the anchor holds, to know the token's bearer. It does not open the parcel.
    pub fn fetch_root(&self) -> Key {
        // claim root = D(token key, "token fetch")
        self.key.derive(Label::TokenFetch, &[])
    }

    pub fn fetch_key(&self) -> Ratchet {
        Ratchet::new(&self.fetch_root())
    }
}

/// The first four bytes of `H("token checksum", the token's CBOR)`.
fn checksum(body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let sum = digest(Label::TokenChecksum, &[body]);
    std::array::from_fn(|i| sum[i])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text() -> String {
        let addresses = vec!["[::1]:6650".parse().unwrap()];
        let token = Token {
            kind: Kind::Switch,
            addresses,
            handle: Handle([1; 16]),
            key: Key::from_bytes(&[2; 32]),
        };
        String::from_utf8(token.to_text().to_vec()).unwrap()
    }

    #[test]
    fn a_pasted_token_reads_as_the_printed_one() {
        let text = text();
        let (head, tail) = text.split_at(40);
        for pasted in [
            format!("\u{feff}{text}\r\n"),
            format!("  \"{text}\" "),
            format!("\u{201c}{head}\n  {tail}\u{201d}"),
            text.to_uppercase(),
        ] {
            assert_eq!(*Token::parse(&pasted).unwrap().to_text(), *text.as_bytes());
        }
    }

    #[test]
    fn every_wrong_or_missing_character_is_caught() {
        let text = text();
        for at in PREFIX.len()..text.len() {
            let wrong = if text.as_bytes()[at] == b'a' { "b" } else { "a" };
            for changed in [[&text[..at], wrong, &text[at + 1..]].concat(), text[..at].to_owned()] {
                assert_eq!(Token::parse(&changed).unwrap_err(), BadToken::Mistyped);
            }
        }
        assert_eq!(Token::parse("\n").unwrap_err(), BadToken::Empty);
        assert_eq!(Token::parse("anchor2-aa").unwrap_err(), BadToken::Newer);
        assert_eq!(Token::parse("hello").unwrap_err(), BadToken::NotAToken);
    }
}
