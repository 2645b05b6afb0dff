//! A new connection, up to the point where it is a link.

use std::net::SocketAddr;
use std::sync::Arc;

use anchor_authority::Principal;
use anchor_crypto::Feed;
use anchor_protocol::handshake::Session;
use anchor_protocol::link::{MAX_FROM_DEVICE, MAX_MANAGER};
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::step::Step;
use anchor_protocol::{Handle, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;
use anchor_system::wire::{HANDSHAKE_TIME, Wire};
use tokio::net::TcpStream;

use super::term::{Term, now};
use super::{device, manager};

pub async fn serve(term: Arc<Term>, stream: TcpStream, peer: SocketAddr, pass: GatePermit) {
    let mut claimed = None;
    match admit(&term, stream, peer, pass, &mut claimed).await {
        // Port probes and links that end are no refusals.
        Ok(()) | Err(Refusal::Cut | Refusal::NotServing) => {}
        Err(refusal) => {
            term.daemon
                .metrics
                .refusals
                .record(refusal, format_args!("refused a connection from {peer}"));
            term.with(|authority| authority.refused(refusal, claimed, peer, now()));
        }
    }
}

async fn admit(
    term: &Arc<Term>,
    stream: TcpStream,
    peer: SocketAddr,
    mut pass: GatePermit,
    claimed: &mut Option<Handle>,
) -> Result<(), Refusal> {
    let started = clock::now();
    term.daemon.context.random.feed(Feed::AnchorTraffic, &[peer.port().into()]);
    let mut wire = Wire::accepted(stream);
    // The stages are boxed, so that a link does not carry the handshake's memory for its life.
    let (session, principal, handle) =
        match Box::pin(pass.guard(handshake(term, &mut wire, claimed))).await {
            Ok(Some(proved)) => proved,
            Ok(None) => return Ok(()),
            Err(refusal) => {
                wire.refuse(refusal);
                return Err(refusal);
            }
        };
    term.daemon.metrics.handshake_seconds.observe((clock::now() - started).as_secs_f64());
    match principal {
        Principal::Bearer => {
            Box::pin(pass.guard(answer_claim(term, Link::new(wire, session, 64)?, handle))).await
        }
        Principal::Device(device) => {
            Box::pin(device::serve(term, Link::new(wire, session, MAX_FROM_DEVICE)?, device, pass))
                .await
        }
        Principal::Manager(name) => {
            drop(pass);
            Box::pin(manager::serve(term, Link::new(wire, session, MAX_MANAGER)?, name, handle))
                .await
        }
    }
}

async fn handshake(
    term: &Term,
    wire: &mut Wire,
    claimed: &mut Option<Handle>,
) -> Result<Option<(Session, Principal, Handle)>, Refusal> {
    let hello = match wire.receive().await? {
        Step::Hello(hello) => hello,
        Step::Fetch(slot) => {
            // Waiting for the caller to close leaves the TIME_WAIT state on its host, not ours.
            let _ = wire.exchange(&[term.with(|authority| authority.fetch(slot))]).await;
            return Ok(None);
        }
        Step::Request(_) => return Err(Refusal::WrongService),
        _ => return Err(Refusal::Malformed),
    };
    *claimed = Some(hello.handle);
    let mut prg = term.daemon.context.random.fresh();
    let (responder, challenge) = term.with(|authority| authority.challenge(&hello, &mut prg))?;
    let proof = wire.exchange(&[challenge]).await?;
    let (session, principal) =
        term.with(|authority| authority.verify(&hello, responder, &proof, now(), &mut prg))?;
    Ok(Some((session, principal, hello.handle)))
}

async fn answer_claim(term: &Arc<Term>, mut link: Link, handle: Handle) -> Result<(), Refusal> {
    let claim: Claim = link.receive().await?;
    let outcome = async {
        let turn = term.turn().await;
        let (plan, parcel) = term.with(|authority| authority.plan_claim(handle, claim, now()))?;
        term.write(turn, plan).await.map(|()| parcel)
    }
    .await;
    link.send(&outcome.clone().map_or_else(ClaimAnswer::Refused, ClaimAnswer::Parcel));
    within(HANDSHAKE_TIME, link.flush()).await?;
    outcome.map(drop)
}
