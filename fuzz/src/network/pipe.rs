//! Connections in memory.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::Read;
use std::rc::Rc;
use std::task::Poll;

use anchor_device::channel::Leg;

/// One direction of a connection.
#[derive(Default)]
struct Pipe {
    bytes: VecDeque<u8>,
    is_closed: bool,
    /// How many bytes have ever been written.
    written: usize,
}

/// One end of a connection. Dropping it closes both directions.
pub struct Stream {
    incoming: Rc<RefCell<Pipe>>,
    outgoing: Rc<RefCell<Pipe>>,
}

impl Stream {
    pub fn pair() -> (Self, Self) {
        let one = Self { incoming: Rc::default(), outgoing: Rc::default() };
        let other = Self { incoming: one.outgoing.clone(), outgoing: one.incoming.clone() };
        (one, other)
    }

    /// Returns whether the connection took the bytes.
    pub fn send(&self, bytes: &[u8]) -> bool {
        let mut pipe = self.outgoing.borrow_mut();
        if !pipe.is_closed {
            pipe.bytes.extend(bytes);
            pipe.written += bytes.len();
        }
        !pipe.is_closed
    }

    /// Everything that has arrived.
    pub fn receive(&self) -> Vec<u8> {
        std::mem::take(&mut self.incoming.borrow_mut().bytes).into()
    }

    /// Whether the other end has closed, and all that it sent has been read.
    pub fn has_ended(&self) -> bool {
        let pipe = self.incoming.borrow();
        pipe.is_closed && pipe.bytes.is_empty()
    }

    /// How many bytes this end has sent.
    pub fn sent(&self) -> usize {
        self.outgoing.borrow().written
    }

    /// Whether a read would return at once.
    pub fn is_readable(&self) -> bool {
        let pipe = self.incoming.borrow();
        pipe.is_closed || !pipe.bytes.is_empty()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shutdown();
        self.incoming.borrow_mut().is_closed = true;
    }
}

impl Leg for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> Poll<usize> {
        if !self.is_readable() {
            return Poll::Pending;
        }
        Poll::Ready(self.incoming.borrow_mut().bytes.read(buffer).expect("it is in memory"))
    }

    fn write(&mut self, bytes: &[u8]) -> Poll<usize> {
        Poll::Ready(if self.send(bytes) { bytes.len() } else { 0 })
    }

    fn shutdown(&mut self) {
        self.outgoing.borrow_mut().is_closed = true;
    }
}
