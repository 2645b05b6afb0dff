//! The specifications' numbers for versions, and for the message types that this crate reads.

pub(crate) const VERSION_1_0: u8 = 1;
pub(crate) const VERSION_1_1: u8 = 2;
pub(crate) const VERSION_1_2: u8 = 3;
pub(crate) const VERSION_1_3: u8 = 4;
pub(crate) const VERSION_1_4: u8 = 5;
pub(crate) const VERSION_1_5: u8 = 6;

// The same in every version.
pub(crate) const HELLO: u8 = 0;
pub(crate) const ERROR: u8 = 1;
pub(crate) const EXPERIMENTER: u8 = 4;
pub(crate) const FEATURES_REPLY: u8 = 6;
pub(crate) const FLOW_REMOVED: u8 = 11;
pub(crate) const PORT_STATUS: u8 = 12;

// From 1.1 on.
pub(crate) const MULTIPART_REQUEST: u8 = 18;
pub(crate) const MULTIPART_REPLY: u8 = 19;

// From 1.4 on, and the last from 1.5.
pub(crate) const TABLE_STATUS: u8 = 31;
pub(crate) const REQUESTFORWARD: u8 = 32;
pub(crate) const BUNDLE_ADD_MESSAGE: u8 = 34;
pub(crate) const CONTROLLER_STATUS: u8 = 35;

/// The types of multipart messages.
pub(crate) mod multipart {
    pub(crate) const FLOW: u16 = 1;
    pub(crate) const AGGREGATE: u16 = 2;
    pub(crate) const PORT_DESC: u16 = 13;
    /// From 1.5, where `FLOW` asks for descriptions too.
    pub(crate) const FLOW_STATS: u16 = 17;
    pub(crate) const EXPERIMENTER: u16 = 0xffff;
}
