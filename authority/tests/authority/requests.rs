//! The bound on the parts of a manager's request.

use anchor_authority::manager_link::{MAX_ITEMS, MAX_STRINGS, RawRequest, Request};
use anchor_authority::{Group, Roster};
use anchor_protocol::codec::{Undecodable, decode, encode};
use anchor_protocol::{Dpid, DpidSet};

/// A `Check` of one group, shared with `count` managers of whom `sent` are there.
fn shared_with(count: usize, sent: usize) -> Vec<u8> {
    let groups = vec![Group::new("g".parse().unwrap())];
    let bytes = encode(&Request::Check(Roster { groups, ..Roster::default() }));
    // The message ends with three empty lists: `shared_with`, `revoked` and `borrowed`.
    let (start, lists) = bytes.split_at(bytes.len() - 3);
    [start, &[0x9a], &(count as u32).to_be_bytes(), &b"\x61m".repeat(sent), &lists[1..]].concat()
}

fn is_taken(bytes: &[u8]) -> Result<bool, Undecodable> {
    decode::<RawRequest>(bytes)?.decode().map(|request| request.is_some())
}

#[test]
fn invariant_12_a_request_of_too_many_parts_is_not_decoded() {
    assert_eq!(is_taken(&shared_with(1000, 1000)), Ok(true));
    assert_eq!(is_taken(&shared_with(MAX_STRINGS, MAX_STRINGS)), Ok(false));
    assert_eq!(is_taken(&shared_with(MAX_ITEMS, 0)), Ok(false));
    assert_eq!(is_taken(&shared_with(1000, 10)), Err(Undecodable::Malformed));
    // `Keys`, with a list of no stated length, and a request that only a later release knows.
    assert_eq!(is_taken(&[0x82, 2, 0x9f, 0xff]), Err(Undecodable::Malformed));
    assert_eq!(is_taken(&[0x82, 23, 0xa1, 0, 0xc1, 0]), Err(Undecodable::Newer));
}

#[test]
fn a_set_of_datapath_ids_is_refused_before_it_is_sorted() {
    let ranges = |count| encode(&vec![(Dpid(1), Dpid(1)); count]);
    assert!(decode::<DpidSet>(&ranges(256)).is_ok());
    assert!(decode::<DpidSet>(&ranges(257)).is_err());
}
