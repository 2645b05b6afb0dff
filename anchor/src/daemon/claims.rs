//! Answering the bearers of tokens. The claims that arrive during one write share the next.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use anchor_authority::limits::CLAIMS_PER_WRITE;
use anchor_authority::timing::HANDSHAKE_STAGE;
use anchor_protocol::codec::Sealed;
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::{Handle, Refusal};
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;
use tokio::sync::{mpsc, oneshot};

use super::leader::{LeaderTerm, Queue};
use crate::now;

/// A claim, and where its bearer waits for the outcome.
type Waiting = ((Handle, Claim, SocketAddr), oneshot::Sender<Result<Sealed, Refusal>>);

/// The way into the queue of claims. Bearers that find it full wait in their places at the gate.
#[derive(Clone)]
pub(super) struct Claims(mpsc::Sender<Waiting>);

impl Claims {
    /// Also returns the work of storing them, which must run for as long as the term.
    pub(super) fn new(term: &Arc<LeaderTerm>) -> (Self, impl Future<Output = ()>) {
        let (sender, mut queue) = mpsc::channel(CLAIMS_PER_WRITE);
        let store_all = async move {
            let mut batch = Vec::new();
            while queue.recv_many(&mut batch, CLAIMS_PER_WRITE).await > 0 {
                store(term, std::mem::take(&mut batch)).await;
            }
        };
        (Self(sender), store_all)
    }

    pub(super) async fn answer(
        &self,
        term: &LeaderTerm,
        mut link: Link,
        handle: Handle,
        peer: SocketAddr,
        mut permit: GatePermit,
    ) -> Result<(), Refusal> {
        let claim = async { term.metered(handle, pin!(link.receive())).await };
        let claim: Claim = permit.guard_within(HANDSHAKE_STAGE, claim).await?;
        let stored = async {
            let (bearer, outcome) = oneshot::channel();
            self.0.send(((handle, claim, peer), bearer)).await.map_err(|_| Refusal::NotServing)?;
            outcome.await.map_err(|_| Refusal::NotServing)
        };
        // A bearer that has lost its place or its time is told nothing, and so tries again.
        let outcome = permit.guard_within(HANDSHAKE_STAGE, stored).await?;
        link.send(&outcome.clone().map_or_else(ClaimAnswer::Refused, ClaimAnswer::Parcel));
        permit.guard_within(HANDSHAKE_STAGE, link.flush()).await?;
        outcome.map(drop)
    }
}

async fn store(term: &Arc<LeaderTerm>, batch: Vec<Waiting>) {
    let (claims, bearers): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let stored = term.write(Queue::Claims, async move |term: Arc<LeaderTerm>| {
        let (plan, outcomes) = term.with(|authority| authority.plan_claims(claims, now()));
        Ok((plan.stores_claims().then_some(plan), outcomes))
    });
    let fenced = async {
        let outcomes = stored.await?;
        term.fence().await.map(|()| outcomes)
    };
    let outcomes = fenced.await.unwrap_or_else(|refusal| vec![Err(refusal); bearers.len()]);
    for (bearer, outcome) in bearers.into_iter().zip(outcomes) {
        // One that has gone asks again, and gets the same.
        let _ = bearer.send(outcome);
    }
}
