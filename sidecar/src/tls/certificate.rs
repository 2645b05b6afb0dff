//! Writing the three X.509 certificates of the TLS leg (RFC 5280, with RFC 8410's Ed25519 keys).
//!
//! They differ only in a name, a key and a purpose, so a template does. Nothing here parses.

use anchor_crypto::{Key, SecretBytes};
use data_encoding::{BASE64, HEXLOWER};
use ring::digest::{SHA256, digest};
use ring::signature::{Ed25519KeyPair, KeyPair};

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const OID: u8 = 0x06;
const UTF8_STRING: u8 = 0x0c;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;

const ED25519: &[u8] = &[0x2b, 101, 112];
const COMMON_NAME: &[u8] = &[0x55, 4, 3];
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 29, 19];
const EXTENDED_KEY_USAGE: &[u8] = &[0x55, 29, 37];
const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];

/// What comes before an Ed25519 seed in PKCS #8.
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// A name, and the seed of its key pair.
pub(super) struct Subject<'a> {
    pub name: &'a str,
    pub seed: &'a Key,
}

/// What a certificate is good for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// Vouching for clients, and for nothing else: the server may trust it as a client too.
    Authority,
    Client,
    Server,
}

/// A certificate in DER, valid at any time (RFC 5280, section 4.1.2.5): revocation is the anchor's
/// job, and no clock may end it.
pub(super) fn issue(issuer: &Subject<'_>, subject: &Subject<'_>, purpose: Purpose) -> Vec<u8> {
    let algorithm = sequence(&[&der(OID, &[ED25519])]);
    let name = distinguished(subject.name);
    let key = sequence(&[&algorithm, &bits(key_pair(subject.seed).public_key().as_ref())]);
    let unique = digest(&SHA256, &[&name[..], &key].concat());
    let yes = der(BOOLEAN, &[&[0xff]]);
    let (constraints, usage) = match purpose {
        Purpose::Authority => (sequence(&[&yes, &der(INTEGER, &[&[0]])]), CLIENT_AUTH),
        Purpose::Client => (sequence(&[]), CLIENT_AUTH),
        Purpose::Server => (sequence(&[]), SERVER_AUTH),
    };
    let critical =
        |id, value: &[u8]| sequence(&[&der(OID, &[id]), &yes, &der(OCTET_STRING, &[value])]);
    let extensions = sequence(&[
        &critical(BASIC_CONSTRAINTS, &constraints),
        &critical(EXTENDED_KEY_USAGE, &sequence(&[&der(OID, &[usage])])),
    ]);
    let signed = sequence(&[
        &der(VERSION, &[&der(INTEGER, &[&[2]])]),
        // The first byte keeps the serial number positive, and its encoding the shortest.
        &der(INTEGER, &[&[1], &unique.as_ref()[..16]]),
        &algorithm,
        &distinguished(issuer.name),
        &sequence(&[
            &der(UTC_TIME, &[b"700101000000Z"]),
            &der(GENERALIZED_TIME, &[b"99991231235959Z"]),
        ]),
        &name,
        &key,
        &der(EXTENSIONS, &[&extensions]),
    ]);
    sequence(&[&signed, &algorithm, &bits(key_pair(issuer.seed).sign(&signed).as_ref())])
}

/// Enough of the public key to tell two authorities apart.
pub(super) fn fingerprint(seed: &Key) -> String {
    HEXLOWER.encode(&key_pair(seed).public_key().as_ref()[..8])
}

pub(super) fn private_key(seed: &Key) -> SecretBytes {
    let mut key = SecretBytes::from(PKCS8_PREFIX);
    key.extend(seed.expose());
    key
}

pub(super) fn pem(label: &str, der: &[u8]) -> SecretBytes {
    let mut encoded = SecretBytes::zeroed(BASE64.encode_len(der.len()));
    BASE64.encode_mut(der, &mut encoded);
    let mut text = SecretBytes::from(format!("-----BEGIN {label}-----\n").into_bytes());
    for line in encoded.chunks(64) {
        text.extend(line);
        text.extend(b"\n");
    }
    text.extend(format!("-----END {label}-----\n").as_bytes());
    text
}

fn key_pair(seed: &Key) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(seed.expose()).expect("any 32 bytes are a seed")
}

fn distinguished(name: &str) -> Vec<u8> {
    let common = sequence(&[&der(OID, &[COMMON_NAME]), &der(UTF8_STRING, &[name.as_bytes()])]);
    sequence(&[&der(SET, &[&common])])
}

fn bits(bytes: &[u8]) -> Vec<u8> {
    der(BIT_STRING, &[&[0], bytes])
}

fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    der(SEQUENCE, parts)
}

/// A tag, a length in its shortest form, and the contents.
fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    let long = contents.len().to_be_bytes();
    let long = &long[contents.len().leading_zeros() as usize / 8..];
    match contents.len() {
        short @ ..0x80 => [&[tag, short as u8], &contents[..]].concat(),
        _ => [&[tag, 0x80 | long.len() as u8], long, &contents].concat(),
    }
}
