//! Turns the facts that a sidecar reports into findings, each with its cause and its cure.

use anchor_protocol::Refusal;
use anchor_protocol::roster::Role;
use anchor_sidecar::facts::{BackendFacts, Facts, Knock, Listener, Peer, Side};

use super::socket_forbidden;
use crate::finding::{Check, Finding};
use crate::words::{joined, shell_word};

/// What keeps a local bridge from having a channel, when the path to the other sidecar is sound.
const BRIDGE_FAULTS: [Refusal; 10] = [
    Refusal::NoOpenFlow,
    Refusal::NoExchange,
    Refusal::ForeignDpid,
    Refusal::ForeignSource,
    Refusal::Tls,
    Refusal::ControllerDown,
    Refusal::BadOpenFlow,
    Refusal::BadFrame,
    Refusal::Stalled,
    Refusal::Replaced,
];

/// Every finding about a running sidecar, after those about its `state`.
pub(super) fn running(state: Vec<Finding>, facts: &Facts, state_option: &str) -> Vec<Finding> {
    let mut findings = state;
    if !facts.state_writable {
        findings.push(Check::State.problem(
            "state_unwritable",
            "the sidecar cannot save its state, so an old key stays on disk",
            "free space on that disk, or mend what the sidecar's log names",
        ));
    }
    findings.push(match &facts.listen_error {
        None => Check::Sidecar.ok("it runs"),
        Some(error) => Check::Sidecar.problem(
            "not_listening",
            error,
            format_args!(
                "the sidecar needs a port other than its controller's: free that one, or have the manager run `anchor device set {} --address HOST:PORT`",
                facts.name
            ),
        ),
    });
    findings.extend(anchor_and_policy(facts, state_option));
    match &facts.side {
        Side::Switch { controllers, .. } if facts.services.no_openflow => {
            findings.extend(controllers.iter().filter(|_| facts.obstacle.is_none()).map(peer));
        }
        Side::Controller(_) if facts.services.no_openflow => {}
        Side::Switch { listeners, controllers } => {
            findings.extend(switch(facts, listeners, controllers));
        }
        Side::Controller(backend) => findings.extend(controller(facts, backend)),
    }
    findings.extend(super::services::findings(facts));
    let stopped = facts.refusals.iter().filter(|(refusal, _)| *refusal == Refusal::ExchangeStopped);
    findings
        .extend(stopped.map(|(refusal, case)| Check::Peer.refused(*refusal, case).as_warning()));
    findings
}

/// The finding about the anchor, from a probe of each of its addresses. One that serves is enough,
/// as the others may be standbys. If none does, the one that answered most fully is reported.
pub(super) fn knocks(knocks: &[Knock]) -> Finding {
    use Refusal::{NotServing, Timeout, Unreachable};

    let best = knocks.iter().min_by_key(|(_, fault)| {
        fault.map(|fault| (matches!(fault, Unreachable | Timeout), fault == NotServing))
    });
    match best {
        None => Check::Anchor.refused(Refusal::NoLink, "no address of the anchor is known"),
        Some((address, None)) => {
            Check::Anchor.ok(format_args!("the anchor at {address} knows this device"))
        }
        Some((address, Some(fault))) => {
            let finding = Check::Anchor.refused(*fault, format_args!("the anchor at {address}"));
            match fault {
                Unreachable | Timeout => finding.cured_by(
                    "start `anchor serve` there, and let this host reach that port; if the anchor has moved, give the sidecar its address with --anchor",
                ),
                _ => finding,
            }
        }
    }
}

/// Whether the sidecar has a link to the anchor, and whether policy lets it have channels.
pub(crate) fn anchor_and_policy(facts: &Facts, state_option: &str) -> Vec<Finding> {
    let name = &facts.name;
    let linked = Check::Anchor.ok("the link is up");
    match facts.obstacle {
        None => vec![linked, policy(facts)],
        Some(Refusal::Revoked) => vec![
            linked,
            Check::Policy.refused(Refusal::Revoked, name).cured_by(rejoin(facts, state_option)),
        ],
        Some(Refusal::NoLink) => vec![match knocks(&facts.knocks) {
            finding if finding.is_problem() => finding,
            Finding { detail, .. } => Check::Anchor.problem(
                Refusal::NoLink.label(),
                format_args!("{detail}, but the sidecar has no link"),
                "it retries within seconds; if this lasts, see its log",
            ),
        }],
        Some(other) => vec![Check::Anchor.refused(other, "the link is up")],
    }
}

