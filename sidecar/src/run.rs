//! What both sidecars do from start to stop.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::identity::DeviceState;
use anchor_protocol::{Address, Kind, Refusal};
use anchor_system::confine::Sandbox;
use anchor_system::daemon::Context;
use anchor_system::files::folder_of;
use anchor_system::net::Dialer;

use crate::join::{Joiner, TokenFile, check_kind, read_state};
use crate::metrics::SidecarMetrics;
use crate::node::Node;
use crate::state::StateDir;
use crate::{SidecarError, link};

/// How long channels get to say goodbye.
const FAREWELL: Duration = Duration::from_millis(50);
const LAST_WRITE: Duration = Duration::from_secs(5);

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
    pub parcel_interval: Duration,
}

/// What a sidecar reads before it confines itself.
pub(crate) struct Startup {
    dir: StateDir,
    state: DeviceState,
    token: Option<TokenFile>,
}

impl Startup {
    pub fn read(config: &Config, kind: Kind) -> Result<Self, SidecarError> {
        if config.join.is_none() && !config.state.try_exists().unwrap_or(true) {
            return Err(SidecarError::NotJoined(config.state.clone()));
        }
        let dir = StateDir::open(&config.state)?;
        let state = read_state(&dir, config.rejoin && config.join.is_some())?;
        let token = match (&config.join, &state.identity) {
            (None, None) => return Err(SidecarError::NotJoined(config.state.clone())),
            (None, Some(_)) => None,
            (Some(path), None) => Some(TokenFile::read(path)?),
            (Some(path), Some(_)) if config.rejoin && !is_erased(path) => {
                Some(TokenFile::read(path)?)
            }
            // A crash can leave the spent token behind, and it must still be erased.
            (Some(path), Some(identity)) => path.is_file().then(|| TokenFile::read(path).ok()).flatten().filter(|file| {
                let is_own = file.token.handle == identity.token;
                if !is_own {
                    tracing::warn!("the token in {} is ignored, since this is {} already; --rejoin would use it", path.display(), identity.device.name);
                }
                is_own
            }),
        };
        match (&token, &state.identity) {
            (Some(file), _) => check_kind("token", file.token.kind, kind)?,
            (None, Some(identity)) => check_kind("state", identity.device.role.kind(), kind)?,
            (None, None) => {}
        }
        Ok(Self { dir, state, token })
    }

    pub fn sandbox(&self) -> Sandbox {
        let token: Vec<PathBuf> =
            self.token.iter().filter_map(TokenFile::path).map(Into::into).collect();
        Sandbox {
            remove_in: token.iter().map(|path| folder_of(path).into()).collect(),
            write: [vec![self.dir.dir.clone()], token].concat(),
            ..Sandbox::default()
        }
    }

    /// Joins if need be, then runs `serve` beside the link until the process is told to stop.
    pub async fn run(
        self,
        config: &Config,
        context: Context,
        serve: impl AsyncFnOnce(Arc<Node>) -> Result<(), SidecarError>,
    ) -> Result<(), SidecarError> {
        let Self { dir, state, token } = self;
        let (metrics, dialer) =
            (SidecarMetrics::new(&context.metrics), Dialer { dscp: config.dscp, source: None });
        let identity = match (state.identity.clone(), &token) {
            (Some(identity), file)
                if file.as_ref().is_none_or(|file| file.token.handle == identity.token) =>
            {
                identity
            }
            (_, None) => return Err(SidecarError::NotJoined(dir.dir)),
            (_, Some(file)) => {
                context.readiness.set(Err("joining".into()));
                let joiner = Joiner {
                    dir: &dir,
                    dialer,
                    extra_anchors: &config.extra_anchors,
                    random: &context.random,
                    refusals: &metrics.refusals,
                    patience: Duration::MAX,
                };
                tokio::select! {
                    joined = joiner.join(&file.token, state) => joined?,
                    () = context.stopping() => return Ok(()),
                }
            }
        };
        // The keys are on disk, and they alone can finish the registration.
        token.into_iter().for_each(TokenFile::erase);
        let node = Arc::new(Node::new(identity, config.clone(), context, metrics, dialer));
        let (stop_saving, stopped) = tokio::sync::oneshot::channel();
        let saver = tokio::spawn(dir.keep_saved(node.clone(), stopped));
        let background =
            [tokio::spawn(link::maintain(node.clone())), tokio::spawn(node.clone().keep_house())];
        let result = tokio::select! {
            result = serve(node.clone()) => result,
            () = node.context.stopping() => Ok(()),
        };
        background.iter().for_each(tokio::task::JoinHandle::abort);
        node.drop_all_pairs(Refusal::ShuttingDown);
        tokio::time::sleep(FAREWELL).await;
        let _ = stop_saving.send(());
        let _ = tokio::time::timeout(LAST_WRITE, saver).await;
        result
    }
}

fn is_erased(token: &Path) -> bool {
    token != Path::new("-")
        && std::fs::metadata(token).map_or(true, |file| file.is_file() && file.len() == 0)
}
