//! The site's switch and controller, each a real device, and its anchor, joined in memory.

mod anchor;
mod pipe;
mod sidecar;
pub mod site;

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::Prg;
use anchor_device::channel::Scratch;
use anchor_device::stored::StoredAssociations;
use anchor_device::{Config, Device, Now, Origin, Randomness, Target};
use anchor_protocol::Kind;
use anchor_protocol::identity::Identity;

use self::anchor::Anchor;
pub use self::pipe::Stream;
use self::sidecar::Sidecar;
use self::site::{CONTROLLER_ADDRESS, NOW, parsed, prg, stored};

/// An OpenFlow 1.3 HELLO.
pub const HELLO: &[u8] = &[4, 0, 0, 8, 0, 0, 0, 1];
/// With no time passing, devices that still talk after so many rounds are in a loop.
const MAX_ROUNDS: usize = 10_000;

thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());

/// Everything that runs, and the connections that a target can speak on.
pub struct Network {
    pub anchor: Anchor,
    pub switch: Sidecar,
    pub controller: Sidecar,
    /// The controller's own ends of the connections from its sidecar.
    pub at_controller: Vec<Stream>,
    /// While there is a list, the sidecars' dials end in it, and not where they were meant to.
    pub intercepted: Option<Vec<Stream>>,
    pub now: Now,
    prg: Prg,
}

impl Network {
    /// Both sidecars, before either has dialled.
    pub fn new() -> Self {
        let mut prg = prg();
        let now = Now { moment: NOW.moment, unix_ms: NOW.unix_ms, uptime: None };
        let [switch, controller] = [Kind::Switch, Kind::Controller].map(|kind| {
            Sidecar::start(&prg.key(), |randomness| {
                Device::start(Config::default(), identity(kind), None, randomness, now)
            })
        });
        let anchor = Anchor::new();
        Self { anchor, switch, controller, at_controller: Vec::new(), intercepted: None, now, prg }
    }

    /// Both sidecars linked, with a channel that has carried a HELLO. Returns the bridge's end of
    /// it and the controller's too.
    pub fn with_channel() -> (Self, Stream, Stream) {
        let mut network = Self::new();
        network.settle();
        let (bridge, controller) = network.open_channel().expect("an honest pair has a channel");
        (network, bridge, controller)
    }

    pub fn sidecar(&mut self, kind: Kind) -> &mut Sidecar {
        match kind {
            Kind::Switch => &mut self.switch,
            Kind::Controller => &mut self.controller,
        }
    }

    /// Puts the device that `make` gives in the place of one that runs.
    pub fn replace(&mut self, kind: Kind, make: impl FnOnce(Arc<dyn Randomness>, Now) -> Device) {
        let sidecar = Sidecar::start(&self.prg.key(), |randomness| make(randomness, self.now));
        *self.sidecar(kind) = sidecar;
        self.settle();
    }

    /// Starts a sidecar again, with this file beside its first identity.
    pub fn restart(&mut self, kind: Kind, associations: StoredAssociations) {
        self.replace(kind, |randomness, now| {
            Device::start(Config::default(), identity(kind), Some(associations), randomness, now)
        });
    }

    /// Connects to a sidecar's listener: the switch's plain one, or the controller's protected one.
    pub fn connect(&mut self, to: Kind) -> Stream {
        let (stream, far_end) = Stream::pair();
        self.accept(to, far_end);
        stream
    }

    /// Has a bridge say HELLO. If that arrives, returns the bridge's end and the controller's.
    pub fn open_channel(&mut self) -> Option<(Stream, Stream)> {
        self.at_controller.clear();
        let bridge = self.connect(Kind::Switch);
        bridge.send(HELLO);
        self.settle();
        let greeted = self.at_controller.drain(..).find(|stream| stream.receive() == HELLO);
        Some((bridge, greeted?))
    }

    /// Lets time pass in one leap, as it does for a suspended host.
    pub fn wait(&mut self, time: Duration) {
        self.now.moment += time;
        self.now.unix_ms += time.as_millis() as u64;
        self.settle();
    }

    /// Runs until nothing moves.
    pub fn settle(&mut self) {
        for _ in 0..MAX_ROUNDS {
            let mut has_moved = self.anchor.poll();
            for kind in [Kind::Controller, Kind::Switch] {
                let now = self.now;
                let sidecar = self.sidecar(kind);
                has_moved |= SCRATCH.with_borrow_mut(|scratch| sidecar.poll(scratch, now));
                for (target, stream) in std::mem::take(&mut sidecar.dialled) {
                    self.route(kind, target, stream);
                }
            }
            if !has_moved {
                return;
            }
        }
        panic!("the devices never come to rest");
    }

    fn route(&mut self, from: Kind, target: Target, stream: Stream) {
        match (target, &mut self.intercepted) {
            (Target::Controller | Target::Server { .. }, _) => self.at_controller.push(stream),
            // The site's one anchor is nowhere else.
            (Target::Elsewhere(..), _) => {}
            (Target::Network(_), Some(intercepted)) => intercepted.push(stream),
            (Target::Network(address), None) if address == parsed(CONTROLLER_ADDRESS) => {
                self.accept(Kind::Controller, stream);
            }
            (Target::Network(_), None) => self.anchor.accept(stream, from),
        }
    }

    fn accept(&mut self, at: Kind, stream: Stream) {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 6653));
        let now = self.now;
        self.sidecar(at).accept(stream, Origin::Tcp { peer: address, local: address }, now);
    }
}

/// What that device had on its disk when it had just joined.
pub fn identity(kind: Kind) -> Identity {
    stored().identities[usize::from(kind == Kind::Controller)].clone()
}
