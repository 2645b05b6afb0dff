//! The controller's sidecar: it lets through only switches that prove an association.

mod admit;
mod backend;
mod datapaths;
mod exposure;
mod proxy;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_openflow::FeaturesReply;
use anchor_protocol::device_link::ToAnchor;
use anchor_protocol::frame::Frame;
use anchor_protocol::roster::Role;
use anchor_protocol::{Address, Dpid, Kind, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::control::ControlSocket;
use anchor_system::gate::{Gate, GatePermit};
use anchor_system::net::{Listeners, default_listen};
use anchor_system::wire::{HANDSHAKE_TIME, Wire};
use anchor_system::{daemon, lock, supervisor};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use self::backend::Backend;
use self::datapaths::Datapaths;
use crate::doctor::facts::{self, Facts, Request, Side};
use crate::node::Node;
use crate::pair::Seat;
use crate::plain::PlainAddress;
use crate::relay::{self, Channel};
use crate::run::Startup;
use crate::{Config, SidecarError};

const REBIND_INTERVAL: Duration = Duration::from_secs(2);
const FIRST_BIND_TIME: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct ControllerConfig {
    pub controller: PlainAddress,
    /// Empty for the port of the controller's enrolled address, wherever that moves.
    pub listen: Vec<Address>,
    /// Begins each connection to the controller with a PROXY header.
    pub proxy_protocol: bool,
}

struct Controller {
    node: Arc<Node>,
    backend: Backend,
    datapaths: Datapaths,
    gate: Gate,
    proxy_protocol: bool,
    /// The sidecar's own addresses.
    listening: Mutex<Vec<SocketAddr>>,
}

pub fn serve(
    config: &Config,
    own: &ControllerConfig,
    options: &daemon::Options,
) -> Result<(), SidecarError> {
    let backend = Backend::new(&own.controller, config.allow_remote_plain)?;
    let startup = Startup::read(config, Kind::Controller)?;
    daemon::run(options, &startup.sandbox(), async |context| {
        let fixed = (!own.listen.is_empty()).then(|| listen(&own.listen, config)).transpose()?;
        supervisor::ready();
        let serve = async |node| {
            let controller = Arc::new(Controller {
                node,
                backend,
                datapaths: Datapaths::default(),
                gate: Gate::for_handshakes(),
                proxy_protocol: own.proxy_protocol,
                listening: Mutex::default(),
            });
            let control = ControlSocket::bind(&config.state);
            let accept = async {
                match fixed {
                    Some(listeners) => controller.accept(listeners).await,
                    None => controller.follow_own_address().await?,
                }
                Ok(())
            };
            tokio::select! {
                result = accept => result,
                () = controller.watch_exposure() => Ok(()),
                () = control.serve(|request| controller.examine(request)) => Ok(()),
            }
        };
        startup.run(config, context, serve).await
    })
}

fn listen(addresses: &[Address], config: &Config) -> Result<Listeners, SidecarError> {
    let listeners = Listeners::bind(addresses, config.dscp)?;
    tracing::info!("listening on {listeners}");
    Ok(listeners)
}

impl Controller {
    /// Gives up only on the first address, and only once the link has had time to bring a
    /// correction or a recovery parcel. After a change, live channels matter more.
    async fn follow_own_address(self: &Arc<Self>) -> Result<(), SidecarError> {
        let mut role = self.node.role.subscribe();
        let addresses =
            |role: &Role| default_listen(role.address().map_or(&[], std::slice::from_ref));
        let mut give_up = Some(clock::now() + FIRST_BIND_TIME);
        loop {
            let current = addresses(&role.borrow());
            let moved = async { drop(role.wait_for(|role| addresses(role) != current).await) };
            match listen(&current, &self.node.config) {
                Ok(listeners) => {
                    give_up = None;
                    tokio::select! {
                        () = self.accept(listeners) => {}
                        () = moved => {}
                    }
                }
                Err(error) if give_up.is_some_and(|at| clock::now() >= at) => return Err(error),
                Err(error) => {
                    tracing::warn!("{error}");
                    let _ = tokio::time::timeout(REBIND_INTERVAL, moved).await;
                }
            }
        }
    }

    async fn examine(self: &Arc<Self>, request: Request) -> Facts {
        let side = Side::Controller(self.look_at_backend().await);
        facts::gather(&self.node, request, facts::obstacle(&self.node).await, side).await
    }

    async fn accept(self: &Arc<Self>, mut listeners: Listeners) {
        *lock(&self.listening) = listeners.addresses();
        loop {
            let (stream, peer) = listeners.accept().await;
            tokio::spawn(self.clone().connection(stream, peer, self.gate.enter(peer.ip())));
        }
    }

    async fn connection(self: Arc<Self>, stream: TcpStream, peer: SocketAddr, pass: GatePermit) {
        // Boxed, so that a channel does not carry its handshake's memory for its life.
        let Some((channel, plain)) = Box::pin(self.open(stream, peer, pass)).await else { return };
        let (node, occupant) = (&self.node, self.datapaths.occupant());
        let mut on_features = |seat: &Seat, reply: FeaturesReply, version| {
            let (dpid, switch) = (Dpid(reply.datapath_id), &seat.pair.peer);
            let is_new = seat.note_claim(dpid, version)?;
            if !seat.pair.may_claim(dpid) {
                node.current_link()
                    .iter()
                    .for_each(|link| link.tell(ToAnchor::ForeignDpid(switch.enrolment, dpid)));
                return Err(Refusal::ForeignDpid);
            }
            if is_new {
                tracing::info!(
                    "datapath {dpid} of {}, from {peer}, reaches the controller {}",
                    switch.name,
                    plain.origin
                );
            }
            occupant.claim(dpid, reply.auxiliary_id)
        };
        let spoke = Notify::new();
        let replaced = async {
            tokio::select! {
                reason = occupant.replaced() => return reason,
                () = backend::keep_place(plain.place, spoke.notified()) => {}
            }
            occupant.replaced().await
        };
        let local = relay::Local { stream: plain.stream, unread: Vec::new(), spoke: Some(&spoke) };
        relay::run(node, channel, local, &mut on_features, replaced).await;
    }

    /// The controller hears of nothing until the switch has proved its association.
    async fn open(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        pass: GatePermit,
    ) -> Option<(Channel, backend::Connection)> {
        let preface = match self.proxy_protocol {
            true => proxy::header(peer, stream.local_addr().ok()?),
            false => Vec::new(),
        };
        let (node, started, mut wire) = (&self.node, clock::now(), Wire::accepted(stream));
        let proved = match admit::admit(node, &mut wire, pass).await {
            Ok(proved) => proved,
            Err(refusal) => {
                // A port probe is no refusal.
                if refusal != Refusal::Cut {
                    node.metrics
                        .refusals
                        .record(refusal, format_args!("refused a connection from {peer}"));
                }
                wire.refuse(refusal);
                return None;
            }
        };
        let mut channel = Channel::new(wire, proved.session, proved.pair.seat());
        let plain = match proved.wants_openflow {
            false => Ok(None),
            true if proved.pair.channel_count() > proved.channel_limit => Err(Refusal::Overloaded),
            true => tokio::select! {
                biased;
                reason = channel.seat.withdrawn() => Err(reason),
                connection = self.backend.connect(node, &preface) => connection.map(Some),
            },
        };
        if let Err(refusal) = plain {
            node.metrics.refusals.record(
                refusal,
                format_args!(
                    "refused a channel from {} to {}",
                    proved.pair.peer.name, self.backend
                ),
            );
        }
        let verdict =
            plain.as_ref().map_or_else(|&refusal| Frame::Close(Some(refusal)), |_| Frame::Accept);
        within(HANDSHAKE_TIME, channel.send(verdict)).await.ok()?;
        let plain = plain.ok()??;
        node.metrics.handshake_seconds.observe((clock::now() - started).as_secs_f64());
        Some((channel, plain))
    }
}
