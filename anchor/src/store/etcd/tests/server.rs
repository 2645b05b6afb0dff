//! A real etcd, and a relay in front of it that loses what a test tells it to.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};

/// A real etcd of one member, on loopback, that ends with the test.
pub(super) struct Server {
    pub dir: TempDir,
    pub address: SocketAddr,
    process: Child,
}

impl Server {
    pub(super) fn start(scheme: &str, options: &[&str]) -> Self {
        // Another process may take a port between our finding it free and etcd's binding it.
        (0..5).find_map(|_| Self::try_start(scheme, options)).expect("etcd does not start")
    }

    fn try_start(scheme: &str, options: &[&str]) -> Option<Self> {
        let ports = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [address, peer] = ports.map(|port| port.local_addr().unwrap());
        let dir = TempDir::new().unwrap();
        let log = dir.path().join("log");
        let process = Command::new("etcd")
            .arg(format!("--data-dir={}/data", dir.path().display()))
            .arg(format!("--listen-client-urls={scheme}://{address}"))
            .arg(format!("--advertise-client-urls={scheme}://{address}"))
            .arg(format!("--listen-peer-urls=http://{peer}"))
            // This makes the shortest lease 3 s, which a busy test machine needs.
            .arg("--election-timeout=1500")
            .args(options)
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log).unwrap())
            .spawn()
            .expect("these tests need etcd, from the package etcd-server");
        let mut server = Self { dir, address, process };
        let deadline = Instant::now() + Duration::from_secs(60);
        while !std::fs::read_to_string(&log).unwrap().contains("ready to serve client requests") {
            if server.process.try_wait().unwrap().is_some() || Instant::now() > deadline {
                return None;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Some(server)
    }

    pub(super) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(super) async fn client(&self) -> etcd_client::Client {
        etcd_client::Client::connect([self.url()], None).await.unwrap()
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// A TCP relay in front of etcd, through which a test loses requests or answers.
pub(super) struct Relay {
    pub url: String,
    /// How many more bytes reach etcd.
    pub allowance: AtomicI64,
    pub loses_answers: AtomicBool,
}

impl Relay {
    pub(super) async fn to(server: &Server) -> Arc<Self> {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let relay = Arc::new(Self { url, allowance: i64::MAX.into(), loses_answers: false.into() });
        let shared = Arc::clone(&relay);
        let etcd = server.address;
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(Arc::clone(&shared).carry(near, etcd));
            }
        });
        relay
    }

    async fn carry(self: Arc<Self>, mut near: TcpStream, etcd: SocketAddr) -> std::io::Result<()> {
        let mut far = TcpStream::connect(etcd).await?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let (from_near, to_near) = near.split();
        let (from_far, to_far) = far.split();
        let allowed = |len: usize| self.allowance.fetch_sub(len as i64, SeqCst) >= len as i64;
        tokio::select! {
            done = copy(from_near, to_far, allowed) => done,
            done = copy(from_far, to_near, |_| !self.loses_answers.load(SeqCst)) => done,
        }
    }
}

/// Once something is lost, so is the rest of the connection, silently.
async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    passes: impl Fn(usize) -> bool,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    let mut whole = true;
    while let len @ 1.. = from.read(&mut buffer).await? {
        whole = whole && passes(len);
        if whole {
            to.write_all(&buffer[..len]).await?;
        }
    }
    Ok(())
}
