//! The clients and servers of named services.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use super::{PATIENCE, Site, wait_for};

/// A server whose connections the test takes one by one.
pub(crate) struct Server {
    listener: TcpListener,
    pub address: SocketAddr,
}

/// Both ends of one stream.
pub(crate) struct Stream {
    pub client: TcpStream,
    pub server: TcpStream,
}

impl Server {
    pub(crate) fn new(site: &Site) -> Self {
        let address = site.address();
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { listener, address }
    }

    #[track_caller]
    pub(crate) fn accept(&self) -> TcpStream {
        patient(wait_for("a connection to a server", || self.listener.accept().ok()).0)
    }

    /// Opens a stream through the listener at `through`, and tries both directions.
    #[track_caller]
    pub(crate) fn stream(&self, through: SocketAddr) -> Stream {
        let client = dial(through);
        let mut stream = Stream { client, server: self.accept() };
        stream.assert_works();
        stream
    }

    #[track_caller]
    pub(crate) fn assert_undisturbed(&self) {
        assert_eq!(self.listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    }
}

impl Stream {
    #[track_caller]
    pub(crate) fn assert_works(&mut self) {
        pass(&mut self.client, &mut self.server, b"question");
        pass(&mut self.server, &mut self.client, b"answer");
    }

    #[track_caller]
    pub(crate) fn assert_reset(self) {
        assert_reset(self.client);
        assert_reset(self.server);
    }
}

#[track_caller]
pub(crate) fn pass(from: &mut impl Write, to: &mut impl Read, bytes: &[u8]) {
    from.write_all(bytes).unwrap();
    let mut got = vec![0; bytes.len()];
    to.read_exact(&mut got).unwrap();
    assert_eq!(got, bytes);
}

#[track_caller]
pub(crate) fn dial(address: SocketAddr) -> TcpStream {
    patient(TcpStream::connect(address).unwrap())
}

/// The connection must end with an error, and with no further byte.
#[track_caller]
pub(crate) fn assert_reset(mut stream: TcpStream) {
    assert_eq!(
        stream.read(&mut [0]).map_err(|error| error.kind()),
        Err(ErrorKind::ConnectionReset)
    );
}

/// One attempt, which must get no stream. The reset may come before `connect` has returned.
#[track_caller]
pub(crate) fn assert_refused(address: SocketAddr) {
    match TcpStream::connect(address) {
        Ok(stream) => assert_reset(patient(stream)),
        Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
    }
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}
