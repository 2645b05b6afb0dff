//! The HTTP endpoint for monitoring: `/metrics`, `/healthz` and `/readyz`.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use prometheus::{Registry, TextEncoder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use crate::net::Listeners;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST: usize = 8192;
const MAX_EXCHANGE: Duration = Duration::from_secs(10);

/// Whether the daemon can do its job, and if not, why. Clones share one value.
#[derive(Clone, Debug)]
pub struct Readiness(watch::Sender<Result<(), String>>);

impl Readiness {
    /// Starts as not ready.
    pub fn new() -> Self {
        Self(watch::Sender::new(Err("starting".into())))
    }

    pub fn set(&self, state: Result<(), String>) {
        self.0.send_modify(|current| *current = state);
    }

    pub fn get(&self) -> Result<(), String> {
        self.0.borrow().clone()
    }
}

impl Default for Readiness {
    fn default() -> Self {
        Self::new()
    }
}

/// Answers one request per connection, until dropped.
pub async fn serve(mut listeners: Listeners, registry: Registry, readiness: Readiness) {
    let mut tasks = JoinSet::new();
    let mut oldest_first = VecDeque::<AbortHandle>::new();
    loop {
        let (stream, _) = listeners.accept().await;
        while tasks.try_join_next().is_some() {}
        oldest_first.retain(|task| !task.is_finished());
        // Refusing the newest instead would let idle connections keep a scrape out.
        if oldest_first.len() >= MAX_CONNECTIONS
            && let Some(oldest) = oldest_first.pop_front()
        {
            oldest.abort();
        }
        let exchange = exchange(stream, registry.clone(), readiness.clone());
        oldest_first.push_back(tasks.spawn(timeout(MAX_EXCHANGE, exchange)));
        // Lets the aborted task close its socket before another is accepted.
        tokio::task::yield_now().await;
    }
}

async fn exchange(mut stream: TcpStream, registry: Registry, ready: Readiness) -> io::Result<()> {
    let request = read_request(&mut stream).await?;
    let response = match &request {
        Some(request) => route(request, &registry, &ready),
        None => Response::plain("431 Request Header Fields Too Large", "request too large"),
    };
    let with_body = !request.is_some_and(|request| request.starts_with("HEAD "));
    stream.write_all(response.render(with_body).as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with input unread sends a reset, which can overtake the response.
    tokio::io::copy(&mut stream.take(MAX_REQUEST as u64), &mut tokio::io::sink()).await.map(drop)
}

/// Reads up to the empty line that ends the headers; `None` if that is too far.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<String>> {
    let mut request = Vec::new();
    let mut chunk = [0; 1024];
    while request.len() < MAX_REQUEST {
        let length = stream.read(&mut chunk).await?;
        if length == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let unsearched = request.len().saturating_sub(2);
        request.extend_from_slice(&chunk[..length]);
        let ends_with = |end: &[u8]| request[unsearched..].windows(end.len()).any(|w| w == end);
        if ends_with(b"\n\r\n") || ends_with(b"\n\n") {
            return Ok(Some(String::from_utf8_lossy(&request).into_owned()));
        }
    }
    Ok(None)
}

fn route(request: &str, registry: &Registry, readiness: &Readiness) -> Response {
    let words: Vec<_> = request.lines().next().unwrap_or_default().split(' ').collect();
    let [method, target, "HTTP/1.0" | "HTTP/1.1"] = words[..] else {
        return Response::plain("400 Bad Request", "not an HTTP/1 request");
    };
    if !matches!(method, "GET" | "HEAD") {
        return Response::plain("405 Method Not Allowed", "use GET or HEAD");
    }
    match target.split_once('?').map_or(target, |(path, _query)| path) {
        "/metrics" => match TextEncoder::new().encode_to_string(&registry.gather()) {
            Ok(body) => Response { status: "200 OK", media_type: prometheus::TEXT_FORMAT, body },
            Err(error) => Response::plain("500 Internal Server Error", &error.to_string()),
        },
        "/healthz" => Response::plain("200 OK", "ok"),
        "/readyz" => match readiness.get() {
            Ok(()) => Response::plain("200 OK", "ready"),
            Err(why) => Response::plain("503 Service Unavailable", &format!("not ready: {why}")),
        },
        _ => Response::plain("404 Not Found", "try /metrics, /healthz or /readyz"),
    }
}

struct Response {
    status: &'static str,
    media_type: &'static str,
    body: String,
}

impl Response {
    fn plain(status: &'static str, line: &str) -> Self {
        Self { status, media_type: "text/plain", body: format!("{line}\n") }
    }

    fn render(&self, with_body: bool) -> String {
        let Self { status, media_type, body } = self;
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}; charset=utf-8\r\n\
             Content-Length: {}\r\nAllow: GET, HEAD\r\nCache-Control: no-store\r\n\
             X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if with_body { body } else { "" },
        )
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    async fn start() -> (SocketAddr, Readiness) {
        let listeners = Listeners::bind(&["127.0.0.1:0".parse().unwrap()], 0).unwrap();
        let address = listeners.addresses()[0];
        let registry = Registry::new();
        let readiness = Readiness::new();
        let counter = prometheus::IntCounter::new("things_total", "Things.").unwrap();
        counter.inc_by(3);
        registry.register(Box::new(counter)).unwrap();
        tokio::spawn(serve(listeners, registry, readiness.clone()));
        (address, readiness)
    }

    async fn ask(address: SocketAddr, line: &str) -> String {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(format!("{line} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        response
    }

    #[tokio::test]
    async fn each_request_gets_its_status_and_body() {
        let (address, _) = start().await;
        let oversized = format!("GET /{}", "x".repeat(MAX_REQUEST));
        for (line, status, ending) in [
            ("GET /metrics?x=1", 200, "things_total 3\n"),
            ("HEAD /metrics", 200, "\r\n\r\n"),
            ("GET /healthz", 200, "ok\n"),
            ("GET /", 404, "/readyz\n"),
            ("POST /metrics", 405, "HEAD\n"),
            ("nonsense", 400, "request\n"),
            (&oversized, 431, "large\n"),
        ] {
            let response = ask(address, line).await;
            assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
            assert!(response.ends_with(ending), "{response}");
        }
    }

    #[tokio::test]
    async fn readiness_gives_its_reason() {
        let (address, readiness) = start().await;
        assert!(ask(address, "GET /readyz").await.starts_with("HTTP/1.1 503"));
        readiness.set(Ok(()));
        assert!(ask(address, "GET /readyz").await.starts_with("HTTP/1.1 200"));
        readiness.set(Err("no link".into()));
        assert!(ask(address, "GET /readyz").await.ends_with("not ready: no link\n"));
    }

    #[tokio::test]
    async fn idle_connections_make_way_for_a_scrape() {
        let (address, _) = start().await;
        let mut idle = Vec::new();
        for _ in 0..2 * MAX_CONNECTIONS {
            idle.push(TcpStream::connect(address).await.unwrap());
        }
        assert!(ask(address, "GET /metrics").await.ends_with("things_total 3\n"));
        let closed = timeout(MAX_EXCHANGE / 2, idle[0].read(&mut [0])).await;
        assert_eq!(closed.unwrap().unwrap(), 0);
    }
}
