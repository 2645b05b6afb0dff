//! A device's link, at the anchor.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anchor_authority::DeviceLink;
use anchor_authority::limits::{BATCH_BYTES, READS_PER_BATCH};
use anchor_authority::timing::{FEED_INTERVAL, HANDSHAKE_STAGE, LINK_DEAD, TIME_SLICE, link_quiet};
use anchor_crypto::Feed;
use anchor_protocol::device_link::{Answer, Greeting, Question, ToAnchor, ToDevice};
use anchor_protocol::{Kind, Moment, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;
use anchor_system::lock;

use super::leader::{LeaderTerm, Prompts};
use crate::now;

pub(super) async fn serve(
    term: &LeaderTerm,
    mut link: Link,
    device: DeviceLink,
    permit: GatePermit,
) -> Result<(), Refusal> {
    let key = device.handle;
    let greeting = Box::pin(await_greeting(term, &mut link, &device, permit)).await?;
    let prompts = Arc::new(Prompts::default());
    let (kind, displaced, answer_wait) = term.with(|authority| {
        let kind = authority.greet(&device, greeting, now())?;
        Ok::<_, Refusal>((
            kind,
            term.become_newest_link(device.enrolment, prompts.clone()),
            authority.answer_wait(&device),
        ))
    })?;
    let _counted = term.daemon.metrics.count_link(&kind.to_string());
    let mut connection = DeviceConnection {
        term,
        link,
        device,
        kind,
        is_quiet: false,
        worked: Duration::ZERO,
        next_feed: Moment::ZERO,
    };
    let failure = tokio::select! {
        biased;
        _ = displaced => None,
        Err(refusal) = async { term.metered(key, pin!(connection.run(&prompts))).await } => Some(refusal),
    };
    if failure.is_none() {
        let check = async { term.metered(key, pin!(connection.check_for_clone())).await };
        let _ = Box::pin(within(answer_wait, check)).await;
    }
    term.with(|authority| authority.unlink(&connection.device));
    failure.map_or(Ok(()), Err)
}

async fn await_greeting(
    term: &LeaderTerm,
    link: &mut Link,
    device: &DeviceLink,
    mut permit: GatePermit,
) -> Result<Greeting, Refusal> {
    link.send(&device.welcome());
    let first = async { term.metered(device.handle, pin!(link.receive())).await };
    match permit.guard_within(HANDSHAKE_STAGE, first).await? {
        ToAnchor::Greeting(greeting) => Ok(greeting),
        _ => Err(Refusal::Malformed),
    }
}

struct DeviceConnection<'a> {
    term: &'a LeaderTerm,
    link: Link,
    device: DeviceLink,
    kind: Kind,
    is_quiet: bool,
    /// Time spent on answers since this link last let others run.
    worked: Duration,
    next_feed: Moment,
}

