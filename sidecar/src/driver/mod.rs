//! Turns a device's actions into tokio calls, and what happens into its events. It decides nothing.
//!
//! The device sits behind one lock. Each connection has a task that feeds it, until the connection
//! is closed or becomes a leg of a channel. Each channel then has one task, which rarely needs it.

mod alarm;
mod connection;
mod relay;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use anchor_crypto::{Key, Prg};
use anchor_device::stored::{Snapshot, Uptime};
use anchor_device::{
    Action, ConnectionId, Device, Event, Now, Origin, Randomness, Reach, Report, Request,
    RequestId, SaveOutcome,
};
use anchor_protocol::roster::Role;
use anchor_protocol::{Moment, Name, Refusal};
use anchor_system::daemon::Context;
use anchor_system::net::Dialer;
use anchor_system::{clock, lock};
use tokio::sync::{Notify, Semaphore, mpsc, oneshot, watch};

use self::connection::Connection;
use self::relay::Signal;
use crate::host::backend::Backend;
use crate::host::error::SidecarError;
use crate::host::metrics::SidecarMetrics;
use crate::host::offers::Servers;
use crate::host::plain::PlainStream;
use crate::host::state::StateDir;

/// Ended channels whose last frames may be on their way at once. Others are closed sooner.
const MAX_FAREWELLS: usize = 512;

/// What a device is driven with. Many devices in one process can share a context and metrics.
pub struct Environment {
    pub context: Arc<Context>,
    pub metrics: Arc<SidecarMetrics>,
    pub dialer: Dialer,
    /// With none, the device keeps nothing.
    pub disk: Option<Arc<StateDir>>,
    /// The controller behind a controller's sidecar.
    pub backend: Option<Arc<Backend>>,
    pub offers: Servers,
}

/// A device at work.
pub struct Driver {
    pub environment: Environment,
    state: Mutex<State>,
    /// Told when the device's deadline has come forward.
    sooner: Notify,
    progress: watch::Sender<Progress>,
    farewells: Arc<Semaphore>,
}

struct State {
    device: Device,
    connections: HashMap<ConnectionId, Connection>,
    channels: HashMap<ConnectionId, mpsc::UnboundedSender<Signal>>,
    requests: BTreeMap<RequestId, oneshot::Sender<Result<(), Refusal>>>,
    /// When the timer's task will next wake.
    wakes_at: Option<Moment>,
    join_failure: Option<SidecarError>,
}

/// How far a device has got, for those who wait on it.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// Set once it has an identity.
    pub role: Option<Role>,
    pub is_accepting: bool,
    pub is_linked: bool,
    /// Whether anything has been refused since it got its identity.
    pub has_refusal: bool,
    pub has_stopped: bool,
}

struct ProcessRandomness(Arc<Context>);

impl Randomness for ProcessRandomness {
    fn generator(&self) -> Prg {
        self.0.random.fresh()
    }

    fn mix(&self, entropy: &Key) {
        self.0.random.reseed();
        self.0.random.mix(entropy);
    }
}

fn now() -> Now {
    let uptime = clock::boot_id().map(|boot| Uptime { boot, ms: clock::uptime_ms() });
    Now { moment: clock::now(), unix_ms: clock::unix_ms(), uptime }
}

impl Driver {
    /// Drives the device that `make` gives, until it has stopped.
    pub fn start(
        environment: Environment,
        make: impl FnOnce(Arc<dyn Randomness>, Now) -> Device,
    ) -> Arc<Self> {
        let device = make(Arc::new(ProcessRandomness(environment.context.clone())), now());
        let role = device.identity().map(|identity| identity.device.role.clone());
        let state = State {
            device,
            connections: HashMap::new(),
            channels: HashMap::new(),
            requests: BTreeMap::new(),
            wakes_at: None,
            join_failure: None,
        };
        let driver = Arc::new(Self {
            environment,
            state: state.into(),
            sooner: Notify::new(),
            progress: watch::Sender::new(Progress { role, ..Progress::default() }),
            farewells: Semaphore::new(MAX_FAREWELLS).into(),
        });
        driver.publish_status();
        tokio::spawn(driver.clone().keep_time());
        driver
    }

