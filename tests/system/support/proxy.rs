//! A TCP proxy that records what passes, and can split, hold, add to or cut it.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use socket2::Socket;

use super::{openflow, wait_for};

/// Which way bytes travel through a [`Proxy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// From the end that dialled.
    Up,
    Down,
}

/// A TCP relay through which a test records, changes, holds or cuts connections.
pub(crate) struct Proxy {
    pub address: SocketAddr,
    listener: Arc<Socket>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    connections: Vec<Connection>,
    is_cut: bool,
    /// How many more reads are passed on, if not all. Later ones are only recorded.
    budget: Option<usize>,
    has_held: bool,
    longest_write: Option<usize>,
}

/// Each array is indexed by direction.
struct Connection {
    destinations: [Arc<TcpStream>; 2],
    recordings: [Vec<u8>; 2],
}

impl Proxy {
    pub(crate) fn start(address: SocketAddr, target: SocketAddr) -> Self {
        let listener = Arc::new(openflow::listen(&address.to_string()).unwrap());
        let proxy = Self { address, listener: listener.clone(), state: Arc::default() };
        let state = proxy.state.clone();
        thread::spawn(move || {
            while let Ok((client, _)) = listener.accept() {
                let mut locked = state.lock().unwrap();
                let Some(Ok(server)) = (!locked.is_cut).then(|| TcpStream::connect(target)) else {
                    continue;
                };
                let destinations = [server, client.into()].map(Arc::new);
                let index = locked.connections.len();
                for direction in 0..2 {
                    let state = state.clone();
                    let ends = destinations.clone();
                    thread::spawn(move || pump(&state, index, direction, &ends));
                }
                locked
                    .connections
                    .push(Connection { destinations, recordings: Default::default() });
            }
        });
        proxy
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Closes every connection, and each new one, until `mend`.
    pub(crate) fn cut(&self) {
        let mut state = self.state();
        state.is_cut = true;
        for end in state.connections.iter().flat_map(|connection| &connection.destinations) {
            let _ = end.shutdown(Shutdown::Both);
        }
    }

    /// Passes on `reads` more reads, and then nothing, not even a close, until `mend`.
    pub(crate) fn hold_after(&self, reads: usize) {
        let mut state = self.state();
        state.budget = Some(reads);
        state.has_held = false;
    }

    /// Whether `hold_after` has kept anything back.
    pub(crate) fn has_held(&self) -> bool {
        self.state().has_held
    }

    /// Passes everything from now on. What was held is lost.
    pub(crate) fn mend(&self) {
        let mut state = self.state();
        state.is_cut = false;
        state.budget = None;
    }

    pub(crate) fn split_into(&self, longest_write: usize) {
        self.state().longest_write = Some(longest_write);
    }

    /// What was sent in `direction` on each connection so far, held or not.
    pub(crate) fn recordings(&self, direction: Direction) -> Vec<Vec<u8>> {
        let state = self.state();
        state.connections.iter().map(|each| each.recordings[direction as usize].clone()).collect()
    }

    /// The same, for the newest connection.
    pub(crate) fn recording(&self, direction: Direction) -> Vec<u8> {
        let newest =
            |state: &State| Some(state.connections.last()?.recordings[direction as usize].clone());
        wait_for("a connection", || newest(&self.state()))
    }

    /// Writes into the newest connection.
    pub(crate) fn inject(&self, direction: Direction, bytes: &[u8]) {
        let end = self.state().connections.last().unwrap().destinations[direction as usize].clone();
        (&*end).write_all(bytes).unwrap();
    }
}

fn pump(state: &Mutex<State>, index: usize, direction: usize, ends: &[Arc<TcpStream>; 2]) {
    let mut to = &*ends[direction];
    let mut from = &*ends[1 - direction];
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut state = state.lock().unwrap();
        state.connections[index].recordings[direction].extend_from_slice(&buffer[..count]);
        if state.budget == Some(0) {
            state.has_held = true;
            continue;
        }
        state.budget = state.budget.map(|left| left - 1);
        let mut pieces = buffer[..count].chunks(state.longest_write.unwrap_or(count));
        drop(state);
        if pieces.try_for_each(|piece| to.write_all(piece)).is_err() {
            break;
        }
    }
    if state.lock().unwrap().budget != Some(0) {
        let _ = to.shutdown(Shutdown::Write);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.listener.shutdown(Shutdown::Both);
        self.cut();
    }
}
