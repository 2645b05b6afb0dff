//! Choosing a controller, and failing over to the next.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_protocol::device_link::Candidate;
use anchor_protocol::handshake::service;
use anchor_protocol::{EnrolmentId, Moment, Name, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::lock;

use super::dial::TURN_WAIT;
use crate::link::Backoff;
use crate::node::Node;
use crate::relay::Channel;

/// How long to go on retrying when the other daemons may only be starting.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a controller that failed goes to the back. One that times out is costly to try.
const AVOID: Duration = Duration::from_secs(2);
const AVOID_SILENT: Duration = Duration::from_secs(15);

pub struct Switch {
    pub node: Arc<Node>,
    /// Bridges that start together make one choice, and share its association.
    choosing: tokio::sync::Mutex<()>,
    peers: Mutex<HashMap<EnrolmentId, Peer>>,
}

#[derive(Default)]
struct Peer {
    turn: Arc<tokio::sync::Mutex<()>>,
    avoid_until: Moment,
}

pub struct Failure {
    pub refusal: Refusal,
    controller: Option<Name>,
}

impl Failure {
    pub fn whither(&self) -> String {
        self.controller.as_ref().map(|name| format!(" to {name}")).unwrap_or_default()
    }
}

impl Switch {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, choosing: tokio::sync::Mutex::default(), peers: Mutex::default() }
    }

    /// Opens a channel to the controller named, or else to the best that will take it.
    pub async fn open_channel(&self, pinned: Option<&Name>) -> Result<Channel, Failure> {
        use Refusal::{BadTicket, ControllerOffline, NoLink, UnknownAssociation};

        let (deadline, mut backoff) = (clock::now() + PATIENCE, Backoff::default());
        loop {
            match self.try_each(pinned).await {
                Err(Failure {
                    refusal: NoLink | ControllerOffline | BadTicket | UnknownAssociation,
                    ..
                }) if clock::now() < deadline => {
                    let mut link = self.node.link.subscribe();
                    let _ = tokio::time::timeout(backoff.next().min(PATIENCE / 12), link.changed())
                        .await;
                }
                result => return result,
            }
        }
    }

    async fn try_each(&self, pinned: Option<&Name>) -> Result<Channel, Failure> {
        let mut failure = Failure { refusal: Refusal::NotAllowed, controller: pinned.cloned() };
        let mut tried = Vec::new();
        loop {
            // A new association asks the anchor anyway, so the choice may as well use its order.
            let needs_list = |choice: &Option<(Candidate, bool)>| match choice {
                None => tried.is_empty(),
                Some((_, associated)) => !associated && pinned.is_none(),
            };
            let (mut choice, mut offer, mut choosing) = (self.pick(pinned, &tried), None, None);
            if needs_list(&choice) {
                choosing = within(TURN_WAIT, async { Ok(self.choosing.lock().await) }).await.ok();
                choice = self.pick(pinned, &tried);
            }
            if needs_list(&choice) {
                offer = Some(self.offer().await);
                choice = self.pick(pinned, &tried);
            } else {
                choosing = None;
            }
            let Some((candidate, _)) = choice else {
                failure.refusal = offer.and_then(Result::err).unwrap_or(failure.refusal);
                return Err(failure);
            };
            let controller = &candidate.controller;
            tried.push(controller.enrolment);
            let handshake = self.handshake(&candidate, service::OPENFLOW, offer).await;
            drop(choosing);
            match async { super::dial::accepted(handshake?).await }.await {
                Ok(channel) => return Ok(channel),
                Err(refusal) => {
                    tracing::debug!("{} took no channel: {refusal}", controller.name);
                    self.avoid(controller.enrolment, refusal);
                    // The best controller's failure is the one worth reporting.
                    if tried.len() == 1 {
                        failure = Failure { refusal, controller: Some(controller.name.clone()) };
                    }
                }
            }
        }
    }

    /// The best controller not yet tried, and whether it is associated. Among equals, one that is
    /// associated saves the anchor a grant; otherwise the anchor's order stands.
    fn pick(&self, pinned: Option<&Name>, tried: &[EnrolmentId]) -> Option<(Candidate, bool)> {
        let now = clock::now();
        let candidates = lock(&self.node.controllers).clone();
        let mut peers = lock(&self.peers);
        peers.retain(|enrolment, _| {
            candidates.iter().any(|candidate| candidate.controller.enrolment == *enrolment)
        });
        let pairs = lock(&self.node.pairs);
        candidates
            .into_iter()
            .filter(|Candidate { controller, .. }| {
                !tried.contains(&controller.enrolment)
                    && pinned.is_none_or(|name| name.matches(&controller.name))
            })
            .map(|candidate| {
                let associated = pairs
                    .get(candidate.controller.enrolment)
                    .is_some_and(|pair| pair.current(now).is_some());
                (candidate, associated)
            })
            .min_by_key(|(candidate, associated)| {
                let avoided = peers
                    .get(&candidate.controller.enrolment)
                    .is_some_and(|peer| now < peer.avoid_until);
                (avoided, !candidate.healthy, candidate.priority, !associated)
            })
    }

    pub fn avoid(&self, controller: EnrolmentId, why: Refusal) {
        let time = match why {
            Refusal::Timeout => AVOID_SILENT,
            // These say nothing against the controller.
            Refusal::BadTicket | Refusal::UnknownAssociation | Refusal::ControllerOffline => return,
            _ => AVOID,
        };
        lock(&self.peers).entry(controller).or_default().avoid_until = clock::now() + time;
    }

    /// The initiator runs one handshake at a time for each key.
    pub(super) fn turn(&self, controller: EnrolmentId) -> Arc<tokio::sync::Mutex<()>> {
        lock(&self.peers).entry(controller).or_default().turn.clone()
    }
}
