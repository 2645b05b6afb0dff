//! The list of ports that a switch gives its controller.

use crate::Message;
use crate::numbers::multipart::PORT_DESC;
use crate::numbers::{
    FEATURES_REPLY, MULTIPART_REPLY, VERSION_1_0, VERSION_1_1, VERSION_1_2, VERSION_1_3,
    VERSION_1_5,
};

/// The port number OFPP_LOCAL. OpenFlow 1.0 has only its last two bytes.
const LOCAL: [u8; 4] = [0xff, 0xff, 0xff, 0xfe];
const NAME_LEN: usize = 16;

impl<'a> Message<'a> {
    /// The name of the switch's local port, which in Open vSwitch is the bridge's name.
    ///
    /// Only a FEATURES_REPLY of 1.0 to 1.2 and a PORT_DESC reply of 1.3 to 1.5 list ports. The
    /// name is up to 16 bytes of the switch's choice, so escape it before it is printed.
    #[inline]
    pub fn local_port_name(self) -> Option<&'a [u8]> {
        let header = self.header();
        let ports_at = match (header.kind, header.version) {
            (FEATURES_REPLY, VERSION_1_0..=VERSION_1_2) => 32,
            (MULTIPART_REPLY, VERSION_1_3..=VERSION_1_5) if self.u16_at(8)? == PORT_DESC => 16,
            _ => return None,
        };
        find_local_name(header.version, self.bytes().get(ports_at..)?)
    }
}

fn find_local_name(version: u8, mut ports: &[u8]) -> Option<&[u8]> {
    let (local, name_at) = if version == VERSION_1_0 { (&LOCAL[2..], 8) } else { (&LOCAL[..], 16) };
    loop {
        // `struct ofp10_phy_port`, `ofp11_port` and `ofp14_port`.
        let port_len = match version {
            VERSION_1_0 => 48,
            VERSION_1_1..=VERSION_1_3 => 64,
            // From 1.4 a port ends in a list of properties, and gives its own length.
            _ => u16::from_be_bytes(*ports.get(4..)?.first_chunk()?).into(),
        };
        let (port, rest) = ports.split_at_checked(port_len)?;
        let padded_name = port.get(name_at..name_at + NAME_LEN)?;
        if port.starts_with(local) {
            return padded_name.split(|&byte| byte == 0).next();
        }
        ports = rest;
    }
}
