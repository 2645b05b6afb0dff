//! The switch's side of association, and of a channel's handshake.

use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::association::{AwaitingGrant, Subject};
use anchor_protocol::device_link::{Answer, Candidate, Offer, Question};
use anchor_protocol::frame::{Frame, Opener};
use anchor_protocol::handshake::{Initiator, Session, service};
use anchor_protocol::pairs::Mark;
use anchor_protocol::{Handle, Moment, Nonce, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::lock;
use anchor_system::wire::{HANDSHAKE_TIME, Wire};
use tokio::io::AsyncReadExt;

use super::choice::Switch;
use crate::pair::Live;
use crate::relay::Channel;

/// For a connection or one round trip on it. Past this, the next controller is worth trying.
const ROUND_TRIP: Duration = Duration::from_millis(1500);
pub const TURN_WAIT: Duration = Duration::from_secs(4);
/// The controller's sidecar paces its dialling.
const ACCEPT_TIME: Duration = Duration::from_secs(8);

/// Step 2 of association, and when it was asked for and given.
pub struct Offered {
    offer: Offer,
    since: Moment,
    mark: Mark,
}

impl Switch {
    /// Steps 1 and 2.
    pub async fn offer(&self) -> Result<Offered, Refusal> {
        let (since, x_g) = (clock::now(), Nonce::random(&mut self.node.context.random.fresh()));
        match self.node.current_link()?.ask(Question::Controllers(x_g)).await? {
            (Answer::Offer(offer), mark) if offer.x_g == x_g => {
                *lock(&self.node.controllers) =
                    offer.controllers.iter().map(|(candidate, _)| candidate.clone()).collect();
                Ok(Offered { offer, since, mark })
            }
            (other, _) => Err(other.unexpected()),
        }
    }

    /// Runs a channel's handshake, associating first if there is no association or the controller
    /// has forgotten it. `service::RENEW` always associates.
    pub async fn handshake(
        &self,
        candidate: &Candidate,
        service: &str,
        offer: Option<Result<Offered, Refusal>>,
    ) -> Result<Channel, Refusal> {
        let (node, controller) = (&self.node, candidate.controller.enrolment);
        let current = || {
            lock(&node.pairs)
                .get(controller)
                .and_then(|pair| pair.current(clock::now()))
                .filter(|_| service != service::RENEW)
        };
        let dial = || within(ROUND_TRIP, Wire::dial(&node.dialer, &candidate.address));
        // Bridges that reconnect together connect side by side, and take turns only to prove.
        let mut wire = if current().is_some() { Some(dial().await?) } else { None };
        let turn = self.turn(controller);
        let _turn = within(TURN_WAIT, async { Ok(turn.lock().await) })
            .await
            .map_err(|_| Refusal::Overloaded)?;
        if let Some(handle) = current() {
            let mut wire = match wire.take() {
                Some(wire) => wire,
                None => dial().await?,
            };
            match within(ROUND_TRIP, self.resume(&mut wire, handle, service)).await {
                // Anyone can say so, so the association stays until a new one replaces it.
                Err(Refusal::UnknownAssociation) => {}
                resumed => {
                    return resumed.map(|(session, pair)| Channel::new(wire, session, pair.seat()));
                }
            }
        }
        let offered = match offer {
            Some(offered) => offered?,
            None => self.offer().await?,
        };
        let listed = offered
            .offer
            .controllers
            .iter()
            .find(|(listed, _)| listed.controller.enrolment == controller);
        let (listed, ticket) = listed.ok_or(Refusal::NotAllowed)?;
        let ticket = ticket.as_ref().ok_or(Refusal::ControllerOffline)?;
        let mut wire = within(ROUND_TRIP, Wire::dial(&node.dialer, &listed.address)).await?;

        let mut prg = node.context.random.fresh();
        let subject = Subject { x_g: offered.offer.x_g, switch: node.enrolment, controller };
        let (awaiting, request) = AwaitingGrant::request(
            subject,
            offered.offer.one_time,
            ticket,
            offered.since,
            &mut prg,
        );
        let (mut association, confirm) = awaiting
            .confirm(&within(HANDSHAKE_TIME, wire.exchange(&[request])).await?, &mut prg)?;
        // The controller's proof shows that it holds the association, so only then is it installed.
        let (initiator, hello) =
            Initiator::start(service, association.handle, &association.key, &mut prg);
        let challenge = within(HANDSHAKE_TIME, wire.exchange(&[confirm, hello])).await?;
        let (session, proof) = initiator.finish(&challenge, &mut association.key)?;
        let pair = node.install(association, offered.mark).await?;
        within(ROUND_TRIP, wire.send(&[proof])).await?;
        tracing::info!("associated with {} for {} s", pair.peer.name, pair.policy.lease_seconds);
        Ok(Channel::new(wire, session, pair.seat()))
    }

    async fn resume(
        &self,
        wire: &mut Wire,
        handle: Handle,
        service: &str,
    ) -> Result<(Session, Arc<Live>), Refusal> {
        let mut prg = self.node.context.random.fresh();
        let (initiator, hello) = Initiator::start(
            service,
            handle,
            lock(&self.node.pairs).resume(handle, clock::now())?.0,
            &mut prg,
        );
        let challenge = wire.exchange(&[hello]).await?;
        let (session, proof, pair) = {
            let mut pairs = lock(&self.node.pairs);
            let (key, _, pair) = pairs.resume(handle, clock::now())?;
            let (session, proof) = initiator.finish(&challenge, key)?;
            (session, proof, pair.clone())
        };
        wire.send(&[proof]).await?;
        Ok((session, pair))
    }
}

/// Waits for the controller's first frame. Until it comes, none of the switch's bytes has left, so
/// another controller can still be given the whole stream.
pub async fn accepted(mut channel: Channel) -> Result<Channel, Refusal> {
    let first_frame = async {
        loop {
            if let Some(len) =
                Opener::frame_len(&channel.unread)?.filter(|&len| len <= channel.unread.len())
            {
                return Ok(len);
            }
            channel.unread.reserve(256);
            if !matches!(
                (&mut channel.stream).take(4096).read_buf(&mut channel.unread).await,
                Ok(1..)
            ) {
                return Err(Refusal::Cut);
            }
        }
    };
    let len = within(ACCEPT_TIME, first_frame).await?;
    let mut verdict = Err(Refusal::Malformed);
    channel.opener.open(&mut channel.unread[..len], |frame| {
        match frame {
            Frame::Accept => verdict = Ok(()),
            Frame::Close(Some(refusal)) => verdict = Err(refusal),
            _ => {}
        }
        Ok(())
    })?;
    channel.unread.drain(..len);
    verdict.map(|()| channel)
}