    /// Waits until the device has an identity.
    pub async fn joined(&self) -> Result<(), SidecarError> {
        self.until(|progress| progress.role.is_some() || progress.has_stopped).await;
        lock(&self.state).join_failure.take().map_or(Ok(()), Err)
    }

    pub async fn until(&self, holds: impl FnMut(&Progress) -> bool) -> Progress {
        let mut progress = self.progress.subscribe();
        progress.wait_for(holds).await.expect("the sender lives in `self`").clone()
    }

    /// Looks at the device.
    pub fn inspect<T>(&self, look: impl FnOnce(&Device) -> T) -> T {
        look(&lock(&self.state).device)
    }

    pub(crate) fn accept(self: &Arc<Self>, stream: PlainStream, pinned: Option<Name>) {
        let origin = match &stream {
            PlainStream::Unix(_) | PlainStream::Tls(_) => Origin::Unix,
            PlainStream::Tcp(tcp) => {
                // A connection that has no peer any more has been reset already.
                let (Ok(mut peer), Ok(local)) = (tcp.peer_addr(), tcp.local_addr()) else { return };
                peer.set_ip(peer.ip().to_canonical());
                Origin::Tcp { peer, local }
            }
        };
        self.with(|state| {
            let id = state.device.accept(origin, pinned, now());
            state.connections.insert(id, Connection::accepted(self, id, stream));
        });
    }

    pub(crate) fn reach(self: &Arc<Self>, client: PlainStream, reach: Reach) {
        client.reset_on_close(true);
        self.with(|state| {
            let id = state.device.reach(reach, now());
            state.connections.insert(id, Connection::accepted(self, id, client));
        });
    }

    pub async fn request(self: &Arc<Self>, request: Request) -> Result<(), Refusal> {
        let (sender, outcome) = oneshot::channel();
        self.with(|state| {
            let id = state.device.request(request, now());
            state.requests.insert(id, sender);
        });
        outcome.await.unwrap_or(Err(Refusal::ShuttingDown))
    }

    /// Ends the channels, and waits for the last write.
    pub async fn stop(self: &Arc<Self>) {
        self.handle(Event::Stop);
        self.until(|progress| progress.has_stopped).await;
    }

    /// Brings the gauges and the readiness up to date.
    pub fn publish_status(&self) {
        self.publish(&lock(&self.state).device);
    }

    fn publish(&self, device: &Device) {
        let Environment { context, metrics, .. } = &self.environment;
        let Some(status) = device.status(clock::now()) else {
            return context.readiness.set(Err("joining".into()));
        };
        metrics.show(&status);
        context.readiness.set(status.obstacle.map_or(Ok(()), |why| Err(why.to_string())));
        self.progress.send_if_modified(|progress| {
            std::mem::replace(&mut progress.is_linked, status.is_linked) != status.is_linked
        });
    }

    fn handle(self: &Arc<Self>, event: Event<'_>) {
        self.with(|state| state.device.handle(event, now()));
    }

