//! What a replica reads: etcd's contents, its token and its file.

use anchor_authority::records::Records;
use anchor_crypto::{Label, digest};
use anchor_daemon::formats::{
    Head, Invitation, Kind, REPLICA_FILE, Replica, Segment, Token, encode, replay,
};
use anchor_protocol::codec;

use super::files::{CHECKSUM_LEN, read};
use super::input::accept;
use super::network::site::{key, prg, stored};
use super::samples::Samples;

fn stream(records: &Records) -> Vec<u8> {
    encode(records.iter().map(|(name, value)| (name, Some(&value[..])))).to_vec()
}

fn empty_log() -> Segment {
    Segment::empty(Kind::Log, 0)
}

/// The input is taken as a value in etcd, and as the plain text of a head and of a log.
pub fn etcd(input: &[u8]) {
    // Only the seeds' key can have sealed what opens, and it seals nothing but sound values.
    if let Some(head) = Head::open(&key(), input) {
        assert_eq!(Head::peek(input).map(|(_, epoch)| epoch), Some(head.log.epoch));
    }
    if let Some(piece) = empty_log().open_next(&key(), input) {
        assert_eq!(*piece, *b"piece");
    }
    if let Some(head) = accept::<Head>(input) {
        let opened = Head::open(&key(), &head.seal(&key(), &mut prg())).expect("our own head");
        assert_eq!((opened.position(), opened.segments()), (head.position(), head.segments()));
    }
    let mut records = Records::new();
    if replay(input, &mut records).is_some() {
        let mut again = Records::new();
        replay(&stream(&records), &mut again).expect("our own stream");
        assert_eq!(stream(&again), stream(&records));
    }
}

pub fn etcd_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let mut log = empty_log();
    let (_, piece) = log.seal_next(&key(), b"piece", &mut prg());
    let snapshot = Segment::empty(Kind::Snapshot, 0);
    let head = Head { snapshot, closed: vec![log], log: empty_log(), stepped_at: 1, format: None };
    let deletion = encode([(&"meta".to_owned(), None)].into_iter());
    vec![
        piece,
        head.seal(&key(), &mut prg()),
        codec::encode(&head).to_vec(),
        [&stream(&stored().records)[..], &deletion].concat(),
    ]
}

/// The input is taken as a token's text, as an invitation, and as a file without its checksum.
pub fn replica(input: &[u8]) {
    if let Ok(token) = Token::parse(input) {
        let text = token.to_text();
        assert_eq!(*Token::parse(&text).expect("our own token").to_text(), *text);
    }
    accept::<Invitation>(input);
    read::<Replica>(&REPLICA_FILE, &[input, &digest(Label::FileChecksum, &[input])].concat());
}

pub fn replica_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let file = include_bytes!("../../anchor/src/store/fixtures/replica-1.bin");
    let Replica { address, key, step_every, .. } = read(&REPLICA_FILE, file).expect("a fixture");
    vec![
        include_bytes!("../../anchor/src/store/fixtures/replica-token-1.txt").to_vec(),
        file[..file.len() - CHECKSUM_LEN].to_vec(),
        codec::encode(&Invitation { address, key, step_every }).to_vec(),
    ]
}
