//! A new connection, up to the point where it is a link.

use std::net::SocketAddr;
use std::sync::Arc;

use anchor_authority::Principal;
use anchor_authority::timing::HANDSHAKE_STAGE;
use anchor_crypto::Feed;
use anchor_protocol::handshake::Session;
use anchor_protocol::link::{MAX_FROM_DEVICE, MAX_MANAGER};
use anchor_protocol::step::Step;
use anchor_protocol::{Handle, Refusal};
use anchor_system::clock;
use anchor_system::gate::GatePermit;
use anchor_system::link::Link;
use anchor_system::lock;
use anchor_system::wire::Wire;
use tokio::net::TcpStream;

use super::claims::Claims;
use super::leader::LeaderTerm;
use super::{device, manager};
use crate::now;

/// The longest message from the bearer of a token, whose claim is one key.
const MAX_CLAIM: usize = 64;

pub(super) async fn serve(
    term: Arc<LeaderTerm>,
    claims: Claims,
    stream: TcpStream,
    peer: SocketAddr,
    permit: GatePermit,
) {
    let mut claimed = None;
    match admit(&term, &claims, stream, peer, permit, &mut claimed).await {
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
    term: &Arc<LeaderTerm>,
    claims: &Claims,
    stream: TcpStream,
    peer: SocketAddr,
    mut permit: GatePermit,
    claimed: &mut Option<Handle>,
) -> Result<(), Refusal> {
    let started = clock::now();
    term.daemon.context.random.feed(Feed::AnchorTraffic, &[peer.port().into()]);
    let mut wire = Wire::accepted(stream);
    // The stages are boxed, so that a link does not carry the handshake's memory for its life.
    let (session, principal, handle) =
        match Box::pin(handshake(term, &mut wire, &mut permit, claimed)).await {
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
            Box::pin(claims.answer(
                term,
                Link::new(wire, *session, MAX_CLAIM)?,
                handle,
                peer,
                permit,
            ))
            .await
        }
        Principal::Device(device) => {
            Box::pin(device::serve(
                term,
                Link::new(wire, *session, MAX_FROM_DEVICE)?,
                device,
                permit,
            ))
            .await
        }
        Principal::Manager(name) => {
            let link = Link::new(wire, *session, MAX_MANAGER)?;
            Box::pin(manager::serve(term, link, name, handle, permit)).await
        }
    }
}

/// Returns `None` for a caller that only wanted a parcel.
async fn handshake(
    term: &LeaderTerm,
    wire: &mut Wire,
    permit: &mut GatePermit,
    claimed: &mut Option<Handle>,
) -> Result<Option<(Box<Session>, Principal, Handle)>, Refusal> {
    let hello = match permit.guard_within(HANDSHAKE_STAGE, wire.receive()).await? {
        Step::Hello(hello) => hello,
        Step::Fetch(slot) => {
            let found = term.with(|authority| authority.fetch(slot, &mut lock(&term.shared_prg)));
            // Waiting for the caller to close leaves the TIME_WAIT state on its host, not ours.
            let _ = permit.guard_within(HANDSHAKE_STAGE, wire.exchange(&[found])).await;
            return Ok(None);
        }
        Step::Request(_) => return Err(Refusal::WrongService),
        _ => return Err(Refusal::Malformed),
    };
    *claimed = Some(hello.handle);
    term.with(|authority| authority.check_may_link(&hello, now()))?;
    let mut prg = term.daemon.context.random.fresh();
    let (responder, challenge) = term.with(|authority| authority.challenge(&hello, &mut prg))?;
    let proof = permit.guard_within(HANDSHAKE_STAGE, wire.exchange(&[challenge])).await?;
    let (session, principal) =
        term.with(|authority| authority.verify(&hello, responder, &proof, now(), &mut prg))?;
    Ok(Some((session.into(), principal, hello.handle)))
}
