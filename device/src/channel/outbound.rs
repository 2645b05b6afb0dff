//! From the plain leg into the channel.

use std::task::{Poll, ready};

use anchor_crypto::Key;
use anchor_openflow::Messages;
use anchor_protocol::Refusal;
use anchor_protocol::frame::{Frame, Opener, Sealer};

use super::buffers::{Partial, Scratch, Unwritten};
use super::host::{Host, Leg};
use super::inspector::{Inspected, Inspector};

/// The direction that seals.
pub(super) struct Outbound {
    pub sealer: Sealer,
    pub inspector: Inspector,
    unread: Partial,
    pub unwritten: Unwritten,
    fault: Option<Refusal>,
    /// Whether the close frame has been sealed.
    pub is_closed: bool,
    /// Whether the plain leg has ended.
    pub saw_end: bool,
    pub carried_data: bool,
    /// Whether the plain leg has said anything since the last tick.
    pub just_carried: bool,
}

impl Outbound {
    pub(super) fn new(sealer: Sealer, inspector: Inspector, unread: &[u8]) -> Self {
        Self {
            sealer,
            inspector,
            unread: Partial::new(unread),
            unwritten: Unwritten::default(),
            fault: None,
            is_closed: false,
            saw_end: false,
            carried_data: false,
            just_carried: false,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_closed && self.unwritten.is_empty()
    }

    /// One step. `Ready(Ok)` means that another may follow at once.
    #[inline]
    pub(super) fn poll(
        &mut self,
        plain: &mut impl Leg,
        protected: &mut impl Leg,
        scratch: &mut Scratch,
        host: &mut impl Host,
    ) -> Poll<Result<(), Refusal>> {
        if let Some(fault) = self.fault {
            return Poll::Ready(Err(fault));
        }
        if !self.unwritten.is_empty() {
            // After a break, the inbound side delivers what came before it, and names it.
            self.is_closed |= ready!(self.unwritten.poll_write(protected, usize::MAX)) == 0;
            return Poll::Ready(Ok(()));
        }
        if self.is_closed {
            return Poll::Pending;
        }
        if self.inspector.is_opaque {
            return self.poll_opaque(plain, protected, scratch, host);
        }
        let is_open = ready!(self.unread.poll_read(plain, scratch, |input, output| {
            let Inspected { sound, rest, fault } = self.inspector.inspect(input, host);
            self.inspector.flush(host);
            self.fault = fault;
            let messages = Messages::new(sound).map_while(Result::ok);
            self.sealer.seal_run(sound, messages.map(|message| message.bytes()), output);
            if !output.is_empty() {
                self.carried_data = true;
                self.just_carried = true;
            }
            self.unwritten.write_or_keep(protected, output);
            let length = |&[_, _, high, low]: &[u8; 4]| u16::from_be_bytes([high, low]).into();
            (sound.len(), rest.first_chunk().map(length))
        }));
        if !is_open {
            self.saw_end = true;
            self.close(None);
        }
        Poll::Ready(Ok(()))
    }

    /// A frame holds what one read gave. The end of the stream closes nothing, since the other
    /// direction may go on for long, and still needs this one for probes and a reason.
    fn poll_opaque(
        &mut self,
        plain: &mut impl Leg,
        protected: &mut impl Leg,
        scratch: &mut Scratch,
        host: &mut impl Host,
    ) -> Poll<Result<(), Refusal>> {
        if self.saw_end {
            return if plain.is_broken() {
                Poll::Ready(Err(Refusal::Reset))
            } else {
                Poll::Pending
            };
        }
        let (input, output) = scratch.for_one_frame();
        match ready!(plain.read(input)) {
            0 if plain.is_broken() => return Poll::Ready(Err(Refusal::Reset)),
            0 => {
                self.saw_end = true;
                self.send(Frame::End);
            }
            count => {
                self.inspector.count_bytes(&input[..count], host);
                self.just_carried = true;
                self.sealer.seal(Frame::Data(&input[..count]), output);
                self.unwritten.write_or_keep(protected, output);
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn send(&mut self, frame: Frame<'_>) {
        self.queue(|sealer, out| sealer.seal(frame, out));
    }

    pub(super) fn reseed(&mut self, fresh: &Key) {
        self.queue(|sealer, out| sealer.reseed(fresh, out));
    }

    /// Sends the frame of the key exchange that is owed or due, if any.
    pub(super) fn exchange(&mut self, opener: &mut Opener, host: &mut impl Host) {
        if !self.is_closed {
            let now = host.now();
            let sent =
                self.queue(|sealer, out| sealer.exchange(opener, now, || host.generator(), out));
            self.fault = self.fault.or(sent.err());
        }
    }

    pub(super) fn close(&mut self, reason: Option<Refusal>) {
        if !std::mem::replace(&mut self.is_closed, true) {
            self.send(Frame::Close(reason));
        }
    }

    fn queue<T>(&mut self, seal: impl FnOnce(&mut Sealer, &mut Vec<u8>) -> T) -> T {
        let mut frame = Vec::new();
        let result = seal(&mut self.sealer, &mut frame);
        self.unwritten.push(&frame);
        result
    }
}
