//! A manager's link, at the anchor.
//!
//! Its messages can be a hundred megabytes. So they are decoded, worked on and sealed on another
//! thread, and without the authority's lock.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anchor_authority::manager_link::{RawRequest, Reply};
use anchor_authority::timing::{
    EVENT_WAIT, HANDSHAKE_STAGE, LINK_DEAD, POLL_INTERVAL, REVOCATION_WAIT, WRITE_INTERVAL,
};
use anchor_authority::{Authority, Conflict, ManagerLink, Response, RosterChange};
use anchor_protocol::codec::Undecodable;
use anchor_protocol::{EnrolmentId, Handle, Name, Refusal};
use anchor_system::clock;
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;

use super::leader::{LeaderTerm, Queue};
use crate::now;

pub(super) async fn serve(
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
    let manager = ManagerLink::new(name, handle, link.features());
    let mut connection = ManagerConnection { term, manager };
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
    manager: ManagerLink,
}

impl ManagerConnection<'_> {
    async fn run(&mut self, mut link: Link) -> Result<Infallible, Refusal> {
        let mut response = self.with(|authority| authority.opening(&self.manager));
        loop {
            let reply = self.reply(response).await.unwrap_or_else(Reply::Refused);
            self.term.fence().await?;
            let seal = move || {
                link.send(&reply);
                link
            };
            link = self.aside(seal).await?;
            link.flush_unless_stalled(LINK_DEAD).await?;
            response = self.next_request(&mut link).await?;
        }
    }

    /// The outer error ends the link, and the inner one is only a reply.
    async fn next_request(
        &mut self,
        link: &mut Link,
    ) -> Result<Result<Response, Refusal>, Refusal> {
        loop {
            let raw: RawRequest = link.receive_unless_stalled(LINK_DEAD).await?;
            let request = match self.aside(move || raw.decode()).await? {
                Ok(Some(request)) => request,
                Ok(None) => return Ok(Ok(Response::Reply(Box::new(|| Conflict::TooLarge.into())))),
                Err(Undecodable::Newer) => continue,
                Err(Undecodable::Malformed) => return Err(Refusal::Malformed),
            };
            let Self { term, manager } = self;
            let mut prg = term.daemon.context.random.fresh();
            return Ok(term.with(|authority| authority.respond(manager, request, now(), &mut prg)));
        }
    }

    fn with<T>(&self, action: impl FnOnce(&mut Authority) -> T) -> Result<T, Refusal> {
        as_manager(self.term, self.manager.handle, action)
    }

    /// A manager's links take turns at this, so that together they fill one thread at most.
    async fn aside<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let turn = self.term.head_of(Queue::Messages(self.manager.name.clone())).await;
        // The thread holds the turn, since it runs on even if the link ends.
        let work = move || {
            let _turn = turn;
            work()
        };
        self.term.aside(self.manager.handle, work).await
    }

    async fn reply(&self, response: Result<Response, Refusal>) -> Result<Reply, Refusal> {
        match response? {
            Response::Reply(work) => self.aside(work).await,
            Response::Change(change) => self.store(*change).await,
            Response::Acknowledgements(revoked) => Ok(self.await_acknowledgements(&revoked).await),
            Response::Events { after, wait } => {
                let deadline = clock::now() + if wait { EVENT_WAIT } else { Duration::ZERO };
                self.term.write_unsaved(Queue::Manager(self.manager.name.clone())).await;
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

    async fn store(&self, change: RosterChange) -> Result<Reply, Refusal> {
        let (name, handle) = (self.manager.name.clone(), self.manager.handle);
        let revocations = change.revocations.clone();
        let queue = Queue::Manager(name.clone());
        let make_plan = move |term: Arc<LeaderTerm>| async move {
            let rosters = term.with(|authority| authority.rosters(&name));
            let change = term.aside(handle, move || change.prepare(&rosters, now())).await?;
            #[allow(clippy::result_large_err, reason = "a plan is larger still")]
            let plan = || term.with(|authority| authority.plan_change(change, now()));
            Ok(match term.charged(handle, plan) {
                Ok(plan) => {
                    let revoked = plan.revoked().to_vec();
                    (Some(plan), Ok(revoked))
                }
                Err(rejection) => (None, Err(rejection)),
            })
        };
        let mut write = pin!(self.term.write(queue, make_plan));
        let written = match tokio::time::timeout(REVOCATION_WAIT, &mut write).await {
            Ok(written) => written,
            Err(_) => {
                self.with(|authority| authority.revoke_in_memory(&revocations))?;
                write.await
            }
        };
        Ok(match written? {
            Ok(revoked) => self.await_acknowledgements(&revoked).await,
            Err(rejection) => rejection,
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
