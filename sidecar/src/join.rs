//! Tokens in files, and `anchor join`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::SecretBytes;
use anchor_device::{Request, timing};
use anchor_protocol::Address;
use anchor_protocol::roster::Device;
use anchor_protocol::token::{BadToken, Token};
use anchor_system::daemon::{Context, StartError};
use anchor_system::files::{self, FileError};
use anchor_system::net::Dialer;
use anchor_system::text;
use rustix::fs::{StatVfsMountFlags, statvfs};

use crate::driver::{Driver, Environment};
use crate::host::error::SidecarError;
use crate::host::metrics::SidecarMetrics;
use crate::host::state::{self, StateDir};
use crate::run::{has_used, start_device};

const MAX_TOKEN_FILE: usize = 64 * 1024;

/// A token, and where it came from.
pub struct TokenFile {
    pub token: Token,
    pub(crate) source: TokenSource,
}

/// The file that a token was read from. Standard input and pipes leave nothing to erase.
pub(crate) struct TokenSource(pub Option<PathBuf>);

impl From<Token> for TokenFile {
    fn from(token: Token) -> Self {
        Self { token, source: TokenSource(None) }
    }
}

impl TokenFile {
    /// `-` is standard input.
    pub fn read(path: &Path) -> Result<Self, SidecarError> {
        let is_stdin = path == Path::new("-");
        let file = match is_stdin {
            // Unbuffered, so that no copy of the token stays in a buffer.
            true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
            false => File::open(path),
        };
        let bytes = match file.and_then(|file| files::read_secret(file, MAX_TOKEN_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                return Err(SidecarError::Token(path.into(), BadToken::NotAToken));
            }
            read => read.map_err(FileError::io("read the token from", path))?,
        };
        let token = text::decode(&bytes).map_err(|_| BadToken::NotAToken).and_then(|text| {
            let token = Token::parse(&text);
            drop(SecretBytes::from(text.into_bytes()));
            token
        });
        let token = token.map_err(|fault| SidecarError::Token(path.into(), fault))?;
        Ok(Self { token, source: TokenSource((!is_stdin && path.is_file()).then(|| path.into())) })
    }

    /// The device that this token has made in `dir`, if it has. Its sidecar may be running.
    pub fn has_made(&self, dir: &Path) -> Option<Device> {
        let identity = state::read(dir).ok()?.identity?;
        (identity.token == self.token.handle).then_some(identity.device)
    }

    /// Erases a token that an earlier run has used.
    pub fn erase(self) {
        self.source.erase(false);
    }

    pub(crate) fn split(self) -> (Token, TokenSource) {
        (self.token, self.source)
    }
}

impl TokenSource {
    /// A spent token, with a recording, could still open what came after it. A container finds it
    /// on a read-only mount at every start, which is worth a word only if it `has_just_joined`.
    pub fn erase(self, has_just_joined: bool) {
        let Some(path) = self.0 else { return };
        let is_read_only =
            statvfs(&path).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY));
        match files::erase(&path) {
            Ok(()) => tracing::info!("erased the spent token in {}", path.display()),
            Err(_) if is_read_only && !has_just_joined => {}
            Err(_) if is_read_only => tracing::info!(
                "the spent token in {} is on a read-only mount; destroy it at its source",
                path.display()
            ),
            Err(error) => tracing::warn!(
                "cannot erase the spent token in {}: {error}; destroy it yourself",
                path.display()
            ),
        }
    }
}

/// `anchor join`: joins and links once, without starting a sidecar. Safe to repeat.
pub fn join(
    dir: &Path,
    file: TokenFile,
    extra_anchors: &[Address],
    rejoin: bool,
    patience: Duration,
) -> Result<Device, SidecarError> {
    let disk = StateDir::open(dir)?;
    let state = disk.read_state(rejoin)?;
    let (token, source) = file.split();
    let is_new = !has_used(&state, &token);
    if let Some(identity) = state.identity.as_ref().filter(|_| is_new && !rejoin) {
        let name = identity.device.name.clone();
        return Err(SidecarError::AlreadyJoined { state: dir.into(), name });
    }
    let associations = disk.read_associations()?;
    let context = Arc::new(Context::new()?);
    let environment = Environment {
        metrics: SidecarMetrics::new(&context.metrics).into(),
        context,
        dialer: Dialer::default(),
        disk: Some(disk.into()),
        backend: None,
        offers: Default::default(),
    };
    let settings = anchor_device::Config {
        extra_anchors: extra_anchors.into(),
        join_timeout: patience,
        ..anchor_device::Config::default()
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(StartError::Runtime)?;
    let joined = runtime.block_on(async {
        let not_joined = || SidecarError::NotJoined(dir.into());
        let driver = start_device(environment, settings, state, associations, Some(token));
        let driver = driver.ok_or_else(not_joined)?;
        driver.joined().await?;
        source.erase(is_new);
        // The sidecar's own first link does the same, so a failure here loses nothing.
        let _ = tokio::time::timeout(timing::DOCTOR_PROBE, link_once(&driver)).await;
        let _ = tokio::time::timeout(timing::LAST_SAVE, driver.stop()).await;
        driver
            .inspect(|device| device.identity().map(|it| it.device.clone()))
            .ok_or_else(not_joined)
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    joined
}

/// Step 6 of registration. The answer shows that the anchor has had our greeting.
async fn link_once(driver: &Arc<Driver>) {
    driver.until(|progress| progress.is_linked || progress.has_refusal).await;
    let _ = driver.request(Request::CheckAnchor).await;
}
