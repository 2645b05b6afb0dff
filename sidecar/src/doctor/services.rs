//! The facts and findings about a sidecar's named services. No server is dialled for them.

use std::sync::Arc;

use anchor_protocol::{Address, Kind, Name, Refusal, ServiceName};
use minicbor::{Decode, Encode};

use super::facts::Facts;
use super::{Check, Finding, joined, socket_forbidden};
use crate::driver::Driver;
use crate::exposure;
use crate::host::backend::Backend;
use crate::host::plain::PlainAddress;
use crate::services::ServicesConfig;

/// What keeps a client from having a stream.
const STREAM_FAULTS: [Refusal; 5] = [
    Refusal::ServiceDenied,
    Refusal::NotOffered,
    Refusal::ServerDown,
    Refusal::NoServices,
    Refusal::NoControl,
];

/// What a running sidecar knows of its named services.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct ServiceFacts {
    #[n(0)]
    pub no_openflow: bool,
    #[n(1)]
    offers: Vec<Offered>,
    #[n(2)]
    reaches: Vec<Reached>,
    /// For a switch: the controllers that can call it.
    #[n(3)]
    callers: Vec<Name>,
}

impl ServiceFacts {
    /// Whether a controller can dial one of this switch's bridges.
    pub fn offers_openflow(&self) -> bool {
        self.offers.iter().any(|offer| offer.service.name.is_openflow())
    }

    /// Where local clients connect, as `HOST:PORT` or `unix:PATH`.
    pub fn reached_at(&self) -> impl Iterator<Item = &str> {
        self.reaches.iter().map(|reach| &reach.service.address[..])
    }
}

/// What is known of a service at either end.
#[derive(Clone, Debug, Encode, Decode)]
struct Service {
    #[n(0)]
    name: ServiceName,
    #[n(1)]
    address: String,
    /// Unknown until there is an association, whose terms say.
    #[n(2)]
    is_allowed: Option<bool>,
    #[n(3)]
    streams: u32,
}

#[derive(Clone, Debug, Encode, Decode)]
struct Offered {
    #[n(0)]
    service: Service,
    /// Unknown for a server on another host.
    #[n(1)]
    is_listening: Option<bool>,
    #[n(2)]
    exposed: Vec<Address>,
    /// The sidecar's group, if the server's Unix socket is closed to it.
    #[n(3)]
    shut_out: Option<u32>,
}

#[derive(Clone, Debug, Encode, Decode)]
struct Reached {
    #[n(0)]
    service: Service,
    #[n(1)]
    device: Option<Name>,
    #[n(2)]
    providers: Vec<Name>,
}

pub async fn gather(driver: &Driver, config: &ServicesConfig) -> ServiceFacts {
    let streams = driver.inspect(|device| device.streams());
    let service = |name: &ServiceName, address: &PlainAddress| Service {
        name: name.clone(),
        address: address.to_string(),
        is_allowed: driver
            .inspect(|device| device.pairs().map(|pair| pair.terms.services.contains(name)).max()),
        streams: streams.iter().filter(|it| it.service == *name).map(|it| it.count).sum(),
    };
    let mut offers = Vec::new();
    for (name, address) in &config.offer {
        let Ok(server) = Backend::new(address, true) else { continue };
        let mut seen = exposure::look_at(Arc::new(server), Vec::new()).await;
        // It also finds the OpenFlow ports of the server's user, which are not this service's.
        seen.exposed
            .retain(|it| matches!(address, PlainAddress::Tcp(own) if own.port() == it.port()));
        offers.push(Offered {
            service: service(name, address),
            is_listening: seen.listening,
            exposed: seen.exposed,
            shut_out: seen.shut_out,
        });
    }
    let reaches = config.reach.iter().map(|(reach, address)| {
        let providers = driver.inspect(|device| device.providers(reach));
        Reached {
            service: service(&reach.service, address),
            device: reach.device.clone(),
            providers: providers.into_iter().map(|it| it.name).collect(),
        }
    });
    let callers =
        driver.inspect(|device| device.control_peers().map(|it| it.name.clone()).collect());
    ServiceFacts { no_openflow: config.no_openflow, offers, reaches: reaches.collect(), callers }
}

pub fn findings(facts: &Facts) -> Vec<Finding> {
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
    findings.extend(faults.map(|(why, case)| Check::Services.refused(*why, case).as_warning()));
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

fn offered(facts: &Facts, offer: &Offered) -> Vec<Finding> {
    let Offered { service, is_listening, exposed, shut_out } = offer;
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