impl DeviceConnection<'_> {
    async fn run(&mut self, prompts: &Prompts) -> Result<Infallible, Refusal> {
        prompts.update.notify_one();
        loop {
            let limit = if self.is_quiet { LINK_DEAD } else { link_quiet(self.kind) };
            let until_limit = limit.saturating_sub(self.silence());
            tokio::select! {
                biased;
                () = prompts.update.notified() => self.push_update().await,
                () = prompts.news.notified() => self.push_news(),
                message = self.link.receive() => {
                    self.set_quiet(false);
                    self.answer_batch(message?).await?;
                }
                () = tokio::time::sleep(until_limit) => match self.silence() {
                    silence if silence >= LINK_DEAD => return Err(Refusal::Timeout),
                    silence => self.set_quiet(silence >= link_quiet(self.kind)),
                },
            }
            self.flush().await?;
        }
    }

    fn silence(&self) -> Duration {
        clock::now().saturating_sub(self.link.last_read())
    }

    fn set_quiet(&mut self, is_quiet: bool) {
        if std::mem::replace(&mut self.is_quiet, is_quiet) != is_quiet {
            self.term.with(|authority| authority.set_quiet(&self.device, is_quiet));
        }
    }

    /// Nothing is read meanwhile, so here it is the bytes that leave which show the device alive.
    async fn flush(&mut self) -> Result<(), Refusal> {
        match self.link.flush_unless_stalled(link_quiet(self.kind)).await {
            Err(Refusal::Timeout) => self.set_quiet(true),
            flushed => return flushed,
        }
        self.link.flush_unless_stalled(LINK_DEAD).await
    }

    async fn push_update(&mut self) {
        if self.kind == Kind::Switch {
            // Controllers go first: one of them ends the channels of many switches.
            tokio::task::yield_now().await;
        }
        self.link.send(&self.term.with(|authority| authority.update(&self.device)));
    }

    fn push_news(&mut self) {
        self.link.send(&self.term.with(|authority| {
            authority.heartbeat_reply(&self.device, now(), &mut lock(&self.term.shared_prg))
        }));
    }

    /// Queues the answers to `first` and to the messages that have arrived behind it. When this
    /// returns, they may be sent.
    async fn answer_batch(&mut self, first: ToAnchor) -> Result<(), Refusal> {
        let mut next = Some(first);
        let mut needs_fence = false;
        let mut reads_left = if self.kind == Kind::Switch { 0 } else { READS_PER_BATCH };
        while let Some(message) = next {
            let started = clock::now();
            needs_fence |= self.answer(message)?;
            self.worked += clock::now() - started;
            if self.worked >= TIME_SLICE {
                self.worked = Duration::ZERO;
                tokio::task::yield_now().await;
            }
            if self.link.backlog() >= BATCH_BYTES {
                break;
            }
            next = self.link.try_receive()?;
            if next.is_none() && needs_fence && reads_left > 0 {
                reads_left -= 1;
                self.link.read_ahead()?;
                next = self.link.try_receive()?;
            }
        }
        // Boxed, so that an idle link keeps no room for a request to etcd.
        if needs_fence { Box::pin(self.term.fence()).await } else { Ok(()) }
    }

    /// Queues the answer, and returns whether it is one that only the leader may give.
    fn answer(&mut self, message: ToAnchor) -> Result<bool, Refusal> {
        let daemon = &self.term.daemon;
        let now = now();
        if let ToAnchor::Heartbeat(heartbeat) = &message
            && now.moment >= self.next_feed
        {
            self.next_feed = now.moment + FEED_INTERVAL;
            let feed = if self.kind == Kind::Switch {
                Feed::SwitchStatistics
            } else {
                Feed::ControllerTraffic
            };
            daemon.context.random.feed(feed, &[heartbeat.messages, heartbeat.bytes]);
            daemon.context.random.feed(Feed::AnchorTraffic, &[]);
        }
        let makes_keys =
            matches!(message, ToAnchor::Ask(_, Question::Controllers(_) | Question::Aid(..)));
        let mut fresh = makes_keys.then(|| daemon.context.random.fresh());
        let reply = self.term.with(|authority| {
            let mut shared = lock(&self.term.shared_prg);
            authority.receive(&self.device, message, now, fresh.as_mut().unwrap_or(&mut shared))
        })?;
        let Some(reply) = reply else { return Ok(false) };
        if let ToDevice::Answer(_, Answer::Denied(refusal)) = reply {
            daemon
                .metrics
                .refusals
                .record(refusal, format_args!("refused a request from a {}", self.kind));
        }
        self.link.send(&reply);
        Ok(matches!(reply, ToDevice::Answer(_, Answer::Issued(_) | Answer::Rulings(_))))
    }

    /// A sidecar closes one link before it greets on another, so an answer here means a copy.
    async fn check_for_clone(&mut self) -> Result<(), Refusal> {
        if self.link.backlog() > 0 {
            // The link may have been displaced in the middle of a batch.
            self.term.fence().await?;
        }
        self.link.send(&ToDevice::Displaced);
        while !matches!(self.link.receive().await?, ToAnchor::StillHere) {
            tokio::task::yield_now().await;
        }
        self.answer(ToAnchor::StillHere).map(drop)
    }
}
