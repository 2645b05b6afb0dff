//! What an idle switch asks of its anchors, which are scripted, and how soon it notices a change.
#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::{Key, Prg, Ratchet};
use anchor_device::{
    Action, Config, ConnectionId, Device, Event, Now, Randomness, SaveOutcome, Target, timing,
};
use anchor_protocol::device_link::{HeartbeatReply, ToAnchor, ToDevice};
use anchor_protocol::handshake::Responder;
use anchor_protocol::identity::Identity;
use anchor_protocol::link::{LinkCodec, MAX_FROM_DEVICE};
use anchor_protocol::registration::{JoinParcel, LinkKeys};
use anchor_protocol::roster::{self, Role};
use anchor_protocol::step::{MAX_FROM_INITIATOR, Step};
use anchor_protocol::{Address, EnrolmentId, Features, Handle, Name, Refusal};

const HOUR: Duration = Duration::from_secs(3600);
const MINUTE: Duration = Duration::from_secs(60);

/// How the anchor at a port behaves.
#[derive(Clone, Copy, PartialEq)]
enum Anchor {
    Serving,
    FirstRelease,
    Standby,
    /// Its kernel takes connections and answers probes.
    Frozen,
}

enum Stage {
    FirstStep,
    Proof(Box<Responder>),
    Link(Box<LinkCodec>),
}

struct Site {
    device: Device,
    now: Now,
    key: Ratchet,
    anchors: Vec<Anchor>,
    connections: BTreeMap<ConnectionId, (usize, Stage)>,
    parcel_waits: bool,
    /// Names are at the port of this anchor.
    name_leads_to: usize,
    dials: Vec<usize>,
    fetches: Vec<usize>,
    heartbeats: Vec<usize>,
    is_probed: bool,
}

struct Fixed;

impl Randomness for Fixed {
    fn generator(&self) -> Prg {
        Prg::from_seed(&Key::from_bytes(&[1; 32]))
    }

    fn mix(&self, _: &Key) {}
}

impl Site {
    /// A switch that has been linked for a minute. The port of an address is its anchor's number.
    fn new(addresses: &[&str], anchors: &[Anchor], config: Config) -> Self {
        let mut prg = Fixed.generator();
        let device = roster::Device {
            name: "s1".parse().unwrap(),
            enrolment: EnrolmentId([1; 16]),
            handle: Handle([1; 16]),
            role: Role::Switch { group: Name::default_group(), dpids: "0x1".parse().unwrap() },
        };
        let link = LinkKeys::issue(device.handle, &mut prg);
        let addresses: Vec<Address> = addresses.iter().map(|it| it.parse().unwrap()).collect();
        let parcel = JoinParcel { device, link, recovery: prg.key() };
        let (token, deposit) = parcel.seal(&addresses, 60, &mut prg);
        let identity = Identity::join(&token, &deposit.parcel).unwrap();
        let now = Now { moment: Duration::ZERO, unix_ms: 0, uptime: None };
        let config = Config { features: Features::QUIET, ..config };
        let mut site = Self {
            key: identity.link.clone(),
            device: Device::start(config, identity, None, Arc::new(Fixed), now),
            now,
            anchors: anchors.into(),
            connections: BTreeMap::new(),
            parcel_waits: false,
            name_leads_to: 0,
            dials: Vec::new(),
            fetches: Vec::new(),
            heartbeats: Vec::new(),
            is_probed: false,
        };
        site.wait(MINUTE);
        site
    }

    /// Counts, for each anchor, what happens in this time.
    fn wait(&mut self, time: Duration) {
        for counts in [&mut self.dials, &mut self.fetches, &mut self.heartbeats] {
            *counts = vec![0; self.anchors.len()];
        }
        let end = self.now.moment + time;
        loop {
            while let Some(action) = self.device.poll_action() {
                self.carry_out(action);
            }
            let next = self.device.deadline().unwrap();
            self.now.moment = next.clamp(self.now.moment, end);
            self.now.unix_ms = self.now.moment.as_millis() as u64;
            if next > end {
                return;
            }
            self.device.handle(Event::Timer, self.now);
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Dial(id, Target::Network(address)) => self.dial(id, &address, &[]),
            Action::Dial(id, Target::Elsewhere(address, open)) => self.dial(id, &address, &open),
            Action::Send(id, bytes) => self.read(id, &bytes),
            Action::Close(id) => drop(self.connections.remove(&id)),
            Action::KeepAlive(..) => self.is_probed = true,
            Action::Save(_) => self.device.handle(Event::Saved(SaveOutcome::Written), self.now),
            _ => {}
        }
    }

