use anchor_openflow::{MAX_LEN, split};
use proptest::collection::vec;
use proptest::prelude::*;

/// A match of one field: 12 bytes, and 4 of padding. 1.5's statistics have the same shape.
const MATCH: &[u8] = &[0, 1, 0, 12, 0x80, 0, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0];

fn encode(version: u8, kind: u8, body: &[u8]) -> Vec<u8> {
    let length = u16::try_from(8 + body.len()).expect("the body fits");
    [&[version, kind][..], &length.to_be_bytes(), &[0; 4], body].concat()
}

fn agree(version: u8, kind: u8, body: &[u8]) -> bool {
    let bytes = encode(version, kind, body);
    split(&bytes).expect("well formed").expect("complete").0.lengths_agree()
}

/// The versions, type and body of each message that ends in a structure with its own length.
fn well_formed() -> Vec<(&'static [u8], u8, Vec<u8>)> {
    let big_switch = |subtype| [0, 0x5c, 0x16, 0xc7, 0, 0, 0, subtype];
    let calient = |subtype| [0, 0x80, 0xf9, 0x58, 0, 0, 0, subtype];
    let multipart = |kind: u16| (u64::from(kind) << 48).to_be_bytes();
    vec![
        (&[3, 4, 5], 11, [&[0; 40][..], MATCH].concat()),
        (&[6], 11, [&[0; 16][..], MATCH, MATCH].concat()),
        (&[5, 6], 12, [&[0; 12][..], &[0, 40], &[0; 34]].concat()),
        (&[6], 31, [&[0; 8][..], &[0, 16], &[0; 14]].concat()),
        (&[6], 32, encode(6, 29, &[0; 8])),
        (&[5], 34, [&[0; 8][..], &encode(5, 29, &[0; 8])].concat()),
        (&[6], 35, [&[0, 16][..], &[0; 14]].concat()),
        (&[6], 19, [&multipart(2)[..], MATCH].concat()),
        (&[3, 4, 5, 6], 18, [&multipart(1)[..], &[0; 32], MATCH].concat()),
        (&[3, 4, 5, 6], 18, [&multipart(2)[..], &[0; 32], MATCH].concat()),
        (&[6], 18, [&multipart(17)[..], &[0; 32], MATCH].concat()),
        (&[4], 18, [&multipart(0xffff)[..], &calient(2), &[0; 32], MATCH].concat()),
        (&[1, 2, 3, 4, 5, 6], 4, [&big_switch(15)[..], &[0, 0, 0, 32], &[0; 28]].concat()),
        (&[4, 5, 6], 4, [&big_switch(40)[..], &[0; 16], MATCH].concat()),
        (&[4], 4, [&calient(1)[..], &[0; 8], &[0, 40], &[0; 38]].concat()),
    ]
}

#[test]
fn invariant_3_the_last_structure_must_end_with_its_message() {
    for (versions, kind, body) in well_formed() {
        for &version in versions {
            assert!(agree(version, kind, &body), "{version} {kind} {body:?}");
            for extra in 1..=32 {
                let longer = [&body[..], &vec![version; extra]].concat();
                assert!(!agree(version, kind, &longer), "{version} {kind} {longer:?}");
            }
            // A parser would take the missing bytes from the next message.
            for missing in 1..=8 {
                let shorter = &body[..body.len() - missing];
                assert!(!agree(version, kind, shorter), "{version} {kind} {shorter:?}");
            }
        }
    }
}

#[test]
fn a_forwarded_request_is_checked_at_any_depth() {
    for (extra, expected) in [(&[][..], true), (&[0; 8], false)] {
        let mut request = encode(6, 11, &[&[0; 16][..], MATCH, MATCH, extra].concat());
        while request.len() + 16 <= MAX_LEN {
            request = encode(6, 32, &request);
        }
        assert_eq!(agree(6, 32, &request), expected);
    }
}

#[test]
fn properties_may_follow_a_bundled_message() {
    let property = [0xff, 0xff, 0, 12, 0, 0, 0, 101, 0, 0, 0, 0, 0, 0, 0, 0];
    for (payload, padding) in [(0, 0), (3, 5)] {
        let echo = encode(5, 2, &vec![0; payload]);
        assert!(agree(5, 34, &[&[0; 8][..], &echo, &vec![0; padding], &property].concat()));
    }
}

proptest! {
    // ERROR, both echoes, PACKET_IN and PACKET_OUT, and Nicira's two kinds of PACKET_IN.
    #[test]
    fn no_message_that_carries_a_packet_is_refused(
        version: u8,
        body in vec(any::<u8>(), 0..200),
    ) {
        for kind in [1, 2, 3, 10, 13] {
            prop_assert!(agree(version, kind, &body));
        }
        for subtype in [17, 30] {
            let body = [&[0, 0, 0x23, 0x20, 0, 0, 0, subtype][..], &body].concat();
            prop_assert!(agree(version, 4, &body));
        }
    }

    // A learned flow's match holds addresses that a host chose.
    #[test]
    fn the_fields_of_a_match_play_no_part(fields in vec(any::<u8>(), 0..200)) {
        let length = u16::try_from(4 + fields.len()).unwrap();
        let mut body = [&[0; 40][..], &[0, 1], &length.to_be_bytes(), &fields].concat();
        body.resize(body.len().next_multiple_of(8), 0);
        prop_assert!(agree(4, 11, &body));
    }
}
