//! One run of a sidecar: the real device, driven as `sidecar/src/driver` drives it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Poll, ready};

use anchor_device::{
    Action, ConnectionId, Device, Event, Now, Origin, Reach, Report, Request, RequestId,
    SaveOutcome, Target, timing,
};
use anchor_protocol::{Address, Kind, Moment, Name, Refusal};

use crate::executor::{TaskId, Watch, cancel, now, race, seconds, sleep, sleep_until};
use crate::host::Host;
use crate::monitor::Monitor;
use crate::network::Who;
use crate::relay::{self, Signals};
use crate::services;
use crate::socket::Socket;
use crate::story::note;

const READ_LEN: usize = 16 * 1024;
/// How long the service manager waits before it repeats a join that failed.
const RESTART_DELAY: std::time::Duration = seconds(10);

/// A connection that the device reads and writes itself: a link, or one in its handshake.
pub(crate) struct Connection {
    /// Absent until the dial has succeeded.
    pub socket: Option<Socket>,
    /// Where it was dialled.
    port: Option<u16>,
    pub since: Moment,
    is_reading: bool,
    task: TaskId,
}

/// A sidecar's process. Only its tasks keep it, so a crash drops it with all its sockets.
pub(crate) struct Sidecar {
    pub host: Rc<Host>,
    /// The origin of the device's monotonic clock.
    pub started: Moment,
    pub device: RefCell<Device>,
    pub connections: RefCell<BTreeMap<ConnectionId, Connection>>,
    pub channels: RefCell<BTreeMap<ConnectionId, Rc<Signals>>>,
    pub monitor: RefCell<Monitor>,
    answers: RefCell<BTreeMap<RequestId, Result<(), Refusal>>>,
    wakes_at: Cell<Option<Moment>>,
    sooner: Watch,
    is_accepting: Cell<bool>,
    has_stopped: Cell<bool>,
    has_failed: Cell<bool>,
    /// Told of every report that someone may wait for.
    progress: Watch,
}

impl Sidecar {
    pub(crate) async fn run(host: Rc<Host>) {
        let device = host.load();
        let sidecar = Rc::new(Self {
            monitor: Monitor::new(host.clone(), &device).into(),
            host: host.clone(),
            started: now(),
            device: device.into(),
            connections: RefCell::default(),
            channels: RefCell::default(),
            answers: RefCell::default(),
            wakes_at: Cell::default(),
            sooner: Watch::default(),
            is_accepting: Cell::default(),
            has_stopped: Cell::default(),
            has_failed: Cell::default(),
            progress: Watch::default(),
        });
        host.running.replace(Rc::downgrade(&sidecar));
        host.machine.spawn(sidecar.clone().keep_time());
        if host.token.kind == Kind::Controller {
            host.machine.spawn(sidecar.clone().follow_own_address());
        }
        sidecar.progress.until(|| sidecar.has_failed.get()).await;
        host.machine.stop_for(RESTART_DELAY);
    }

    /// Stops it in good order, as an upgrade does, and starts it again at once.
    pub(crate) fn restart(self: Rc<Self>) {
        self.host.clone().machine.spawn(async move {
            self.handle(Event::Stop);
            race(self.progress.until(|| self.has_stopped.get()), sleep(timing::LAST_SAVE)).await;
            sleep(timing::LAST_FAREWELL).await;
            self.host.machine.stop_for(timing::LAST_FAREWELL);
        });
    }

    pub(crate) async fn request(self: &Rc<Self>, request: Request) -> Result<(), Refusal> {
        let id = self.with(|device, now| device.request(request, now));
        self.progress.until(|| self.answers.borrow().contains_key(&id)).await;
        self.answers.borrow()[&id]
    }

    /// Returns the bridge's end.
    pub(crate) fn connect_bridge(self: &Rc<Self>, pinned: Option<Name>) -> Socket {
        let [bridge, ours] = self.connect_locally([Who::Bridge, self.who()]);
        self.accept(ours, pinned);
        bridge
    }

    /// Returns the client's end.
    pub(crate) fn connect_client(self: &Rc<Self>, reach: Reach) -> Socket {
        let [client, ours] = self.connect_locally([Who::Bridge, self.who()]);
        let sidecar = self.clone();
        self.host.machine.spawn(async move {
            sidecar.progress.until(|| sidecar.is_accepting.get()).await;
            // Nothing is read until the stream has a channel.
            sidecar
                .with(|device, now| sidecar.open(device.reach(reach, now), Some(ours), async {}));
        });
        client
    }

