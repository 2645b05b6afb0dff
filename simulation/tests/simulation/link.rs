//! A sidecar's link to the anchor, and its search for recovery parcels.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anchor_protocol::device_link::{Answer, Greeting, Heartbeat, Question, ToAnchor, ToDevice};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::identity::ParcelEffect;
use anchor_protocol::pairs::Mark;
use anchor_protocol::step::Step;
use anchor_protocol::ticket::TicketVerifier;
use anchor_protocol::{Address, Refusal};

use crate::device::Node;
use crate::dice;
use crate::executor::{Watch, race, seconds, sleep, within};
use crate::machine::Backoff;
use crate::network::Who;
use crate::story::note;
use crate::wire::{Link, PATIENCE, finish};

const PARCEL_INTERVAL: Duration = seconds(40);

pub struct Uplink {
    link: Link,
    pub booth: RefCell<TicketVerifier>,
    last_id: Cell<u64>,
    answers: RefCell<BTreeMap<u64, (Answer, Mark)>>,
    answered: Watch,
}

impl Uplink {
    fn send_question(&self, question: Question) -> u64 {
        self.last_id.set(self.last_id.get() + 1);
        self.link.send(&ToAnchor::Ask(self.last_id.get(), question));
        self.last_id.get()
    }

    /// The answer, and how much the device had heard when it came.
    pub async fn ask(&self, question: Question) -> Result<(Answer, Mark), Refusal> {
        let id = self.send_question(question);
        within(PATIENCE, async {
            self.answered.until(|| self.answers.borrow().contains_key(&id)).await;
            self.answers.borrow_mut().remove(&id).ok_or(Refusal::NoLink)
        })
        .await
    }

    pub fn term(&self) -> usize {
        match self.link.peer() {
            Who::Anchor(term) => term,
            other => panic!("a device linked to {other:?}"),
        }
    }
}

pub async fn maintain(node: Rc<Node>) {
    loop {
        let (was_refused, refusals) = (Cell::new(true), Watch::default());
        let until_new_generation = async {
            loop {
                let interval = PARCEL_INTERVAL / 2 + dice::up_to(PARCEL_INTERVAL / 2);
                race(refusals.until(|| was_refused.replace(false)), sleep(interval)).await;
                while let Some(opened) = open_next_parcel(&node).await {
                    if opened == ParcelEffect::NewGeneration {
                        return;
                    }
                }
            }
        };
        let keep_linked = async {
            let mut backoff = Backoff::default();
            loop {
                let addresses = node.identity.borrow().anchors.clone();
                let mut found = None;
                for address in &addresses {
                    found = connect(&node, address).await.ok();
                    if found.is_some() {
                        break;
                    }
                }
                if let Some(uplink) = found {
                    node.link.replace(Some(uplink.clone()));
                    let Err(why) = converse(&node, &uplink).await;
                    note("link lost", format_args!("by {}: {}", node.name(), why.label()));
                    node.link.take();
                    backoff = Backoff::default();
                } else {
                    was_refused.set(true);
                    refusals.notify();
                }
                backoff.wait().await;
            }
        };
        race(until_new_generation, keep_linked).await;
        while open_next_parcel(&node).await.is_some() {}
    }
}

async fn open_next_parcel(node: &Node) -> Option<ParcelEffect> {
    let (slot, addresses) = {
        let identity = node.identity.borrow();
        (identity.slot(), identity.ever_known.clone())
    };
    for address in &addresses {
        let Ok(mut wire) = node.device.machine.dial(node.who(), address).await else { continue };
        let Ok(Step::Parcel(Some(parcel))) = wire.exchange(&Step::Fetch(slot)).await else {
            continue;
        };
        let Ok(opened) = node.identity.borrow_mut().open_parcel(&parcel) else { continue };
        note("parcel opened", format_args!("by {}: {opened:?}", node.name()));
        node.mark_unsaved();
        if opened == ParcelEffect::NewGeneration {
            node.link.take();
            node.heard.take();
            node.drop_all_pairs(Refusal::Recovered);
        }
        node.check();
        return Some(opened);
    }
    None
}

