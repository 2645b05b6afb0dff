//! Cutting a stream into messages.

use crate::Malformed;

/// The length of a header, and so of the shortest message.
pub const HEADER_LEN: usize = 8;

/// The longest message, header included.
pub const MAX_LEN: usize = u16::MAX as usize;

/// The first eight bytes of a message, which have the same layout in every version:
/// `struct ofp_header`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// This message's version, which need not be the connection's.
    pub version: u8,
    /// The message type.
    pub kind: u8,
    /// Includes the header.
    pub length: u16,
    /// The transaction ID, which a reply copies from its request.
    pub xid: u32,
}

/// One whole message. Its body has not been looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    header: Header,
    bytes: &'a [u8],
}

impl<'a> Message<'a> {
    #[inline]
    pub fn header(&self) -> Header {
        self.header
    }

    /// The message as it was on the wire, header included.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub(crate) fn body(&self) -> &'a [u8] {
        &self.bytes[HEADER_LEN..]
    }

    /// The number at `offset` from the start of the header, if the message is that long.
    #[inline]
    pub(crate) fn u16_at(&self, offset: usize) -> Option<u16> {
        self.bytes.get(offset..)?.first_chunk().copied().map(u16::from_be_bytes)
    }

    pub(crate) fn u32_at(&self, offset: usize) -> Option<u32> {
        self.bytes.get(offset..)?.first_chunk().copied().map(u32::from_be_bytes)
    }
}

/// Takes the first message off `input`, and returns it with what follows.
///
/// `Ok(None)` means that the message has not all arrived.
#[inline]
pub fn split(input: &[u8]) -> Result<Option<(Message<'_>, &[u8])>, Malformed> {
    let Some(&[version, kind, high, low, xid @ ..]) = input.first_chunk::<HEADER_LEN>() else {
        return Ok(None);
    };
    let length = u16::from_be_bytes([high, low]);
    let header = Header { version, kind, length, xid: u32::from_be_bytes(xid) };
    if usize::from(length) < HEADER_LEN {
        return Err(Malformed::Length { version, kind, length });
    }
    Ok(input.split_at_checked(length.into()).map(|(bytes, rest)| (Message { header, bytes }, rest)))
}

/// The whole messages at the front of a buffer. An error is the last item.
#[derive(Clone, Debug)]
pub struct Messages<'a> {
    rest: &'a [u8],
    failed: bool,
}

impl<'a> Messages<'a> {
    #[inline]
    pub fn new(buffer: &'a [u8]) -> Self {
        Self { rest: buffer, failed: false }
    }

    /// What follows the last message returned.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a> Iterator for Messages<'a> {
    type Item = Result<Message<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match split(self.rest) {
            Ok(whole) => whole.map(|(message, rest)| {
                self.rest = rest;
                Ok(message)
            }),
            Err(_) if self.failed => None,
            Err(error) => {
                self.failed = true;
                Some(Err(error))
            }
        }
    }
}

impl core::iter::FusedIterator for Messages<'_> {}
