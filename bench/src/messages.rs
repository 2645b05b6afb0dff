//! The OpenFlow 1.3 conversation. Each message follows from a datapath ID and a number, so either
//! end knows every byte that it should get.

use crate::Failure;

pub(crate) const HELLO: [u8; 8] = header(0);
pub(crate) const FEATURES_REQUEST: [u8; 8] = header(5);

const fn header<const LEN: usize>(kind: u8) -> [u8; LEN] {
    let mut message = [0; LEN];
    message[0] = 4;
    message[1] = kind;
    message[3] = LEN as u8;
    message
}

#[inline]
fn put<const LEN: usize>(message: &mut [u8], at: usize, field: [u8; LEN]) {
    message[at..][..LEN].copy_from_slice(&field);
}

pub(crate) fn features_reply(dpid: u64) -> [u8; 32] {
    let mut message = header(6);
    put(&mut message, 8, dpid.to_be_bytes());
    put(&mut message, 16, [0, 0, 1, 0, 254]); // buffers and tables
    message
}

/// A table miss on port 1, with a frame of 64 bytes.
#[inline]
pub(crate) fn packet_in(dpid: u64, number: u32) -> [u8; 106] {
    let mut message = header(10);
    put(&mut message, 4, number.to_be_bytes()); // xid
    put(&mut message, 8, number.to_be_bytes()); // buffer
    put(&mut message, 12, [0, 64]);
    put(&mut message, 16, dpid.to_be_bytes()); // cookie
    put(&mut message, 24, [0, 1, 0, 12, 0x80, 0, 0, 4, 0, 0, 0, 1]); // match the port
    put(&mut message, 42, [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xb5]); // Ethernet
    put(&mut message, 50, number.to_be_bytes()); // the source address
    message
}

/// Sends what is addressed to that frame's source to port 1.
#[inline]
pub(crate) fn flow_mod(dpid: u64, number: u32) -> [u8; 96] {
    let mut message = header(14);
    put(&mut message, 4, number.to_be_bytes()); // xid
    put(&mut message, 8, dpid.to_be_bytes()); // cookie
    put(&mut message, 32, number.to_be_bytes()); // buffer
    put(&mut message, 36, [0xff; 8]); // any port and group
    put(&mut message, 48, [0, 1, 0, 22, 0x80, 0, 0, 4, 0, 0, 0, 2, 0x80, 0, 6, 6, 2, 0]); // match
    put(&mut message, 66, number.to_be_bytes()); // the destination address
    put(&mut message, 72, [0, 4, 0, 24, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 1, 0xff, 0xff]); // output
    message
}

#[inline]
pub(crate) fn expect(dpid: u64, got: &[u8], expected: &[u8]) -> Result<(), Failure> {
    if got == expected {
        return Ok(());
    }
    Err(Failure::Wrong { dpid, expected: expected.to_vec(), got: got.to_vec() })
}
