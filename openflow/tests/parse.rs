use std::collections::HashSet;

use anchor_openflow::*;
use proptest::collection::vec;
use proptest::prelude::*;

fn encode(version: u8, kind: u8, body: &[u8]) -> Vec<u8> {
    let length = u16::try_from(HEADER_LEN + body.len()).expect("the body fits");
    [&[version, kind][..], &length.to_be_bytes(), &[1, 2, 3, 4], body].concat()
}

fn whole(bytes: &[u8]) -> Message<'_> {
    let (message, rest) = split(bytes).expect("well formed").expect("complete");
    assert!(rest.is_empty());
    message
}

#[test]
fn the_longest_message_is_incomplete_until_its_last_byte() {
    let bytes = encode(4, 10, &vec![7; MAX_LEN - HEADER_LEN]);
    assert!((0..MAX_LEN).all(|cut| split(&bytes[..cut]) == Ok(None)));
    let expected = Header { version: 4, kind: 10, length: 65_535, xid: 0x0102_0304 };
    assert_eq!(whole(&bytes).header(), expected);
}

#[test]
fn a_length_under_eight_ends_the_stream_after_the_messages_before_it() {
    for length in 0..8 {
        let good = encode(4, 2, b"ping");
        let bad = [4, 10, 0, length, 0, 0, 0, 0];
        let stream = [&good[..], &bad, &good].concat();
        let mut messages = Messages::new(&stream);
        let error = Malformed::Length { version: 4, kind: 10, length: length.into() };
        assert_eq!(messages.by_ref().collect::<Vec<_>>(), [Ok(whole(&good)), Err(error)]);
        assert_eq!(messages.rest(), &stream[good.len()..]);
    }
}

#[test]
fn a_features_reply_is_read_whatever_its_version_byte() {
    let body: Vec<u8> = (8..32).collect();
    for version in 0..=u8::MAX {
        let auxiliary_id = if version < 4 { 0 } else { 21 };
        assert_eq!(
            whole(&encode(version, 6, &body)).features_reply(),
            Some(Ok(FeaturesReply { datapath_id: 0x0809_0a0b_0c0d_0e0f, auxiliary_id }))
        );
    }
}

#[test]
fn short_bodies_are_malformed() {
    for length in 8..32_u16 {
        let bytes = encode(4, 6, &vec![0; usize::from(length) - HEADER_LEN]);
        let error = Malformed::Short { name: "FEATURES_REPLY", length, needed: 32 };
        assert_eq!(whole(&bytes).features_reply(), Some(Err(error)));
    }
    let error = Malformed::Short { name: "ERROR", length: 11, needed: 12 };
    assert_eq!(whole(&encode(1, 1, &[0; 3])).error(), Some(Err(error)));
}

#[test]
fn an_error_gives_its_type_code_and_data() {
    let expected = ErrorMessage { kind: 1, code: 0x0203, data: b"no" };
    assert_eq!(whole(&encode(1, 1, b"\x00\x01\x02\x03no")).error(), Some(Ok(expected)));
}

#[test]
fn a_hello_gives_its_bitmap_and_skips_other_elements() {
    let bitmap = |version, body: &[u8]| {
        whole(&encode(version, 0, body)).hello().unwrap().map(|hello| hello.version_bitmap)
    };
    let other = [0, 9, 0, 5, 1, 0, 0, 0];
    let versions = [0, 1, 0, 8, 0, 0, 0, 0x52];
    assert_eq!(bitmap(6, &[]), Ok(None));
    assert_eq!(bitmap(6, &[other, versions, other].concat()), Ok(Some(0x52)));
    assert_eq!(bitmap(6, &other[..5]), Ok(None));
    assert_eq!(bitmap(1, b"anything"), Ok(None));
    for bad in [&[0, 9, 0, 0][..], &[0, 9, 0, 9, 0], &[0, 1, 0, 4], &[0]] {
        let body = [&other, bad].concat();
        assert_eq!(bitmap(4, &body), Err(Malformed::HelloElement { offset: 16 }));
    }
}

#[test]
fn names_follow_the_version() {
    let names = [1, 2, 3, 4, 5, 6].map(|version| type_name(version, 18));
    let stats = "stats_request";
    let multipart = "multipart_request";
    assert_eq!(names, ["barrier_request", stats, stats, multipart, multipart, multipart]);

    let known = |version| (0..=u8::MAX).filter(|&k| type_name(version, k) != "unknown").count();
    assert_eq!([0, 1, 2, 3, 4, 5, 6, 7, 255].map(known), [0, 22, 24, 26, 30, 33, 34, 0, 0]);
    assert_eq!(TYPE_NAMES.iter().collect::<HashSet<_>>().len(), TYPE_NAMES.len());

    let versions = [0, 1, 4, 6, 7].map(version_name);
    assert_eq!(versions, [None, Some("1.0"), Some("1.3"), Some("1.5"), None]);
}

proptest! {
    #[test]
    fn a_stream_gives_the_same_messages_however_it_is_cut(
        parts in vec((any::<u8>(), any::<u8>(), vec(any::<u8>(), 0..60)), 0..12),
        cuts in vec(1..40_usize, 1..8),
    ) {
        let sent: Vec<_> = parts.iter().map(|(v, kind, body)| encode(*v, *kind, body)).collect();
        let mut stream = sent.concat().into_iter().peekable();
        let mut buffer = Vec::new();
        let mut received = Vec::new();
        let mut cuts = cuts.into_iter().cycle();
        while stream.peek().is_some() {
            buffer.extend(stream.by_ref().take(cuts.next().unwrap()));
            let mut messages = Messages::new(&buffer);
            received.extend(messages.by_ref().map(|message| message.unwrap().bytes().to_vec()));
            buffer = messages.rest().to_vec();
        }
        prop_assert_eq!(received, sent);
        prop_assert!(buffer.is_empty());
    }

    // Small bytes make small lengths, so that the input reaches the body parsers.
    #[test]
    fn any_body_is_read_by_its_own_parser_alone(
        version in 0..8_u8,
        kind in 0..8_u8,
        body in vec(prop_oneof![Just(0), 0..12_u8, any::<u8>()], 0..48),
    ) {
        let bytes = encode(version, kind, &body);
        let message = whole(&bytes);
        prop_assert_eq!(message.hello().is_some(), kind == 0);
        prop_assert_eq!(message.error().is_some(), kind == 1);
        prop_assert_eq!(message.features_reply().is_some(), kind == 6);
    }

    #[test]
    fn no_byte_of_any_input_is_lost(input in vec(prop_oneof![Just(0), 0..24_u8], 0..200)) {
        let mut messages = Messages::new(&input);
        let mut seen: Vec<u8> = messages.by_ref().flatten().flat_map(|m| m.bytes()).copied().collect();
        seen.extend(messages.rest());
        prop_assert_eq!(seen, input);
    }
}
