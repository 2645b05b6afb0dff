//! A switch's sidecar, which keeps a channel to every controller that it may use.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use anchor_protocol::association::{AwaitingGrant, Subject};
use anchor_protocol::device_link::{Answer, Question};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::{Address, EnrolmentId, Handle, Nonce, Refusal};

use crate::channel::Channel;
use crate::device::Node;
use crate::dice;
use crate::executor::{now, race, sleep};
use crate::machine::Backoff;
use crate::story::note;
use crate::wire::finish;

pub async fn serve(node: Rc<Node>) {
    let dialling = Rc::new(RefCell::new(BTreeSet::new()));
    loop {
        let unserved = || {
            let controllers = node.controllers.borrow();
            let mut listed = controllers.iter().map(|candidate| candidate.controller.enrolment);
            listed.find(|controller| !dialling.borrow().contains(controller))
        };
        node.news.until(|| unserved().is_some()).await;
        while let Some(controller) = unserved() {
            dialling.borrow_mut().insert(controller);
            let (dialler, dialling) =
                (Dialler { node: node.clone(), controller }, dialling.clone());
            node.device.machine.spawn(async move {
                dialler.keep_connected().await;
                dialling.borrow_mut().remove(&controller);
                dialler.node.news.notify();
            });
        }
    }
}

struct Dialler {
    node: Rc<Node>,
    controller: EnrolmentId,
}

impl Dialler {
    fn address(&self) -> Option<Address> {
        let controllers = self.node.controllers.borrow();
        let listed = controllers.iter().find(|one| one.controller.enrolment == self.controller);
        listed.map(|candidate| candidate.address.clone())
    }

    async fn keep_connected(&self) {
        let mut backoff = Backoff::default();
        while let Some(address) = self.address() {
            match self.open(&address).await {
                Ok(channel) => {
                    race(channel.carry(), self.keep_renewing(&address)).await;
                    backoff = Backoff::default();
                }
                Err(why) => note("no channel", format_args!("{}: {why:?}", self.node.name())),
            }
            backoff.wait().await;
        }
    }

    async fn keep_renewing(&self, address: &Address) {
        let mut backoff = Backoff::default();
        loop {
            let pairs = &self.node.pairs;
            let due = (pairs.borrow().get(self.controller))
                .map(|pair| pair.expires.saturating_sub(pair.terms.policy.lease() / 2));
            sleep(due.unwrap_or_default().saturating_sub(now())).await;
            match self.associate(address, service::RENEW).await {
                Ok(_) => note("lease renewed", self.node.name()),
                Err(_) => backoff.wait().await,
            }
        }
    }

    async fn open(&self, address: &Address) -> Result<Channel, Refusal> {
        let current =
            self.node.pairs.borrow().get(self.controller).and_then(|pair| pair.current(now()));
        if let Some(handle) = current {
            match self.resume(address, handle).await {
                Err(Refusal::UnknownAssociation) => {}
                resumed => return resumed,
            }
        }
        self.associate(address, service::OPENFLOW).await
    }

    async fn resume(&self, address: &Address, handle: Handle) -> Result<Channel, Refusal> {
        let node = &self.node;
        let mut wire = node.device.machine.dial(node.who(), address).await?;
        let (initiator, hello) = Initiator::start(
            service::OPENFLOW,
            handle,
            node.pairs.borrow_mut().resume(handle, now())?.0,
            &mut dice::prg(),
        );
        let challenge = wire.exchange(&hello).await?;
        let channel = {
            let mut pairs = node.pairs.borrow_mut();
            let (key, terms, live) = pairs.resume(handle, now())?;
            let (session, proof) = finish(initiator, &challenge, key)?;
            let lease_end = node.site.oracle.borrow().lease_end(handle);
            assert!(now() < lease_end, "an association opened a channel past its lease");
            wire.send(&proof);
            Channel::new(node, wire, session, terms, live.clone())
        };
        note("association resumed", node.name());
        channel.accepted().await
    }

    async fn associate(&self, address: &Address, service: &str) -> Result<Channel, Refusal> {
        let (Self { node, controller }, mut prg) = (self, dice::prg());
        let uplink = node.current_link()?;
        let (since, x_g) = (now(), Nonce::random(&mut prg));
        let (answer, mark) = uplink.ask(Question::Controllers(x_g)).await?;
        drop(uplink);
        let Answer::Offer(offer) = answer else { return Err(answer.unexpected()) };
        let listed =
            offer.controllers.iter().find(|(one, _)| one.controller.enrolment == *controller);
        let ticket =
            listed.ok_or(Refusal::NotAllowed)?.1.as_ref().ok_or(Refusal::ControllerOffline)?;
        let mut wire = node.device.machine.dial(node.who(), address).await?;

        let subject = Subject { x_g, switch: node.device.enrolment, controller: *controller };
        let (awaiting, request) =
            AwaitingGrant::request(subject, offer.one_time, ticket, since, &mut prg);
        let (mut association, confirm) =
            awaiting.confirm(&wire.exchange(&request).await?, &mut prg)?;
        wire.send(&confirm);
        let (initiator, hello) =
            Initiator::start(service, association.handle, &association.key, &mut prg);
        let (session, proof) =
            finish(initiator, &wire.exchange(&hello).await?, &mut association.key)?;
        let terms = association.terms.clone();
        let live = node.install(x_g, association, mark).await?;
        wire.send(&proof);
        Channel::new(node, wire, session, &terms, live).accepted().await
    }
}
