//! Thousands of switch sidecars in one process: the real device under the real driver. They keep
//! no files and carry no OpenFlow, neither of which the anchor can see.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use anchor_device::{Config, Device, Request};
use anchor_protocol::Features;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::token::Token;
use anchor_sidecar::driver::{Driver, Environment};
use anchor_sidecar::metrics::SidecarMetrics;
use anchor_system::daemon::Context;
use anchor_system::net::Dialer;
use rustix::process::{Resource, getrlimit};
use serde_json::json;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Failure;

/// A device that has not joined, or associated, after so long fails the run.
const PATIENCE: Duration = Duration::from_secs(90);
/// How long Open vSwitch waits before it connects again.
const BRIDGE_RECONNECT: Duration = Duration::from_secs(1);
/// Beside its link, a starting device may have a look for parcels and an association under way.
const DESCRIPTORS_PER_DEVICE: u64 = 3;

/// What all the devices share.
struct Process {
    context: Arc<Context>,
    metrics: Arc<SidecarMetrics>,
    config: Config,
    /// One thread would take thousands of devices through each step in turn, and so hold places at
    /// the anchor for seconds where a real device needs a round trip.
    starting: Arc<Semaphore>,
}

impl Process {
    fn new(config: Config, at_once: usize) -> Result<Self, Failure> {
        let context = Arc::new(Context::new()?);
        let starting = Semaphore::new(at_once).into();
        Ok(Self {
            metrics: SidecarMetrics::new(&context.metrics).into(),
            context,
            config,
            starting,
        })
    }

    /// Each device dials from an address of its own, since the anchor has limits for each source.
    fn environment(&self, number: usize) -> Environment {
        let source = Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 1).to_bits() + number as u32);
        Environment {
            context: self.context.clone(),
            metrics: self.metrics.clone(),
            dialer: Dialer { dscp: 0, source: Some(source.into()) },
            disk: None,
            backend: None,
            offers: Default::default(),
        }
    }

    fn in_turn<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let starting = self.starting.clone();
        async move {
            let _permit = starting.acquire().await;
            work.await
        }
    }

    /// How many of the devices' attempts have failed, for any reason.
    fn refusals(&self) -> u64 {
        let families = self.context.metrics.registry().gather();
        let family = families.iter().find(|family| family.name() == "anchor_refusals_total");
        let series = family.expect("every sidecar exports it").get_metric();
        series.iter().map(|one| one.get_counter().get_value() as u64).sum()
    }
}

/// Joins with each token in `folder`. When a line comes on standard input, every device
/// starts again and associates. They then run until standard input ends.
pub(crate) fn run(folder: &Path, at_once: usize, has_exchange: bool) -> Result<(), Failure> {
    let tokens =
        fs::read_dir(folder)?.map(|file| Ok(Token::parse(&fs::read_to_string(file?.path())?)?));
    let tokens = tokens.collect::<Result<Vec<_>, Failure>>()?;
    check_descriptors(tokens.len())?;
    let features =
        Features::ALL.without(if has_exchange { Features::NONE } else { Features::EXCHANGE });
    let config = Config { features, join_timeout: PATIENCE, ..Config::default() };

    // Dropping the runtime closes the connections, as the exit of `anchor join` does.
    let identities =
        runtime()?.block_on(join_all(Process::new(config.clone(), at_once)?, tokens))?;
    io::stdin().read_line(&mut String::new())?;

    let runtime = runtime()?;
    let outcome = runtime.block_on(serve(Process::new(config, at_once)?, identities));
    // After a failure, the thread that reads standard input is still waiting.
    runtime.shutdown_background();
    outcome
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

fn check_descriptors(devices: usize) -> Result<(), Failure> {
    anchor_system::confine::raise_descriptor_limit();
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let needed = devices as u64 * DESCRIPTORS_PER_DEVICE;
    if limit < needed { Err(Failure::Descriptors { devices, needed, limit }) } else { Ok(()) }
}

async fn join_all(process: Process, tokens: Vec<Token>) -> Result<Vec<Identity>, Failure> {
    let joins = tokens.into_iter().enumerate();
    let joins = joins
        .map(|(number, token)| join(process.environment(number), process.config.clone(), token));
    let joined = JoinSet::from_iter(joins.map(|join| process.in_turn(join))).join_all().await;
    let identities = joined.into_iter().collect::<Result<Vec<_>, _>>()?;
    println!("{}", json!({ "joined": identities.len(), "retries": process.refusals() }));
    Ok(identities)
}

/// Claims the token, and links once.
async fn join(environment: Environment, config: Config, token: Token) -> Result<Identity, Failure> {
    let driver = Driver::start(environment, |randomness, now| {
        Device::join(config, token, DeviceState::default(), randomness, now)
    });
    driver.joined().await?;
    linked(&driver).await?;
    driver.stop().await;
    Ok(driver.inspect(|device| device.identity().cloned()).expect("it has joined"))
}

async fn serve(process: Process, identities: Vec<Identity>) -> Result<(), Failure> {
    let mut starts = JoinSet::new();
    for (number, identity) in identities.into_iter().enumerate() {
        let start = start(process.environment(number), process.config.clone(), identity);
        starts.spawn(process.in_turn(start));
    }
    let mut reconnections = 0;
    let mut drivers = Vec::new();
    while let Some(started) = starts.join_next().await {
        let (driver, failed_requests) = started.expect("no task panics")?;
        reconnections += failed_requests;
        drivers.push(driver);
    }
    let has_pair = |driver: &&Arc<Driver>| driver.inspect(|device| device.pairs().count() == 1);
    let associated = drivers.iter().filter(has_pair).count();
    let retries = process.refusals() + reconnections;
    println!("{}", json!({ "associated": associated, "retries": retries }));

    // A fleet that loses links is not idle, and its cost must not pass for an idle one's.
    let mut lost_links = JoinSet::new();
    for driver in drivers {
        lost_links.spawn(async move {
            driver.until(|progress| progress.is_linked).await;
            driver.until(|progress| !progress.is_linked).await;
        });
    }
    tokio::select! {
        Some(_) = lost_links.join_next() => Err(Failure::NoLink),
        _ = tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())) => Ok(()),
    }
}

/// Starts a device, and asks it for an association as a bridge would: again, if it fails. Returns
/// how often it did.
async fn start(
    environment: Environment,
    config: Config,
    identity: Identity,
) -> Result<(Arc<Driver>, u64), Failure> {
    let driver = Driver::start(environment, |randomness, now| {
        Device::start(config, identity, None, randomness, now)
    });
    let started = Instant::now();
    let mut failures = 0;
    loop {
        linked(&driver).await?;
        match driver.request(Request::Associate(None)).await {
            Ok(()) => return Ok((driver, failures)),
            Err(refusal) if started.elapsed() > PATIENCE => return Err(refusal.into()),
            Err(_) => failures += 1,
        }
        sleep(BRIDGE_RECONNECT).await;
    }
}

async fn linked(driver: &Driver) -> Result<(), Failure> {
    let linked = timeout(PATIENCE, driver.until(|progress| progress.is_linked)).await;
    linked.map(drop).map_err(|_| Failure::NoLink)
}
