//! One link, from the device's greeting to its end.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_protocol::device_link::{
    Answer, HeartbeatReply, MAX_RECHECK, Question, ToAnchor, ToDevice, Update,
};
use anchor_protocol::pairs::Mark;
use anchor_protocol::ticket::TicketVerifier;
use anchor_protocol::{Kind, Moment, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::link::Link;
use anchor_system::lock;
use tokio::sync::{mpsc, oneshot, watch};

use super::{Welcomed, greeting};
use crate::node::Node;
use crate::pair::Live;

const SWITCH_HEARTBEAT: Duration = Duration::from_secs(5);
/// Every new association needs the controller's link, so it must notice a dead anchor soon.
const CONTROLLER_HEARTBEAT: Duration = Duration::from_secs(1);
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(200);
const DEAD: Duration = Duration::from_secs(10);
const ANSWER_TIME: Duration = Duration::from_secs(4);
const MAX_UNANSWERED: usize = 4096;
const MAX_BACKLOG: usize = 256 * 1024;

type Reply = oneshot::Sender<(Answer, Mark)>;

enum Errand {
    Ask(Question, Reply),
    Tell(ToAnchor),
}

/// How the rest of the sidecar uses the link.
pub struct LinkHandle {
    errands: mpsc::Sender<Box<Errand>>,
    pub booth: Mutex<TicketVerifier>,
}

impl LinkHandle {
    /// The answer, and how much the device had heard when it came.
    pub async fn ask(&self, question: Question) -> Result<(Answer, Mark), Refusal> {
        let (reply, answer) = oneshot::channel();
        let ask = async {
            self.errands
                .send(Errand::Ask(question, reply).into())
                .await
                .map_err(|_| Refusal::NoLink)?;
            answer.await.map_err(|_| Refusal::NoLink)
        };
        within(ANSWER_TIME, ask).await.map_err(|_| Refusal::NoLink)
    }

    /// For reports, which may be lost.
    pub fn tell(&self, message: ToAnchor) {
        let _ = self.errands.try_send(Errand::Tell(message).into());
    }
}

struct Recheck {
    revision: u64,
    questions_left: usize,
    answered_in_full: bool,
}

struct Conversation<'a> {
    node: &'a Node,
    link: Link,
    /// Since when the anchor has owed an answer.
    unanswered: &'a watch::Sender<Option<Moment>>,
    /// `None` marks a question of the recheck.
    asked: HashMap<u64, Option<Reply>>,
    next_id: u64,
    recheck: Option<Recheck>,
    next_recheck: Option<u64>,
    skew_ms: Option<i64>,
}

/// Returns why the link ended.
pub(super) async fn run(
    node: &Node,
    welcomed: Welcomed,
    unanswered: &watch::Sender<Option<Moment>>,
) -> Refusal {
    let Welcomed { mut link, ticket_key, .. } = welcomed;
    link.send(&greeting(&lock(&node.identity)));
    let (errands, queue) = mpsc::channel(1024);
    let booth = Mutex::new(TicketVerifier::new(ticket_key, node.enrolment));
    node.link.send_replace(Some(Arc::new(LinkHandle { errands, booth })));
    node.metrics.link_up.set(1);
    let mut conversation = Conversation {
        node,
        link,
        unanswered,
        asked: HashMap::new(),
        next_id: 0,
        recheck: None,
        next_recheck: None,
        skew_ms: None,
    };
    let Err(why) = conversation.converse(queue).await;
    why
}

impl Drop for Conversation<'_> {
    fn drop(&mut self) {
        self.node.link.send_replace(None);
        self.node.metrics.link_up.set(0);
    }
}

