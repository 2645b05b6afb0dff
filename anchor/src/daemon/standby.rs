//! What an anchor says to callers while it does not serve.

use std::net::SocketAddr;
use std::sync::Arc;

use anchor_authority::timing::{HANDSHAKE_STAGE, REPEATED_FETCH};
use anchor_protocol::Refusal;
use anchor_protocol::step::Step;
use anchor_system::gate::{Gate, GatePermit};
use anchor_system::net::Listeners;
use anchor_system::wire::Wire;
use tokio::task::JoinSet;

use super::Daemon;

/// Never returns. Dropping it closes every connection, which tells sidecars of a takeover.
pub(super) async fn refuse_all(daemon: &Arc<Daemon>, listeners: &mut Listeners) {
    let watchers = Gate::for_watchers();
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            (stream, peer) = listeners.accept() => {
                let permit = daemon.gate.enter(peer.ip());
                let wire = Wire::accepted(stream);
                connections.spawn(refuse(daemon.clone(), wire, peer, permit, watchers.clone()));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn refuse(
    daemon: Arc<Daemon>,
    mut wire: Wire,
    peer: SocketAddr,
    mut permit: GatePermit,
    watchers: Gate,
) {
    // Closing with the caller's message unread would reset the connection, and lose the hint.
    match permit.guard_within(HANDSHAKE_STAGE, wire.receive()).await {
        Ok(Step::Fetch(_)) => {
            permit = watchers.enter(peer.ip());
            while let Ok(Step::Fetch(_)) =
                permit.guard_within(HANDSHAKE_STAGE, refuse_fetch(&mut wire)).await
            {}
        }
        Ok(_) => wire.refuse(Refusal::NotServing),
        Err(Refusal::Cut) => {}
        Err(refusal) => daemon
            .metrics
            .refusals
            .record(refusal, format_args!("refused a connection from {peer}")),
    }
}

/// Answers one look for a parcel, and returns the caller's next message.
async fn refuse_fetch(wire: &mut Wire) -> Result<Step, Refusal> {
    let not_before = tokio::time::Instant::now() + REPEATED_FETCH;
    let next = wire.exchange(&[Step::Refused(Refusal::NotServing)]).await?;
    tokio::time::sleep_until(not_before).await;
    Ok(next)
}
