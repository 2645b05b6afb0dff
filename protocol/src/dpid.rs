//! Datapath IDs, as people write them, and the sets that a switch may claim.

use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Decoder, Encode, decode};

/// Keeps a switch's terms within one handshake message.
const MAX_RANGES: usize = 256;

/// An OpenFlow datapath ID: the number by which a controller knows a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Dpid(pub u64);

/// Why text is not a datapath ID, or a set of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadDpid {
    #[error("{0:?} is not a datapath ID: write 0x1, or 16 hexadecimal digits")]
    Malformed(String),
    #[error(
        "the datapath ID {0:?} could be decimal or hexadecimal: write it with 0x, or as 16 \
         hexadecimal digits"
    )]
    Ambiguous(String),
    #[error("the range {0}..{1} runs backwards")]
    Backwards(Dpid, Dpid),
    #[error("a switch needs at least one datapath ID")]
    Empty,
    #[error(
        "a switch may have {MAX_RANGES} separate datapath IDs or ranges; join them into ranges"
    )]
    TooMany,
}

impl FromStr for Dpid {
    type Err = BadDpid;

    fn from_str(text: &str) -> Result<Self, BadDpid> {
        let shown = || text.trim().chars().take(80).collect();
        let bare = text
            .trim_matches(|c: char| c.is_whitespace() || "\"'".contains(c))
            .to_ascii_lowercase();
        let octets: Vec<_> = bare.split([':', '-']).collect();
        let (digits, marked) = match bare.strip_prefix("0x").or_else(|| bare.strip_prefix("of:")) {
            Some(digits) => (digits.to_owned(), true),
            None if matches!(octets.len(), 6 | 8) && octets.iter().all(|o| o.len() == 2) => {
                (octets.concat(), true)
            }
            None => (bare.clone(), bare.len() == 16),
        };
        if digits.is_empty() || !digits.bytes().all(|b| b.is_ascii_hexdigit()) {
            return Err(BadDpid::Malformed(shown()));
        }
        // Digits around one 'e' may be a spreadsheet's scientific notation.
        let reads_as_decimal = digits.parse::<f64>().is_ok();
        if !marked && reads_as_decimal && digits.trim_start_matches('0').len() > 1 {
            return Err(BadDpid::Ambiguous(shown()));
        }
        u64::from_str_radix(&digits, 16).map(Self).map_err(|_| BadDpid::Malformed(shown()))
    }
}

impl fmt::Display for Dpid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:016x}", self.0)
    }
}

crate::codec::json_text!(Dpid);

/// Inclusive ranges, in order, that neither touch nor overlap.
#[derive(Clone, Debug, PartialEq, Eq, Encode)]
#[cbor(transparent)]
pub struct DpidSet(Vec<(Dpid, Dpid)>);

impl DpidSet {
    /// The IDs of a host that speaks no OpenFlow. Release 0.1.0 cannot read this.
    pub const NONE: Self = Self(Vec::new());

