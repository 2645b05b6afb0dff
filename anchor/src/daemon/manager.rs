//! A manager's link, at the anchor.

use std::sync::Arc;
use std::time::Duration;

use anchor_authority::Authority;
use anchor_protocol::manager_link::{MAX_KEYS, MAX_RANDOM_BLOCKS, Reply, Request, Submission};
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::{EnrolmentId, Handle, Name, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::link::Link;

use super::term::{Term, now};

const SILENCE: Duration = Duration::from_secs(120);
const ACKNOWLEDGEMENT_WAIT: Duration = Duration::from_secs(2);
const EVENT_WAIT: Duration = Duration::from_secs(5);

pub async fn serve(
    term: &Arc<Term>,
    mut link: Link,
    name: Name,
    handle: Handle,
) -> Result<(), Refusal> {
    let Ok(_place) = term.manager_links(&name).try_acquire_owned() else {
        link.send(&Reply::Refused(Refusal::Overloaded));
        return within(ACKNOWLEDGEMENT_WAIT, link.flush()).await.and(Err(Refusal::Overloaded));
    };
    let _counted = term.daemon.metrics.count_link("manager");
    let mut manager = Linked { term, name, handle, keys: Vec::new() };
    let mut request = Request::Head;
    loop {
        let reply = manager.answer(request).await.unwrap_or_else(Reply::Refused);
        term.fence().await?;
        link.send(&reply);
        drop(reply);
        within(SILENCE, link.flush()).await?;
        request = within(SILENCE, link.receive()).await?;
    }
}

struct Linked<'a> {
    term: &'a Arc<Term>,
    name: Name,
    handle: Handle,
    /// Issued on this link, and forgotten unless it submits.
    keys: Vec<LinkKeys>,
}

impl Linked<'_> {
    /// Acts only while the link's key is still the manager's.
    fn with<T>(&self, action: impl FnOnce(&mut Authority) -> T) -> Result<T, Refusal> {
        self.term.with(|authority| match authority.manager_of(self.handle) {
            Some(_) => Ok(action(authority)),
            None => Err(Refusal::UnknownIdentity),
        })
    }

    async fn answer(&mut self, request: Request) -> Result<Reply, Refusal> {
        let name = &self.name;
        self.with(|_| ())?;
        let mut prg = self.term.daemon.context.random.fresh();
        match request {
            Request::Head => self.with(|authority| Reply::Head(authority.head(name))),
            Request::Copy => self.with(|authority| Reply::Copy(authority.copy(name))),
            Request::Status => self.with(|authority| Reply::Status(authority.status(now()))),
            Request::Check(roster) => self.with(|authority| match authority.check(name, &roster) {
                Ok(_) => Reply::Accepted(Vec::new()),
                Err(conflict) => Reply::Rejected(conflict.to_string()),
            }),
            Request::Keys(handles) if handles.len() <= MAX_KEYS => {
                self.keys =
                    handles.into_iter().map(|handle| LinkKeys::issue(handle, &mut prg)).collect();
                Ok(Reply::Keys(self.keys.clone()))
            }
            Request::Random(blocks) if blocks <= MAX_RANDOM_BLOCKS => {
                Ok(Reply::Random((0..blocks).map(|_| prg.key()).collect()))
            }
            Request::Keys(_) | Request::Random(_) => Err(Refusal::Malformed),
            Request::Unacknowledged(revoked) => self.await_acknowledgements(&revoked).await,
            Request::Submit(submission) => self.submit(submission).await,
            Request::Events { after, wait } => {
                let deadline = clock::now() + if wait { EVENT_WAIT } else { Duration::ZERO };
                self.term.write_unsaved().await;
                loop {
                    let events = self.with(|authority| authority.events_after(after))?;
                    if !events.is_empty() || clock::now() >= deadline {
                        return Ok(Reply::Events(events));
                    }
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    async fn submit(&mut self, submission: Submission) -> Result<Reply, Refusal> {
        let keys = std::mem::take(&mut self.keys);
        let turn = self.term.turn().await;
        let plan = match self
            .with(|authority| authority.plan_submission(&self.name, submission, &keys, now()))?
        {
            Ok(plan) => plan,
            Err(conflict) => return Ok(Reply::Rejected(conflict.to_string())),
        };
        drop(keys);
        let revoked = plan.revoked().to_vec();
        self.term.write(turn, plan).await?;
        self.await_acknowledgements(&revoked).await
    }

    async fn await_acknowledgements(&self, revoked: &[EnrolmentId]) -> Result<Reply, Refusal> {
        let (concerned, revision) =
            self.term.with(|authority| (authority.concerned_by(revoked), authority.revision()));
        let deadline = clock::now() + ACKNOWLEDGEMENT_WAIT;
        loop {
            let (silent, any_online) =
                self.term.with(|authority| authority.unacknowledged(&concerned, revision));
            if !any_online || clock::now() >= deadline {
                return Ok(Reply::Accepted(silent));
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
