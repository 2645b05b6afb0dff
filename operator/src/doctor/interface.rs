//! Whether a daemon or a manager has the interface that it needs, and whether that leads anywhere.

use std::io::ErrorKind;
use std::time::Duration;

use anchor_protocol::Address;
use anchor_system::net::{Dialer, interface};
use tokio::task::JoinSet;

use crate::finding::{Check, Finding};

/// Longer than Linux looks for a neighbour, so that one that is slow to answer is not missed.
const PATIENCE: Duration = Duration::from_secs(4);

/// Puts the findings about the interface before those that it would explain.
///
/// `asked` is the interface in this command's settings, and `used` the one that the daemon has if
/// it runs. `anchors` and `peers` are the addresses that it dials.
pub(super) fn examine(
    findings: &mut Vec<Finding>,
    asked: Option<&str>,
    used: Option<&str>,
    anchors: &[Address],
    peers: &[Address],
) {
    let explains = |it: &Finding| matches!(it.check, Check::Anchor | Check::Addresses);
    let is_cut_off = findings.iter().any(|it| explains(it) && it.is_problem());
    let own = match used {
        Some(name) => Some(missing(name).unwrap_or_else(|| leads_to(name, anchors, is_cut_off))),
        None => needed(anchors, is_cut_off).or_else(|| needed(peers, true)),
    };
    let other = asked.filter(|_| asked != used).map(|name| {
        missing(name).unwrap_or_else(|| {
            let detail = format!("the daemon runs with {}, and not {name}", used.unwrap_or("none"));
            let cure = format!("if {name} is right, restart it with --interface {name}");
            Check::Interface.problem("other_interface", detail, cure).as_warning()
        })
    });
    let is_earlier = |it: &&Finding| matches!(it.check, Check::State | Check::Manager);
    let place = findings.iter().take_while(is_earlier).count();
    findings.splice(place..place, own.into_iter().chain(other));
}

fn missing(name: &str) -> Option<Finding> {
    Some(Check::Interface.explained(
        "no_interface",
        interface::index_of(name).err()?,
        "see `ip link`",
    ))
}

/// It is only a warning while other addresses do the work.
fn needed(addresses: &[Address], is_cut_off: bool) -> Option<Finding> {
    let address = addresses.iter().find(|address| address.is_link_local())?;
    let finding = Check::Interface.problem(
        "needs_interface",
        format_args!("{address} is link-local, and no interface is set"),
        "name the one on that link with --interface NAME, or with `interface` in the settings",
    );
    let is_fatal = is_cut_off && addresses.iter().all(Address::is_link_local);
    Some(if is_fatal { finding } else { finding.as_warning() })
}

fn leads_to(name: &str, anchors: &[Address], is_cut_off: bool) -> Finding {
    if !is_cut_off || anchors.is_empty() || some_host_answers(name, anchors) {
        return Check::Interface.ok(format_args!("links and channels keep to {name}"));
    }
    Check::Interface.problem(
        "wrong_interface",
        format_args!("through {name}, no host answers at any address of the anchor"),
        format_args!(
            "give --interface the one that leads there; if that is {name}, check that it is up and has a route, and that the anchor runs"
        ),
    )
}

/// A refusal is an answer too: the way is right, and the anchor is down. No other interface is
/// tried, since the operator has kept this traffic off them.
fn some_host_answers(name: &str, anchors: &[Address]) -> bool {
    let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_all().build() else {
        return true;
    };
    interface::choose(Some(name.into()));
    let dial = async |address: Address| {
        let dialled = tokio::time::timeout(PATIENCE, Dialer::default().dial(&address)).await;
        dialled.is_ok_and(|it| it.err().is_none_or(|it| it.kind() == ErrorKind::ConnectionRefused))
    };
    let answers = runtime
        .block_on(async { JoinSet::from_iter(anchors.iter().cloned().map(dial)).join_all().await });
    // A name lookup that hangs must not hold up the answer.
    runtime.shutdown_background();
    answers.contains(&true)
}
