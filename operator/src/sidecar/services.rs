//! The findings about a sidecar's named services.

use anchor_protocol::{Kind, Refusal};
use anchor_sidecar::facts::{Facts, OfferedService, Reached, Service, ServiceFacts};

use super::socket_forbidden;
use crate::finding::{Check, Finding};
use crate::words::joined;

/// What keeps a client from having a stream.
const STREAM_FAULTS: [Refusal; 5] = [
    Refusal::ServiceDenied,
    Refusal::NotOffered,
    Refusal::ServerDown,
    Refusal::NoServices,
    Refusal::NoControl,
];

pub(super) fn findings(facts: &Facts) -> Vec<Finding> {
    let ServiceFacts { offers, reaches, callers, .. } = &facts.services;
    let mut findings: Vec<_> = offers.iter().flat_map(|offer| offered(facts, offer)).collect();
    findings.extend(reaches.iter().map(|reach| reached(facts, reach)));
    if facts.role.kind() == Kind::Switch && !offers.is_empty() {
        findings.push(match &callers[..] {
            [] => Check::Services.problem(
                Refusal::NoControl.label(),
                "there is no control connection, so no controller can reach what this switch offers",
                "mend what is named above, or upgrade a controller's sidecar of release 0.1.0",
            ),
            callers => Check::Services.ok(format_args!("{} can call", joined(callers))),
        });
    }
    let faults = facts.refusals.iter().filter(|(refusal, _)| STREAM_FAULTS.contains(refusal));
    findings.extend(faults.map(|(why, case)| {
        let finding = Check::Services.refused(*why, case).as_warning();
        match why {
            // Only the offering host can tell a stopped server from one that distrusts its sidecar.
            Refusal::ServerDown if offers.is_empty() => {
                finding.cured_by("run `anchor doctor` on the host that offers the service")
            }
            _ => finding,
        }
    }));
    findings
}

fn denied(facts: &Facts, Service { name, is_allowed, .. }: &Service) -> Option<Finding> {
    let group = facts.role.groups().first().filter(|_| *is_allowed == Some(false))?;
    Some(Check::Services.problem(
        Refusal::ServiceDenied.label(),
        format_args!("no peer's group allows {name}"),
        format_args!("run `anchor group set {group} --allow-service {name}`"),
    ))
}

fn offered(facts: &Facts, offer: &OfferedService) -> Vec<Finding> {
    let OfferedService { service, is_listening, exposed, shut_out, .. } = offer;
    let Service { name, address, streams, .. } = service;
    let main = denied(facts, service).unwrap_or_else(|| match (shut_out, is_listening) {
        (Some(group), _) => socket_forbidden(Check::Services, address, *group),
        (_, Some(false)) => Check::Services.problem(
            Refusal::ServerDown.label(),
            format_args!("the sidecar sees no server for {name} on {address}"),
            "start the server there, let the sidecar's user reach it, or correct --offer",
        ),
        _ => Check::Services.ok(format_args!("{name} is offered at {address}; {streams} open")),
    });
    let open = (!exposed.is_empty()).then(|| {
        Check::Exposure.problem(
            "server_exposed",
            format_args!(
                "the server of {name} listens on {}, where anyone can bypass its sidecar",
                joined(exposed)
            ),
            "bind it to 127.0.0.1, once every client comes through a sidecar",
        )
    });
    [main].into_iter().chain(open.map(|finding| finding.as_warning())).collect()
}

fn reached(facts: &Facts, Reached { service, device, providers }: &Reached) -> Finding {
    let Service { name, address, streams, .. } = service;
    denied(facts, service).unwrap_or_else(|| match (&providers[..], device) {
        ([], None) => Check::Services.problem(
            Refusal::NotOffered.label(),
            format_args!("no peer is known to offer {name}"),
            format_args!(
                "start a peer's sidecar with --offer {name}=ADDR, or run `anchor doctor` on it"
            ),
        ),
        ([], Some(device)) => Check::Services.problem(
            Refusal::NotOffered.label(),
            format_args!("{device} is not known to offer {name}"),
            format_args!(
                "check that `anchor status` has it online under that name, and that its sidecar has --offer {name}=ADDR"
            ),
        ),
        (many, _) if many.len() > 8 => Check::Services.ok(format_args!(
            "{address} leads to {name} on one of {} peers; {streams} open",
            providers.len()
        )),
        _ => Check::Services
            .ok(format_args!("{address} leads to {name} on {}; {streams} open", joined(providers))),
    })
}
