//! What an observer of a channel can tell about its frames.

use anchor_protocol::frame::{OVERHEAD, Opener};
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};

const DATA: u8 = 1;

/// The whole frames in one direction's recording, after the handshake.
pub(crate) fn all(mut recording: &[u8]) -> Vec<Vec<u8>> {
    while let Ok(Some((_, len))) = Step::parse(recording, MAX_FROM_RESPONDER) {
        recording = &recording[len..];
    }
    let mut frames = Vec::new();
    while let Some(len) = Opener::frame_len(recording).unwrap()
        && let Some((frame, rest)) = recording.split_at_checked(len)
    {
        frames.push(frame.to_vec());
        recording = rest;
    }
    frames
}

/// Those that carry OpenFlow.
pub(crate) fn data(recording: &[u8]) -> Vec<Vec<u8>> {
    all(recording).into_iter().filter(|frame| frame[0] == DATA).collect()
}

pub(crate) fn has_new_key(frame: &[u8]) -> bool {
    frame[1] == 1
}

pub(crate) fn body(frame: &[u8]) -> &[u8] {
    &frame[OVERHEAD..]
}
