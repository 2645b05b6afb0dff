//! Finding the anchor that serves, among its addresses, for a link or a token's claim.

use std::collections::VecDeque;

use anchor_crypto::Ratchet;
use anchor_protocol::handshake::Initiator;
use anchor_protocol::link::LinkCodec;
use anchor_protocol::{Address, Features, Handle, Refusal};

use crate::io::connection::{Dials, Finished};
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::Action;
use crate::io::{Fault, Input, Io, Timer};
use crate::timing::{self, Backoff, RoundTrip};

/// Goes through the addresses in rounds. Each is dialled when the last has failed or stalled, and
/// the first to prove the key wins.
pub(crate) struct Finder {
    service: &'static str,
    features: Features,
    /// The longest message that the anchor may send afterwards.
    message_limit: usize,
    dials: Dials<Initiator>,
    addresses: Vec<Address>,
    /// What is left of this round.
    untried: VecDeque<Address>,
    /// This round's failures. They matter only if the round finds nothing.
    failures: Vec<(Address, Fault)>,
    is_pausing: bool,
    pub backoff: Backoff,
}

/// What a search has come to.
pub(crate) enum Found {
    Anchor(Box<Proved>),
    /// A round is over, and the next will follow.
    Nothing(Vec<(Address, Fault)>),
}

/// A connection on which the anchor has proved the key, and has been sent our proof.
pub(crate) struct Proved {
    pub id: ConnectionId,
    pub address: Address,
    pub codec: LinkCodec,
    /// What both ends have offered.
    pub features: Features,
    pub round_trip: RoundTrip,
}

impl Finder {
    pub(crate) fn new(
        purpose: Purpose,
        service: &'static str,
        features: Features,
        message_limit: usize,
    ) -> Self {
        Self {
            service,
            features,
            message_limit,
            dials: Dials::new(purpose),
            addresses: Vec::new(),
            untried: VecDeque::new(),
            failures: Vec::new(),
            is_pausing: false,
            backoff: Backoff::default(),
        }
    }

    pub(crate) fn is_searching(&self) -> bool {
        !self.addresses.is_empty()
    }

    pub(crate) fn is_dialling(&self) -> bool {
        !self.dials.is_empty()
    }

    /// Searches until an anchor is found or `stop` is called. Dials under way go on.
    pub(crate) fn search(&mut self, io: &mut Io, addresses: Vec<Address>) {
        self.addresses = addresses;
        self.start_round(io);
    }

    /// The same after a pause, for when the last anchor found has just failed.
    pub(crate) fn search_later(&mut self, io: &mut Io, addresses: Vec<Address>) {
        self.addresses = addresses;
        self.pause(io);
    }

    pub(crate) fn stop(&mut self, io: &mut Io) {
        self.addresses.clear();
        self.failures.clear();
        self.dials.close_all(io);
        io.cancel(Timer::NextAnchor);
    }

    /// `Timer::NextAnchor` has fired.
    pub(crate) fn next_anchor(&mut self, io: &mut Io) -> Option<Found> {
        if self.is_pausing {
            self.start_round(io);
        } else if self.untried.is_empty() {
            self.pause(io);
            return Some(Found::Nothing(std::mem::take(&mut self.failures)));
        } else {
            self.dial_next(io);
        }
        None
    }

    /// `key` moves past an epoch only when an anchor has proved it.
    pub(crate) fn handle(
        &mut self,
        io: &mut Io,
        id: ConnectionId,
        input: Input<'_>,
        handle: Handle,
        key: &mut Ratchet,
    ) -> Option<Found> {
        let hello = |io: &Io| {
            Initiator::start_with(self.features, self.service, handle, key, &mut io.prg())
        };
        let Finished { mut dial, answer } = self.dials.handle(io, id, input, hello)?;
        let finished = answer.and_then(|challenge| {
            let initiator = dial.sent.take().ok_or(Refusal::Malformed)?;
            // An anchor says nothing more until it has our proof.
            if !dial.unread.bytes().is_empty() {
                return Err(Refusal::Malformed.into());
            }
            let (session, proof) = initiator.finish(&challenge, key)?;
            let features = session.features();
            let mut codec = LinkCodec::new(session, self.message_limit);
            codec.exchange(io.now, || io.prg())?;
            Ok((codec, features, proof))
        });
        match finished {
            Ok((mut codec, features, proof)) => {
                // A second proof of one epoch would look to the anchor like a copy of this device.
                self.stop(io);
                let bytes = [&proof.to_bytes(), codec.outgoing()].concat();
                codec.mark_sent(codec.outgoing().len());
                io.act(Action::Send(id, bytes.into()));
                io.set_after(Timer::Connection(id), timing::HANDSHAKE_STAGE);
                let proved = Proved {
                    id,
                    address: dial.address,
                    codec,
                    features,
                    round_trip: dial.round_trip,
                };
                Some(Found::Anchor(proved.into()))
            }
            Err(fault) => {
                io.close(id);
                self.failures.push((dial.address, fault));
                if self.is_pausing { None } else { self.next_anchor(io) }
            }
        }
    }

