//! A sidecar's named services: checking their settings, and listening for their clients.

use std::sync::Arc;

pub use anchor_device::Reach;
use anchor_protocol::{Kind, ServiceName, Services};
use anchor_system::confine::Sandbox;
use anchor_system::files::folder_of;
use tokio::task::JoinSet;

use crate::SidecarError;
use crate::driver::Driver;
use crate::exposure::OPENFLOW_PORTS;
use crate::host::backend::Backend;
use crate::host::offers::{Identify, Server, Servers, is_same_file};
use crate::host::plain::{PlainAddress, PlainListener};

/// The settings of named services, which both sidecars have.
#[derive(Clone, Debug, Default)]
pub struct ServicesConfig {
    pub offer: Vec<(ServiceName, PlainAddress)>,
    pub reach: Vec<(Reach, PlainAddress)>,
    pub identify: Vec<(ServiceName, Identify)>,
    /// Whether the host has only these.
    pub no_openflow: bool,
}

/// Where local clients connect.
pub(crate) struct Listeners(Vec<(Reach, PlainListener)>);

impl ServicesConfig {
    /// Checks every setting, and gives the servers. `openflow` is where this host takes plain
    /// OpenFlow: the controller's address, or a switch's own listeners.
    pub fn offers(
        &self,
        kind: Kind,
        openflow: &[&PlainAddress],
        allow_remote: bool,
    ) -> Result<Servers, SidecarError> {
        let refuse =
            |name: &ServiceName, why: String| Err(SidecarError::Service(name.clone(), why));
        Services::new(self.offer.iter().map(|(name, _)| name.clone()))?;
        let mut offers = Servers::default();
        for address in openflow {
            if let PlainAddress::Unix(path) = address {
                offers.openflow_sockets.push(path.clone());
            }
        }
        for (name, address) in &self.offer {
            if name.is_openflow() && kind == Kind::Controller {
                return refuse(name, "is a bridge's, so only a switch can offer it".into());
            }
            if takes_openflow(name, address, openflow) {
                return refuse(
                    name,
                    format!(
                        "cannot be offered at {address}, where OpenFlow would pass with no check of its datapath ID; give its server another address, or offer a bridge's own port as openflow.BRIDGE"
                    ),
                );
            }
            let server = Server { backend: Backend::new(address, allow_remote)?, identify: None };
            if offers.servers.insert(name.clone(), server).is_some() {
                return refuse(name, "is offered twice; give each server a name of its own".into());
            }
        }
        for (name, how) in &self.identify {
            let Some(server) = offers.servers.get_mut(name) else {
                return refuse(name, "has --identify, but is not offered; add its --offer".into());
            };
            let is_on_ipv4_loopback =
                server.backend.on_this_host().is_some_and(|all| all.iter().any(|it| it.is_ipv4()));
            if *how == Identify::Source && !is_on_ipv4_loopback {
                return refuse(name, "needs a server on 127.0.0.1 for --identify source".into());
            }
            let is_on_loopback = server.backend.on_this_host().is_some_and(|all| !all.is_empty());
            if *how == Identify::Tls && !is_on_loopback {
                return refuse(name, "needs a TCP server on loopback for --identify tls".into());
            }
            if server.identify.replace(*how).is_some() {
                return refuse(name, "has --identify twice; keep one".into());
            }
        }
        for (Reach { service, .. }, address) in &self.reach {
            if service.is_openflow() && kind == Kind::Switch {
                return refuse(service, "is a bridge's, so only a controller can reach it".into());
            }
            if !allow_remote {
                address.resolve_local()?;
            }
        }
        Ok(offers)
    }

    pub(crate) fn names(&self) -> Vec<&ServiceName> {
        let offered = self.offer.iter().map(|(name, _)| name);
        offered.chain(self.reach.iter().map(|(reach, _)| &reach.service)).collect()
    }

    /// OVN's databases, where they are reached at two or more named peers. Their clients give up a
    /// dial after a second and try the next member; those of other services may not.
    pub(crate) fn clusters(&self) -> Vec<ServiceName> {
        let is_member =
            |it: &&Reach| it.device.is_some() && it.service.as_str().starts_with("ovn-");
        let named = || self.reach.iter().map(|(it, _)| it).filter(is_member);
        let has_sibling =
            |it: &&Reach| named().any(|other| other.service == it.service && other != *it);
        named().filter(has_sibling).map(|it| it.service.clone()).collect()
    }

    pub(crate) fn allow_in(&self, sandbox: &mut Sandbox) {
        for (_, address) in &self.reach {
            if let PlainAddress::Unix(path) = address {
                sandbox.sockets_in.push(folder_of(path).into());
            }
        }
    }

    pub(crate) fn listen(&self, allow_remote: bool) -> Result<Listeners, SidecarError> {
        let bind = |(reach, address): &(Reach, PlainAddress)| {
            let listener = PlainListener::bind(address, allow_remote)?;
            tracing::info!("listening on {listener} for clients of {reach}");
            Ok((reach.clone(), listener))
        };
        self.reach.iter().map(bind).collect::<Result<_, _>>().map(Listeners)
    }
}

/// A port is refused on every host. One listener answers at many addresses and under many names,
/// and what a name resolves to can change, so no comparison of hosts would be safe.
fn takes_openflow(name: &ServiceName, offered: &PlainAddress, openflow: &[&PlainAddress]) -> bool {
    use PlainAddress::{Tcp, Unix};

    // Controllers listen on the usual ports unasked, and a bridge may too.
    let is_usual = matches!(offered, Tcp(address) if OPENFLOW_PORTS.contains(&address.port()));
    (is_usual && !name.is_openflow())
        || openflow.iter().any(|own| match (offered, own) {
            (Tcp(offered), Tcp(own)) => offered.port() == own.port(),
            (Unix(offered), Unix(own)) => is_same_file(offered, own),
            _ => false,
        })
}

impl Listeners {
    /// Takes clients for as long as the result lives.
    pub(crate) fn serve(self, driver: &Arc<Driver>) -> JoinSet<()> {
        let accept = |(reach, mut listener): (Reach, PlainListener)| {
            let driver = driver.clone();
            async move {
                driver.until(|progress| progress.is_accepting).await;
                loop {
                    driver.reach(listener.accept().await, reach.clone());
                }
            }
        };
        self.0.into_iter().map(accept).collect()
    }
}
