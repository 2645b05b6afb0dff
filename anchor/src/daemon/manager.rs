//! A manager's link, at the anchor.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anchor_authority::timing::{
    EVENT_WAIT, HANDSHAKE_STAGE, LINK_DEAD, POLL_INTERVAL, WRITE_INTERVAL,
};
use anchor_authority::{Authority, Conflict, Plan};
use anchor_protocol::manager_link::{BoundedRequest, MAX_KEYS, MAX_RANDOM_BLOCKS, Reply, Request};
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::{EnrolmentId, Features, Handle, Name, Refusal};
use anchor_system::clock;
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;

use super::leader::{LeaderTerm, WriteQueue};
use crate::now;

pub async fn serve(
    term: &Arc<LeaderTerm>,
    mut link: Link,
    name: Name,
    handle: Handle,
    mut permit: GatePermit,
) -> Result<(), Refusal> {
    if let Err(refusal) = term.with(|authority| authority.open_manager_link(handle)) {
        link.send(&Reply::Refused(refusal));
        // The refusal waits for the peer's part of the key exchange, so it needs a bound too.
        let flush = async { term.metered(handle, pin!(link.flush())).await };
        tokio::select! {
            _ = key_withdrawn(term, handle) => {}
            _ = permit.guard_within(HANDSHAKE_STAGE, flush) => {}
        }
        return Err(refusal);
    }
    drop(permit);
    let _counted = term.daemon.metrics.count_link("manager");
    let mut connection =
        ManagerConnection { term, name, handle, features: link.features(), keys: Vec::new() };
    let refusal = tokio::select! {
        biased;
        refusal = key_withdrawn(term, handle) => refusal,
        Err(refusal) = async { term.metered(handle, pin!(connection.run(link))).await } => refusal,
    };
    term.with(|authority| authority.close_manager_link(handle));
    Err(refusal)
}

/// Resolves once the manager has been reset or removed.
async fn key_withdrawn(term: &LeaderTerm, handle: Handle) -> Refusal {
    let mut revision = term.revision.subscribe();
    loop {
        if let Err(refusal) = as_manager(term, handle, |_| ()) {
            return refusal;
        }
        // The sender lives in `term`.
        let _ = revision.changed().await;
    }
}

/// Acts only while `handle` is still a manager's key.
fn as_manager<T>(
    term: &LeaderTerm,
    handle: Handle,
    action: impl FnOnce(&mut Authority) -> T,
) -> Result<T, Refusal> {
    term.with(|authority| match authority.manager_of(handle) {
        Some(_) => Ok(action(authority)),
        None => Err(Refusal::UnknownIdentity),
    })
}

struct ManagerConnection<'a> {
    term: &'a Arc<LeaderTerm>,
    name: Name,
    handle: Handle,
    features: Features,
    /// Issued on this link, and forgotten unless it submits.
    keys: Vec<LinkKeys>,
}

