//! The switch's sidecar: it takes plain OpenFlow from bridges, and gives each a channel.

mod choice;
mod dial;
mod examine;
mod renewal;

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::{BadAddress, Dpid, Kind, Name, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::control::ControlSocket;
use anchor_system::daemon;
use anchor_system::files::folder_of;
use anchor_system::gate::{Gate, GatePermit};
use anchor_system::supervisor;
use tokio::io::AsyncReadExt;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::choice::Switch;
use crate::doctor::facts::Listener;
use crate::plain::{PlainAddress, PlainListener, PlainStream};
use crate::relay::{self, Ending};
use crate::run::Startup;
use crate::{Config, SidecarError};

const FIRST_MESSAGE_TIME: Duration = Duration::from_secs(10);

/// Where bridges connect, and to which controller if not the best.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub address: PlainAddress,
    pub controller: Option<Name>,
}

impl FromStr for Listen {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        match text.rsplit_once('=').and_then(|(address, name)| Some((address, name.parse().ok()?)))
        {
            Some((address, name)) => Ok(Self { address: address.parse()?, controller: Some(name) }),
            None => Ok(Self { address: text.parse()?, controller: None }),
        }
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)?;
        self.controller.iter().try_for_each(|name| write!(f, "={name}"))
    }
}

#[derive(Clone, Debug)]
pub struct SwitchConfig {
    pub listen: Vec<Listen>,
    /// If any, the only sources of TCP connections, and listeners may then be beyond loopback.
    pub allow_from: Vec<IpAddr>,
}

pub fn serve(
    config: &Config,
    own: &SwitchConfig,
    options: &daemon::Options,
) -> Result<(), SidecarError> {
    let startup = Startup::read(config, Kind::Switch)?;
    let mut sandbox = startup.sandbox();
    for Listen { address, .. } in &own.listen {
        if let PlainAddress::Unix(path) = address {
            sandbox.sockets_in.push(folder_of(path).into());
        }
    }
    daemon::run(options, &sandbox, async |context| {
        // Before the join, so that a wrong address spends no token.
        let (mut listeners, mut described) = (Vec::new(), Vec::new());
        let allow_remote = config.allow_remote_plain || !own.allow_from.is_empty();
        for Listen { address, controller } in &own.listen {
            let listener = PlainListener::bind(address, allow_remote)?;
            tracing::info!(
                "listening on {listener} for {}",
                controller.as_ref().map_or("the best controller", Name::as_str)
            );
            let target = listener.local_address().as_ref().unwrap_or(address).target();
            described.push(Listener { target, pinned: controller.clone() });
            listeners.push((listener, controller.clone()));
        }
        supervisor::ready();
        let serve = async |node| {
            let switch = Arc::new(Switch::new(node));
            let control = ControlSocket::bind(&config.state);
            let gates = Gates {
                allow_from: own.allow_from.clone(),
                silent: Gate::for_handshakes(),
                nameless: Gate::new(0, 0),
            };
            let mut loops = JoinSet::new();
            for (listener, controller) in listeners {
                loops.spawn(accept(switch.clone(), listener, controller, gates.clone()));
            }
            tokio::join!(
                renewal::keep_renewing(&switch),
                control.serve(|request| examine::examine(&switch, &described, request)),
            );
            Ok(())
        };
        startup.run(config, context, serve).await
    })
}

/// Bounds on what is not yet known to be a bridge.
#[derive(Clone)]
struct Gates {
    allow_from: Vec<IpAddr>,
    /// Connections that have not sent a whole message.
    silent: Gate,
    /// Connections that have not sent a FEATURES_REPLY.
    nameless: Gate,
}

