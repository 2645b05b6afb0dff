//! One non-blocking OpenFlow connection, lean enough that the load is not what gets measured.

use std::io::ErrorKind::WouldBlock;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};

use anchor_openflow::Messages;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use socket2::SockRef;

use crate::Failure;

pub(crate) const SCRATCH_LEN: usize = 256 * 1024;

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    SockRef::from(&listener).listen(4096)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// A connection, with the message that is half read and the bytes that wait to be written.
pub(crate) struct Wire {
    stream: TcpStream,
    partial: Vec<u8>,
    pub unsent: Vec<u8>,
}

impl Wire {
    pub(crate) fn new(
        mut stream: TcpStream,
        registry: &Registry,
        token: usize,
    ) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        registry.register(&mut stream, Token(token), Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self { stream, partial: Vec::new(), unsent: Vec::new() })
    }

    /// Gives `handle` each whole message that has arrived, and the place for its replies.
    pub(crate) fn receive(
        &mut self,
        scratch: &mut [u8],
        mut handle: impl FnMut(&[u8], &mut Vec<u8>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        loop {
            let held = self.partial.len();
            scratch[..held].copy_from_slice(&self.partial);
            let filled = match self.stream.read(&mut scratch[held..]) {
                Err(error) if error.kind() == WouldBlock => return Ok(()),
                read => held + read?,
            };
            let mut messages = Messages::new(&scratch[..filled]);
            for message in &mut messages {
                handle(message?.bytes(), &mut self.unsent)?;
            }
            self.partial.clear();
            self.partial.extend_from_slice(messages.rest());
            // A short read has emptied the socket.
            if filled < scratch.len() {
                return Ok(());
            }
        }
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Err(error) if error.kind() == WouldBlock => break,
                written => drop(self.unsent.drain(..written?)),
            }
        }
        Ok(())
    }
}
