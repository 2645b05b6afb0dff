//! The paths between machines: their delay and rate, their outages, and who listens where.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};
use std::time::Duration;

use anchor_protocol::{Address, EnrolmentId, Moment, Refusal};

use crate::dice;
use crate::executor::{ms, now, seconds, sleep};
use crate::socket::{Connection, Socket};

/// What TCP and IP add to each segment.
const HEADERS: usize = 52;
/// Linux sends this many SYNs, a second apart and then twice as far each time.
const SYNS: u32 = 7;

/// Who is really at one end of a connection. Only the checks look at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    /// The term's number.
    Anchor(usize),
    Device(EnrolmentId),
    Manager,
    Bridge,
    Controller,
    Stranger,
}

/// One end of a connection.
#[derive(Clone, Copy)]
pub(crate) struct End {
    pub machine: usize,
    pub who: Who,
}

/// A machine's line to the rest of the site. A path is the lines of its two ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Line {
    /// One way.
    pub delay: Duration,
    pub bits_per_second: Option<u64>,
}

impl Line {
    pub(crate) fn time_for(&self, bits: u64) -> Duration {
        self.bits_per_second
            .map_or(Duration::ZERO, |rate| Duration::from_millis(bits * 1000 / rate))
    }

    /// How long a crowd's handshakes may keep it busy. Each is 2 kB in a direction, with its key
    /// exchange and TCP's headers. The first crowd each other out, and are made again at a pace.
    pub(crate) fn time_for_handshakes(&self, bridges: usize) -> Duration {
        10 * self.time_for(bridges as u64 * 8 * 2000)
    }
}

/// A machine, as the network sees it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Interface {
    pub line: Line,
    /// Rises when the machine gets another address, which strands its connections.
    pub address: u32,
    /// Rises when it loses power, after which it knows none of its connections.
    pub boots: u32,
    pub off_until: Moment,
    /// Until when its line is taken, outwards and inwards.
    busy_until: [Moment; 2],
}

struct Listener {
    end: End,
    accept: Box<dyn Fn(Socket)>,
}

struct Partition {
    /// One bit for each machine.
    side: u64,
    until: Moment,
}

/// Every machine's line, and what is wrong between them. An address is a port of the one site.
#[derive(Default)]
pub(crate) struct Network {
    /// One write in this many meets a fault.
    pub fault_odds: Cell<usize>,
    pub interfaces: RefCell<Vec<Interface>>,
    /// Ports at which a dial gets no answer at all, unless somebody listens.
    pub silent_ports: RefCell<BTreeSet<u16>>,
    listeners: RefCell<BTreeMap<u16, Listener>>,
    partitions: RefCell<Vec<Partition>>,
    connections: RefCell<Vec<Weak<Connection>>>,
    /// The port and the caller's first writes, for connections that have ended.
    pub recordings: RefCell<Vec<(u16, Vec<Vec<u8>>)>>,
}

/// Keeps a port open.
pub(crate) struct Listening(Rc<Network>, u16);

impl Drop for Listening {
    fn drop(&mut self) {
        self.0.listeners.borrow_mut().remove(&self.1);
    }
}

pub(crate) fn address(port: u16) -> Address {
    format!("site:{port}").parse().expect("a valid address")
}

impl Network {
    /// Returns the new machine's number.
    pub(crate) fn attach(&self, line: Line) -> usize {
        let mut interfaces = self.interfaces.borrow_mut();
        interfaces.push(Interface { line, ..Interface::default() });
        interfaces.len() - 1
    }

    pub(crate) fn listen(
        self: &Rc<Self>,
        port: u16,
        end: End,
        accept: impl Fn(Socket) + 'static,
    ) -> Listening {
        self.listeners.borrow_mut().insert(port, Listener { end, accept: Box::new(accept) });
        Listening(self.clone(), port)
    }

