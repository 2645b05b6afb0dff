//! A bridge's connection to one controller, kept up as Open vSwitch keeps it (`lib/rconn.c`).

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::{Rc, Weak};
use std::time::Duration;

use anchor_protocol::{Dpid, Name, Refusal};

use crate::dice;
use crate::executor::{TaskId, cancel, now, seconds, sleep, spawn, within};
use crate::host::Host;
use crate::machine::Machine;
use crate::network::Who;
use crate::openflow::{self, FirstSpeaker, Peer};
use crate::socket::Socket;
use crate::story::note;

/// No switch is ever given this one.
pub(crate) const FOREIGN_DPID: Dpid = Dpid(0xbad);
/// The lengths of the messages in a dump of the flow table.
pub(crate) const FLOW_DUMP: [usize; 2] = [65_000; 2];
const FIRST_BACKOFF: Duration = seconds(1);

/// What an operator can set on a bridge. The default is Open vSwitch's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// After this much silence it sends an echo request, and after as much again it hangs up.
    pub inactivity_probe: Option<Duration>,
    pub max_backoff: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { inactivity_probe: Some(seconds(5)), max_backoff: seconds(8) }
    }
}

/// Where a bridge connects.
#[derive(Clone)]
pub(crate) enum Route {
    /// From this machine straight to a controller's port.
    Direct(Rc<Machine>, u16),
    /// To the sidecar on its host, for the named controller or else the best.
    Sidecar(Rc<Host>, Option<Name>),
}

impl Route {
    fn machine(&self) -> &Machine {
        match self {
            Self::Direct(machine, _) => machine,
            Self::Sidecar(host, _) => &host.machine,
        }
    }

    async fn dial(&self) -> Result<Socket, Refusal> {
        match self {
            Self::Direct(machine, port) => {
                machine.site.network.dial(machine.end(Who::Bridge), *port).await
            }
            Self::Sidecar(host, pinned) => {
                Ok(host.sidecar().ok_or(Refusal::Unreachable)?.connect_bridge(pinned.clone()))
            }
        }
    }

    /// The operator renumbers the bridges as soon as the switch is given other IDs.
    fn dpid(&self, index: usize) -> Dpid {
        let Self::Sidecar(host, _) = self else { return Dpid(index as u64) };
        Dpid(host.first_dpid().0 + index as u64)
    }
}

/// A bridge, with one of its controller's targets.
pub(crate) struct Bridge {
    pub pinned: Option<Name>,
    /// Which of the switch's datapath IDs it has. With none it claims [`FOREIGN_DPID`].
    pub index: Option<usize>,
    settings: Settings,
    peer: RefCell<Weak<Peer>>,
    task: Cell<TaskId>,
}

impl Bridge {
    pub(crate) fn start(route: Route, index: Option<usize>, settings: Settings) -> Rc<Self> {
        let pinned = if let Route::Sidecar(_, pinned) = &route { pinned.clone() } else { None };
        let bridge = Rc::new(Self {
            pinned,
            index,
            settings,
            peer: RefCell::default(),
            task: Cell::default(),
        });
        bridge.task.set(spawn(bridge.clone().keep_connected(route)));
        bridge
    }

    pub(crate) fn stop(&self) {
        cancel(self.task.get());
    }

    /// Its connection, once the controller's HELLO has come.
    pub(crate) fn peer(&self) -> Option<Rc<Peer>> {
        self.peer.borrow().upgrade()
    }

    async fn keep_connected(self: Rc<Self>, route: Route) {
        let mut backoff = Duration::ZERO;
        loop {
            let started = now();
            let mut has_lasted = false;
            if let Ok(peer) = within(backoff.max(FIRST_BACKOFF), exchange_hellos(&route)).await {
                let peer = Rc::new(peer);
                self.peer.replace(Rc::downgrade(&peer));
                let Err(why) = self.serve(&peer, &route).await;
                note("bridge disconnected", format_args!("on {}: {why:?}", route.machine().name));
                has_lasted = now() >= started + backoff;
            }
            backoff = match has_lasted {
                true => FIRST_BACKOFF,
                false => (2 * backoff).clamp(FIRST_BACKOFF, self.settings.max_backoff),
            };
            sleep(backoff).await;
        }
    }

    async fn serve(&self, peer: &Peer, route: &Route) -> Result<Infallible, Refusal> {
        loop {
            match self.receive(peer).await?.kind {
                openflow::FEATURES_REQUEST => {
                    peer.send_features(self.index.map_or(FOREIGN_DPID, |it| route.dpid(it)));
                    (0..dice::below(3)).for_each(|_| peer.send(openflow::PACKET_IN, 64));
                }
                openflow::MULTIPART_REQUEST => {
                    FLOW_DUMP.iter().for_each(|&len| peer.send(openflow::MULTIPART_REPLY, len));
                }
                _ => {}
            }
        }
    }

    async fn receive(&self, peer: &Peer) -> Result<openflow::Message, Refusal> {
        let Some(probe) = self.settings.inactivity_probe else { return peer.receive().await };
        match within(probe, peer.receive()).await {
            Err(Refusal::Timeout) => peer.send(openflow::ECHO_REQUEST, 0),
            received => return received,
        }
        within(probe, peer.receive()).await
    }
}

async fn exchange_hellos(route: &Route) -> Result<Peer, Refusal> {
    let peer = Peer::new(route.dial().await?);
    let waits = route.machine().site.first_speaker == FirstSpeaker::Controller;
    if !waits {
        peer.send(openflow::HELLO, 0);
    }
    peer.receive().await?;
    if waits {
        peer.send(openflow::HELLO, 0);
    }
    Ok(peer)
}

/// Gives a switch its bridges. Either each connects to the best controller, or to every one that
/// the sidecar has ever listed.
pub(crate) async fn set_up(host: Rc<Host>) {
    let count = if dice::one_in(25) { 8 + dice::below(25) } else { dice::pick(&[1, 1, 1, 2]) };
    let has_impostor = dice::one_in(8);
    let add = |pinned: Option<Name>| {
        for index in (0..count).map(Some).chain(has_impostor.then_some(None)) {
            let route = Route::Sidecar(host.clone(), pinned.clone());
            host.bridges.borrow_mut().push(Bridge::start(route, index, Settings::default()));
        }
    };
    if count > 2 {
        note("many bridges on one host", format_args!("{count} on {}", host.machine.name));
    }
    if dice::one_in(3) {
        return add(None);
    }
    let mut known = Vec::new();
    loop {
        sleep(seconds(1)).await;
        for name in host.listed_controllers() {
            if !known.contains(&name) {
                known.push(name.clone());
                add(Some(name));
            }
        }
    }
}
