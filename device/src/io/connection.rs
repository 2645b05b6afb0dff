//! What a device holds for a connection until its handshake is over.

use std::collections::BTreeMap;
use std::time::Duration;

use anchor_protocol::link::LinkCodec;
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Address, Moment, Refusal};
use bytes::{Buf, Bytes, BytesMut};

use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Target};
use crate::io::{Fault, Input, Io, Timer};
use crate::timing::{self, RoundTrip};

/// Past this, what a connection sends ahead of its channel waits in the kernel.
const MAX_UNREAD: usize = 32 * 1024;

/// Bytes that have arrived on a connection and have not been used yet.
#[derive(Default)]
pub(crate) struct Unread(BytesMut);

impl Unread {
    pub(crate) fn extend(&mut self, io: &mut Io, id: ConnectionId, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
        if self.0.len() >= MAX_UNREAD {
            io.act(Action::StopReading(id));
        }
    }

    /// Takes the next step of a handshake, if all of it is here.
    pub(crate) fn next_step(&mut self, limit: usize) -> Result<Option<Step>, Refusal> {
        let Some((step, len)) = Step::parse(&self.0, limit)? else { return Ok(None) };
        self.0.advance(len);
        Ok(Some(step))
    }

    pub(crate) fn peek(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn bytes(&mut self) -> &mut BytesMut {
        &mut self.0
    }
}

/// Sends what a link has queued.
pub(crate) fn flush(io: &mut Io, id: ConnectionId, codec: &mut LinkCodec) {
    let bytes = Bytes::copy_from_slice(codec.outgoing());
    codec.mark_sent(bytes.len());
    if !bytes.is_empty() {
        io.act(Action::Send(id, bytes));
    }
}

/// Gives a link the bytes that have arrived, and sends what its key exchange needs.
pub(crate) fn feed(
    io: &mut Io,
    id: ConnectionId,
    codec: &mut LinkCodec,
    bytes: &[u8],
) -> Result<(), Refusal> {
    codec.feed(bytes)?;
    codec.exchange(io.now, || io.prg())?;
    flush(io, id, codec);
    Ok(())
}

/// A connection to an anchor, on which one step is sent and one is expected back.
pub(crate) struct Dial<T> {
    pub address: Address,
    pub round_trip: RoundTrip,
    pub unread: Unread,
    /// What the caller needs for the answer. It is set once the connection is made.
    pub sent: Option<T>,
    progressed: Moment,
}

/// How a dial has ended: with the anchor's answer, or with none.
pub(crate) struct Finished<T> {
    pub dial: Dial<T>,
    pub answer: Result<Step, Fault>,
}

/// Dials that run side by side, at most two to an address.
pub(crate) struct Dials<T> {
    purpose: Purpose,
    by_id: BTreeMap<ConnectionId, Dial<T>>,
}

impl<T> Dials<T> {
    pub(crate) fn new(purpose: Purpose) -> Self {
        Self { purpose, by_id: BTreeMap::new() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Dials `address`, unless an earlier dial to it is still moving.
    ///
    /// Of those that have stalled the oldest is kept, since on a slow path it will finish first.
    /// A new one joins it, since on a path that has come back TCP may not retry for a long time.
    pub(crate) fn start(&mut self, io: &mut Io, address: &Address, least_stall: Duration) {
        self.start_at(io, address, Target::Network(address.clone()), least_stall);
    }

    /// The same, with a `target` that may leave out some of what `address` names.
    pub(crate) fn start_at(
        &mut self,
        io: &mut Io,
        address: &Address,
        target: Target,
        least_stall: Duration,
    ) {
        let earlier: Vec<_> = self.by_id.iter().filter(|(_, it)| it.address == *address).collect();
        let stalls_at = |dial: &Dial<T>| {
            let is_linking = dial.sent.is_some() && self.purpose != Purpose::Parcel;
            let least = if is_linking { timing::BUSY_ANCHOR } else { least_stall };
            dial.progressed + dial.round_trip.stall(least)
        };
        if earlier.iter().any(|(_, dial)| io.now < stalls_at(dial)) {
            return;
        }
        if let Some(&(&second, _)) = earlier.get(1) {
            self.by_id.remove(&second);
            io.close(second);
        }
        let id = io.new_connection(self.purpose);
        io.dial(id, target);
        io.set_after(Timer::Connection(id), timing::HANDSHAKE_STAGE);
        let dial = Dial {
            address: address.clone(),
            round_trip: RoundTrip::default(),
            unread: Unread::default(),
            sent: None,
            progressed: io.now,
        };
        self.by_id.insert(id, dial);
    }

    /// Sends `first()` once connected. When a dial is over, its connection is the caller's to close.
    pub(crate) fn handle(
        &mut self,
        io: &mut Io,
        id: ConnectionId,
        input: Input<'_>,
        first: impl FnOnce(&Io) -> (T, Step),
    ) -> Option<Finished<T>> {
        let dial = self.by_id.get_mut(&id)?;
        let answer = match input {
            Input::Connected(_) => {
                let (sent, step) = first(io);
                dial.sent = Some(sent);
                dial.round_trip.observe(io.now - dial.progressed);
                dial.progressed = io.now;
                io.send_steps(id, &[step]);
                io.set_after(Timer::Connection(id), timing::HANDSHAKE_STAGE);
                return None;
            }
            Input::Received(bytes) => {
                dial.unread.extend(io, id, bytes);
                let step = dial.unread.next_step(MAX_FROM_RESPONDER).transpose()?;
                // The dial's own time may have been a resolver's, or a lost SYN's.
                dial.round_trip = RoundTrip::default();
                dial.round_trip.observe(io.now - dial.progressed);
                step.map_err(Fault::from)
            }
            Input::Closed(cause) => Err(Fault::closed(dial.sent.is_some(), cause)),
            Input::Timer => Err(Refusal::Timeout.into()),
        };
        self.by_id.remove(&id).map(|dial| Finished { dial, answer })
    }

    pub(crate) fn close_all(&mut self, io: &mut Io) {
        std::mem::take(&mut self.by_id).into_keys().for_each(|id| io.close(id));
    }
}