/// How a revoked device comes back with the settings that it had.
fn rejoin(Facts { name, role, .. }: &Facts, state_option: &str) -> String {
    let kind = role.kind();
    let mut settings: String = role.groups().iter().map(|it| format!(" --group {it}")).collect();
    match role {
        Role::Switch { dpids, .. } if dpids.is_empty() => settings += " --no-openflow",
        Role::Switch { dpids, .. } => settings += &format!(" --dpid {dpids}"),
        Role::Controller { address, priority, .. } => {
            let address = address.to_string();
            settings += &format!(" --address {} --priority {priority}", shell_word(&address));
        }
    }
    let (stop, start) = match state_option {
        "" => (format!(" (`systemctl stop anchor-{kind}`)"), ", which starts that service again"),
        _ => (String::new(), ", and start the sidecar again"),
    };
    format!(
        "if it was reissued, join with that token; only if not, have the manager run `anchor device add {kind} {name}{settings} > {name}.token`. To join, bring the token here as {name}.token, stop the sidecar{stop}, run `anchor join {name}.token --rejoin{state_option}`{start}"
    )
}

fn policy(facts: &Facts) -> Finding {
    let name = &facts.name;
    let groups = joined(facts.role.groups());
    let Side::Switch { listeners, controllers } = &facts.side else {
        return Check::Policy.ok(format_args!("{name} may serve the switches in {groups}"));
    };
    let mut pinned = listeners.iter().filter_map(|listener| listener.pinned.as_ref());
    let disallowed =
        pinned.find(|pinned| !controllers.iter().any(|peer| pinned.matches(&peer.name)));
    let allowed = joined(controllers.iter().map(|peer| &peer.name));
    match disallowed {
        _ if controllers.is_empty() => Check::Policy.problem(
            Refusal::NotAllowed.label(),
            format_args!("the group {groups} has no controller"),
            format_args!(
                "enrol one with `anchor device add controller`, or move this switch with `anchor device set {name} --group`"
            ),
        ),
        Some(pinned) => Check::Policy.problem(
            Refusal::NotAllowed.label(),
            format_args!("a listener is pinned to {pinned}, but {name} may use only {allowed}"),
            format_args!("correct the sidecar's --listen, or add {pinned} to the group {groups}"),
        ),
        None => Check::Policy.ok(format_args!("{name} may use {allowed}")),
    }
}

/// Whether a controller's sidecar answered a probe.
pub(crate) fn peer(Peer { name, address, fault, .. }: &Peer) -> Finding {
    let subject = format!("the sidecar of {name} at {address}");
    let Some(fault) = *fault else { return Check::Peer.ok(format_args!("{subject} answers")) };
    let finding = Check::Peer.refused(fault, subject);
    let set_address = format!("`anchor device set {name} --address`");
    match fault {
        Refusal::ControllerOffline => finding.cured_by(format_args!("run `anchor doctor` on {name}")),
        Refusal::Unreachable | Refusal::Timeout => finding.cured_by(format_args!(
            "it is linked to the anchor, so let this host reach that port, or correct the address with {set_address}"
        )),
        Refusal::PlainOpenFlow | Refusal::NotAnchor | Refusal::WrongService | Refusal::Cut => finding
            .cured_by(format_args!(
                "something other than that sidecar listens there; give the sidecar's own address with {set_address}"
            )),
        _ => finding,
    }
}

fn switch(facts: &Facts, listeners: &[Listener], controllers: &[Peer]) -> Vec<Finding> {
    let mut findings = Vec::new();
    // Without the anchor's help the other sidecars were not probed.
    if facts.obstacle.is_none() {
        findings.extend(controllers.iter().map(peer));
        let down = controllers.iter().filter(|peer| peer.fault.is_none() && !peer.healthy);
        findings.extend(down.map(|Peer { name, .. }| {
            let finding = Check::Controller.refused(Refusal::ControllerDown, name);
            finding.cured_by(format_args!("start the controller, or run `anchor doctor` on {name}"))
        }));
    }
    let in_use: Vec<_> = controllers.iter().filter(|peer| !peer.datapaths.is_empty()).collect();
    findings.extend(in_use.iter().map(|Peer { name, datapaths, with_exchange, .. }| {
        let subject = match &datapaths[..] {
            [one] => format!("datapath {one} has a channel"),
            all => format!("{} datapaths have channels", all.len()),
        };
        let exchange = exchange(*with_exchange, datapaths.len() as u32);
        Check::Channels.ok(format_args!("{subject} to {name}, {exchange}"))
    }));
    if !in_use.is_empty() {
        findings.extend(bridge_faults(facts).map(|fault| fault.as_warning()));
    } else if facts.obstacle.is_none() && controllers.iter().any(|peer| peer.fault.is_none()) {
        // A bridge that its controller dials has no channel of this kind.
        let missing = || (!facts.services.offers_openflow()).then(|| no_bridge(listeners));
        findings.extend(bridge_fault(facts, 0).or_else(missing));
    }
    findings
}

