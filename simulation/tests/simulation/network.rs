//! Byte streams between machines, and what bad weather does to them.
//!
//! A stream that has lost bytes is reset within `LONGEST_FAULT`. That stands in for heartbeats and
//! keepalives, so that quiet time costs nothing.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use anchor_protocol::{EnrolmentId, Moment, Refusal};

use crate::dice;
use crate::executor::{TaskId, current, ms, now, seconds, sleep, wake_at};
use crate::story::note;

pub const LONGEST_FAULT: Duration = seconds(15);

/// Who is really at one end of a connection. Only the checks look at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Who {
    /// The term's number.
    Anchor(usize),
    Device(EnrolmentId),
    Manager,
    Stranger,
}

#[derive(Clone, Copy)]
pub struct End {
    pub machine: usize,
    pub who: Who,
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

#[derive(Default)]
pub struct Network {
    /// One write in this many meets a fault.
    pub fault_odds: Cell<usize>,
    listeners: RefCell<BTreeMap<u16, Listener>>,
    partitions: RefCell<Vec<Partition>>,
    connections: RefCell<Vec<Weak<Connection>>>,
    /// The port and the caller's writes, for connections that have ended.
    pub recordings: RefCell<Vec<(u16, Vec<Vec<u8>>)>>,
}

/// Keeps a port open.
pub struct Listening(Rc<Network>, u16);

impl Drop for Listening {
    fn drop(&mut self) {
        self.0.listeners.borrow_mut().remove(&self.1);
    }
}

impl Network {
    pub fn listen(
        self: &Rc<Self>,
        port: u16,
        end: End,
        accept: impl Fn(Socket) + 'static,
    ) -> Listening {
        self.listeners.borrow_mut().insert(port, Listener { end, accept: Box::new(accept) });
        Listening(self.clone(), port)
    }

    pub async fn dial(self: &Rc<Self>, from: End, port: u16) -> Result<Socket, Refusal> {
        sleep(latency()).await;
        let listeners = self.listeners.borrow();
        let Listener { end, accept } = listeners.get(&port).ok_or(Refusal::Unreachable)?;
        if self.parted_until([from, *end]).is_some() {
            return Err(Refusal::Timeout);
        }
        let connection = Rc::new(Connection {
            network: self.clone(),
            ends: [from, *end],
            inboxes: Default::default(),
        });
        self.connections.borrow_mut().push(Rc::downgrade(&connection));
        accept(Socket { connection: connection.clone(), side: 1, recording: None });
        Ok(Socket {
            connection,
            side: 0,
            recording: dice::one_in(3).then(|| (port, vec![].into())),
        })
    }

    pub fn partition(&self, side: u64, duration: Duration) {
        self.partitions.borrow_mut().push(Partition { side, until: now() + duration });
    }

    fn parted_until(&self, ends: [End; 2]) -> Option<Moment> {
        let parts =
            |side: u64| (side >> (ends[0].machine % 64) ^ side >> (ends[1].machine % 64)) & 1;
        let partitions = self.partitions.borrow();
        let between = partitions.iter().filter(|partition| parts(partition.side) == 1);
        between.map(|partition| partition.until).max().filter(|&until| now() < until)
    }

    /// Resets one connection in `odds`.
    pub fn cut(&self, odds: usize) {
        for connection in self.connections.borrow().iter().filter_map(Weak::upgrade) {
            if dice::one_in(odds) {
                connection.reset_within(ms(5));
            }
        }
    }

    pub fn calm(&self) {
        self.fault_odds.set(0);
        self.partitions.take();
    }
}

fn latency() -> Duration {
    ms(1) + dice::up_to(ms(4))
}

#[derive(Default)]
struct Inbox {
    chunks: VecDeque<(Moment, Vec<u8>)>,
    /// Nothing overtakes what was written before it.
    latest: Moment,
    ends_at: Option<Moment>,
    black_hole: bool,
    reader: Option<TaskId>,
}

impl Inbox {
    fn push(&mut self, delay: Duration, bytes: Vec<u8>) {
        self.latest = self.latest.max(now() + delay);
        self.chunks.push_back((self.latest, bytes));
        self.reader.take().into_iter().for_each(|reader| wake_at(reader, self.chunks[0].0));
    }