    /// Changes the state, and then does all that the device asks for.
    fn with<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *lock(&self.state);
        let result = change(state);
        while let Some(action) = state.device.poll_action() {
            self.carry_out(state, action);
        }
        let deadline = state.device.deadline();
        if deadline.is_some_and(|deadline| state.wakes_at.is_none_or(|later| deadline < later)) {
            state.wakes_at = deadline;
            self.sooner.notify_one();
        }
        result
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let wakes_at = self.with(|state| {
                state.device.handle(Event::Timer, now());
                state.wakes_at = state.device.deadline();
                state.wakes_at
            });
            match wakes_at {
                _ if self.progress.borrow().has_stopped => return,
                Some(moment) => {
                    let _ = tokio::time::timeout_at(clock::instant(moment), self.sooner.notified())
                        .await;
                }
                None => self.sooner.notified().await,
            }
        }
    }

    fn carry_out(self: &Arc<Self>, state: &mut State, action: Action) {
        let connections = &mut state.connections;
        match action {
            Action::Dial(id, target) => {
                let connection = Connection::dial(self, id, target, connections);
                connections.insert(id, connection);
            }
            Action::Send(id, bytes) => {
                connections.get_mut(&id).into_iter().for_each(|it| it.send(&bytes))
            }
            Action::KeepAlive(id, limit) => {
                connections.get(&id).into_iter().for_each(|it| it.keep_alive(limit))
            }
            Action::StopReading(id) => {
                connections.get_mut(&id).into_iter().for_each(Connection::stop_reading)
            }
            Action::Close(id) => drop(connections.remove(&id)),
            Action::Reset(id) => {
                connections
                    .remove(&id)
                    .and_then(Connection::into_stream)
                    .into_iter()
                    .for_each(PlainStream::reset);
            }
            Action::Relay { protected: id, plain, channel } => {
                let legs = [id, plain]
                    .map(|leg| connections.remove(&leg).and_then(Connection::into_stream));
                let [Some(protected), Some(plain)] = legs else {
                    unreachable!("a device relays only between connections that are open");
                };
                let (sender, signals) = mpsc::unbounded_channel();
                state.channels.insert(id, sender);
                tokio::spawn(relay::run(self.clone(), id, channel, protected, plain, signals));
            }
            Action::EndChannel(id, reason) => signal(state, id, Signal::End(reason)),
            Action::ResumeChannel(id) => signal(state, id, Signal::Resume),
            Action::Save(snapshot) => drop(tokio::spawn(self.clone().save(snapshot))),
            Action::Report(report) => self.take_report(state, report),
        }
    }

    async fn save(self: Arc<Self>, snapshot: Box<Snapshot>) {
        let Some(disk) = self.environment.disk.clone() else {
            return self.handle(Event::Saved(SaveOutcome::Written));
        };
        let Ok((outcome, error)) = tokio::task::spawn_blocking(move || disk.write(&snapshot)).await
        else {
            return;
        };
        let writable = &self.environment.metrics.state_writable;
        let was_writable = writable.get() != 0;
        writable.set(error.is_none().into());
        self.with(|state| {
            match error {
                Some(error) if state.device.identity().is_none() => {
                    self.fail_join(state, error.into())
                }
                Some(error) if was_writable => {
                    tracing::warn!("an old key stays on disk until this is mended: {error}");
                }
                None if !was_writable => tracing::info!("the state is saved again"),
                _ => {}
            }
            state.device.handle(Event::Saved(outcome), now());
        });
    }

    fn fail_join(&self, state: &mut State, error: SidecarError) {
        state.join_failure = Some(error);
        self.progress.send_modify(|progress| progress.has_stopped = true);
    }

    fn take_report(&self, state: &mut State, report: Report) {
        let Self { progress, environment: Environment { metrics, .. }, .. } = self;
        match report {
            Report::Joined | Report::RoleChanged => {
                let role = state.device.identity().map(|identity| identity.device.role.clone());
                progress.send_modify(|progress| progress.role = role);
            }
            Report::JoinFailed(address, why) => {
                self.fail_join(state, SidecarError::Join(address, why))
            }
            Report::Accepting => progress.send_modify(|progress| progress.is_accepting = true),
            Report::Stopped => progress.send_modify(|progress| progress.has_stopped = true),
            Report::StatusChanged => self.publish(&state.device),
            Report::ClockSkew(millis) => metrics.clock_skew.set(millis as f64 / 1000.0),
            Report::Refused(refusal, what) => {
                metrics.refusals.record(refusal, format_args!("{what}"));
                progress.send_if_modified(|progress| {
                    progress.role.is_some() && !std::mem::replace(&mut progress.has_refusal, true)
                });
            }
            Report::Associated(..) => metrics.associations_made.inc(),
            Report::PairEnded(..) => {}
            Report::ChannelOpened(waited) => {
                metrics.channels.inc();
                metrics.handshake_seconds.observe(waited.as_secs_f64());
            }
            Report::ChannelEnded(reason) => {
                metrics.channels.dec();
                metrics
                    .channels_ended
                    .with_label_values(&[reason.map_or("closed", Refusal::label)])
                    .inc();
            }
            Report::StreamOpened(service) => metrics.stream_opened(&service),
            Report::StreamEnded(service, reason) => metrics.stream_ended(&service, reason),
            Report::Answered(id, outcome) => {
                let _ = state.requests.remove(&id).map(|sender| sender.send(outcome));
            }
        }
    }
}

/// A channel that has ended by itself needs no signal.
fn signal(state: &State, channel: ConnectionId, signal: Signal) {
    let _ = state.channels.get(&channel).map(|sender| sender.send(signal));
}