impl ManagerConnection<'_> {
    async fn run(&mut self, mut link: Link) -> Result<Infallible, Refusal> {
        let head = self.with(|authority| authority.opening_head(self.features, &self.name));
        let mut reply = head.map_or_else(Reply::Refused, Reply::Head);
        loop {
            self.term.fence().await?;
            link.send(&reply);
            drop(reply);
            link.flush_unless_stalled(LINK_DEAD).await?;
            let BoundedRequest(request) = link.receive_unless_stalled(LINK_DEAD).await?;
            // Requests may be waiting already, and a large one is slow both to decode and to answer.
            tokio::task::yield_now().await;
            reply = match request {
                Some(request) => self.answer(request).await.unwrap_or_else(Reply::Refused),
                None => Reply::Rejected(Conflict::TooLarge.to_string()),
            };
        }
    }

    fn with<T>(&self, action: impl FnOnce(&mut Authority) -> T) -> Result<T, Refusal> {
        as_manager(self.term, self.handle, action)
    }

    async fn answer(&mut self, request: Request) -> Result<Reply, Refusal> {
        let name = &self.name;
        self.with(|_| ())?;
        let random = &self.term.daemon.context.random;
        match request {
            Request::Head => {
                self.with(|authority| Reply::Head(authority.head_with(self.features, name)))
            }
            Request::Copy => self.with(|authority| authority.copy_with(self.features, name)),
            Request::Status => {
                self.with(|authority| Reply::Status(authority.status_with(self.features, now())))
            }
            Request::Check(roster) => self.with(|authority| match authority.check(name, &roster) {
                Ok(_) => Reply::Accepted(Vec::new()),
                Err(conflict) => Reply::Rejected(conflict.to_string()),
            }),
            Request::Keys(handles) if handles.len() <= MAX_KEYS => {
                let mut prg = random.fresh();
                self.keys =
                    handles.into_iter().map(|handle| LinkKeys::issue(handle, &mut prg)).collect();
                Ok(Reply::Keys(self.keys.clone()))
            }
            Request::Random(blocks) if blocks <= MAX_RANDOM_BLOCKS => {
                let mut prg = random.fresh();
                Ok(Reply::Random((0..blocks).map(|_| prg.key()).collect()))
            }
            Request::Keys(_) | Request::Random(_) => Err(Refusal::Malformed),
            Request::Unacknowledged(revoked) => Ok(self.await_acknowledgements(&revoked).await),
            Request::Submit(submission) => {
                let features = self.features;
                self.store(move |authority, name, keys| {
                    authority.plan_submission_with(features, name, submission, keys, now())
                })
                .await
            }
            Request::Amend(proposal) => {
                self.store(|authority, name, keys| {
                    authority.plan_amendment(name, proposal, keys, now())
                })
                .await
            }
            Request::Events { after, wait } => {
                let deadline = clock::now() + if wait { EVENT_WAIT } else { Duration::ZERO };
                self.term.write_unsaved(WriteQueue::Manager(name.clone())).await;
                loop {
                    let events = self.with(|authority| authority.events_after(after))?;
                    if !events.is_empty() || clock::now() >= deadline {
                        return Ok(Reply::Events(events));
                    }
                    tokio::time::sleep(WRITE_INTERVAL).await;
                }
            }
        }
    }

    /// Stores the change to the roster that `plan` makes, with the keys that this link was given.
    async fn store(
        &mut self,
        plan: impl FnOnce(&mut Authority, &Name, &[LinkKeys]) -> Result<Plan, Conflict> + Send + 'static,
    ) -> Result<Reply, Refusal> {
        let keys = std::mem::take(&mut self.keys);
        let name = self.name.clone();
        let handle = self.handle;
        let queue = WriteQueue::Manager(name.clone());
        let make_plan = move |term: &LeaderTerm| {
            let plan = |authority: &mut Authority| plan(authority, &name, &keys);
            Ok(match term.charged(handle, || as_manager(term, handle, plan))? {
                Ok(plan) => {
                    let revoked = plan.revoked().to_vec();
                    (Some(plan), Ok(revoked))
                }
                Err(conflict) => (None, Err(conflict)),
            })
        };
        Ok(match self.term.write(queue, make_plan).await? {
            Ok(revoked) => self.await_acknowledgements(&revoked).await,
            Err(conflict) => Reply::Rejected(conflict.to_string()),
        })
    }

    async fn await_acknowledgements(&self, revoked: &[EnrolmentId]) -> Reply {
        if revoked.is_empty() {
            return Reply::Accepted(Vec::new());
        }
        let term = self.term;
        let awaited =
            term.with(|authority| authority.await_acknowledgements(revoked, clock::now()));
        while term.with(|authority| authority.still_awaits(&awaited, clock::now())) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Reply::Accepted(term.with(|authority| authority.unacknowledged(revoked)))
    }
}
