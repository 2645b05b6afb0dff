//! The specifications' numbers for versions, and for the message types that this crate reads.

pub const VERSION_1_0: u8 = 1;
pub const VERSION_1_1: u8 = 2;
pub const VERSION_1_2: u8 = 3;
pub const VERSION_1_3: u8 = 4;
pub const VERSION_1_5: u8 = 6;

pub const HELLO: u8 = 0;
pub const ERROR: u8 = 1;
pub const FEATURES_REPLY: u8 = 6;
/// From 1.1 on. The types above are the same in every version.
pub const MULTIPART_REPLY: u8 = 19;