    fn end(&mut self, moment: Moment) {
        self.ends_at = Some(self.ends_at.map_or(moment, |sooner| sooner.min(moment)));
        self.reader.iter().for_each(|&reader| wake_at(reader, moment));
    }
}

struct Connection {
    network: Rc<Network>,
    ends: [End; 2],
    inboxes: [RefCell<Inbox>; 2],
}

impl Connection {
    fn reset_within(&self, limit: Duration) {
        for inbox in &self.inboxes {
            inbox.borrow_mut().end(now() + dice::up_to(limit));
        }
    }
}

pub struct Socket {
    connection: Rc<Connection>,
    side: usize,
    recording: Option<(u16, RefCell<Vec<Vec<u8>>>)>,
}

impl Socket {
    pub fn peer(&self) -> Who {
        self.connection.ends[1 - self.side].who
    }

    pub fn write(&self, mut bytes: Vec<u8>) {
        let Connection { network, ends, inboxes } = &*self.connection;
        self.recording.iter().for_each(|(_, writes)| writes.borrow_mut().push(bytes.clone()));
        let mut inbox = inboxes[1 - self.side].borrow_mut();
        if inbox.black_hole {
            return;
        }
        if let Some(until) = network.parted_until(*ends) {
            return inbox.push((until - now()).min(LONGEST_FAULT), bytes);
        }
        if !dice::one_in(network.fault_odds.get()) {
            return inbox.push(latency(), bytes);
        }
        let (kind, harms) = match dice::below(8) {
            0 => ("write lost", true),
            1 => {
                inbox.black_hole = true;
                ("path black-holed", true)
            }
            2 => {
                inbox.push(latency(), bytes.clone());
                inbox.push(latency(), bytes);
                ("write duplicated", true)
            }
            3 => {
                let bit = dice::below(8 * bytes.len());
                bytes[bit / 8] ^= 1 << (bit % 8);
                inbox.push(latency(), bytes);
                ("bit flipped", true)
            }
            _ => {
                let rest = bytes.split_off(dice::below(bytes.len()));
                inbox.push(latency(), bytes);
                inbox.push(dice::up_to(LONGEST_FAULT / dice::pick(&[1, 4, 16])), rest);
                ("write delayed", false)
            }
        };
        note(kind, format_args!("from {:?} to {:?}", ends[self.side].who, self.peer()));
        drop(inbox);
        if harms {
            self.connection.reset_within(LONGEST_FAULT);
        }
    }

    pub async fn read(&self) -> Result<Vec<u8>, Refusal> {
        poll_fn(|_| {
            let mut inbox = self.connection.inboxes[self.side].borrow_mut();
            let arrival = inbox.chunks.front().map(|(arrival, _)| *arrival);
            match arrival.into_iter().chain(inbox.ends_at).min() {
                Some(next) if next <= now() => {
                    let chunk = (arrival == Some(next)).then(|| inbox.chunks.pop_front()).flatten();
                    return Poll::Ready(chunk.map(|(_, bytes)| bytes).ok_or(Refusal::Cut));
                }
                Some(next) => wake_at(current(), next),
                None => {}
            }
            inbox.reader = Some(current());
            Poll::Pending
        })
        .await
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let Connection { network, ends, inboxes } = &*self.connection;
        let unheard = network.parted_until(*ends).is_some()
            || dice::one_in(network.fault_odds.get().div_ceil(4));
        let delay = if unheard { dice::up_to(LONGEST_FAULT) } else { latency() };
        let mut inbox = inboxes[1 - self.side].borrow_mut();
        let moment = inbox.latest.max(now() + delay);
        inbox.end(moment);
        if let Some((port, writes)) = self.recording.take()
            && writes.borrow().len() > 1
        {
            network.recordings.borrow_mut().push((port, writes.into_inner()));
        }
    }
}
