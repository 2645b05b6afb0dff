//! Reaching the anchor over TCP. Addresses are tried side by side, so a dead one delays little and
//! a slow one is never given up for another.

use std::collections::VecDeque;
use std::time::Duration;

use anchor_authority::manager_link::Head;
use anchor_crypto::{Prg, Ratchet};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::link::MAX_MANAGER;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Features, Handle, Refusal, Slot};
use anchor_system::clock::{self, within};
use anchor_system::link::Link;
use anchor_system::net::Dialer;
use anchor_system::wire::Wire;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Answers, Failures, first_head, timing};

/// Asks every address what waits in `slot`, until shortly after the first wanted answer.
pub(crate) async fn fetch(
    addresses: &[Address],
    slot: Slot,
    is_wanted: &dyn Fn(&Step) -> bool,
) -> Answers {
    let started = Instant::now();
    loop {
        let mut fetches = JoinSet::new();
        for address in addresses.iter().cloned() {
            fetches.spawn(async move {
                let dialer = Dialer::default();
                let answer =
                    within(timing::FIRST_ANSWER, Wire::fetch(&dialer, &address, slot)).await;
                (address, answer)
            });
        }
        let mut answers = Answers::new();
        let mut deadline = Instant::now() + 2 * timing::FIRST_ANSWER;
        while let Ok(Some(Ok((address, answer)))) = timeout_at(deadline, fetches.join_next()).await
        {
            if answer.as_ref().is_ok_and(is_wanted) {
                deadline = deadline.min(Instant::now() + started.elapsed() + timing::OTHER_ANSWERS);
            }
            answers.push((address, answer));
        }
        let none_listens =
            answers.iter().all(|(_, answer)| matches!(answer, Err(Refusal::Unreachable)));
        if !none_listens || started.elapsed() >= timing::ANCHOR_START {
            return answers;
        }
        sleep(timing::REDIAL).await;
    }
}

/// Opens a link to the first address that proves `key`.
pub(crate) async fn link(
    addresses: &[Address],
    handle: Handle,
    key: &mut Ratchet,
    prg: &mut Prg,
) -> Result<(Link, Head), Failures> {
    let redial_until = clock::now() + timing::ANCHOR_START;
    let mut failures = Failures::new();
    loop {
        let has_failed = |address: &&Address| failures.iter().any(|(failed, _)| failed == *address);
        let untried = addresses.iter().filter(|address| !has_failed(address)).cloned().collect();
        let mut race = Race { untried, running: JoinSet::new(), head_start: timing::HEAD_START };
        if let Some((address, attempt)) =
            race.first_challenge(handle, key, prg, &mut failures).await
        {
            // The other attempts end here, before any `Proof`: two would look like a copied key.
            drop(race);
            match attempt.finish(key).await {
                Ok(linked) => return Ok(linked),
                Err(refusal) => failures.push((address, refusal)),
            }
        } else if clock::now() < redial_until
            && failures.iter().all(|&(_, refusal)| refusal == Refusal::Unreachable)
        {
            failures.clear();
            sleep(timing::REDIAL).await;
        } else {
            return Err(failures);
        }
    }
}

/// Handshakes with several addresses, each started a little after the one before.
struct Race {
    untried: VecDeque<Address>,
    running: JoinSet<(Address, Result<Challenged, Refusal>)>,
    head_start: Duration,
}

impl Race {
    async fn first_challenge(
        &mut self,
        handle: Handle,
        key: &Ratchet,
        prg: &mut Prg,
        failures: &mut Failures,
    ) -> Option<(Address, Challenged)> {
        loop {
            if let Some(address) = self.untried.pop_front() {
                let (initiator, hello) =
                    Initiator::start_with(Features::ALL, service::MANAGER, handle, key, prg);
                self.running.spawn(async move {
                    let attempt = Challenged::dial(&address, initiator, hello);
                    let attempt = within(timing::FIRST_ANSWER, attempt).await;
                    (address, attempt)
                });
            }
            let wait = if self.untried.is_empty() { timing::FIRST_ANSWER } else { self.head_start };
            match timeout(wait, self.running.join_next()).await {
                Ok(Some(Ok((address, Ok(attempt))))) => return Some((address, attempt)),
                Ok(Some(Ok((address, Err(refusal))))) => failures.push((address, refusal)),
                Ok(_) => return None,
                Err(_) => self.head_start /= 2,
            }
        }
    }
}

/// A handshake that has been answered with a `Challenge`.
struct Challenged {
    wire: Wire,
    initiator: Initiator,
    challenge: Step,
}

impl Challenged {
    async fn dial(address: &Address, initiator: Initiator, hello: Step) -> Result<Self, Refusal> {
        let mut wire = Wire::dial(&Dialer::default(), address).await?;
        match wire.exchange(&[hello]).await? {
            challenge @ Step::Challenge(_) => Ok(Self { wire, initiator, challenge }),
            other => Err(other.unexpected()),
        }
    }

    async fn finish(mut self, key: &mut Ratchet) -> Result<(Link, Head), Refusal> {
        let (session, proof) = self.initiator.finish(&self.challenge, key)?;
        self.wire.send(&[proof]).await?;
        let mut link = Link::new(self.wire, session, MAX_MANAGER)?;
        let head = first_head(link.receive_unless_stalled(timing::STALL).await?)?;
        Ok((link, head))
    }
}
