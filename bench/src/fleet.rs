//! Thousands of switch sidecars in one process: the real device under the real driver. They keep
//! no files and carry no OpenFlow, neither of which the anchor can see.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use anchor_device::{Config, Device, Request};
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
/// The anchor stores one claim at a time, so more would only wait, and on a slow disk time out.
const JOINS_AT_ONCE: usize = 128;
/// Beside its link, a starting device has a look for parcels and an association under way.
const DESCRIPTORS_TO_START: usize = 2;
/// For the runtime, and for the looks for parcels of the devices that have started.
const SPARE_DESCRIPTORS: usize = 256;

/// What all the devices share.
#[derive(Clone)]
struct Process {
    context: Arc<Context>,
    metrics: Arc<SidecarMetrics>,
}

impl Process {
    fn new() -> Result<Self, Failure> {
        let context = Arc::new(Context::new()?);
        Ok(Self { metrics: SidecarMetrics::new(&context.metrics).into(), context })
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

    /// How many of the devices' attempts have failed, for any reason.
    fn refusals(&self) -> u64 {
        let families = self.context.metrics.registry().gather();
        let family = families.iter().find(|family| family.name() == "anchor_refusals_total");
        let series = family.expect("every sidecar exports it").get_metric();
        series.iter().map(|one| one.get_counter().get_value() as u64).sum()
    }
}

/// Joins with each token in `folder`. When a line comes on standard input, every device starts
/// again and associates. They then run until standard input ends.
pub fn run(folder: &Path) -> Result<(), Failure> {
    anchor_system::confine::raise_descriptor_limit();
    let tokens =
        fs::read_dir(folder)?.map(|file| Ok(Token::parse(&fs::read_to_string(file?.path())?)?));
    let tokens = tokens.collect::<Result<Vec<_>, Failure>>()?;
    let starts_at_once = starts_at_once(tokens.len())?;

    let identities = join_all(tokens)?;
    println!("{}", json!({ "joined": identities.len() }));
    io::stdin().read_line(&mut String::new())?;

    let runtime = runtime()?;
    let outcome = runtime.block_on(serve(identities, starts_at_once));
    // After a failure, the thread that reads standard input is still waiting.
    runtime.shutdown_background();
    outcome
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// As many as the descriptors allow, once each device has one for its link.
fn starts_at_once(devices: usize) -> Result<usize, Failure> {
    let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let reserved = devices + SPARE_DESCRIPTORS;
    let needed = reserved + DESCRIPTORS_TO_START * JOINS_AT_ONCE;
    if limit < needed {
        return Err(Failure::Descriptors { devices, needed, limit });
    }
    Ok(devices.min((limit - reserved) / DESCRIPTORS_TO_START))
}

fn join_all(tokens: Vec<Token>) -> Result<Vec<Identity>, Failure> {
    let process = Process::new()?;
    let mut tokens = tokens.into_iter().enumerate();
    let mut identities = Vec::new();
    while tokens.len() > 0 {
        // Dropping the runtime closes the batch's connections, as the exit of `anchor join` does.
        let joined = runtime()?.block_on(async {
            let batch = tokens.by_ref().take(JOINS_AT_ONCE);
            let joins = batch.map(|(number, token)| join(process.environment(number), token));
            JoinSet::from_iter(joins).join_all().await
        });
        identities.extend(joined.into_iter().collect::<Result<Vec<_>, _>>()?);
    }
    Ok(identities)
}

/// Claims the token, and links once.
async fn join(environment: Environment, token: Token) -> Result<Identity, Failure> {
    let config = Config { join_timeout: PATIENCE, ..Config::default() };
    let driver = Driver::start(environment, |randomness, now| {
        Device::join(config, token, DeviceState::default(), randomness, now)
    });
    driver.joined().await?;
    linked(&driver).await?;
    driver.stop().await;
    Ok(driver.inspect(|device| device.identity().cloned()).expect("it has joined"))
}

async fn serve(identities: Vec<Identity>, starts_at_once: usize) -> Result<(), Failure> {
    let process = Process::new()?;
    let permits = Arc::new(Semaphore::new(starts_at_once));
    let mut starts = JoinSet::new();
    for (number, identity) in identities.into_iter().enumerate() {
        starts.spawn(start(process.environment(number), identity, permits.clone()));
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
    identity: Identity,
    permits: Arc<Semaphore>,
) -> Result<(Arc<Driver>, u64), Failure> {
    let _permit = permits.acquire().await;
    let driver = Driver::start(environment, |randomness, now| {
        Device::start(Config::default(), identity, None, randomness, now)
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