    fn dial(&mut self, id: ConnectionId, address: &Address, open: &[ConnectionId]) {
        let anchor = address.ip().map_or(self.name_leads_to, |_| usize::from(address.port()) - 1);
        if open.iter().any(|id| self.connections.get(id).is_some_and(|it| it.0 == anchor)) {
            return self.device.handle(Event::Closed(id, None), self.now);
        }
        self.dials[anchor] += 1;
        self.connections.insert(id, (anchor, Stage::FirstStep));
        self.device.handle(Event::Connected(id, None), self.now);
    }

    fn read(&mut self, id: ConnectionId, bytes: &[u8]) {
        let Some((at, stage)) = self.connections.get_mut(&id) else { return };
        let (at, anchor) = (*at, self.anchors[*at]);
        let step = || Step::parse(bytes, MAX_FROM_INITIATOR).unwrap().unwrap().0;
        let reply = match stage {
            _ if anchor == Anchor::Frozen => return,
            Stage::FirstStep => match step() {
                first if anchor == Anchor::Standby => {
                    self.fetches[at] += usize::from(matches!(first, Step::Fetch(_)));
                    Step::Refused(Refusal::NotServing)
                }
                Step::Hello(hello) => {
                    let is_old = anchor == Anchor::FirstRelease;
                    let features = if is_old { Features::NONE } else { Features::ALL };
                    let answer =
                        Responder::answer_with(features, &hello, &self.key, &mut Fixed.generator());
                    let (responder, challenge) = answer.unwrap();
                    *stage = Stage::Proof(responder.into());
                    challenge
                }
                _ => {
                    self.fetches[at] += 1;
                    Step::Parcel(None)
                }
            },
            Stage::Proof(_) => {
                let Stage::Proof(responder) = std::mem::replace(stage, Stage::FirstStep) else {
                    unreachable!()
                };
                let session = responder.finish(&step(), &mut self.key).unwrap();
                *stage = Stage::Link(LinkCodec::new(session, MAX_FROM_DEVICE).into());
                return self.send(id, &ToDevice::Welcome(Fixed.generator().key()));
            }
            Stage::Link(codec) => {
                codec.feed(bytes).unwrap();
                let messages: Vec<_> = std::iter::from_fn(|| codec.receive().unwrap()).collect();
                for message in messages {
                    let ToAnchor::Heartbeat(heartbeat) = message else { continue };
                    assert_eq!(heartbeat.slot.is_none(), anchor == Anchor::FirstRelease);
                    self.heartbeats[at] += 1;
                    self.reply(id, heartbeat.slot.map(|_| self.parcel_waits));
                }
                return;
            }
        };
        self.device.handle(Event::Received(id, &reply.to_bytes()), self.now);
    }

    fn reply(&mut self, id: ConnectionId, parcel_waits: Option<bool>) {
        let reply = HeartbeatReply {
            unix_ms: self.now.unix_ms,
            entropy: Fixed.generator().key(),
            controllers: None,
            parcel_waits,
            stamp: None,
        };
        self.send(id, &ToDevice::HeartbeatReply(reply));
    }

    fn send(&mut self, id: ConnectionId, message: &ToDevice) {
        let Some((_, Stage::Link(codec))) = self.connections.get_mut(&id) else { unreachable!() };
        codec.send(message);
        self.device.handle(Event::Received(id, codec.outgoing()), self.now);
        codec.mark_sent(codec.outgoing().len());
    }

