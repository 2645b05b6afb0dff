//! A TLS connection that a channel can use as it does a socket.

use std::io;
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client;
use tokio_rustls::rustls::{AlertDescription, Error};

/// A channel never flushes, so bytes count as written only once the kernel has them. After a write
/// that is pending, the next must begin with the same bytes, as a channel's does.
pub(crate) struct TlsStream {
    inner: client::TlsStream<TcpStream>,
    /// Bytes that TLS has taken, and that we have not yet reported as written.
    unflushed: usize,
}

impl TlsStream {
    pub(super) fn new(inner: client::TlsStream<TcpStream>) -> Self {
        Self { inner, unflushed: 0 }
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.inner.get_ref().0
    }

    /// Why TLS failed, if it did. In TLS 1.3 a server refuses a certificate only after our side of the
    /// handshake is done, and a write may find the connection closed before the alert has been read.
    pub(crate) fn failure(&mut self) -> Option<String> {
        let (socket, connection) = self.inner.get_mut();
        let _ = connection.read_tls(&mut &*SockRef::from(&*socket));
        connection.process_new_packets().err().as_ref().map(explain)
    }
}

pub(super) fn explain(error: &Error) -> String {
    match error {
        Error::AlertReceived(AlertDescription::UnknownCA) => {
            "the server does not trust this sidecar's certificates; give it the ca.pem that \
             `anchor tls export` writes"
                .into()
        }
        _ => format!("TLS failed: {error}"),
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buffer)
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unflushed == 0 {
            self.unflushed = ready!(Pin::new(&mut self.inner).poll_write(cx, bytes))?;
        }
        ready!(self.as_mut().poll_flush(cx))?;
        Poll::Ready(Ok(std::mem::take(&mut self.unflushed)))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    /// Never waits. If the kernel has no room for TLS's own farewell, TCP's alone ends the stream.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.inner).poll_shutdown(cx) {
            Poll::Pending => Poll::Ready(SockRef::from(self.socket()).shutdown(Shutdown::Write)),
            done => done,
        }
    }
}
