//! Connections that behave like TCP's: ordered, with a window, half-closes and retransmissions.
//! In a storm they are also tampered with.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use anchor_device::channel::Leg;
use anchor_protocol::{Moment, Refusal};

use crate::dice;
use crate::executor::{TaskId, current, ms, now, seconds, sleep, sleep_until, spawn, wake_at};
use crate::network::{End, Interface, Network, Who, jitter};
use crate::story::note;

/// A delayed write arrives within this, and a connection that was tampered with is reset.
pub(crate) const LONGEST_FAULT: Duration = seconds(15);
/// What the kernels of both ends hold of one direction.
const WINDOW: usize = 128 * 1024;
const SEGMENT: usize = 1448;
const LOOPBACK_DELAY: Duration = Duration::from_micros(20);
/// Linux's bounds on the wait before a retransmission.
const RETRANSMISSION: [Duration; 2] = [ms(200), seconds(120)];
/// Enough for any handshake and a few frames.
const RECORDED_WRITES: usize = 6;

/// One direction of a connection. An empty segment is its end.
#[derive(Default)]
struct Pipe {
    /// Segments that wait for a thin line, or for an outage to end.
    unsent: VecDeque<Vec<u8>>,
    is_transmitting: bool,
    arrivals: VecDeque<(Moment, Vec<u8>)>,
    /// Nothing overtakes what was written before it.
    latest: Moment,
    /// Bytes written and not yet read.
    buffered: usize,
    is_shut: bool,
    reader: Option<TaskId>,
    writer: Option<TaskId>,
}

/// What both ends of a connection share. Each array is indexed by the side that writes.
pub(crate) struct Connection {
    network: Rc<Network>,
    pub ends: [End; 2],
    pub number: u32,
    pub opened: Moment,
    /// The two machines as they were then.
    interfaces: [Interface; 2],
    pipes: [RefCell<Pipe>; 2],
    reset_at: [Cell<Option<Moment>>; 2],
    pub is_closed: [Cell<bool>; 2],
    is_black_holed: Cell<bool>,
}

impl Connection {
    pub(crate) fn new(network: Rc<Network>, ends: [End; 2], number: u32) -> Rc<Self> {
        let interfaces = ends.map(|end| network.interfaces.borrow()[end.machine]);
        let connection = Self {
            network,
            ends,
            number,
            opened: now(),
            interfaces,
            pipes: Default::default(),
            reset_at: Default::default(),
            is_closed: Default::default(),
            is_black_holed: Cell::default(),
        };
        // The listener hears of the connection half a round trip later.
        connection.pipes[1].borrow_mut().latest = now() + 2 * connection.delay();
        connection.into()
    }

    pub(crate) fn sockets(self: Rc<Self>) -> [Socket; 2] {
        [0, 1].map(|side| Socket { connection: self.clone(), side, recording: None })
    }

    pub(crate) fn is_local(&self) -> bool {
        self.ends[0].machine == self.ends[1].machine
    }

    fn delay(&self) -> Duration {
        match self.is_local() {
            true => LOOPBACK_DELAY,
            false => self.network.delay(self.ends[0], Some(self.ends[1])) + jitter(),
        }
    }

    fn interface_now(&self, side: usize) -> Interface {
        self.network.interfaces.borrow()[self.ends[side].machine]
    }

    /// Whether nothing that `side` sends will ever arrive.
    fn is_stranded(&self, side: usize) -> bool {
        self.is_black_holed.get()
            || self.interface_now(side).boots != self.interfaces[side].boots
            || (0..2).any(|end| self.interface_now(end).address != self.interfaces[end].address)
    }

    fn send(self: &Rc<Self>, side: usize, bytes: Vec<u8>) {
        let mut pipe = self.pipes[side].borrow_mut();
        pipe.buffered += bytes.len();
        if !self.is_local() && self.is_stranded(side) {
            return;
        }
        let must_wait = || self.network.is_thin(self.ends) || self.network.is_out(self.ends);
        if self.is_local() || !(pipe.is_transmitting || must_wait()) {
            drop(pipe);
            return self.deliver(side, bytes);
        }
        if bytes.is_empty() {
            pipe.unsent.push_back(bytes);
        } else {
            // As in TCP, a write first fills up the last segment that waits.
            let joined = [pipe.unsent.pop_back().unwrap_or_default(), bytes].concat();
            pipe.unsent.extend(joined.chunks(SEGMENT).map(Vec::from));
        }
        if !std::mem::replace(&mut pipe.is_transmitting, true) {
            spawn(self.clone().transmit(side));
        }
    }

