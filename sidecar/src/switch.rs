//! The switch's sidecar: its listeners, and what it tells `anchor doctor`.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use anchor_protocol::device_link::Candidate;
use anchor_protocol::{BadAddress, Kind, Name};
use anchor_system::control::ControlSocket;
use anchor_system::files::folder_of;
use anchor_system::{daemon, supervisor};
use tokio::task::JoinSet;

use crate::driver::Driver;
use crate::facts::{self, Facts, Listener, Peer, Request, Side};
use crate::host::offers::Servers;
use crate::host::plain::{PlainAddress, PlainListener};
use crate::run::Startup;
use crate::{Config, SidecarError};

/// Where bridges connect, and to which controller if not the best.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub address: PlainAddress,
    pub controller: Option<Name>,
}

impl FromStr for Listen {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        match text.rsplit_once('=').and_then(|(address, name)| Some((address, name.parse().ok()?)))
        {
            Some((address, name)) => Ok(Self { address: address.parse()?, controller: Some(name) }),
            None => Ok(Self { address: text.parse()?, controller: None }),
        }
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)?;
        self.controller.iter().try_for_each(|name| write!(f, "={name}"))
    }
}

/// The settings that only a switch's sidecar has.
#[derive(Clone, Debug)]
pub struct SwitchConfig {
    pub listen: Vec<Listen>,
    /// If any, the only sources of TCP connections, and listeners may then be beyond loopback.
    pub allow_from: Vec<IpAddr>,
}

impl SwitchConfig {
    /// Checks the settings of named services, and gives the servers.
    pub fn offers(&self, config: &Config) -> Result<Servers, SidecarError> {
        // Through one of these, a controller could speak to another as this switch.
        let listeners: Vec<_> = self.listen.iter().map(|listen| &listen.address).collect();
        config.services.offers(Kind::Switch, &listeners, config.allow_remote_plain)
    }
}

pub fn serve(
    config: &Config,
    own: &SwitchConfig,
    options: &daemon::Options,
) -> Result<(), SidecarError> {
    let offers = own.offers(config)?;
    let startup = Startup::read(config, Kind::Switch)?;
    let mut sandbox = startup.sandbox(config);
    for Listen { address, .. } in &own.listen {
        if let PlainAddress::Unix(path) = address {
            sandbox.sockets_in.push(folder_of(path).into());
        }
    }
    daemon::run(options, &sandbox, async |context| {
        // Before the join, so that a wrong address spends no token.
        let mut listeners = Vec::new();
        let mut described = Vec::new();
        let allow_remote = config.allow_remote_plain || !own.allow_from.is_empty();
        for Listen { address, controller } in &own.listen {
            let listener = PlainListener::bind(address, allow_remote)?;
            tracing::info!(
                "listening on {listener} for {}",
                controller.as_ref().map_or("the best controller", Name::as_str)
            );
            let target = listener.local_address().as_ref().unwrap_or(address).target();
            described.push(Listener { target, pinned: controller.clone() });
            listeners.push((listener, controller.clone()));
        }
        let clients = config.services.listen(config.allow_remote_plain)?;
        supervisor::ready();
        let settings =
            anchor_device::Config { allow_from: own.allow_from.clone(), ..config.for_device() };
        let serve = async |driver: Arc<Driver>| {
            let control = ControlSocket::bind(&config.state);
            let mut loops = clients.serve(&driver);
            for (listener, controller) in listeners {
                loops.spawn(accept(driver.clone(), listener, controller));
            }
            control.serve(|request| examine(&driver, config, &described, request)).await;
            Ok(())
        };
        startup.run(config, settings, context, None, offers, serve).await
    })
}

async fn accept(driver: Arc<Driver>, mut listener: PlainListener, controller: Option<Name>) {
    driver.until(|progress| progress.is_accepting).await;
    loop {
        driver.accept(listener.accept().await, controller.clone());
    }
}

async fn examine(
    driver: &Arc<Driver>,
    config: &Config,
    listeners: &[Listener],
    request: Request,
) -> Option<Facts> {
    let obstacle = facts::obstacle(driver).await;
    let is_probing = request == Request::Probe && obstacle.is_none();
    let mut peers = JoinSet::new();
    for (place, candidate) in
        driver.inspect(|device| device.controllers().to_vec()).into_iter().enumerate()
    {
        let driver = driver.clone();
        peers.spawn(async move { (place, peer(&driver, candidate, is_probing).await) });
    }
    let side =
        Side::Switch { listeners: listeners.into(), controllers: facts::in_order(peers).await };
    facts::gather(driver, request, obstacle, side, &config.services).await
}

async fn peer(driver: &Arc<Driver>, candidate: Candidate, is_probing: bool) -> Peer {
    let Candidate { controller, address, healthy, obstacle, .. } = candidate;
    let channels: Vec<_> = driver.inspect(|device| {
        device.datapaths().filter(|it| it.controller == controller.enrolment).collect()
    });
    let datapaths: Vec<_> = channels.iter().map(|it| it.dpid).collect();
    let with_exchange = channels.iter().filter(|it| it.has_exchange == Some(true)).count() as u32;
    let is_in_use = healthy && !datapaths.is_empty();
    let fault = match is_probing && !is_in_use && obstacle.is_none() {
        true => facts::probe(driver, controller.name.clone()).await.err(),
        false => obstacle,
    };
    Peer { name: controller.name, address, healthy, datapaths, fault, with_exchange }
}
