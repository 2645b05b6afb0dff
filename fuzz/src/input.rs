//! How a target reads its input, and how a seed is written.

use anchor_protocol::codec::{Value, decode, encode};

/// Decodes `bytes`, and checks that what was accepted survives a round trip.
pub fn accept<T: Value>(bytes: &[u8]) -> Option<T> {
    let value: T = decode(bytes).ok()?;
    let encoded = encode(&value);
    assert_eq!(*encode(&decode::<T>(&encoded).expect("our own encoding")), *encoded);
    Some(value)
}

/// Several messages in one input, each after a selector byte and a 16-bit length.
pub fn parts(mut input: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    std::iter::from_fn(move || {
        let (&[selector, high, low], rest) = input.split_first_chunk()?;
        let body;
        (body, input) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
        Some((selector.into(), body))
    })
}

/// One of the [`parts`].
pub fn part(selector: usize, body: &[u8]) -> Vec<u8> {
    [&[selector as u8][..], &(body.len() as u16).to_be_bytes(), body].concat()
}

/// Each message alone, and all of them in a row.
pub fn script<T: Value>(messages: &[T], selector: impl Fn(usize) -> usize) -> Vec<Vec<u8>> {
    let numbered = messages.iter().enumerate();
    let mut seeds: Vec<_> = numbered.map(|(at, one)| part(selector(at), &encode(one))).collect();
    seeds.push(seeds.concat());
    seeds
}
