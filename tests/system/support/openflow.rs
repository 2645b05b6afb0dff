//! Emulated switches and controllers. A test holds both plain legs of a channel, and plays both.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, ToSocketAddrs};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};

use socket2::{SockAddr, Socket, Type};

use super::{PATIENCE, wait_for};

pub(crate) const HELLO: u8 = 0;
pub(crate) const ERROR: u8 = 1;
pub(crate) const ECHO_REQUEST: u8 = 2;
pub(crate) const FEATURES_REQUEST: u8 = 5;
pub(crate) const FEATURES_REPLY: u8 = 6;

/// The controllers' legs that no test has taken yet, by the xid of the HELLO sent on each.
static ARRIVALS: Mutex<BTreeMap<u32, (String, Leg)>> = Mutex::new(BTreeMap::new());

/// An OpenFlow 1.3 message.
pub(crate) fn message(kind: u8, xid: u32, body: &[u8]) -> Vec<u8> {
    let length = u16::try_from(8 + body.len()).unwrap();
    [&[4, kind][..], &length.to_be_bytes(), &xid.to_be_bytes(), body].concat()
}

pub(crate) fn hello(xid: u32) -> Vec<u8> {
    message(HELLO, xid, &[])
}

pub(crate) fn echo(xid: u32, body: &[u8]) -> Vec<u8> {
    message(ECHO_REQUEST, xid, body)
}

pub(crate) fn features_reply(dpid: u64) -> Vec<u8> {
    message(FEATURES_REPLY, 0, &[&dpid.to_be_bytes()[..], &[0; 16]].concat())
}

fn fresh_xid() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A socket for `HOST:PORT` or `unix:PATH`.
fn socket_for(address: &str) -> io::Result<(Socket, SockAddr)> {
    let address = match address.strip_prefix("unix:") {
        Some(path) => SockAddr::unix(path)?,
        None => address.to_socket_addrs()?.next().ok_or(ErrorKind::NotFound)?.into(),
    };
    Ok((Socket::new(address.domain(), Type::STREAM, None)?, address))
}

pub(super) fn listen(address: &str) -> io::Result<Socket> {
    let (socket, address) = socket_for(address)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address)?;
    socket.listen(1024)?;
    Ok(socket)
}

/// One end of a connection.
pub(crate) struct Leg(Arc<Socket>);

impl Leg {
    pub(crate) fn dial(address: &str) -> io::Result<Self> {
        let (socket, address) = socket_for(address)?;
        socket.connect(&address)?;
        Ok(Self::new(socket))
    }

    fn new(socket: Socket) -> Self {
        // A Unix socket has no such option.
        let _ = socket.set_tcp_nodelay(true);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(Arc::new(socket))
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.0
    }

    pub(crate) fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.socket().write_all(bytes)
    }

    pub(crate) fn read(&self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.socket().read_exact(&mut bytes).map(|()| bytes)
    }

    /// The next bytes must be these.
    #[track_caller]
    pub(crate) fn expect(&self, bytes: &[u8]) {
        assert!(self.read(bytes.len()).unwrap() == bytes, "other bytes arrived than were sent");
    }

    pub(crate) fn half_close(&self) {
        self.0.shutdown(Shutdown::Write).unwrap();
    }

    /// Everything until the other end closes or resets.
    #[track_caller]
    pub(crate) fn rest(&self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.socket().read_to_end(&mut rest) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the connection did not end");
        }
        rest
    }

    /// The connection must end, with no further byte.
    #[track_caller]
    pub(crate) fn assert_ends(&self) {
        assert_eq!(self.rest(), b"", "bytes arrived before the end");
    }

    /// Whether the other end has closed already.
    pub(crate) fn has_ended(&self) -> bool {
        use rustix::net::{RecvFlags, recv};
        let peeked = recv(self.socket(), &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        peeked.map_or_else(|error| error != rustix::io::Errno::AGAIN, |(count, _)| count == 0)
    }
}

