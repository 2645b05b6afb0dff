//! When a join gives up on a refusal that nobody has proved.
#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::{Key, Prg};
use anchor_device::{
    Action, Config, Device, Event, Now, Randomness, Report, SaveOutcome, Target, timing,
};
use anchor_protocol::identity::DeviceState;
use anchor_protocol::step::Step;
use anchor_protocol::token::Token;
use anchor_protocol::{Handle, Kind, Moment, Refusal};

struct Fixed;

impl Randomness for Fixed {
    fn generator(&self) -> Prg {
        Prg::from_seed(&Key::from_bytes(&[1; 32]))
    }

    fn mix(&self, _: &Key) {}
}

/// When the join fails, if the host `stale` refuses the token at once and no other ever answers.
fn gives_up_at(addresses: &[&str]) -> Moment {
    let token = Token {
        kind: Kind::Switch,
        addresses: addresses.iter().map(|address| address.parse().unwrap()).collect(),
        handle: Handle([2; 16]),
        key: Key::from_bytes(&[3; 32]),
    };
    let mut now = Now { moment: Moment::ZERO, unix_ms: 0, uptime: None };
    let mut device =
        Device::join(Config::default(), token, DeviceState::default(), Arc::new(Fixed), now);
    while now.moment < 2 * timing::HANDSHAKE_STAGE {
        match device.poll_action() {
            Some(Action::Report(Report::JoinFailed(_, Refusal::UnknownIdentity))) => break,
            Some(Action::Save(_)) => device.handle(Event::Saved(SaveOutcome::Written), now),
            Some(Action::Dial(id, Target::Network(address))) if address.host() == "stale" => {
                device.handle(Event::Connected(id, None), now);
                let refusal = Step::Refused(Refusal::UnknownIdentity).to_bytes();
                device.handle(Event::Received(id, &refusal), now);
            }
            Some(_) => {}
            None => {
                now.moment = device.deadline().unwrap();
                device.handle(Event::Timer, now);
            }
        }
    }
    now.moment
}

#[test]
fn invariant_13_a_stale_anchors_refusal_does_not_cut_a_distant_one_short() {
    let soon_after = |wait: Duration| wait..wait + Duration::from_secs(5);
    assert!(soon_after(timing::UNPROVED_REFUSAL).contains(&gives_up_at(&["stale:1"])));
    assert!(soon_after(timing::HANDSHAKE_STAGE).contains(&gives_up_at(&["stale:1", "distant:1"])));
}
