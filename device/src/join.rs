//! Joining with a token: the device's part of registration.

use anchor_protocol::handshake::service;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::step::MAX_FROM_RESPONDER;
use anchor_protocol::token::Token;
use anchor_protocol::{Address, Moment, Refusal};

use crate::io::config::Config;
use crate::io::connection::{feed, flush};
use crate::io::id::{ConnectionId, Purpose};
use crate::io::interface::{Action, Report, SaveOutcome};
use crate::io::stored::Snapshot;
use crate::io::{Fault, Input, Io};
use crate::link::finder::{Finder, Found, Proved};
use crate::timing;

/// A token on its way to becoming an identity.
pub(crate) struct Join {
    pub io: Io,
    pub config: Config,
    token: Token,
    claim: Claim,
    finder: Finder,
    stage: Stage,
    started: Moment,
    /// When an anchor first said, without proof, that it would never take the token.
    unproved_refusal: Option<(Moment, Address, Refusal)>,
}

enum Stage {
    /// The claim goes to disk first, so that after a crash this device alone can ask again.
    SavingClaim,
    Searching,
    Claiming(Box<Proved>),
    SavingIdentity(Box<Identity>),
    Over,
}

impl Join {
    /// An identity in `state` stays there until the new one has arrived.
    pub(crate) fn start(mut io: Io, config: Config, token: Token, mut state: DeviceState) -> Self {
        let claim = match state.claim.take() {
            Some((handle, claim)) if handle == token.handle => claim,
            _ => Claim(io.prg().key()),
        };
        state.claim = Some((token.handle, claim.clone()));
        io.act(Action::Save(Snapshot { state, associations: None }.into()));
        Self {
            started: io.now,
            finder: Finder::new(
                Purpose::Claim,
                service::CLAIM,
                config.features,
                MAX_FROM_RESPONDER,
            ),
            io,
            config,
            token,
            claim,
            stage: Stage::SavingClaim,
            unproved_refusal: None,
        }
    }

    /// Returns the identity, once it is on disk. A join that cannot write goes no further.
    pub(crate) fn saved(&mut self, outcome: SaveOutcome) -> Option<Identity> {
        match std::mem::replace(&mut self.stage, Stage::Over) {
            _ if outcome != SaveOutcome::Written => {}
            Stage::SavingIdentity(identity) => {
                tracing::info!("joined as {}, a {}", identity.device.name, identity.device.role);
                self.io.report(Report::Joined);
                return Some(*identity);
            }
            _ => {
                self.stage = Stage::Searching;
                self.finder.search(&mut self.io, self.config.anchors(&self.token.addresses));
            }
        }
        None
    }

    pub(crate) fn next_anchor(&mut self) {
        let found = self.finder.next_anchor(&mut self.io);
        self.take_result(found);
    }

    pub(crate) fn handle(&mut self, id: ConnectionId, input: Input<'_>) {
        let anchor = match &mut self.stage {
            Stage::Claiming(anchor) if anchor.id == id => anchor,
            _ => {
                // A token cannot move forward, and is erased instead.
                let key = &mut self.token.fetch_key();
                let found = self.finder.handle(&mut self.io, id, input, self.token.handle, key);
                return self.take_result(found);
            }
        };
        let answer = match input {
            Input::Connected(_) => return,
            Input::Closed(cause) => Err(Fault::closed(true, cause)),
            Input::Timer => Err(Refusal::Timeout.into()),
            Input::Received(bytes) => {
                let fed = feed(&mut self.io, id, &mut anchor.codec, bytes);
                let received = fed.and_then(|()| anchor.codec.receive());
                let Some(answer) = received.transpose() else { return };
                answer.map_err(Fault::from)
            }
        };
        let address = anchor.address.clone();
        self.io.close(id);
        self.take_answer(address, answer);
    }

    fn take_result(&mut self, found: Option<Found>) {
        match found {
            None => {}
            Some(Found::Nothing(failures)) => self.take_failures(failures),
            Some(Found::Anchor(mut anchor)) => {
                anchor.codec.send(&self.claim);
                flush(&mut self.io, anchor.id, &mut anchor.codec);
                self.stage = Stage::Claiming(anchor);
            }
        }
    }

    fn take_answer(&mut self, address: Address, answer: Result<ClaimAnswer, Fault>) {
        let fault = match answer {
            Ok(ClaimAnswer::Parcel(parcel)) => match Identity::join(&self.token, &parcel) {
                Ok(identity) => {
                    let state = DeviceState { identity: Some(identity.clone()), claim: None };
                    self.io.act(Action::Save(Snapshot { state, associations: None }.into()));
                    self.stage = Stage::SavingIdentity(identity.into());
                    return;
                }
                Err(refusal) => return self.give_up(address, refusal),
            },
            Ok(ClaimAnswer::Refused(refusal)) if is_final(refusal) => {
                return self.give_up(address, refusal);
            }
            Ok(ClaimAnswer::Refused(refusal)) => refusal.into(),
            Err(fault) => fault,
        };
        let mut anchors = self.config.anchors(&self.token.addresses);
        anchors.sort_by_key(|anchor| *anchor == address);
        self.stage = Stage::Searching;
        self.finder.search_later(&mut self.io, anchors);
        self.take_failures(vec![(address, fault)]);
    }

    fn take_failures(&mut self, failures: Vec<(Address, Fault)>) {
        let now = self.io.now;
        let mut last = None;
        for (address, fault) in failures {
            let reason = fault.reason;
            self.io.refused(fault, format_args!("cannot join through {address} yet"));
            if is_final(reason) {
                self.unproved_refusal.get_or_insert((now, address, reason));
            } else {
                last = Some((address, reason));
            }
        }
        // A dial that is still under way may be to a distant anchor that knows the token.
        let doubt = match self.finder.is_dialling() {
            true => {
                self.config.join_timeout.clamp(timing::UNPROVED_REFUSAL, timing::HANDSHAKE_STAGE)
            }
            false => timing::UNPROVED_REFUSAL,
        };
        let is_settled = |(since, ..): &mut (Moment, _, _)| now >= *since + doubt;
        if let Some((_, address, reason)) = self.unproved_refusal.take_if(is_settled) {
            self.give_up(address, reason);
        } else if now - self.started >= self.config.join_timeout && self.unproved_refusal.is_none()
        {
            let silent = || Some((self.token.addresses.first()?.clone(), Refusal::Timeout));
            if let Some((address, reason)) = last.or_else(silent) {
                self.give_up(address, reason);
            }
        }
    }

    fn give_up(&mut self, address: Address, reason: Refusal) {
        self.finder.stop(&mut self.io);
        self.stage = Stage::Over;
        self.io.report(Report::JoinFailed(address, reason));
    }
}

/// Whether asking again could never help.
fn is_final(refusal: Refusal) -> bool {
    use Refusal::{BadProof, Revoked, TokenExpired, TokenSpent, UnknownIdentity, WrongService};
    matches!(
        refusal,
        TokenSpent | TokenExpired | Revoked | UnknownIdentity | BadProof | WrongService
    )
}