    pub(crate) async fn dial(self: &Rc<Self>, from: End, port: u16) -> Result<Socket, Refusal> {
        let listener = || self.listeners.borrow().get(&port).map(|listener| listener.end);
        for attempt in 0..SYNS {
            let to = listener();
            let is_answered = match to {
                Some(to) => !self.is_out([from, to]),
                None => !self.silent_ports.borrow().contains(&port),
            };
            if !is_answered {
                sleep(seconds(1 << attempt)).await;
                continue;
            }
            sleep(2 * self.delay(from, to) + jitter()).await;
            let to = to.and(listener()).ok_or(Refusal::Unreachable)?;
            let [mut ours, theirs] = self.connect([from, to]);
            if dice::one_in(3) {
                ours.record(port);
            }
            (self.listeners.borrow()[&port].accept)(theirs);
            return Ok(ours);
        }
        Err(Refusal::Unreachable)
    }

    /// A connection whose handshake is over at the first end. Within one machine, nothing harms it.
    pub(crate) fn connect(self: &Rc<Self>, ends: [End; 2]) -> [Socket; 2] {
        let mut connections = self.connections.borrow_mut();
        let connection = Connection::new(self.clone(), ends, connections.len() as u32);
        connections.push(Rc::downgrade(&connection));
        connection.sockets()
    }

    /// One way.
    pub(crate) fn delay(&self, from: End, to: Option<End>) -> Duration {
        let interfaces = self.interfaces.borrow();
        let of = |end: End| interfaces[end.machine].line.delay;
        of(from) + to.map_or(Duration::ZERO, of)
    }

    pub(crate) fn is_thin(&self, ends: [End; 2]) -> bool {
        let interfaces = self.interfaces.borrow();
        ends.iter().any(|end| interfaces[end.machine].line.bits_per_second.is_some())
    }

    /// Queues a segment on the lines of both ends, and returns when it will have passed them.
    pub(crate) fn queue(&self, ends: [End; 2], len: usize) -> Moment {
        let mut interfaces = self.interfaces.borrow_mut();
        let mut passed = now();
        for (direction, end) in ends.iter().enumerate() {
            let Interface { line, busy_until, .. } = &mut interfaces[end.machine];
            let Some(rate) = line.bits_per_second else { continue };
            let time = Duration::from_micros((len + HEADERS) as u64 * 8_000_000 / rate);
            busy_until[direction] = busy_until[direction].max(now()) + time;
            passed = passed.max(busy_until[direction]);
        }
        passed
    }

    pub(crate) fn partition(&self, side: u64, duration: Duration) {
        self.partitions.borrow_mut().push(Partition { side, until: now() + duration });
    }

    /// Whether a partition or a loss of power lies between the two.
    pub(crate) fn is_out(&self, ends: [End; 2]) -> bool {
        let parts =
            |side: u64| (side >> (ends[0].machine % 64) ^ side >> (ends[1].machine % 64)) & 1 == 1;
        let now = now();
        self.partitions.borrow().iter().any(|it| now < it.until && parts(it.side))
            || ends.iter().any(|end| now < self.interfaces.borrow()[end.machine].off_until)
    }

    /// Gives a machine another address, as a NAT that has forgotten it does too.
    pub(crate) fn renumber(&self, machine: usize) {
        self.interfaces.borrow_mut()[machine].address += 1;
    }

    pub(crate) fn open_connections(&self) -> Vec<Rc<Connection>> {
        self.connections.borrow().iter().filter_map(Weak::upgrade).collect()
    }

    /// Resets one connection between machines in `odds`.
    pub(crate) fn cut(&self, odds: usize) {
        for connection in self.open_connections() {
            if !connection.is_local() && dice::one_in(odds) {
                connection.reset_within(ms(5));
            }
        }
    }

    pub(crate) fn calm(&self) {
        self.fault_odds.set(0);
        self.partitions.take();
    }
}

/// What even the shortest path adds.
pub(crate) fn jitter() -> Duration {
    ms(1) + dice::up_to(ms(4))
}
