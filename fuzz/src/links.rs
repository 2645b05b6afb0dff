//! What lies behind a MAC or a seal: the messages of a peer that holds the key and keeps no rule.

use std::collections::VecDeque;
use std::time::Duration;

use anchor_authority::Order;
use anchor_authority::manager_link::{Head, RawRequest, Reply, Request};
use anchor_crypto::{Prg, Ratchet};
use anchor_manager::{
    Answers, Enrolment, Environment, Failures, Manager, ManagerError, RosterDb, State, first_head,
};
use anchor_protocol::codec::{decode, encode};
use anchor_protocol::device_link::{ToAnchor, ToDevice};
use anchor_protocol::recovery::Notice;
use anchor_protocol::registration::{Claim, LinkKeys};
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Handle, RecoveryId, Refusal, Slot};

use super::input::{accept, part, parts, script};
use super::network::site::{NOW, Site, devices, key, link_of, parsed, prg, stored};
use super::samples::Samples;

pub fn from_device(input: &[u8]) {
    let mut site = Site::new();
    for (selector, body) in parts(input) {
        let Site { anchor, links, prg } = &mut site;
        let authority = &mut anchor.authority;
        let link = &links[selector % 2];
        match accept(body) {
            Some(ToAnchor::Greeting(greeting)) => drop(authority.greet(link, greeting, NOW)),
            Some(message) => {
                if let Ok(Some(reply)) = authority.receive(link, message, NOW, prg) {
                    decode::<ToDevice>(&encode(&reply)).expect("a device can read the reply");
                }
            }
            None => {
                let Some(claim) = accept::<Claim>(body) else { continue };
                let (plan, _) =
                    authority.plan_claims([(devices()[2].handle, claim, "a bearer")], NOW);
                anchor.store(plan, NOW);
            }
        }
    }
    site.check();
}

pub fn device_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let mut seeds = script(&samples.device_messages(), |at| usize::from([1, 6].contains(&at)));
    seeds.push(part(0, &encode(&Claim(key()))));
    seeds
}

/// A manager's requests, and with an odd selector the administrator's orders.
pub fn from_manager(input: &[u8]) {
    let mut site = Site::new();
    let mut link = link_of(&stored().manager.state);
    for (selector, body) in parts(input) {
        let Site { anchor, prg, .. } = &mut site;
        if let Some(request) = accept(body).filter(|_| selector % 2 == 0) {
            if matches!(request, Request::Amend(_)) {
                anchor.authority.amend_from(0);
            }
            let raw: RawRequest = decode(body).expect("any bytes are a raw request");
            assert!(
                raw.decode().is_ok() || *encode(&request) != *body,
                "a sound request is refused"
            );
            let reply = anchor.ask(&mut link, request, NOW, prg);
            decode::<Reply>(&encode(&reply)).expect("a manager can read the reply");
        } else if let Some(order) = accept::<Order>(body)
            && let Ok(plan) = anchor.authority.plan_order(order, NOW)
        {
            anchor.store(plan, NOW);
        }
    }
    site.check();
}

pub fn manager_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    [script(&samples.requests(), |_| 0), script(&samples.orders(), |_| 1)].concat()
}

/// An anchor that gives these replies, whatever it is asked.
struct Scripted {
    replies: VecDeque<Reply>,
    notice: Option<Step>,
}

impl Environment for Scripted {
    fn fetch(&mut self, addresses: &[Address], _: Slot, _: &dyn Fn(&Step) -> bool) -> Answers {
        let answer = |address: &Address| (address.clone(), self.notice.take().ok_or(Refusal::Cut));
        addresses.iter().map(answer).collect()
    }

    fn link(&mut self, _: &[Address], _: Handle, _: &mut Ratchet) -> Result<Head, Failures> {
        self.ask(&Request::Head).and_then(first_head).map_err(|_| Failures::new())
    }