async fn accept(
    switch: Arc<Switch>,
    mut listener: PlainListener,
    controller: Option<Name>,
    gates: Gates,
) {
    loop {
        let (plain, source) = listener.accept().await;
        let is_allowed = gates.allow_from.is_empty() || gates.allow_from.contains(&source);
        if !is_allowed && matches!(plain, PlainStream::Tcp(_)) {
            let what = format_args!("a connection from {source} was refused");
            switch.node.metrics.refusals.record(Refusal::ForeignSource, what);
            plain.reset();
            continue;
        }
        let (switch, controller, nameless) =
            (switch.clone(), controller.clone(), gates.nameless.clone());
        let silent = gates.silent.enter(source);
        tokio::spawn(async move {
            let admit = || {
                nameless.set_limit(
                    switch.node.role.borrow().dpids().map_or(0, crate::pair::channel_limit),
                );
                nameless.enter(source)
            };
            match bridge(&switch, plain, controller.as_ref(), silent, admit).await {
                Ok(()) => {}
                Err((refusal, what)) => switch
                    .node
                    .metrics
                    .refusals
                    .record(refusal, format_args!("a connection from {source} {what}")),
            }
        });
    }
}

async fn bridge(
    switch: &Switch,
    mut plain: PlainStream,
    controller: Option<&Name>,
    mut silent: GatePermit,
    admit: impl FnOnce() -> GatePermit,
) -> Result<(), (Refusal, String)> {
    let first = tokio::select! {
        () = silent.evicted() => Err(Refusal::Overloaded),
        first = within(FIRST_MESSAGE_TIME, first_message(&mut plain)) => first,
    };
    let first = match first {
        Err(Refusal::Cut) => return Ok(()),
        first => first.map_err(|refusal| (refusal, "was refused".to_owned()))?,
    };
    drop(silent);
    let (mut nameless, started) = (admit(), clock::now());
    // This goes on if the switch hangs up, so that its next try finds the association made.
    let channel = tokio::select! {
        () = nameless.evicted() => return Err((Refusal::Overloaded, "was dropped".into())),
        channel = Box::pin(switch.open_channel(controller)) => channel,
    };
    let channel = channel
        .map_err(|failure| (failure.refusal, format!("has no channel{}", failure.whither())))?;
    let (node, peer) = (&switch.node, channel.seat.pair.peer.clone());
    node.metrics.handshake_seconds.observe((clock::now() - started).as_secs_f64());

    let named = Notify::new();
    let mut on_features = |seat: &crate::pair::Seat,
                           reply: anchor_openflow::FeaturesReply,
                           version| {
        if seat.note_claim(Dpid(reply.datapath_id), version)? {
            tracing::info!("datapath {} has a channel to {}", Dpid(reply.datapath_id), peer.name);
            named.notify_one();
            node.news.notify_one();
        }
        Ok(None)
    };
    let displaced = async {
        tokio::select! {
            biased;
            () = named.notified() => drop(nameless),
            () = nameless.evicted() => return Refusal::Overloaded,
        }
        std::future::pending().await
    };
    let outcome = relay::run(
        node,
        channel,
        relay::Local { stream: plain, unread: first, spoke: None },
        &mut on_features,
        displaced,
    )
    .await;
    // A controller that accepts connections and says nothing is as good as dead.
    if outcome.ending == Ending::Here(Refusal::Timeout)
        || (outcome.ending == Ending::Closed && !outcome.heard_peer)
    {
        switch.avoid(peer.enrolment, Refusal::Timeout);
    }
    Ok(())
}

/// Every switch speaks first, so an idle connection never reaches a controller.
async fn first_message(plain: &mut PlainStream) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::new();
    loop {
        match (&bytes[..], anchor_openflow::split(&bytes)) {
            ([0x16, 3, ..], _) => return Err(Refusal::Tls),
            ([b'A', b'N', b'C', b'R', ..], _) => return Err(Refusal::WrongService),
            (_, Err(_)) => return Err(Refusal::BadOpenFlow),
            (_, Ok(Some(_))) => return Ok(bytes),
            (_, Ok(None)) => {}
        }
        bytes.reserve(256);
        if !matches!((&mut *plain).take(4096).read_buf(&mut bytes).await, Ok(1..)) {
            return Err(Refusal::Cut);
        }
    }
}
