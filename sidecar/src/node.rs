//! What the parts of one sidecar share: its identity, its pairs and its link.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_protocol::association::Association;
use anchor_protocol::device_link::{
    Answer, Candidate, Datapath, Heartbeat, HeldTerms, MAX_LISTED, Question,
};
use anchor_protocol::identity::Identity;
use anchor_protocol::pairs::{Freshness, Mark, Pairs};
use anchor_protocol::roster::Role;
use anchor_protocol::{EnrolmentId, Kind, Moment, Refusal};
use anchor_system::daemon::Context;
use anchor_system::net::Dialer;
use anchor_system::{clock, lock};
use tokio::sync::{Notify, watch};

use crate::Config;
use crate::link::LinkHandle;
use crate::metrics::SidecarMetrics;
use crate::pair::Live;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(500);

pub struct Node {
    pub kind: Kind,
    pub enrolment: EnrolmentId,
    pub config: Config,
    pub context: Context,
    pub metrics: SidecarMetrics,
    pub dialer: Dialer,
    pub identity: Mutex<Identity>,
    pub role: watch::Sender<Role>,
    pub pairs: Mutex<Pairs<Arc<Live>>>,
    pub link: watch::Sender<Option<Arc<LinkHandle>>>,
    /// The anchor's last word on the controllers of a switch.
    pub controllers: Mutex<Vec<Candidate>>,
    /// Until when a controller's sidecar reports its controller as down.
    pub down_until: Mutex<Moment>,
    /// Why the anchor grants this device nothing, if it has said so.
    pub obstacle: Mutex<Option<Refusal>>,
    /// Brings the next heartbeat forward.
    pub news: Notify,
    /// Told whenever the identity has moved on.
    pub unsaved: Notify,
}

impl Node {
    pub fn new(
        identity: Identity,
        config: Config,
        context: Context,
        metrics: SidecarMetrics,
        dialer: Dialer,
    ) -> Self {
        let kind = identity.device.role.kind();
        Self {
            kind,
            enrolment: identity.device.enrolment,
            role: watch::Sender::new(identity.device.role.clone()),
            identity: Mutex::new(identity),
            pairs: Mutex::new(Pairs::new(kind)),
            link: watch::Sender::new(None),
            controllers: Mutex::default(),
            down_until: Mutex::default(),
            obstacle: Mutex::default(),
            news: Notify::new(),
            unsaved: Notify::new(),
            config,
            context,
            metrics,
            dialer,
        }
    }

    pub fn current_link(&self) -> Result<Arc<LinkHandle>, Refusal> {
        self.link.borrow().clone().ok_or(Refusal::NoLink)
    }

    /// Installs an association whose terms the anchor gave at `mark`, asking again if it has missed
    /// a recheck since.
    pub async fn install(
        &self,
        association: Association,
        mut mark: Mark,
    ) -> Result<Arc<Live>, Refusal> {
        loop {
            let held = {
                let mut pairs = lock(&self.pairs);
                match pairs.freshness(mark) {
                    Freshness::Void => return Err(Refusal::UnknownAssociation),
                    Freshness::Unchecked => HeldTerms::of(&association.terms, self.kind),
                    Freshness::Current => {
                        self.metrics.associations_made.inc();
                        self.news.notify_one();
                        return Ok(pairs
                            .install(association, |terms| Live::new(terms, self.kind), Live::follow)
                            .channels
                            .clone());
                    }
                }
            };
            match self.current_link()?.ask(Question::Recheck(vec![held])).await? {
                (Answer::Rulings(rulings), later) if rulings.is_empty() => {
                    mark = mark.renewed(later)
                }
                (Answer::Rulings(_), _) => return Err(Refusal::UnknownAssociation),
                (other, _) => return Err(other.unexpected()),
            }
        }
    }

    pub fn drop_all_pairs(&self, reason: Refusal) {
        lock(&self.pairs).clear().iter().for_each(|pair| pair.channels.end(reason));
        lock(&self.controllers).clear();
    }

    pub fn heartbeat(&self, skew_ms: Option<i64>) -> Heartbeat {
        let ((up_messages, up_bytes), (down_messages, down_bytes)) =
            (self.metrics.to_controller.totals(), self.metrics.to_switch.totals());
        let mut heartbeat = Heartbeat {
            healthy: clock::now() >= *lock(&self.down_until),
            channel_count: self.metrics.channels.get() as u32,
            messages: up_messages + down_messages,
            bytes: up_bytes + down_bytes,
            skew_ms,
            ..Heartbeat::default()
        };
        if self.kind == Kind::Switch {
            for pair in lock(&self.pairs).iter().take(MAX_LISTED) {
                let controller = pair.terms.controller.enrolment;
                heartbeat.associated.push(controller);
                heartbeat.channels.extend(
                    pair.channels.datapaths().into_iter().map(|(dpid, version)| Datapath {
                        controller,
                        dpid,
                        version,
                    }),
                );
            }
            heartbeat.channels.truncate(MAX_LISTED);
        }
        heartbeat
    }

    /// Ends leases, and keeps the gauges and readiness true. Never returns.
    pub async fn keep_house(self: Arc<Self>) {
        loop {
            self.review(clock::now());
            tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
        }
    }

    pub fn review(&self, now: Moment) {
        let mut pairs = lock(&self.pairs);
        for pair in pairs.expire(now, |live| live.channel_count() == 0) {
            pair.channels.end(Refusal::LeaseExpired);
        }
        let in_use = pairs.iter().filter(|pair| pair.channels.channel_count() > 0);
        let shortest = in_use.map(|pair| pair.expires.saturating_sub(now)).min();
        self.metrics.lease_remaining.set(shortest.map_or(f64::INFINITY, |left| left.as_secs_f64()));
        self.metrics.associations.set(pairs.iter().len() as i64);
        // A sidecar that can still open channels is ready, though the anchor is away.
        let usable =
            self.link.borrow().is_some() || pairs.iter().any(|pair| pair.current(now).is_some());
        let obstacle = lock(&self.obstacle).or((!usable).then_some(Refusal::NoLink));
        self.context.readiness.set(obstacle.map_or(Ok(()), |why| Err(why.to_string())));
    }
}