    /// Each connection queues one segment at a time, so those on a thin line share it fairly.
    async fn transmit(self: Rc<Self>, side: usize) {
        let next = || self.pipes[side].borrow_mut().unsent.pop_front();
        let ends = [self.ends[side], self.ends[1 - side]];
        while let Some(segment) = next() {
            while self.is_window_full(side) {
                sleep(RETRANSMISSION[0]).await;
            }
            sleep_until(self.network.queue(ends, segment.len())).await;
            let mut timeout = RETRANSMISSION[0] + 2 * self.delay();
            while self.network.is_out(ends) {
                sleep(timeout).await;
                timeout = (2 * timeout).min(RETRANSMISSION[1]);
            }
            if !self.is_stranded(side) {
                self.deliver(side, segment);
            }
        }
        self.pipes[side].borrow_mut().is_transmitting = false;
    }

    /// A reader that has stopped holds the line up too, however much the writer has queued.
    fn is_window_full(&self, side: usize) -> bool {
        let unread: usize = self.pipes[side].borrow().arrivals.iter().map(|it| it.1.len()).sum();
        unread >= WINDOW && !self.is_closed[1 - side].get()
    }

    fn deliver(&self, side: usize, segment: Vec<u8>) {
        let peer = 1 - side;
        if self.is_closed[peer].get() {
            return self.reset(side, now() + 2 * self.delay());
        }
        let mut pipe = self.pipes[side].borrow_mut();
        let arrival = pipe.latest.max(now() + self.delay());
        pipe.latest = arrival;
        pipe.arrivals.push_back((arrival, segment));
        if let Some(reader) = pipe.reader.take() {
            wake_at(reader, pipe.arrivals[0].0);
        }
    }

    fn reset(&self, side: usize, moment: Moment) {
        if self.is_closed[side].get() || self.reset_at[side].get().is_some_and(|it| it <= moment) {
            return;
        }
        self.reset_at[side].set(Some(moment));
        let waiting = [self.pipes[1 - side].borrow().reader, self.pipes[side].borrow().writer];
        waiting.into_iter().flatten().for_each(|task| wake_at(task, moment));
    }

    pub(crate) fn reset_within(&self, limit: Duration) {
        (0..2).for_each(|side| self.reset(side, now() + dice::up_to(limit)));
    }

    fn send_with_fault(self: &Rc<Self>, side: usize, mut bytes: Vec<u8>) {
        let (kind, is_tampering) = match dice::below(8) {
            0 => ("write lost", true),
            1 => {
                self.is_black_holed.set(true);
                ("path black-holed", false)
            }
            2 => {
                self.send(side, bytes.repeat(2));
                ("write duplicated", true)
            }
            3 => {
                let bit = dice::below(8 * bytes.len());
                bytes[bit / 8] ^= 1 << (bit % 8);
                self.send(side, bytes);
                ("bit flipped", true)
            }
            _ => {
                let rest = bytes.split_off(dice::below(bytes.len()));
                if !bytes.is_empty() {
                    self.send(side, bytes);
                }
                let late = now() + dice::up_to(LONGEST_FAULT / dice::pick(&[1, 4, 16]));
                let latest = self.pipes[side].borrow().latest;
                self.pipes[side].borrow_mut().latest = latest.max(late);
                self.send(side, rest);
                ("write delayed", false)
            }
        };
        note(kind, format_args!("from {:?} to {:?}", self.ends[side].who, self.ends[1 - side].who));
        if is_tampering {
            self.reset_within(LONGEST_FAULT);
        }
    }
}

/// One end of a connection. Dropping it closes it.
pub(crate) struct Socket {
    pub connection: Rc<Connection>,
    side: usize,
    recording: Option<(u16, RefCell<Vec<Vec<u8>>>)>,
}

impl Socket {
    pub(crate) fn peer(&self) -> Who {
        self.connection.ends[1 - self.side].who
    }

    pub(crate) fn peer_machine(&self) -> usize {
        self.connection.ends[1 - self.side].machine
    }

    pub(crate) fn has_peer_closed(&self) -> bool {
        self.connection.is_closed[1 - self.side].get()
    }

    /// How many segments that it has written still wait for the line.
    pub(crate) fn unsent(&self) -> usize {
        self.connection.pipes[self.side].borrow().unsent.len()
    }

    /// Keeps its first writes for a replay.
    pub(crate) fn record(&mut self, port: u16) {
        self.recording = Some((port, RefCell::default()));
    }

