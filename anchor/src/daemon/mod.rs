//! `anchor serve`: sockets, timers and the store around the authority.

mod claims;
mod connection;
mod device;
mod examine;
mod leader;
mod manager;
mod meter;
mod metrics;
mod pair_metrics;
mod standby;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anchor_authority::timing::STATE_LOCK_WAIT;
use anchor_authority::{Authority, Order};
use anchor_protocol::Address;
use anchor_system::confine::Sandbox;
use anchor_system::control::ControlSocket;
use anchor_system::daemon::{self, Context, StartError};
use anchor_system::files::{DirLock, FileError};
use anchor_system::gate::Gate;
use anchor_system::net::{ListenError, Listeners, default_listen};
use anchor_system::orders::OrderReply;
use anchor_system::supervisor;
use tokio::task::JoinSet;

use self::claims::Claims;
use self::examine::{examine, warn_of_recovery_keys};
use self::leader::LeaderTerm;
use self::metrics::AnchorMetrics;
use crate::store::{Store, StoreError};

/// The settings of `anchor serve`.
#[derive(Clone, Debug)]
pub struct Config {
    pub state: PathBuf,
    /// Empty for the port of the anchor's own address.
    pub listen: Vec<Address>,
    pub dscp: u8,
}

/// Why the anchor could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Listen(#[from] ListenError),
}

/// What lasts as long as the process.
struct Daemon {
    context: Context,
    store: Store,
    metrics: AnchorMetrics,
    gate: Gate,
}

pub fn serve(config: &Config, options: &daemon::Options) -> Result<(), ServeError> {
    if !Store::exists(&config.state) {
        return Err(StoreError::Missing(config.state.clone()).into());
    }
    let _lock = DirLock::take(&config.state, STATE_LOCK_WAIT)?;
    let sandbox = Sandbox {
        write: vec![config.state.clone()],
        sockets_in: vec![config.state.clone()],
        ..Sandbox::default()
    };
    daemon::run(options, &sandbox, async |context| run(config, context).await)
}

async fn run(config: &Config, context: Context) -> Result<(), ServeError> {
    let store = Store::open(&config.state).await?;
    Store::abandon_migration(&config.state);
    let metrics = AnchorMetrics::new(&context.metrics);
    let daemon = Arc::new(Daemon { context, store, metrics, gate: Gate::for_handshakes() });
    let control = ControlSocket::bind(&config.state);
    let listen = |addresses: &[Address]| {
        let listeners = Listeners::bind(addresses, config.dscp)?;
        tracing::info!("listening on {listeners}");
        supervisor::ready();
        Ok::<_, ListenError>(listeners)
    };
    let mut listeners = match (&config.listen[..], daemon.store.own_address()) {
        ([], None) => None,
        ([], Some(own)) => Some(listen(&default_listen(std::slice::from_ref(own)))?),
        (given, _) => Some(listen(given)?),
    };
    loop {
        let Some(authority) = stand_by(&daemon, listeners.as_mut(), &control).await? else {
            return Ok(());
        };
        warn_of_recovery_keys(&authority, &config.state);
        if let Some(own) = daemon.store.own_address()
            && !authority.addresses().contains(own)
        {
            tracing::warn!(
                "no sidecar is told of this replica's address; stop it, or run `anchor address add {own}`"
            );
        }
        let listeners = match &mut listeners {
            Some(listeners) => listeners,
            unbound => unbound.insert(listen(&default_listen(authority.addresses()))?),
        };
        match lead(LeaderTerm::new(daemon.clone(), authority), listeners, &control, &config.state)
            .await
        {
            Some(why) => {
                tracing::warn!("this anchor has closed its links and grants nothing: {why}")
            }
            None => return Ok(()),
        }
    }
}

/// Turns callers away until this anchor is the one that serves. `None` means stop.
async fn stand_by(
    daemon: &Arc<Daemon>,
    listeners: Option<&mut Listeners>,
    control: &ControlSocket,
) -> Result<Option<Authority>, ServeError> {
    let readiness = &daemon.context.readiness;
    let waiting = |why: &str| {
        if readiness.get().err().as_deref() != Some(why) {
            tracing::warn!("not serving: {why}");
            readiness.set(Err(why.into()));
        }
    };
    readiness.set(Err("not serving yet".into()));
    let refuse_all = async {
        let Some(listeners) = listeners else { return std::future::pending().await };
        standby::refuse_all(daemon, listeners).await;
    };
    let not_serving = async |_: Order| {
        let why = readiness.get().err().unwrap_or_default();
        OrderReply::Failed(format!("it is not the one that serves: {why}"))
    };
    tokio::select! {
        records = daemon.store.lead(waiting) => {
            let mut authority = Authority::load(records?).map_err(StoreError::from)?;
            if daemon.store.own_address().is_some() {
                authority.share_with_replicas();
            }
            Ok(Some(authority))
        }
        () = daemon.context.stopping() => Ok(None),
        () = refuse_all => Ok(None),
        () = control.serve(not_serving) => Ok(None),
    }
}

/// Serves until told to stop, or deposed for the reason returned.
async fn lead(
    term: Arc<LeaderTerm>,
    listeners: &mut Listeners,
    control: &ControlSocket,
    state: &Path,
) -> Option<StoreError> {
    let daemon = &term.daemon;
    tracing::info!("serving");
    daemon.metrics.serving.set(1);
    let mut connections = JoinSet::new();
    let (claims, store_claims) = Claims::new(&term);
    let accept = async {
        loop {
            tokio::select! {
                (stream, peer) = listeners.accept() => {
                    let permit = daemon.gate.enter(peer.ip());
                    let (term, claims) = (term.clone(), claims.clone());
                    connections.spawn(connection::serve(term, claims, stream, peer, permit));
                }
                Some(_) = connections.join_next() => {}
            }
        }
    };
    let obey = async |order| match order {
        Order::Examine => OrderReply::Examined(term.with(|authority| examine(authority, state))),
        order => term.execute_order(order).await,
    };
    let deposed = tokio::select! {
        why = term.deposed() => Some(why),
        () = daemon.context.stopping() => None,
        () = accept => None,
        () = store_claims => None,
        () = term.housekeeping() => None,
        () = control.serve(&obey) => None,
    };
    connections.shutdown().await;
    daemon.metrics.serving.set(0);
    term.end(deposed.is_none()).await;
    deposed
}