    pub(crate) fn moment(&self) -> Moment {
        now() - self.started
    }

    fn who(&self) -> Who {
        Who::Device(self.host.enrolment)
    }

    fn connect_locally(&self, ends: [Who; 2]) -> [Socket; 2] {
        let machine = &self.host.machine;
        machine.site.network.connect(ends.map(|who| machine.end(who)))
    }

    pub(crate) fn handle(self: &Rc<Self>, event: Event<'_>) {
        self.with(|device, now| device.handle(event, now));
    }

    /// Calls the device, and then does all that it asks for.
    pub(crate) fn with<T>(self: &Rc<Self>, call: impl FnOnce(&mut Device, Now) -> T) -> T {
        let now = self.host.machine.clocks(self.moment());
        let result = call(&mut self.device.borrow_mut(), now);
        loop {
            let Some(action) = self.device.borrow_mut().poll_action() else { break };
            self.monitor.borrow_mut().check_action(self, &action);
            self.carry_out(action);
        }
        let device = self.device.borrow();
        self.monitor.borrow_mut().check_step(&device);
        self.monitor.borrow().check_streams(self, &device);
        let deadline = device.deadline();
        if deadline.is_some_and(|deadline| self.wakes_at.get().is_none_or(|it| deadline < it)) {
            self.wakes_at.set(deadline);
            self.sooner.notify();
        }
        result
    }

    async fn keep_time(self: Rc<Self>) {
        loop {
            self.handle(Event::Timer);
            let deadline = self.device.borrow().deadline();
            assert!(deadline.is_none_or(|it| it > self.moment()), "a device's timer spins");
            self.wakes_at.set(deadline);
            let moved = self.sooner.until(|| self.wakes_at.get() != deadline);
            match deadline {
                Some(deadline) => race(moved, sleep_until(self.started + deadline)).await,
                None => moved.await,
            }
        }
    }

    async fn follow_own_address(self: Rc<Self>) {
        let port = || Some(self.device.borrow().identity()?.device.role.address()?.port());
        let machine = &self.host.machine;
        loop {
            let current = port();
            let accepting = self.clone();
            let accept = move |socket| accepting.accept(socket, None);
            let _listening =
                current.map(|it| machine.site.network.listen(it, machine.end(self.who()), accept));
            self.progress.until(|| port() != current).await;
        }
    }

    /// Until the device is ready, a connection waits in the listener's backlog.
    fn accept(self: &Rc<Self>, socket: Socket, pinned: Option<Name>) {
        let sidecar = self.clone();
        self.host.machine.spawn(async move {
            sidecar.progress.until(|| sidecar.is_accepting.get()).await;
            let at = |machine| {
                SocketAddr::from(([10, 0, 0, machine as u8], socket.connection.number as u16))
            };
            let origin =
                Origin::Tcp { peer: at(socket.peer_machine()), local: at(sidecar.host.machine.id) };
            sidecar.with(|device, now| {
                let id = device.accept(origin, pinned, now);
                sidecar.open(id, Some(socket), sidecar.clone().feed(id));
            });
        });
    }

    fn open(
        &self,
        id: ConnectionId,
        socket: Option<Socket>,
        work: impl Future<Output = ()> + 'static,
    ) {
        let task = self.host.machine.spawn(work);
        let connection = Connection { socket, port: None, since: now(), is_reading: true, task };
        self.connections.borrow_mut().insert(id, connection);
    }

    /// Takes a connection from its task.
    fn take(&self, id: ConnectionId) -> Option<Socket> {
        let connection = self.connections.borrow_mut().remove(&id)?;
        cancel(connection.task);
        connection.socket
    }

    async fn dial(self: Rc<Self>, id: ConnectionId, target: Target) {
        let Host { machine, controller, .. } = &*self.host;
        let leads_to = |id: &ConnectionId, address: &Address| {
            self.connections.borrow().get(id).is_some_and(|it| it.port == Some(address.port()))
        };
        let dialled = match target {
            Target::Elsewhere(address, open) if open.iter().any(|it| leads_to(it, &address)) => {
                None
            }
            Target::Network(address) | Target::Elsewhere(address, _) => {
                self.connections
                    .borrow_mut()
                    .entry(id)
                    .and_modify(|it| it.port = Some(address.port()));
                machine.site.network.dial(machine.end(self.who()), address.port()).await.ok()
            }
            Target::Server { .. } => {
                let [ours, theirs] = self.connect_locally([self.who(), Who::Controller]);
                machine.spawn(services::serve(self.host.enrolment, theirs));
                Some(ours)
            }
            Target::Controller => controller.is_up().then(|| {
                let [ours, theirs] = self.connect_locally([self.who(), Who::Controller]);
                controller.accept(theirs);
                ours
            }),
        };
        let Some(socket) = dialled else { return self.lose(id) };
        self.connections.borrow_mut().entry(id).and_modify(|it| it.socket = Some(socket));
        self.handle(Event::Connected(id, None));
        self.feed(id).await;
    }