async fn connect(node: &Node, address: &Address) -> Result<Rc<Uplink>, Refusal> {
    let mut wire = node.device.machine.dial(node.who(), address).await?;
    let (initiator, hello) = {
        let identity = node.identity.borrow();
        Initiator::start(service::DEVICE, identity.device.handle, &identity.link, &mut dice::prg())
    };
    let challenge = wire.exchange(&hello).await?;
    let (session, proof) = finish(initiator, &challenge, &mut node.identity.borrow_mut().link)?;
    node.mark_unsaved();
    wire.send(&proof);
    let link = Link::new(wire, session)?;
    let ToDevice::Welcome(ticket_key) = within(PATIENCE, link.receive()).await? else {
        return Err(Refusal::Malformed);
    };
    note("linked", format_args!("{} to {:?}", node.name(), link.peer()));
    let identity = node.identity.borrow();
    let (nonce, stamp) = (identity.nonce, identity.stamp.clone());
    link.send(&ToAnchor::Greeting(Greeting { nonce, version: "0".into(), stamp }));
    if dice::one_in(4) {
        link.send(&ToAnchor::Heartbeat(Heartbeat { healthy: true, ..Heartbeat::default() }));
    }
    let booth = TicketVerifier::new(ticket_key, node.device.enrolment).into();
    let (last_id, answers, answered) = Default::default();
    Ok(Rc::new(Uplink { link, booth, last_id, answers, answered }))
}

async fn converse(node: &Node, uplink: &Uplink) -> Result<std::convert::Infallible, Refusal> {
    let apply = |ruling: &_| node.pairs.borrow_mut().apply(ruling, |effect| node.follow(effect));
    // An anchor that is behind vouches for no rules, so the device has heard nothing new.
    let acknowledge = |(revision, vouched): (u64, bool)| {
        if vouched {
            let oracle = node.site.oracle.borrow();
            node.heard.set(Some(oracle.vouched(uplink.term(), revision, node.heard.get())));
        }
        node.check();
        uplink.link.send(&ToAnchor::Acknowledge(revision));
    };
    // One recheck runs at a time, and the updates that come meanwhile share the next.
    let (mut under_way, mut next_revision) = (None, None);
    loop {
        match uplink.link.receive().await? {
            ToDevice::Welcome(_) => return Err(Refusal::Malformed),
            ToDevice::Update(update) => {
                if node.identity.borrow_mut().learn(&update)? {
                    node.mark_unsaved();
                }
                node.controllers.replace(update.controllers);
                node.news.notify();
                next_revision = Some((update.revision, true));
            }
            ToDevice::Recheck(revision) => {
                note("anchor found itself behind", node.name());
                next_revision = Some((revision, false));
            }
            ToDevice::HeartbeatReply(pulse) => {
                let Some(controllers) = pulse.controllers else { continue };
                node.controllers.replace(controllers);
                node.news.notify();
            }
            ToDevice::Answer(id, answer) => {
                match (under_way.take_if(|(asked, _)| *asked == id), answer) {
                    (Some((_, revision)), Answer::Rulings(rulings)) => {
                        rulings.iter().for_each(apply);
                        acknowledge(revision);
                    }
                    (Some((_, (revision, _))), Answer::Revocations(rulings)) => {
                        rulings.iter().for_each(apply);
                        acknowledge((revision, false));
                    }
                    (Some(_), _) => {}
                    (None, answer) => {
                        uplink
                            .answers
                            .borrow_mut()
                            .insert(id, (answer, node.pairs.borrow().mark()));
                        uplink.answered.notify();
                    }
                }
            }
            ToDevice::Revoked(revision) => {
                node.drop_all_pairs(Refusal::Revoked);
                uplink.link.send(&ToAnchor::Acknowledge(revision));
            }
            ToDevice::Displaced => {
                uplink.link.send(&ToAnchor::StillHere);
                return Err(Refusal::Replaced);
            }
        }
        if let Some(revision) = next_revision.take_if(|_| under_way.is_none()) {
            let held = node.pairs.borrow_mut().begin_recheck();
            if held.is_empty() {
                acknowledge(revision);
            } else {
                under_way = Some((uplink.send_question(Question::Recheck(held)), revision));
            }
        }
    }
}
