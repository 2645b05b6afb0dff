//! What both sidecars do from start to stop.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anchor_device::stored::StoredAssociations;
use anchor_device::{Device, timing};
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::token::Token;
use anchor_protocol::{Address, Kind, Services};
use anchor_system::confine::Sandbox;
use anchor_system::daemon::Context;
use anchor_system::files::folder_of;
use anchor_system::gate::handshake_limits;
use anchor_system::net::Dialer;

use crate::driver::{Driver, Environment};
use crate::host::backend::Backend;
use crate::host::error::SidecarError;
use crate::host::metrics::SidecarMetrics;
use crate::host::offers::Servers;
use crate::host::state::StateDir;
use crate::services::ServicesConfig;
use crate::token_file::TokenFile;

/// How often the gauges that change with time alone are brought up to date.
const GAUGE_INTERVAL: Duration = Duration::from_millis(500);

/// The settings that both sidecars have.
#[derive(Clone, Debug)]
pub struct Config {
    pub state: PathBuf,
    pub join: Option<PathBuf>,
    /// Lets a new token replace the identity in `state`.
    pub rejoin: bool,
    /// Tried before the addresses that the sidecar knows.
    pub extra_anchors: Vec<Address>,
    pub allow_remote_plain: bool,
    pub dscp: u8,
    /// The longest time between two looks for a recovery parcel.
    pub parcel_interval: Option<Duration>,
    /// How long a channel may go without progress before it is given up.
    pub dead_peer_timeout: Duration,
    pub services: ServicesConfig,
}

impl Config {
    pub(crate) fn for_device(&self) -> anchor_device::Config {
        anchor_device::Config {
            extra_anchors: self.extra_anchors.clone(),
            parcel_interval: self.parcel_interval,
            dead_peer_timeout: self.dead_peer_timeout,
            handshake_limits: handshake_limits(),
            has_openflow: !self.services.no_openflow,
            // `ServicesConfig::offers` has refused too many already.
            offers: Services::new(self.services.offer.iter().map(|(name, _)| name.clone()))
                .unwrap_or_default(),
            clusters: self.services.clusters(),
            ..anchor_device::Config::default()
        }
    }
}

/// What a sidecar reads before it confines itself.
pub(crate) struct Startup {
    dir: StateDir,
    state: DeviceState,
    associations: Option<StoredAssociations>,
    token: Option<TokenFile>,
}

impl Startup {
    pub(crate) fn read(config: &Config, kind: Kind) -> Result<Self, SidecarError> {
        if config.join.is_none() && !config.state.try_exists().unwrap_or(true) {
            return Err(SidecarError::NotJoined(config.state.clone()));
        }
        let dir = StateDir::open(&config.state)?;
        let state = dir.read_state(config.rejoin && config.join.is_some())?;
        let token = match (&config.join, &state.identity) {
            (None, None) => return Err(SidecarError::NotJoined(config.state.clone())),
            (None, Some(_)) => None,
            (Some(path), None) => Some(TokenFile::read(path)?),
            (Some(path), Some(_)) if config.rejoin && !is_erased(path) => {
                Some(TokenFile::read(path)?)
            }
            // A crash can leave the spent token behind, and it must still be erased.
            (Some(path), Some(identity)) => own_spent_token(path, identity),
        };
        match (&token, &state.identity) {
            (Some(file), _) => check_kind("token", file.token.kind, kind)?,
            (None, Some(identity)) => check_kind("state", identity.device.role.kind(), kind)?,
            (None, None) => {}
        }
        Ok(Self { associations: dir.read_associations()?, dir, state, token })
    }

    pub(crate) fn sandbox(&self, config: &Config) -> Sandbox {
        let token: Vec<PathBuf> =
            self.token.iter().filter_map(|file| file.source.0.clone()).collect();
        let mut sandbox = Sandbox {
            remove_in: token.iter().map(|path| folder_of(path).into()).collect(),
            write: [vec![self.dir.dir.clone()], token].concat(),
            ..Sandbox::default()
        };
        config.services.allow_in(&mut sandbox);
        sandbox
    }

    /// Joins if need be, then runs `serve` beside the device until the process is told to stop.
    pub(crate) async fn run(
        self,
        config: &Config,
        settings: anchor_device::Config,
        context: Context,
        backend: Option<Arc<Backend>>,
        offers: Servers,
        serve: impl AsyncFnOnce(Arc<Driver>) -> Result<(), SidecarError>,
    ) -> Result<(), SidecarError> {
        let Self { dir, state, associations, token } = self;
        let context = Arc::new(context);
        let environment = Environment {
            metrics: SidecarMetrics::new(&context.metrics).into(),
            context: context.clone(),
            dialer: Dialer { dscp: config.dscp, source: None },
            disk: Some(dir.into()),
            backend,
            offers,
        };
        environment.metrics.declare_services(
            &context.metrics,
            &config.services.names(),
            settings.has_openflow,
        );
        let (token, token_path) = token.map(TokenFile::split).unzip();
        let is_new = token.as_ref().is_some_and(|token| !has_used(&state, token));
        let driver = start_device(environment, settings, state, associations, token)
            .ok_or_else(|| SidecarError::NotJoined(config.state.clone()))?;
        let work = async {
            driver.joined().await?;
            // The keys are on disk, and they alone can finish the registration.
            token_path.into_iter().for_each(|path| path.erase(is_new));
            // Only now, since a join retires the earlier identity's key.
            driver.environment.offers.open_issuer(&config.state)?;
            serve(driver.clone()).await
        };
        let keep_gauges = async {
            loop {
                tokio::time::sleep(GAUGE_INTERVAL).await;
                driver.publish_status();
            }
        };
        let result = tokio::select! {
            result = work => result,
            () = keep_gauges => Ok(()),
            () = context.stopping() => Ok(()),
        };
        let _ = tokio::time::timeout(timing::LAST_SAVE, driver.stop()).await;
        tokio::time::sleep(timing::LAST_FAREWELL).await;
        result
    }
}

/// Drives the stored identity, unless there is a token that it did not come from.
pub fn start_device(
    environment: Environment,
    settings: anchor_device::Config,
    state: DeviceState,
    associations: Option<StoredAssociations>,
    token: Option<Token>,
) -> Option<Arc<Driver>> {
    Some(match token.filter(|token| !has_used(&state, token)) {
        Some(token) => Driver::start(environment, |randomness, now| {
            Device::join(settings, token, state, randomness, now)
        }),
        None => {
            let identity = state.identity?;
            Driver::start(environment, |randomness, now| {
                Device::start(settings, identity, associations, randomness, now)
            })
        }
    })
}

pub fn has_used(state: &DeviceState, token: &Token) -> bool {
    state.identity.as_ref().is_some_and(|identity| identity.token == token.handle)
}

fn own_spent_token(path: &Path, identity: &Identity) -> Option<TokenFile> {
    let file = path.is_file().then(|| TokenFile::read(path).ok())??;
    if file.token.handle != identity.token {
        tracing::warn!(
            "the token in {} is ignored, since this is {} already; --rejoin would use it",
            path.display(),
            identity.device.name
        );
        return None;
    }
    Some(file)
}

fn check_kind(what: &'static str, found: Kind, wanted: Kind) -> Result<(), SidecarError> {
    if found == wanted { Ok(()) } else { Err(SidecarError::WrongKind { what, found }) }
}

fn is_erased(token: &Path) -> bool {
    token != Path::new("-")
        && std::fs::metadata(token).map_or(true, |file| file.is_file() && file.len() == 0)
}