    /// Gives the device whatever arrives, for as long as it has the connection.
    async fn feed(self: Rc<Self>, id: ConnectionId) {
        let read = |_: &mut std::task::Context<'_>| match self.connections.borrow().get(&id) {
            Some(Connection { socket: Some(socket), is_reading: true, .. }) => {
                Poll::Ready(ready!(socket.poll_receive(READ_LEN)))
            }
            _ => Poll::Pending,
        };
        loop {
            match &poll_fn(read).await[..] {
                [] => return self.lose(id),
                bytes => self.handle(Event::Received(id, bytes)),
            }
        }
    }

    fn lose(self: &Rc<Self>, id: ConnectionId) {
        self.take(id);
        self.handle(Event::Closed(id, None));
    }

    fn carry_out(self: &Rc<Self>, action: Action) {
        match action {
            Action::Dial(id, target) => self.open(id, None, self.clone().dial(id, target)),
            Action::Send(id, bytes) => {
                if let Some(Connection { socket: Some(socket), .. }) =
                    self.connections.borrow().get(&id)
                {
                    socket.send(bytes.into());
                }
            }
            Action::KeepAlive(id, limit) => {
                if let Some(Connection { socket: Some(socket), .. }) =
                    self.connections.borrow().get(&id)
                {
                    socket.keep_alive(timing::SWITCH_HEARTBEAT, limit);
                }
            }
            Action::StopReading(id) => {
                self.connections.borrow_mut().entry(id).and_modify(|it| it.is_reading = false);
            }
            Action::Close(id) => drop(self.take(id)),
            Action::Reset(id) => self.take(id).into_iter().for_each(Socket::reset),
            Action::Relay { protected: id, plain, channel } => {
                let [Some(protected), Some(plain)] = [id, plain].map(|leg| self.take(leg)) else {
                    panic!("a device relayed on a connection that is not open");
                };
                let signals = Rc::new(Signals::new(protected.peer(), channel.service().cloned()));
                self.channels.borrow_mut().insert(id, signals.clone());
                let relay = relay::run(self.clone(), id, channel, protected, plain, signals);
                self.host.machine.spawn(relay);
            }
            Action::EndChannel(id, reason) => {
                self.channels.borrow().get(&id).into_iter().for_each(|it| it.end(reason));
            }
            Action::ResumeChannel(id) => {
                self.channels.borrow().get(&id).into_iter().for_each(|it| it.resume());
            }
            Action::Save(snapshot) => {
                let sidecar = self.clone();
                self.host.machine.spawn(async move {
                    let written = || sidecar.monitor.borrow().check_disk();
                    let outcome = sidecar.host.save(*snapshot, written).await;
                    sidecar.saved(outcome);
                });
            }
            Action::Report(report) => self.take_report(report),
        }
    }

    fn saved(self: &Rc<Self>, outcome: SaveOutcome) {
        if outcome != SaveOutcome::Written && self.device.borrow().identity().is_none() {
            self.has_failed.set(true);
            self.progress.notify();
        }
        self.monitor.borrow_mut().saved(outcome);
        self.handle(Event::Saved(outcome));
    }

    fn take_report(&self, report: Report) {
        let name = &self.host.machine.name;
        match report {
            Report::Joined => note("joined", name),
            Report::RoleChanged => note("role changed", name),
            Report::JoinFailed(_, why) => {
                note("join failed", format_args!("{name}: {why:?}"));
                self.has_failed.set(true);
            }
            Report::Accepting => self.is_accepting.set(true),
            Report::Stopped => self.has_stopped.set(true),
            Report::Answered(id, outcome) => drop(self.answers.borrow_mut().insert(id, outcome)),
            Report::Refused(why, what) => {
                return note("refused", format_args!("at {name}: {what}: {why:?}"));
            }
            _ => return,
        }
        self.progress.notify();
    }
}