/// Both plain legs of one OpenFlow connection.
pub(crate) struct Channel {
    pub switch: Leg,
    pub controller: Leg,
    pub controller_name: String,
}

impl Channel {
    /// Connects as a switch, and exchanges HELLOs with whichever controller that leads to.
    pub(crate) fn greet(address: &str) -> io::Result<Self> {
        let switch = Leg::dial(address)?;
        switch.send(&hello(0))?;
        let greeting = switch.read(8)?;
        let xid = u32::from_be_bytes(greeting[4..].try_into().unwrap());
        assert_eq!(greeting, hello(xid));
        let (controller_name, controller) =
            wait_for("the controller's leg", || ARRIVALS.lock().unwrap().remove(&xid));
        assert_eq!(controller.read(8)?, hello(0));
        Ok(Self { switch, controller, controller_name })
    }

    /// Goes on until the controller has the FEATURES_REPLY.
    pub(crate) fn open(address: &str, dpid: u64) -> io::Result<Self> {
        let channel = Self::greet(address)?;
        pass(&channel.controller, &channel.switch, &message(FEATURES_REQUEST, 0, &[]))?;
        pass(&channel.switch, &channel.controller, &features_reply(dpid))?;
        Ok(channel)
    }

    /// A message must pass each way.
    #[track_caller]
    pub(crate) fn assert_alive(&self) {
        let probe = echo(fresh_xid(), b"still there?");
        pass(&self.switch, &self.controller, &probe).expect("a live channel");
        pass(&self.controller, &self.switch, &probe).expect("a live channel");
    }

    /// Both legs must end, with no further byte.
    #[track_caller]
    pub(crate) fn assert_ends(&self) {
        self.controller.assert_ends();
        self.switch.assert_ends();
    }
}

fn pass(from: &Leg, to: &Leg, message: &[u8]) -> io::Result<()> {
    from.send(message)?;
    assert_eq!(to.read(message.len())?, message);
    Ok(())
}

/// Accepts connections, and says HELLO on each.
pub(crate) struct Controller {
    pub address: String,
    name: String,
    accepted: Arc<Mutex<Vec<Weak<Socket>>>>,
    running: Option<(Arc<Socket>, JoinHandle<()>)>,
}

impl Controller {
    /// With port 0, `address` gets the port that was chosen.
    pub(crate) fn start(name: &str, address: &str) -> Self {
        let name = name.into();
        let address = address.into();
        let mut controller = Self { address, name, accepted: Arc::default(), running: None };
        controller.revive();
        controller
    }

    /// How many connections it has ever had.
    pub(crate) fn connections(&self) -> usize {
        self.accepted.lock().unwrap().len()
    }

    pub(crate) fn revive(&mut self) {
        let listener = Arc::new(listen(&self.address).unwrap());
        if let Some(bound) = listener.local_addr().unwrap().as_socket() {
            self.address = bound.to_string();
        }
        let name = self.name.clone();
        let accepted = self.accepted.clone();
        let socket = listener.clone();
        let thread = thread::spawn(move || {
            while let Ok((socket, _)) = socket.accept() {
                let leg = Leg::new(socket);
                let xid = fresh_xid();
                accepted.lock().unwrap().push(Arc::downgrade(&leg.0));
                let mut arrivals = ARRIVALS.lock().unwrap();
                let _ = leg.send(&hello(xid));
                arrivals.insert(xid, (name.clone(), leg));
            }
        });
        self.running = Some((listener, thread));
    }

    /// Stops listening, and closes every connection.
    pub(crate) fn kill(&mut self) {
        let Some((listener, thread)) = self.running.take() else { return };
        listener.shutdown(Shutdown::Both).unwrap();
        thread.join().unwrap();
        for socket in self.accepted.lock().unwrap().iter().filter_map(Weak::upgrade) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.kill();
    }
}