impl Conversation<'_> {
    async fn converse(
        &mut self,
        mut queue: mpsc::Receiver<Box<Errand>>,
    ) -> Result<std::convert::Infallible, Refusal> {
        let interval =
            if self.node.kind == Kind::Switch { SWITCH_HEARTBEAT } else { CONTROLLER_HEARTBEAT };
        let (mut last_beat, mut next_beat) = (Moment::ZERO, Moment::ZERO);
        loop {
            let has_room = self.asked.len() < MAX_UNANSWERED && self.link.backlog() < MAX_BACKLOG;
            tokio::select! {
                message = self.link.receive() => {
                    self.unanswered.send_if_modified(|since| since.take().is_some());
                    self.hear(message?).await?;
                }
                Some(errand) = queue.recv(), if has_room => match *errand {
                    Errand::Ask(question, reply) => self.ask(question, Some(reply)),
                    Errand::Tell(message) => self.link.send(&message),
                },
                () = self.node.news.notified() => next_beat = next_beat.min(last_beat + SHORTEST_HEARTBEAT),
                () = tokio::time::sleep(next_beat.saturating_sub(clock::now())) => {
                    last_beat = clock::now();
                    next_beat = last_beat + interval;
                    if self.link.backlog() > 64 * MAX_BACKLOG || self.unanswered.borrow().is_some_and(|since| last_beat >= since + DEAD) {
                        return Err(Refusal::Timeout);
                    }
                    self.node.context.random.reseed();
                    self.send_and_expect(&ToAnchor::Heartbeat(self.node.heartbeat(self.skew_ms)));
                }
            }
        }
    }

    fn send_and_expect(&mut self, message: &ToAnchor) {
        self.link.send(message);
        self.unanswered
            .send_if_modified(|since| since.is_none() && since.replace(clock::now()).is_none());
    }

    fn ask(&mut self, question: Question, reply: Option<Reply>) {
        self.next_id += 1;
        self.asked.insert(self.next_id, reply);
        self.send_and_expect(&ToAnchor::Ask(self.next_id, question));
    }

    async fn hear(&mut self, message: ToDevice) -> Result<(), Refusal> {
        match message {
            ToDevice::Welcome(_) => return Err(Refusal::Malformed),
            ToDevice::Update(update) => self.take_update(update)?,
            ToDevice::Recheck(revision) => self.recheck_for(revision),
            ToDevice::HeartbeatReply(pulse) => self.take_pulse(pulse),
            ToDevice::Answer(id, answer) => {
                match self.asked.remove(&id).ok_or(Refusal::Malformed)? {
                    Some(reply) => drop(reply.send((answer, lock(&self.node.pairs).mark()))),
                    None => self.take_rulings(answer),
                }
            }
            ToDevice::Revoked(revision) => {
                if lock(&self.node.obstacle).replace(Refusal::Revoked).is_none() {
                    self.node
                        .metrics
                        .refusals
                        .record(Refusal::Revoked, format_args!("this sidecar ends its channels"));
                }
                self.node.drop_all_pairs(Refusal::Revoked);
                self.link.send(&ToAnchor::Acknowledge(revision));
            }
            ToDevice::Displaced => {
                tracing::error!(
                    "another sidecar has linked with this identity: its state has been copied; revoke the device"
                );
                self.link.send(&ToAnchor::StillHere);
                within(ANSWER_TIME, self.link.flush()).await?;
                return Err(Refusal::Replaced);
            }
        }
        Ok(())
    }

    fn take_update(&mut self, update: Update) -> Result<(), Refusal> {
        if lock(&self.node.identity).learn(&update)? {
            self.node.unsaved.notify_one();
        }
        self.node.role.send_if_modified(|role| std::mem::replace(role, update.role) != *role);
        *lock(&self.node.controllers) = update.controllers;
        if lock(&self.node.obstacle).take().is_some() || self.next_id == 0 {
            self.node.review(clock::now());
        }
        self.recheck_for(update.revision);
        Ok(())
    }

    fn recheck_for(&mut self, revision: u64) {
        self.next_recheck = Some(revision);
        self.continue_rechecks();
    }

    fn take_pulse(&mut self, pulse: HeartbeatReply) {
        self.node.context.random.mix(&pulse.entropy);
        if let Some(controllers) = pulse.controllers {
            *lock(&self.node.controllers) = controllers;
        }
        let skew_ms = (clock::unix_ms() as i64).saturating_sub_unsigned(pulse.unix_ms);
        self.node.metrics.clock_skew.set(skew_ms as f64 / 1000.0);
        if self.skew_ms.replace(skew_ms).is_none() {
            self.node.news.notify_one();
        }
    }

    fn take_rulings(&mut self, answer: Answer) {
        let Some(recheck) = &mut self.recheck else { return };
        recheck.questions_left -= 1;
        match answer {
            Answer::Rulings(rulings) | Answer::Revocations(rulings) => {
                let mut pairs = lock(&self.node.pairs);
                rulings.iter().for_each(|ruling| pairs.apply(ruling, Live::follow));
            }
            _ => recheck.answered_in_full = false,
        }
        self.continue_rechecks();
    }

    /// One recheck runs at a time, and the updates that come meanwhile share the next.
    fn continue_rechecks(&mut self) {
        loop {
            if let Some(done) = self.recheck.take_if(|recheck| recheck.questions_left == 0)
                && done.answered_in_full
            {
                self.link.send(&ToAnchor::Acknowledge(done.revision));
            }
            let Some(revision) = self.next_recheck.take_if(|_| self.recheck.is_none()) else {
                return;
            };
            let held = lock(&self.node.pairs).begin_recheck();
            self.recheck = Some(Recheck {
                revision,
                questions_left: held.len().div_ceil(MAX_RECHECK),
                answered_in_full: true,
            });
            held.chunks(MAX_RECHECK)
                .for_each(|chunk| self.ask(Question::Recheck(chunk.to_vec()), None));
        }
    }
}
