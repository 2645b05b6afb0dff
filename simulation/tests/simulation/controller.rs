//! An OpenFlow controller that behaves as Ryu does: it answers probes, and sends none.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anchor_protocol::{Dpid, Moment, Refusal};

use crate::bridge::{Bridge, FOREIGN_DPID};
use crate::executor::{TaskId, Watch, cancel, now, sleep_until, spawn};
use crate::openflow::{self, FirstSpeaker, Peer};
use crate::socket::Socket;

/// A connection that has named its datapath.
#[derive(Clone)]
pub(crate) struct Datapath {
    pub dpid: Dpid,
    pub since: Moment,
    pub peer: Rc<Peer>,
}

/// The controller's process, which outlives its sidecar's.
#[derive(Default)]
pub(crate) struct Controller {
    first_speaker: FirstSpeaker,
    pub down_until: Cell<Moment>,
    pub stopped: Watch,
    /// It reads nothing until then.
    pub busy_until: Cell<Moment>,
    /// By the number of the bridge's own connection.
    pub datapaths: RefCell<BTreeMap<u32, Datapath>>,
    /// The bodies of the flow dumps and packets that it has read.
    pub bytes_read: Cell<usize>,
    tasks: RefCell<Vec<TaskId>>,
}

impl Controller {
    pub(crate) fn new(first_speaker: FirstSpeaker) -> Rc<Self> {
        Rc::new(Self { first_speaker, ..Self::default() })
    }

    pub(crate) fn is_up(&self) -> bool {
        now() >= self.down_until.get()
    }

    pub(crate) fn restart(&self, downtime: Duration) {
        self.down_until.set(now() + downtime);
        self.tasks.take().into_iter().for_each(cancel);
        self.datapaths.take();
        self.stopped.notify();
    }

    /// The far end of the connection that `bridge` has now, if that is here.
    pub(crate) fn datapath_of(&self, bridge: &Bridge) -> Option<Datapath> {
        self.datapaths.borrow().get(&bridge.peer()?.socket.connection.number).cloned()
    }

    pub(crate) fn send_to_all(&self, kind: u8) {
        self.datapaths.borrow().values().for_each(|datapath| datapath.peer.send(kind, 8));
    }

    pub(crate) fn accept(self: &Rc<Self>, socket: Socket) {
        let controller = self.clone();
        self.tasks.borrow_mut().push(spawn(async move {
            let peer = Rc::new(Peer::new(socket));
            let _ = controller.serve(&peer).await;
            controller.datapaths.borrow_mut().retain(|_, it| !Rc::ptr_eq(&it.peer, &peer));
        }));
    }

    async fn serve(&self, peer: &Rc<Peer>) -> Result<Infallible, Refusal> {
        let waits = self.first_speaker == FirstSpeaker::Bridge;
        if !waits {
            peer.send(openflow::HELLO, 0);
        }
        loop {
            let message = peer.receive().await?;
            sleep_until(self.busy_until.get()).await;
            match message.kind {
                openflow::HELLO => {
                    if waits {
                        peer.send(openflow::HELLO, 0);
                    }
                    peer.send(openflow::FEATURES_REQUEST, 0);
                }
                openflow::ECHO_REQUEST => peer.send(openflow::ECHO_REPLY, 0),
                openflow::FEATURES_REPLY => self.register(peer, message.features()),
                _ => self.bytes_read.set(self.bytes_read.get() + message.body.len()),
            }
        }
    }

    fn register(&self, peer: &Rc<Peer>, (dpid, number): (Dpid, u32)) {
        assert!(dpid != FOREIGN_DPID, "invariant 3: a foreign datapath ID reached a controller");
        let mut datapaths = self.datapaths.borrow_mut();
        let is_open_at_sidecar =
            |peer: &Peer| peer.socket.connection.is_local() && !peer.socket.has_peer_closed();
        assert!(
            !is_open_at_sidecar(peer)
                || !datapaths.values().any(|it| it.dpid == dpid && is_open_at_sidecar(&it.peer)),
            "a datapath returned before its stale connection was closed"
        );
        datapaths.insert(number, Datapath { dpid, since: now(), peer: peer.clone() });
    }
}
