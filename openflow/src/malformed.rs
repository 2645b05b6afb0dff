/// Bytes that break OpenFlow's rules. The sender is always at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// The stream cannot be framed past this header, so the connection must end.
    #[error(
        "an OpenFlow header (version byte {version}, type {kind}) gives a length of {length}, \
         less than its own 8 bytes; check that the peer speaks plain OpenFlow"
    )]
    Length { version: u8, kind: u8, length: u16 },

    #[error("an OpenFlow {name} has {length} bytes, but needs at least {needed}")]
    Short { name: &'static str, length: u16, needed: u16 },

    #[error("the element at byte {offset} of an OpenFlow HELLO has an impossible length")]
    HelloElement { offset: usize },
}
