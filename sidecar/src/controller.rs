//! The controller's sidecar: its listeners, and what it tells `anchor doctor`.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use anchor_device::timing;
use anchor_protocol::{Address, Kind};
use anchor_system::control::ControlSocket;
use anchor_system::net::{ListenError, Listeners, default_listen};
use anchor_system::{clock, daemon, lock, supervisor};

use crate::driver::{Driver, Progress};
use crate::exposure;
use crate::facts::{self, Facts, Request, Side};
use crate::host::backend::Backend;
use crate::host::plain::{PlainAddress, PlainStream};
use crate::run::Startup;
use crate::{Config, SidecarError};

/// The settings that only a controller's sidecar has.
#[derive(Clone, Debug)]
pub struct ControllerConfig {
    pub controller: PlainAddress,
    /// Empty for the port of the controller's enrolled address, wherever that moves.
    pub listen: Vec<Address>,
    /// Begins each connection to the controller with a PROXY header.
    pub proxy_protocol: bool,
}

struct Controller {
    driver: Arc<Driver>,
    /// Absent on a host that has only named services.
    backend: Option<Arc<Backend>>,
    /// The sidecar's own addresses, or why it has none.
    listening: Mutex<Result<Vec<SocketAddr>, String>>,
}

pub fn serve(
    config: &Config,
    own: &ControllerConfig,
    options: &daemon::Options,
) -> Result<(), SidecarError> {
    let backend = match config.services.no_openflow {
        true => None,
        false => Some(Arc::new(Backend::new(&own.controller, config.allow_remote_plain)?)),
    };
    let offers =
        config.services.offers(Kind::Controller, &[&own.controller], config.allow_remote_plain)?;
    let startup = Startup::read(config, Kind::Controller)?;
    daemon::run(options, &startup.sandbox(config), async |context| {
        // Before the join if possible, so that a wrong address spends no token.
        let fixed =
            (!own.listen.is_empty()).then(|| listen(&own.listen, config.dscp)).transpose()?;
        let clients = config.services.listen(config.allow_remote_plain)?;
        if fixed.is_some() {
            supervisor::ready();
        }
        let settings = anchor_device::Config {
            proxy_protocol: own.proxy_protocol,
            controller_address: own.controller.to_string(),
            ..config.for_device()
        };
        let serve = async |driver| {
            let _clients = clients.serve(&driver);
            let listening = Mutex::new(Ok(Vec::new()));
            let controller = Controller { driver, backend: backend.clone(), listening };
            let control = ControlSocket::bind(&config.state);
            let accept = async {
                match fixed {
                    Some(listeners) => controller.accept(listeners).await,
                    None => controller.follow_own_address(config.dscp).await?,
                }
                Ok(())
            };
            tokio::select! {
                result = accept => result,
                () = exposure::watch(&controller.driver.environment.context.metrics, || controller.look_at_backend()) => Ok(()),
                () = control.serve(|request| controller.examine(config, request)) => Ok(()),
            }
        };
        startup.run(config, settings, context, backend.clone(), offers, serve).await
    })
}

fn listen(addresses: &[Address], dscp: u8) -> Result<Listeners, ListenError> {
    let listeners = Listeners::bind(addresses, dscp)?;
    tracing::info!("listening on {listeners}");
    Ok(listeners)
}

fn enrolled_addresses(progress: &Progress) -> Vec<Address> {
    let address = progress.role.as_ref().and_then(|role| role.address());
    default_listen(address.map_or(&[], std::slice::from_ref))
}

impl Controller {
    /// Gives up only on the first address, and only once the link has had time to bring a
    /// correction or a recovery parcel. After a change, live channels matter more.
    async fn follow_own_address(&self, dscp: u8) -> Result<(), SidecarError> {
        let mut give_up = Some(clock::now() + timing::FIRST_BIND);
        loop {
            let current = enrolled_addresses(&self.driver.until(|_| true).await);
            let moved = self.driver.until(|progress| enrolled_addresses(progress) != current);
            match listen(&current, dscp) {
                Ok(listeners) => {
                    if give_up.take().is_some() {
                        supervisor::ready();
                    }
                    tokio::select! {
                        () = self.accept(listeners) => {}
                        _ = moved => {}
                    }
                }
                Err(error) if give_up.is_some_and(|at| clock::now() >= at) => {
                    return Err(error.into());
                }
                Err(error) => {
                    tracing::warn!("{error}");
                    *lock(&self.listening) = Err(error.cause());
                    let _ = tokio::time::timeout(timing::REBIND, moved).await;
                }
            }
        }
    }

    async fn look_at_backend(&self) -> facts::BackendFacts {
        let Some(backend) = self.backend.clone() else { return facts::BackendFacts::default() };
        let own = lock(&self.listening).clone().unwrap_or_default();
        exposure::look_at(backend, own).await
    }

    async fn examine(&self, config: &Config, request: Request) -> Option<Facts> {
        let side = Side::Controller(self.look_at_backend().await);
        let obstacle = facts::obstacle(&self.driver).await;
        let facts = facts::gather(&self.driver, request, obstacle, side, &config.services).await?;
        Some(Facts { listen_error: lock(&self.listening).clone().err(), ..facts })
    }

    async fn accept(&self, mut listeners: Listeners) {
        *lock(&self.listening) = Ok(listeners.addresses());
        self.driver.until(|progress| progress.is_accepting).await;
        loop {
            let (stream, _) = listeners.accept().await;
            self.driver.accept(PlainStream::Tcp(stream), None);
        }
    }
}
