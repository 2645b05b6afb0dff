//! Carries out a real device's actions in memory. It decides nothing.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anchor_crypto::{Key, Prg};
use anchor_device::channel::{
    ChannelEvent, Claim, Direction, Ending, Host, Pumped, Scratch, Verdict,
};
use anchor_device::stored::{Snapshot, StoredAssociations};
use anchor_device::{
    Action, Channel, ConnectionId, Device, Event, Now, Origin, Randomness, Reach, SaveOutcome,
    Target,
};
use anchor_protocol::codec::{decode, encode};
use anchor_protocol::identity::DeviceState;
use anchor_protocol::{Moment, Refusal};

use super::pipe::Stream;

/// A device, with its connections, its channels and its disk.
pub struct Sidecar {
    pub device: Device,
    pub disk: Snapshot,
    /// The far ends of its dials, until the network has connected them.
    pub dialled: Vec<(Target, Stream)>,
    connections: BTreeMap<ConnectionId, Connection>,
    channels: BTreeMap<ConnectionId, Relay>,
    randomness: Arc<Seeded>,
}

struct Connection {
    stream: Stream,
    is_reading: bool,
}

struct Relay {
    channel: Box<Channel>,
    protected: Stream,
    plain: Stream,
}

/// The same input must do the same thing every time.
struct Seeded(Mutex<Prg>);

impl Randomness for Seeded {
    fn generator(&self) -> Prg {
        Prg::from_seed(&anchor_system::lock(&self.0).key())
    }

    fn mix(&self, _: &Key) {}
}

impl Sidecar {
    pub fn start(seed: &Key, make: impl FnOnce(Arc<dyn Randomness>) -> Device) -> Self {
        let randomness = Arc::new(Seeded(Prg::from_seed(seed).into()));
        Self {
            device: make(randomness.clone()),
            disk: Snapshot::default(),
            dialled: Vec::new(),
            connections: BTreeMap::new(),
            channels: BTreeMap::new(),
            randomness,
        }
    }

    pub fn accept(&mut self, stream: Stream, origin: Origin, now: Now) {
        let id = self.device.accept(origin, None, now);
        self.connections.insert(id, Connection { stream, is_reading: true });
    }

    /// Connects a local client of a named service, and returns the client's end.
    pub fn reach(&mut self, reach: Reach, now: Now) -> Stream {
        let (client, stream) = Stream::pair();
        self.connections
            .insert(self.device.reach(reach, now), Connection { stream, is_reading: true });
        client
    }

    pub fn channel_count(&self) -> usize {
        self.channels.len()
    }

    /// Does what is due, and reads each connection once. Returns whether more may follow.
    pub fn poll(&mut self, scratch: &mut Scratch, now: Now) -> bool {
        self.device.handle(Event::Timer, now);
        let mut has_moved = self.carry_out_actions(now);
        for id in Vec::from_iter(self.connections.keys().copied()) {
            has_moved |= self.read(id, now);
            has_moved |= self.carry_out_actions(now);
        }
        for id in Vec::from_iter(self.channels.keys().copied()) {
            has_moved |= self.pump(id, scratch, now);
            has_moved |= self.carry_out_actions(now);
        }
        has_moved
    }

    fn read(&mut self, id: ConnectionId, now: Now) -> bool {
        let Some(Connection { stream, is_reading: true }) = self.connections.get(&id) else {
            return false;
        };
        if stream.has_ended() {
            self.connections.remove(&id);
            self.device.handle(Event::Closed(id, None), now);
        } else if stream.is_readable() {
            self.device.handle(Event::Received(id, &stream.receive()), now);
        } else {
            return false;
        }
        true
    }

    fn pump(&mut self, id: ConnectionId, scratch: &mut Scratch, now: Now) -> bool {
        let Some(Relay { channel, protected, plain }) = self.channels.get_mut(&id) else {
            return false;
        };
        let host =
            &mut ChannelHost { device: &mut self.device, randomness: &self.randomness, id, now };
        let sent_before = protected.sent() + plain.sent();
        let pumped = match channel.wake(host) {
            Ok(()) => channel.pump(plain, protected, scratch, host),
            Err(ending) => Pumped::Ended(ending),
        };
        match pumped {
            Pumped::Blocked => return protected.sent() + plain.sent() > sent_before,
            Pumped::Yielded => {}
            Pumped::Ended(ending) => self.end_channel(id, ending, now),
        }
        true
    }

    fn end_channel(&mut self, id: ConnectionId, ending: Ending, now: Now) {
        let Some(Relay { channel, protected, .. }) = self.channels.remove(&id) else { return };
        protected.send(&channel.finish(ending).last_frames.unwrap_or_default());
        self.device.handle(Event::Channel(id, ChannelEvent::Ended(ending, None)), now);
    }

    fn carry_out_actions(&mut self, now: Now) -> bool {
        let mut has_acted = false;
        while let Some(action) = self.device.poll_action() {
            self.carry_out(action, now);
            has_acted = true;
        }
        has_acted
    }

    fn carry_out(&mut self, action: Action, now: Now) {
        match action {
            Action::Dial(id, target) => {
                let (stream, far_end) = Stream::pair();
                self.connections.insert(id, Connection { stream, is_reading: true });
                self.dialled.push((target, far_end));
                self.device.handle(Event::Connected(id, None), now);
            }
            Action::Send(id, bytes) => {
                if let Some(connection) = self.connections.get(&id) {
                    connection.stream.send(&bytes);
                }
            }
            Action::StopReading(id) => {
                self.connections.entry(id).and_modify(|connection| connection.is_reading = false);
            }
            Action::Close(id) | Action::Reset(id) => drop(self.connections.remove(&id)),
            Action::Relay { protected: id, plain, channel } => {
                let [protected, plain] = [id, plain]
                    .map(|leg| self.connections.remove(&leg).expect("an open connection").stream);
                self.channels.insert(id, Relay { channel, protected, plain });
            }
            Action::EndChannel(id, reason) => self.end_channel(id, Ending::Here(reason), now),
            Action::ResumeChannel(id) => {
                self.channels.entry(id).and_modify(|relay| relay.channel.resume());
            }
            Action::Save(snapshot) => {
                decode::<DeviceState>(&encode(&snapshot.state)).expect("a readable state");
                decode::<Option<StoredAssociations>>(&encode(&snapshot.associations))
                    .expect("readable associations");
                self.disk = *snapshot;
                self.device.handle(Event::Saved(SaveOutcome::Written), now);
            }
            Action::KeepAlive(..) | Action::Report(_) => {}
        }
    }
}

struct ChannelHost<'a> {
    device: &'a mut Device,
    randomness: &'a Seeded,
    id: ConnectionId,
    now: Now,
}

impl Host for ChannelHost<'_> {
    fn now(&self) -> Moment {
        self.now.moment
    }

    fn generator(&mut self) -> Prg {
        self.randomness.generator()
    }

    fn count(&mut self, _: Direction, type_index: usize, _: u64, _: u64) {
        assert!(type_index < anchor_openflow::TYPE_NAMES.len());
    }

    fn claim(&mut self, claim: Claim) -> Result<Verdict, Refusal> {
        self.device.claim(self.id, claim, self.now)
    }

    fn notify(&mut self, event: ChannelEvent) {
        self.device.handle(Event::Channel(self.id, event), self.now);
    }
}
