//! A relay with no cryptography: what the two extra hops cost by themselves.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};

const BUFFER_LEN: usize = 64 * 1024;

pub(crate) fn serve(listener: std::net::TcpListener, target: SocketAddr) -> io::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        let listener = TcpListener::from_std(listener)?;
        loop {
            tokio::spawn(relay(listener.accept().await?.0, target));
        }
    })
}

async fn relay(mut near: TcpStream, target: SocketAddr) -> io::Result<(u64, u64)> {
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    tokio::io::copy_bidirectional_with_sizes(&mut near, &mut far, BUFFER_LEN, BUFFER_LEN).await
}
