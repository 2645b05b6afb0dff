//! Holding each link to its key's share of the processor. The authority sets the shares.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use anchor_authority::Schedule;
use anchor_protocol::{Handle, Refusal};
use anchor_system::clock;

use super::leader::LeaderTerm;

impl LeaderTerm {
    /// Runs `work` when the authority allows, and charges `key` for every poll of it: reading,
    /// opening, decoding and sealing count as much as deciding does.
    ///
    /// `work` can be paused at any `await`, so it must hold nothing there that other keys wait for.
    pub(super) async fn metered<T>(
        &self,
        key: Handle,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> T {
        loop {
            self.wait_for_turn(key).await;
            let poll_once = poll_fn(|cx| Poll::Ready(self.charged(key, || work.as_mut().poll(cx))));
            match poll_once.await {
                Poll::Ready(output) => return output,
                Poll::Pending => woken().await,
            }
        }
    }

    /// Runs `work` at once, and charges `key` for it.
    pub(super) fn charged<T>(&self, key: Handle, work: impl FnOnce() -> T) -> T {
        let before = clock::thread_time();
        let output = work();
        let used = clock::thread_time().saturating_sub(before);
        self.with(|authority| authority.charge(key, used, clock::now()));
        output
    }

    /// Runs `work` on another thread, and charges `key` for it.
    pub(super) async fn aside<T: Send + 'static>(
        self: &Arc<Self>,
        key: Handle,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let term = self.clone();
        let done = tokio::task::spawn_blocking(move || term.charged(key, work)).await;
        // That fails only when the runtime is stopping.
        done.map_err(|_| Refusal::NotServing)
    }

    async fn wait_for_turn(&self, key: Handle) {
        loop {
            match self.with(|authority| authority.schedule(key, clock::now())) {
                Schedule::Now => return,
                Schedule::After(delay) => tokio::time::sleep(delay).await,
                Schedule::Last => {
                    // Yielding runs every other task that is ready. The lock makes that happen
                    // between any two demanding links, however many there are.
                    let _turn = self.demanding_links.lock().await;
                    return tokio::task::yield_now().await;
                }
            }
        }
    }
}

/// Waits until something that has the task's waker uses it.
async fn woken() {
    let mut has_waited = false;
    poll_fn(
        |_| if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending },
    )
    .await;
}