    /// Takes all of `bytes`, as a program with a queue of its own does.
    pub(crate) fn send(&self, bytes: Vec<u8>) {
        let connection = &self.connection;
        if bytes.is_empty() || self.is_reset() {
            return;
        }
        if let Some((_, writes)) = &self.recording
            && writes.borrow().len() < RECORDED_WRITES
        {
            writes.borrow_mut().push(bytes.clone());
        }
        if !connection.is_local() && dice::one_in(connection.network.fault_odds.get()) {
            connection.send_with_fault(self.side, bytes);
        } else {
            connection.send(self.side, bytes);
        }
    }

    fn is_reset(&self) -> bool {
        self.connection.reset_at[self.side].get().is_some_and(|moment| moment <= now())
    }

    /// At most `limit` bytes. None is the end of the stream, clean or not.
    pub(crate) fn poll_receive(&self, limit: usize) -> Poll<Vec<u8>> {
        let mut pipe = self.connection.pipes[1 - self.side].borrow_mut();
        let arrival = pipe.arrivals.front().map(|(arrival, _)| *arrival);
        match arrival.into_iter().chain(self.connection.reset_at[self.side].get()).min() {
            Some(next) if next <= now() => {
                let Some((_, segment)) = pipe.arrivals.front_mut().filter(|it| it.0 == next) else {
                    return Poll::Ready(Vec::new());
                };
                let bytes = match segment.len() {
                    0 => Vec::new(),
                    len if len > limit => {
                        let rest = segment.split_off(limit);
                        std::mem::replace(segment, rest)
                    }
                    _ => pipe.arrivals.pop_front().expect("it was just there").1,
                };
                pipe.buffered -= bytes.len();
                pipe.writer.take().into_iter().for_each(|writer| wake_at(writer, now()));
                return Poll::Ready(bytes);
            }
            Some(next) => wake_at(current(), next),
            None => {}
        }
        pipe.reader = Some(current());
        Poll::Pending
    }

    pub(crate) async fn receive(&self) -> Result<Vec<u8>, Refusal> {
        let bytes = poll_fn(|_| self.poll_receive(usize::MAX)).await;
        if bytes.is_empty() { Err(Refusal::Cut) } else { Ok(bytes) }
    }

    /// Has TCP probe the peer this often, and end the connection once `limit` brings no answer.
    pub(crate) fn keep_alive(&self, every: Duration, limit: Duration) {
        let (weak, side) = (Rc::downgrade(&self.connection), self.side);
        let open = move || weak.upgrade().filter(|it| !it.is_closed[side].get());
        spawn(async move {
            let mut answered = now();
            while let Some(connection) = open() {
                let is_lost = (0..2).any(|end| connection.is_stranded(end));
                if !is_lost && !connection.network.is_out(connection.ends) {
                    answered = now();
                } else if now() >= answered + every + limit {
                    return connection.reset(side, now());
                }
                drop(connection);
                sleep(every).await;
            }
        });
    }

    /// Closes it so that the other end loses what is still on its way.
    pub(crate) fn reset(self) {
        self.connection.reset(1 - self.side, now() + self.connection.delay());
    }
}

impl Leg for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> Poll<usize> {
        let bytes = ready!(self.poll_receive(buffer.len()));
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Poll::Ready(bytes.len())
    }

    fn write(&mut self, bytes: &[u8]) -> Poll<usize> {
        if self.is_reset() {
            return Poll::Ready(0);
        }
        let mut pipe = self.connection.pipes[self.side].borrow_mut();
        let count = bytes.len().min(WINDOW.saturating_sub(pipe.buffered));
        if count == 0 {
            pipe.writer = Some(current());
            if let Some(moment) = self.connection.reset_at[self.side].get() {
                wake_at(current(), moment);
            }
            return Poll::Pending;
        }
        drop(pipe);
        self.send(bytes[..count].into());
        Poll::Ready(count)
    }

    fn shutdown(&mut self) {
        if !std::mem::replace(&mut self.connection.pipes[self.side].borrow_mut().is_shut, true) {
            self.connection.send(self.side, Vec::new());
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let connection = self.connection.clone();
        connection.is_closed[self.side].set(true);
        if !self.is_reset() {
            self.shutdown();
        }
        // A peer that waits for room would wait for ever, so its next probe of the window is reset.
        if connection.pipes[1 - self.side].borrow().writer.is_some() {
            connection.send(1 - self.side, Vec::new());
        }
        if let Some((port, writes)) = self.recording.take()
            && writes.borrow().len() > 1
        {
            connection.network.recordings.borrow_mut().push((port, writes.into_inner()));
        }
    }
}
