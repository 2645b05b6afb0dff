//! The life of a daemon process: confinement, the runtime, the metrics endpoint and signals.

use std::io;
use std::num::NonZeroUsize;
use std::time::Duration;

use anchor_crypto::NoSystemRandomness;
use anchor_protocol::Address;
use tokio::runtime::Builder;
use tokio::sync::watch;

use crate::confine::{self, Sandbox, SandboxError};
use crate::endpoint::{self, Readiness};
use crate::metrics::Metrics;
use crate::net::{ListenError, Listeners};
use crate::process::{fd_store, supervisor};
use crate::random::Randomness;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The settings that every daemon has.
#[derive(Clone, Debug)]
pub struct Options {
    pub threads: NonZeroUsize,
    pub metrics: Option<Address>,
}

/// Why a process could not be made ready for its daemon.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Sandbox(#[from] SandboxError),
    #[error(transparent)]
    Randomness(#[from] NoSystemRandomness),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("cannot start the runtime: {0}")]
    Runtime(#[from] io::Error),
}

/// What a daemon gets from its process.
pub struct Context {
    pub metrics: Metrics,
    pub readiness: Readiness,
    pub random: Randomness,
    stop: watch::Sender<bool>,
}

impl Context {
    pub fn new() -> Result<Self, NoSystemRandomness> {
        let metrics = Metrics::default();
        metrics
            .gauges("anchor_build_info", "Always 1; the label gives the release.", &["version"])
            .with_label_values(&[VERSION])
            .set(1);
        Ok(Self {
            metrics,
            readiness: Readiness::new(),
            random: Randomness::new()?,
            stop: watch::Sender::new(false),
        })
    }

    /// Resolves once the daemon has been asked to stop.
    pub async fn stopping(&self) {
        let _ = self.stop.subscribe().wait_for(|stop| *stop).await;
    }
}

/// Confines this process, which must have one thread so far, and runs `daemon` to its end.
pub fn run<E: From<StartError>>(
    options: &Options,
    sandbox: &Sandbox,
    daemon: impl AsyncFnOnce(Context) -> Result<(), E>,
) -> Result<(), E> {
    fd_store::inherit();
    confine::raise_descriptor_limit();
    confine::keep_out_of_swap();
    crate::clock::boot_id();
    sandbox.enter().map_err(StartError::from)?;
    let mut builder = if options.threads.get() == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    let runtime = builder
        .worker_threads(options.threads.get())
        .max_blocking_threads(16)
        .enable_all()
        .build()
        .map_err(StartError::from)?;
    let result = runtime.block_on(async { daemon(start(options)?).await });
    if result.is_err() {
        // Callers had better be refused, and go elsewhere, than wait for a daemon that cannot start.
        fd_store::release(|_| true);
    }
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

fn start(options: &Options) -> Result<Context, StartError> {
    let context = Context::new()?;
    if let Some(address) = &options.metrics {
        let listeners = Listeners::bind_plain(address)?;
        tracing::info!("serving metrics on {listeners}");
        let registry = context.metrics.registry();
        tokio::spawn(endpoint::serve(listeners, registry, context.readiness.clone()));
    }
    let signal = supervisor::shutdown()?;
    let stop = context.stop.clone();
    tokio::spawn(async move {
        signal.await;
        tracing::info!("stopping");
        supervisor::stopping();
        stop.send_replace(true);
    });
    tokio::spawn(supervisor::watchdog());
    Ok(context)
}
