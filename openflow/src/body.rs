//! The bodies of HELLO, ERROR and FEATURES_REPLY, whose types are the same in every version.

use nom::bytes::complete::take;
use nom::combinator::{map_opt, rest};
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64};
use nom::{IResult, Parser};

use crate::numbers::{ERROR, FEATURES_REPLY, HELLO, VERSION_1_3};
use crate::{HEADER_LEN, Malformed, Message};

/// `OFPHET_VERSIONBITMAP`.
const VERSION_BITMAP: u16 = 1;
/// Of `struct ofp_hello_elem_header`: a type, and a length that includes both.
const ELEMENT_HEADER_LEN: u16 = 4;

type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

/// The body of a HELLO, with which each end offers its versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// Bit `n` is set if the sender speaks wire version `n`, for `n` below 32. Without a bitmap,
    /// the header's version is the highest that it speaks.
    pub version_bitmap: Option<u32>,
}

/// The body of an ERROR, with which one end rejects a message of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorMessage<'a> {
    /// The error's type; its meaning depends on the version.
    pub kind: u16,
    pub code: u16,
    /// Usually the start of the offending request.
    pub data: &'a [u8],
}

/// Who a switch says it is, in a FEATURES_REPLY. A controller takes its word for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FeaturesReply {
    pub datapath_id: u64,
    /// Zero on a switch's main connection, and before OpenFlow 1.3.
    pub auxiliary_id: u8,
}

impl<'a> Message<'a> {
    /// The body, if this is a HELLO.
    #[inline]
    pub fn hello(&self) -> Option<Result<Hello, Malformed>> {
        (self.header().kind == HELLO).then(|| hello(self))
    }

    /// The body, if this is an ERROR.
    #[inline]
    pub fn error(&self) -> Option<Result<ErrorMessage<'a>, Malformed>> {
        (self.header().kind == ERROR).then(|| error(self))
    }

    /// The body, if this is a FEATURES_REPLY.
    ///
    /// The version byte plays no part in that, since a controller may ignore it too and take the
    /// datapath ID all the same.
    #[inline]
    pub fn features_reply(&self) -> Option<Result<FeaturesReply, Malformed>> {
        (self.header().kind == FEATURES_REPLY).then(|| features_reply(self))
    }
}

fn hello(message: &Message<'_>) -> Result<Hello, Malformed> {
    // Earlier versions tell receivers to ignore the body, whatever it holds.
    let mut input = if message.header().version < VERSION_1_3 { &[] } else { message.body() };
    let mut version_bitmap = None;
    while !input.is_empty() {
        let malformed = Malformed::HelloElement { offset: message.bytes().len() - input.len() };
        let (next, (kind, value)) = hello_element(input).map_err(|_| malformed)?;
        if kind == VERSION_BITMAP {
            let first_word: Parsed<'_, u32> = be_u32(value);
            version_bitmap = Some(first_word.map_err(|_| malformed)?.1);
        }
        input = next;
    }
    Ok(Hello { version_bitmap })
}

fn hello_element(input: &[u8]) -> Parsed<'_, (u16, &[u8])> {
    let value_len = map_opt(be_u16, |length: u16| length.checked_sub(ELEMENT_HEADER_LEN));
    let (after, element) = (be_u16, length_data(value_len)).parse(input)?;
    // Elements are padded to 8 bytes; a last one without its padding does no harm.
    let padded = (input.len() - after.len()).next_multiple_of(8);
    Ok((input.get(padded..).unwrap_or_default(), element))
}

/// `struct ofp_error_msg`.
fn error<'a>(message: &Message<'a>) -> Result<ErrorMessage<'a>, Malformed> {
    let parsed: Parsed<'a, _> = (be_u16, be_u16, rest).parse(message.body());
    let (_, (kind, code, data)) = parsed.map_err(|_| short(message, "ERROR", 4))?;
    Ok(ErrorMessage { kind, code, data })
}

/// `struct ofp_switch_features`.
fn features_reply(message: &Message<'_>) -> Result<FeaturesReply, Malformed> {
    let buffers_and_tables = take(5_usize);
    let padding_and_capabilities = take(10_usize);
    let parsed: Parsed<'_, _> =
        (be_u64, buffers_and_tables, be_u8, padding_and_capabilities).parse(message.body());
    let (_, (datapath_id, _, auxiliary, _)) =
        parsed.map_err(|_| short(message, "FEATURES_REPLY", 24))?;
    // Before 1.3 that byte is padding, which a sender need not clear.
    let auxiliary_id = if message.header().version < VERSION_1_3 { 0 } else { auxiliary };
    Ok(FeaturesReply { datapath_id, auxiliary_id })
}

fn short(message: &Message<'_>, name: &'static str, body_len: u16) -> Malformed {
    Malformed::Short { name, length: message.header().length, needed: HEADER_LEN as u16 + body_len }
}
