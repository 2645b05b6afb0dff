//! Looking up host names.
//!
//! The C library's lookup blocks, and cannot be cancelled. Each runs on a thread of its own, and
//! not on the runtime's few blocking threads, which must stay free to write the state.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use anchor_protocol::Address;
use tokio::sync::watch;

use crate::process::lock;

/// Names, not dials: a daemon knows only those of its anchors and its group's controllers.
const MAX_LOOKUPS: usize = 512;
/// How long an answer that came too late for its callers waits for their next attempt.
const KEEP_UNUSED_ANSWER: Duration = Duration::from_secs(30);

/// The socket addresses behind `address`. Callers that want one name at once share one lookup, and
/// giving up does not waste it. No answer is used again later, so a name that moves is followed.
pub async fn resolve(address: &Address) -> io::Result<Vec<SocketAddr>> {
    static LOOKUPS: LazyLock<Lookups> = LazyLock::new(Lookups::default);
    let mut resolved = match address.ip() {
        Some(ip) => vec![SocketAddr::new(ip, 0)],
        None => {
            LOOKUPS.get(address.host(), |host| Ok((host, 0).to_socket_addrs()?.collect())).await?
        }
    };
    resolved.iter_mut().for_each(|resolved| resolved.set_port(address.port()));
    Ok(resolved)
}

struct Answer {
    addresses: io::Result<Vec<SocketAddr>>,
    arrived: Instant,
}

/// The lookups whose answer nobody has taken yet, by host name.
#[derive(Default)]
struct Lookups(Mutex<HashMap<String, watch::Receiver<Option<Arc<Answer>>>>>);

impl Lookups {
    async fn get(
        &self,
        host: &str,
        look_up: impl FnOnce(&str) -> io::Result<Vec<SocketAddr>> + Send + 'static,
    ) -> io::Result<Vec<SocketAddr>> {
        let mut lookup = self.join_or_start(host, look_up)?;
        let answer = lookup.wait_for(Option::is_some).await.ok().and_then(|answer| answer.clone());
        lock(&self.0).retain(|_, other| !other.same_channel(&lookup));
        match &answer.ok_or(io::ErrorKind::Interrupted)?.addresses {
            Ok(addresses) => Ok(addresses.clone()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }

    fn join_or_start(
        &self,
        host: &str,
        look_up: impl FnOnce(&str) -> io::Result<Vec<SocketAddr>> + Send + 'static,
    ) -> io::Result<watch::Receiver<Option<Arc<Answer>>>> {
        let mut lookups = lock(&self.0);
        // An old failure says nothing of the resolver now.
        let is_useful = |answer: &Answer| {
            answer.addresses.is_ok() && answer.arrived.elapsed() < KEEP_UNUSED_ANSWER
        };
        lookups.retain(|_, lookup| lookup.borrow().as_deref().is_none_or(is_useful));
        if let Some(lookup) = lookups.get(host) {
            return Ok(lookup.clone());
        }
        if lookups.len() >= MAX_LOOKUPS {
            return Err(io::Error::other(format!("{MAX_LOOKUPS} other names are being looked up")));
        }
        let (sender, lookup) = watch::channel(None);
        let name = host.to_owned();
        std::thread::Builder::new().name("resolve".into()).spawn(move || {
            let addresses = look_up(&name);
            sender.send_replace(Some(Arc::new(Answer { addresses, arrived: Instant::now() })));
        })?;
        lookups.insert(host.into(), lookup.clone());
        Ok(lookup)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use tokio::time::timeout;

    use super::*;

    fn answer(port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok(vec![SocketAddr::from(([127, 0, 0, 1], port))])
    }

    /// Starts a lookup of "slow" and gives up on it. It ends with what is sent.
    async fn abandon(lookups: &Lookups) -> mpsc::Sender<io::Result<Vec<SocketAddr>>> {
        let (finish, finished) = mpsc::channel();
        let slow = lookups.get("slow", move |_| finished.recv().unwrap());
        timeout(Duration::ZERO, slow).await.unwrap_err();
        finish
    }

    #[tokio::test]
    async fn callers_share_a_slow_lookup_which_holds_up_no_other_name() {
        let lookups = Lookups::default();
        let finish = abandon(&lookups).await;
        assert_eq!(lookups.get("fast", |_| answer(9)).await.unwrap()[0].port(), 9);
        let (first, second, ()) = tokio::join!(
            biased;
            lookups.get("slow", |_| answer(2)),
            lookups.get("slow", |_| answer(3)),
            async { finish.send(answer(1)).unwrap() },
        );
        assert_eq!([first.unwrap()[0].port(), second.unwrap()[0].port()], [1, 1]);
    }

    #[tokio::test]
    async fn a_late_answer_serves_the_next_attempt_once_and_a_late_failure_never() {
        for (late, expected) in [(answer(1), 1), (Err(io::ErrorKind::TimedOut.into()), 2)] {
            let lookups = Lookups::default();
            abandon(&lookups).await.send(late).unwrap();
            let mut lookup = lock(&lookups.0)["slow"].clone();
            lookup.wait_for(Option::is_some).await.unwrap();
            assert_eq!(lookups.get("slow", |_| answer(2)).await.unwrap()[0].port(), expected);
            assert_eq!(lookups.get("slow", |_| answer(3)).await.unwrap()[0].port(), 3);
        }
    }

    #[test]
    fn a_lookup_needs_no_blocking_thread_of_the_runtime() {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.max_blocking_threads(1).enable_time().build().unwrap().block_on(async {
            let (_release, released) = mpsc::channel::<()>();
            tokio::task::spawn_blocking(move || released.recv());
            for text in ["localhost:7", "127.0.0.1:7"] {
                let resolved =
                    timeout(Duration::from_secs(30), resolve(&text.parse().unwrap())).await;
                assert_eq!(resolved.unwrap().unwrap()[0].port(), 7);
            }
        });
    }
}
