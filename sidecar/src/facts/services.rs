//! The facts about a sidecar's named services. No server is dialled for them.

use std::sync::Arc;

use anchor_protocol::{Address, Name, ServiceName};
use minicbor::{Decode, Encode};

use crate::driver::Driver;
use crate::exposure;
use crate::host::backend::Backend;
use crate::host::offers::Identify;
use crate::host::plain::PlainAddress;
use crate::services::ServicesConfig;

/// What a running sidecar knows of its named services.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct ServiceFacts {
    #[n(0)]
    pub no_openflow: bool,
    #[n(1)]
    pub offers: Vec<OfferedService>,
    #[n(2)]
    pub reaches: Vec<Reached>,
    /// For a switch: the controllers that can call it.
    #[n(3)]
    pub callers: Vec<Name>,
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
pub struct Service {
    #[n(0)]
    pub name: ServiceName,
    #[n(1)]
    pub address: String,
    /// Unknown until there is an association, whose terms say.
    #[n(2)]
    pub is_allowed: Option<bool>,
    #[n(3)]
    pub streams: u32,
}

/// A service that this sidecar offers.
#[derive(Clone, Debug, Encode, Decode)]
pub struct OfferedService {
    #[n(0)]
    pub service: Service,
    /// Unknown for a server on another host.
    #[n(1)]
    pub is_listening: Option<bool>,
    #[n(2)]
    pub exposed: Vec<Address>,
    /// The sidecar's group, if the server's Unix socket is closed to it.
    #[n(3)]
    pub shut_out: Option<u32>,
    /// The name of the sidecar's certificate authority, if it calls this server over TLS.
    #[n(4)]
    pub authority: Option<String>,
}

/// A service that this sidecar's clients reach.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Reached {
    #[n(0)]
    pub service: Service,
    #[n(1)]
    pub device: Option<Name>,
    #[n(2)]
    pub providers: Vec<Name>,
}

pub(super) async fn gather(driver: &Driver, config: &ServicesConfig) -> ServiceFacts {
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
        let issuer = driver.environment.offers.issuer.get();
        let is_tls = config.identify.contains(&(name.clone(), Identify::Tls));
        offers.push(OfferedService {
            service: service(name, address),
            is_listening: seen.listening,
            exposed: seen.exposed,
            shut_out: seen.shut_out,
            authority: issuer.filter(|_| is_tls).map(|issuer| issuer.name.clone()),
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