    pub fn new(ranges: impl IntoIterator<Item = (Dpid, Dpid)>) -> Result<Self, BadDpid> {
        let mut sorted: Vec<_> = ranges.into_iter().collect();
        sorted.sort_unstable();
        let mut merged: Vec<(Dpid, Dpid)> = Vec::with_capacity(1);
        for (first, last) in sorted {
            match merged.last_mut() {
                _ if first > last => return Err(BadDpid::Backwards(first, last)),
                Some((_, end)) if first.0 <= end.0.saturating_add(1) => *end = last.max(*end),
                _ => merged.push((first, last)),
            }
        }
        match merged.len() {
            0 => Err(BadDpid::Empty),
            1..=MAX_RANGES => Ok(Self(merged)),
            _ => Err(BadDpid::TooMany),
        }
    }

    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Result<Self, BadDpid> {
        Self::new(sets.into_iter().flat_map(|set| set.0.iter().copied()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(&self) -> &[(Dpid, Dpid)] {
        &self.0
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.ranges().iter().any(|&(first, last)| {
            let reaching = other.ranges().partition_point(|&(_, end)| end < first);
            other.ranges().get(reaching).is_some_and(|&(start, _)| start <= last)
        })
    }

    pub fn contains(&self, dpid: Dpid) -> bool {
        self.0.iter().any(|&(first, last)| (first..=last).contains(&dpid))
    }

    /// How many IDs there are, up to `cap`.
    pub fn count_up_to(&self, cap: usize) -> usize {
        let count: u128 = self.0.iter().map(|(first, last)| u128::from(last.0 - first.0) + 1).sum();
        count.min(cap as u128) as usize
    }

    fn spellings(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(first, last)| {
            if first == last { first.to_string() } else { format!("{first}..{last}") }
        })
    }
}

impl FromStr for DpidSet {
    type Err = BadDpid;

    /// IDs and ranges such as `0x1..0x80`, separated by commas, semicolons or spaces.
    fn from_str(text: &str) -> Result<Self, BadDpid> {
        let joined = text.split("..").map(str::trim).collect::<Vec<_>>().join("..");
        let items = joined
            .split(|c: char| c.is_whitespace() || ",;".contains(c))
            .filter(|item| !item.is_empty());
        let ranges = items.map(|item| {
            let (first, last) = item.split_once("..").unwrap_or((item, item));
            Ok((first.parse()?, last.parse()?))
        });
        Self::new(ranges.collect::<Result<Vec<_>, _>>()?)
    }
}

impl fmt::Display for DpidSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.write_str("no datapath ID");
        }
        f.write_str(&self.spellings().collect::<Vec<_>>().join(","))
    }
}

impl serde::Serialize for DpidSet {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.spellings())
    }
}

impl<'b, C> Decode<'b, C> for DpidSet {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        // An encoded set is merged already, and sorting millions of ranges would take seconds.
        if d.probe().array()?.is_none_or(|ranges| ranges > MAX_RANGES as u64) {
            return Err(decode::Error::message(BadDpid::TooMany));
        }
        match Self::new(d.decode::<Vec<_>>()?) {
            Err(BadDpid::Empty) => Ok(Self::NONE),
            set => set.map_err(decode::Error::message),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_gives_the_same_id() {
        for text in [
            "0x1a",
            "0X001A",
            "1a",
            "000000000000001a",
            "\"000000000000001a\"",
            "of:000000000000001a",
            "00:00:00:00:00:00:00:1A",
            "00-00-00-00-00-1a",
        ] {
            assert_eq!(text.parse(), Ok(Dpid(0x1a)), "{text}");
        }
        assert_eq!("0000000000000010".parse(), Ok(Dpid(16)));
        assert_eq!("007".parse(), Ok(Dpid(7)));
    }

    #[test]
    fn nothing_is_guessed() {
        for text in ["10", "0010", "1e5", "18446744073709551615"] {
            assert!(matches!(text.parse::<Dpid>(), Err(BadDpid::Ambiguous(_))), "{text}");
        }
        for text in ["", "0x", "0x+1", "0x10000000000000000", "1.0E+15", "01-02"] {
            assert!(matches!(text.parse::<Dpid>(), Err(BadDpid::Malformed(_))), "{text}");
        }
    }

    #[test]
    fn ranges_are_inclusive_and_merge() {
        let set: DpidSet = "0x5, 0x1 .. 0x4; 0xff".parse().unwrap();
        assert_eq!(set.ranges(), [(Dpid(1), Dpid(5)), (Dpid(255), Dpid(255))]);
        assert!(set.contains(Dpid(5)) && !set.contains(Dpid(6)));
        assert_eq!(set.to_string().parse(), Ok(set));
        assert_eq!("0x2..0x1".parse::<DpidSet>(), Err(BadDpid::Backwards(Dpid(2), Dpid(1))));
        assert_eq!("0x0..0xffffffffffffffff".parse::<DpidSet>().unwrap().count_up_to(9), 9);
    }
}