    fn ask(&mut self, request: &Request) -> Result<Reply, Refusal> {
        match (self.replies.pop_front().ok_or(Refusal::Cut)?, request) {
            // No fuzzer would guess the manager's handles.
            (Reply::Keys(_), Request::Keys(handles)) => Ok(Reply::Keys(
                handles.iter().map(|&one| LinkKeys::issue(one, &mut prg())).collect(),
            )),
            (reply, _) => Ok(reply),
        }
    }

    fn save(&mut self, state: &State) -> Result<(), ManagerError> {
        let saved: State = decode(&encode(state)).expect("a manager can read what it saves");
        assert!(!saved.anchors.is_empty() || saved.recovery.is_some());
        Ok(())
    }

    fn recovery_key(&mut self) -> Result<Ratchet, ManagerError> {
        Ok(stored().manager.recovery.clone())
    }

    fn save_recovery_key(&mut self, _: &Ratchet) -> Result<(), ManagerError> {
        Ok(())
    }

    fn prg(&mut self) -> Prg {
        prg()
    }
}

fn manager(replies: impl Iterator<Item = Reply>, notice: Option<Step>) -> Manager<Scripted> {
    let world = Scripted { replies: replies.collect(), notice };
    Manager::new(world, stored().manager.state.clone(), Vec::new())
}

/// The first selector chooses the manager's command.
pub fn to_manager(input: &[u8]) {
    let mut manager = manager(parts(input).filter_map(|(_, body)| accept(body)), None);
    let [device, ..] = devices();
    match input.first().unwrap_or(&0) % 8 {
        force @ 0..=1 => drop(manager.sync(force == 1)),
        2 => drop(manager.revoke(&[device.name])),
        3 => {
            let batch = [Enrolment { name: device.name, role: device.role, replace: true }];
            drop(manager.enrol(&batch, Duration::from_secs(1), Ok::<_, ManagerError>));
        }
        4 => drop(manager.change_group(&parsed("edge"), |_| ())),
        5 => drop(manager.use_group(&parsed("edge"), &parsed("m1"))),
        6 => drop(manager.status()),
        _ => drop((manager.events(0, false), manager.random(1), manager.unconfirmed())),
    }
}

pub fn to_manager_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let mut replies = samples.replies();
    let mut seeds = script(&replies, |at| at);
    if let Reply::Head(head) = &mut replies[0] {
        head.serial = 1;
        head.witnessed = 0;
    }
    for (command, order) in [(0, &[0, 2, 3, 0][..]), (2, &[0, 1, 3]), (3, &[0, 2, 3]), (6, &[0, 4])]
    {
        seeds.push(order.iter().flat_map(|&at| part(command, &encode(&replies[at]))).collect());
    }
    seeds
}

/// The input is the plain text of a recovery notice or of the roster's copy, and is sealed here
/// under the right key.
pub fn notices(input: &[u8]) {
    let recovery = &stored().manager.recovery;
    if let Some(notice) = accept::<Notice>(input) {
        let id = RecoveryId([1; 16]);
        let head = Site::new().head();
        let sealed = notice.seal(recovery, 300, id, &mut prg()).map(Step::Notice);
        let replies = [Reply::Head(head), Reply::Keys(Vec::new()), Reply::Accepted(Vec::new())];
        drop(manager(replies.into_iter(), sealed).recover(id));
    }
    if let Some(db) = accept::<RosterDb>(input) {
        let mut head = Site::new().head();
        head.serial = db.roster.serial;
        head.digest = db.roster.digest();
        let copy = stored().manager.state.copy_key.seal(&db, &mut prg());
        let replies = [Reply::Head(head), Reply::Copy(Some(copy)), Reply::Accepted(Vec::new())];
        drop(manager(replies.into_iter(), None).sync(false));
    }
}

pub fn notice_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let mut db = stored().manager.state.db.clone();
    db.roster.serial += 1;
    vec![encode(&samples.notice()).to_vec(), encode(&db).to_vec()]
}