    fn start_round(&mut self, io: &mut Io) {
        self.is_pausing = false;
        self.untried = self.addresses.iter().cloned().collect();
        self.dial_next(io);
    }

    fn dial_next(&mut self, io: &mut Io) {
        if let Some(address) = self.untried.pop_front() {
            self.dials.start(io, &address, timing::ANCHOR_STALL);
            io.set_after(Timer::NextAnchor, timing::ANCHOR_STALL);
        }
    }

    fn pause(&mut self, io: &mut Io) {
        let has_replicas = self.addresses.len() > 1;
        let longest = if has_replicas { timing::REPLICA_RETRY } else { timing::ANCHOR_RETRY };
        let pause = io.jitter(self.backoff.next(longest));
        self.is_pausing = true;
        io.set_after(Timer::NextAnchor, pause);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use anchor_crypto::{Key, Prg};
    use anchor_protocol::handshake::{Responder, service};
    use anchor_protocol::step::{MAX_FROM_INITIATOR, Step};

    use super::*;
    use crate::{Now, Randomness};

    const HANDLE: Handle = Handle([1; 16]);

    struct FixedSeed;

    impl Randomness for FixedSeed {
        fn generator(&self) -> Prg {
            Prg::from_seed(&Key::from_bytes(&[1; 32]))
        }

        fn mix(&self, _: &Key) {}
    }

    fn io() -> Io {
        Io::new(Arc::new(FixedSeed), Now { moment: Default::default(), unix_ms: 0, uptime: None })
    }

    fn dials(io: &mut Io) -> Vec<ConnectionId> {
        let dialled = |action| if let Action::Dial(id, _) = action { Some(id) } else { None };
        io.actions.drain(..).filter_map(dialled).collect()
    }

    fn key(byte: u8) -> Ratchet {
        Ratchet::new(&Key::from_bytes(&[byte; 32]))
    }

    /// A search of two addresses, of which the first has stalled.
    fn both_dialled(io: &mut Io) -> (Finder, [ConnectionId; 2]) {
        let mut finder = Finder::new(Purpose::Link, service::DEVICE, Features::NONE, 1024);
        finder.search(io, ["a:1", "b:1"].map(|it| it.parse().unwrap()).into());
        let [first] = dials(io)[..] else { panic!("one address is dialled at first") };
        assert!(finder.next_anchor(io).is_none());
        (finder, [first, dials(io)[0]])
    }

    /// Has an anchor with `theirs` answer on `id`.
    fn answer(
        finder: &mut Finder,
        io: &mut Io,
        id: ConnectionId,
        ours: &mut Ratchet,
        theirs: &Ratchet,
    ) -> Option<Found> {
        finder.handle(io, id, Input::Connected(None), HANDLE, ours);
        let sent = std::iter::from_fn(|| io.actions.pop_front()).find_map(|action| match action {
            Action::Send(to, bytes) if to == id => Some(bytes),
            _ => None,
        });
        let Some((Step::Hello(hello), _)) = Step::parse(&sent?, MAX_FROM_INITIATOR).unwrap() else {
            panic!("a link opens with a hello")
        };
        let (_, challenge) = Responder::answer(&hello, theirs, &mut io.prg()).unwrap();
        finder.handle(io, id, Input::Received(&challenge.to_bytes()), HANDLE, ours)
    }

    #[test]
    fn the_first_anchor_to_prove_the_key_wins_and_no_other_gets_a_proof() {
        let (mut io, mut ours) = (io(), key(1));
        let (mut finder, [slow, quick]) = both_dialled(&mut io);
        let found = answer(&mut finder, &mut io, quick, &mut ours, &key(1));
        assert!(matches!(found, Some(Found::Anchor(proved)) if proved.id == quick));
        assert!(answer(&mut finder, &mut io, slow, &mut ours, &key(1)).is_none());
        assert_eq!((ours.epoch(), finder.is_searching(), finder.is_dialling()), (1, false, false));
    }

    #[test]
    fn invariant_7_an_anchor_with_another_key_moves_nothing_and_the_slow_one_still_wins() {
        let (mut io, mut ours) = (io(), key(1));
        let (mut finder, [slow, impostor]) = both_dialled(&mut io);
        let Some(Found::Nothing(failures)) =
            answer(&mut finder, &mut io, impostor, &mut ours, &key(2))
        else {
            panic!("the round is not over")
        };
        assert_eq!((failures[0].1.reason, ours.epoch()), (Refusal::BadProof, 0));
        let found = answer(&mut finder, &mut io, slow, &mut ours, &key(1));
        assert!(matches!(found, Some(Found::Anchor(_))));
    }
}
