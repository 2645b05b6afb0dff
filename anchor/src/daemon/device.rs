//! A device's link, at the anchor.

use std::time::Duration;

use anchor_authority::DeviceLink;
use anchor_crypto::Feed;
use anchor_protocol::device_link::{Answer, ToAnchor, ToDevice};
use anchor_protocol::{Kind, Moment, RateLimiter, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;
use tokio::sync::oneshot;

use super::term::{Term, now};

/// A device sends a heartbeat at least every five seconds.
const SILENCE: Duration = Duration::from_secs(20);
/// How long a displaced link has to show that it is alive.
const LAST_WORD: Duration = Duration::from_secs(2);
/// No device can outweigh the others in the entropy pools.
const FEED_INTERVAL: Duration = Duration::from_secs(1);
/// Messages a second, past which the anchor reads more slowly. A controller speaks for its switches.
const SWITCH_RATE: u32 = 100;
const CONTROLLER_RATE: u32 = 50_000;
const BURST: Duration = Duration::from_secs(5);
/// On etcd a fence is a round trip, so a controller's waiting questions should share one.
const READS_PER_FENCE: usize = 32;

pub async fn serve(
    term: &Term,
    mut link: Link,
    device: DeviceLink,
    mut pass: GatePermit,
) -> Result<(), Refusal> {
    link.send(&device.welcome());
    let ToAnchor::Greeting(greeting) = pass.guard(link.receive()).await? else {
        return Err(Refusal::Malformed);
    };
    drop(pass);
    let (kind, displaced) = term.with(|authority| {
        authority
            .greet(&device, greeting, now())
            .map(|kind| (kind, term.become_newest_link(device.enrolment)))
    })?;
    let _counted = term.daemon.metrics.count_link(&kind.to_string());
    let mut linked = Linked { term, link, device, kind, next_feed: Moment::ZERO };
    let result = linked.run(displaced).await;
    term.with(|authority| authority.unlink(&linked.device));
    result
}

struct Linked<'a> {
    term: &'a Term,
    link: Link,
    device: DeviceLink,
    kind: Kind,
    next_feed: Moment,
}

impl Linked<'_> {
    async fn run(&mut self, mut displaced: oneshot::Receiver<()>) -> Result<(), Refusal> {
        let mut revision = self.term.revision.subscribe();
        revision.mark_changed();
        let mut pace = RateLimiter::new(
            if self.kind == Kind::Switch { SWITCH_RATE } else { CONTROLLER_RATE },
            BURST,
        );
        loop {
            let delay = pace.delay(clock::now());
            let next = async {
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                }
                within(SILENCE, self.link.receive()).await
            };
            let mut decided = false;
            tokio::select! {
                biased;
                _ = &mut displaced => return self.hear_last_word().await,
                _ = revision.changed() => {
                    if self.kind == Kind::Switch {
                        // Controllers go first: one of them ends the channels of many switches.
                        tokio::task::yield_now().await;
                    }
                    self.link.send(&self.term.with(|authority| authority.update(&self.device)));
                }
                first = next => {
                    let (mut message, mut reads) = (Some(first?), 0..READS_PER_FENCE);
                    while let Some(current) = message {
                        decided |= self.answer(current)?;
                        pace.charge(1, clock::now());
                        message = self.link.try_receive()?;
                        let gathers = decided && self.kind != Kind::Switch;
                        if message.is_none() && gathers && reads.next().is_some() {
                            self.link.read_ahead()?;
                            message = self.link.try_receive()?;
                        }
                    }
                }
            }
            if decided {
                self.term.fence().await?;
            }
            within(SILENCE, self.link.flush()).await?;
        }
    }

    /// Queues the answer, and returns whether it is one that only the leader may give.
    fn answer(&mut self, message: ToAnchor) -> Result<bool, Refusal> {
        let (daemon, now) = (&self.term.daemon, now());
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
        let mut prg = daemon.context.random.fresh();
        let Some(reply) =
            self.term.with(|authority| authority.receive(&self.device, message, now, &mut prg))?
        else {
            return Ok(false);
        };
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
    async fn hear_last_word(&mut self) -> Result<(), Refusal> {
        self.link.send(&ToDevice::Displaced);
        let last_word = async {
            while !matches!(self.link.receive().await?, ToAnchor::StillHere) {}
            self.answer(ToAnchor::StillHere)
        };
        let _ = within(LAST_WORD, last_word).await;
        Ok(())
    }
}
