//! Using a token on a device, without starting its sidecar.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anchor_device::{Request, timing};
use anchor_protocol::Address;
use anchor_protocol::roster::Device;
use anchor_protocol::token::Token;
use anchor_sidecar::driver::{Driver, Environment};
use anchor_sidecar::metrics::SidecarMetrics;
use anchor_sidecar::state::{self, StateDir};
use anchor_sidecar::token_file::TokenFile;
use anchor_sidecar::{SidecarError, has_used, start_device};
use anchor_system::daemon::{Context, StartError};
use anchor_system::net::Dialer;

/// The device that `token` has made in `dir`, if it has. Its sidecar may be running.
pub fn made_by(token: &Token, dir: &Path) -> Option<Device> {
    let identity = state::read(dir).ok()?.identity?;
    (identity.token == token.handle).then_some(identity.device)
}

/// Joins, and links once. Safe to repeat.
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