    fn connection_to(&self, anchor: usize) -> ConnectionId {
        *self.connections.iter().find(|(_, (at, _))| *at == anchor).unwrap().0
    }
}

fn an_hour(addresses: &[&str], anchors: &[Anchor], config: Config) -> Site {
    let mut site = Site::new(addresses, anchors, config);
    site.wait(HOUR);
    site
}

#[test]
fn an_idle_switch_dials_its_anchor_every_five_minutes_and_has_tcp_watch_the_link() {
    for address in ["192.0.2.1:1", "anchor.example:1"] {
        let site = an_hour(&[address], &[Anchor::Serving], Config::default());
        assert_eq!(site.dials, [12]);
        assert!((128..258).contains(&site.heartbeats[0]) && site.is_probed);
    }
}

#[test]
fn release_0_1_0_is_asked_as_often_as_its_own_sidecars_ask() {
    let site = an_hour(&["192.0.2.1:1"], &[Anchor::FirstRelease], Config::default());
    assert_eq!(site.heartbeats, [720]);
    assert!(site.dials[0] >= 450);
}

#[test]
fn an_explicit_interval_applies_to_every_address() {
    let config = Config { parcel_interval: Some(MINUTE), ..Config::default() };
    let site =
        an_hour(&["192.0.2.1:1", "192.0.2.1:2"], &[Anchor::Serving, Anchor::Standby], config);
    assert!(site.dials.iter().all(|dials| (60..=120).contains(dials)));
}

#[test]
fn a_switch_looks_at_once_when_a_parcel_waits_and_goes_on_until_it_has_it() {
    let mut site = Site::new(&["192.0.2.1:1"], &[Anchor::Serving], Config::default());
    site.parcel_waits = true;
    site.reply(site.connection_to(0), Some(true));
    site.wait(Duration::ZERO);
    assert_eq!(site.fetches, [1]);
    site.wait(MINUTE);
    assert!(site.fetches[0] >= 7);
}

#[test]
fn invariant_10_an_anchor_that_keeps_the_link_hides_no_other_at_its_name_or_elsewhere() {
    let mut site = Site::new(&["anchor.example:1"], &[Anchor::Serving; 2], Config::default());
    site.name_leads_to = 1;
    site.wait(timing::PARCEL_INTERVAL);
    assert!(site.fetches[1] >= 1);

    let site = an_hour(&["192.0.2.1:1", "192.0.2.1:2"], &[Anchor::Serving; 2], Config::default());
    assert!(site.fetches[1] >= 450);
    // Nothing would tell of that one's takeover.
    assert_eq!(site.heartbeats, [720, 0]);
}

#[test]
fn a_standby_is_asked_on_one_connection_whose_end_leads_the_switch_off_a_frozen_anchor() {
    let anchors = [Anchor::Serving, Anchor::Standby];
    let mut site = an_hour(&["192.0.2.1:1", "192.0.2.1:2"], &anchors, Config::default());
    assert_eq!(site.dials, [12, 12]);
    assert!(site.fetches[1] >= 450 && site.heartbeats[0] < 258);

    // The worst moment is right after a heartbeat.
    while site.heartbeats[0] != 1 {
        site.wait(Duration::from_millis(10));
    }
    site.anchors = vec![Anchor::Frozen, Anchor::Serving];
    let standby = site.connection_to(1);
    site.connections.remove(&standby);
    site.device.handle(Event::Closed(standby, None), site.now);
    site.wait(timing::SWITCH_HEARTBEAT + timing::ANCHOR_STALL);
    assert!(site.heartbeats[1] >= 1);
}

#[test]
fn a_busy_anchor_is_not_called_again_and_again() {
    let mut site = Site::new(&["192.0.2.1:1"], &[Anchor::Serving], Config::default());
    site.anchors = vec![Anchor::Frozen];
    let link = site.connection_to(0);
    site.device.handle(Event::Closed(link, None), site.now);
    site.wait(timing::BUSY_ANCHOR);
    // One attempt to link, and at most the look that was due anyway.
    assert!(site.dials[0] <= 2);
}