/// Says that `some` of `all` channels have the key exchange.
fn exchange(some: u32, all: u32) -> String {
    match some {
        0 => "without the key exchange".into(),
        _ if some >= all => "with the key exchange".into(),
        _ => format!("{some} of them with the key exchange"),
    }
}

fn bridge_faults(facts: &Facts) -> impl Iterator<Item = Finding> {
    let faults = facts.refusals.iter().filter(|(refusal, _)| BRIDGE_FAULTS.contains(refusal));
    faults.map(|(refusal, case)| Check::Channels.refused(*refusal, case))
}

/// Why a bridge that points at `listener` has no channel.
pub(crate) fn unserved(facts: &Facts, peers: &[Peer], listener: &Listener) -> Finding {
    let identified = peers.iter().map(|peer| peer.datapaths.len()).sum();
    bridge_fault(facts, identified).unwrap_or_else(|| {
        Check::Channels.problem(
            "no_bridge",
            format_args!("it has no channel through {}", listener.target),
            "run `anchor doctor`, and see the log of ovs-vswitchd",
        )
    })
}

fn no_bridge(listeners: &[Listener]) -> Finding {
    let targets = joined(listeners.iter().map(|listener| &listener.target));
    Check::Channels.problem(
        "no_bridge",
        format_args!("no bridge has a channel through {targets}"),
        "run `anchor ovs attach BRIDGE`, or make that the switch's controller; if it is, check that the switch and the controller share an OpenFlow version",
    )
}

/// The likeliest reason that a bridge has no channel. `identified` counts the open channels whose
/// datapath ID is known.
fn bridge_fault(facts: &Facts, identified: usize) -> Option<Finding> {
    bridge_faults(facts).next().or_else(|| {
        (facts.channels as usize > identified).then(|| {
            Check::Channels.problem(
                "no_handshake",
                "a channel is open, but the controller has not asked for its datapath ID",
                "check that the controller is not stuck, and see its log",
            )
        })
    })
}

fn controller(facts: &Facts, backend: &BackendFacts) -> Vec<Finding> {
    let address = &backend.address;
    let refused = facts.refusals.iter().any(|&(refusal, _)| refusal == Refusal::ControllerDown);
    let mut findings = vec![match (backend.shut_out, backend.listening) {
        (Some(group), _) => socket_forbidden(Check::Controller, address, group),
        // A socket's file outlives a controller that has crashed.
        (_, Some(true)) if !(refused && address.starts_with("unix:")) => {
            Check::Controller.ok(format_args!("it listens on {address}"))
        }
        (_, None) if !refused => {
            let finding = Check::Controller.problem(
                "remote_plain",
                format_args!(
                    "{address} is on another host, so OpenFlow travels there in plain text"
                ),
                "run this sidecar on the controller's host, unless nobody else can reach that path",
            );
            finding.as_warning()
        }
        _ => Check::Controller.problem(
            Refusal::ControllerDown.label(),
            format_args!("no controller listens on {address}"),
            "start the controller there, or correct the sidecar's --controller",
        ),
    }];
    let idle = Check::Channels.problem(
        "no_switch",
        "no switch has a channel",
        "if one should, run `anchor doctor` on it",
    );
    findings.push(match facts.channels {
        0 => idle.as_warning(),
        count => Check::Channels
            .ok(format_args!("{count} open, {}", exchange(facts.channels_with_exchange, count))),
    });
    // Anyone on the network can cause these, so they are no fault of this device.
    let remote_faults = facts.refusals.iter().filter(|(refusal, _)| {
        matches!(
            refusal,
            Refusal::PlainOpenFlow | Refusal::Tls | Refusal::ForeignDpid | Refusal::NoExchange
        )
    });
    findings.extend(
        remote_faults.map(|(refusal, case)| Check::Channels.refused(*refusal, case).as_warning()),
    );
    let closed = || Check::Exposure.ok("the controller's OpenFlow port is closed to the network");
    let open = backend.exposure().map(|it| Check::Exposure.explained("controller_exposed", it, ""));
    findings.extend(open.or_else(|| (backend.listening == Some(true)).then(closed)));
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(faults: &[Option<Refusal>]) -> Option<&'static str> {
        let address = "127.0.0.1:1".parse::<anchor_protocol::Address>().unwrap();
        knocks(&faults.iter().map(|&fault| (address.clone(), fault)).collect::<Vec<_>>()).reason
    }

    #[test]
    fn of_several_anchors_the_one_that_knows_most_is_reported() {
        use Refusal::{NotServing, UnknownIdentity, Unreachable};

        assert_eq!(verdict(&[Some(Unreachable), Some(NotServing), None]), None);
        assert_eq!(verdict(&[Some(Unreachable), Some(NotServing)]), Some("not_serving"));
        assert_eq!(verdict(&[Some(NotServing), Some(UnknownIdentity)]), Some("unknown_identity"));
    }
}
