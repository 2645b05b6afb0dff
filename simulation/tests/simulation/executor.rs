//! Tasks in virtual time, on one thread, in an order that follows from the seed alone.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anchor_protocol::{Moment, Refusal};

pub(crate) type TaskId = usize;

/// The future that `block_on` drives.
const MAIN: TaskId = usize::MAX;

enum Task {
    Waiting(Pin<Box<dyn Future<Output = ()>>>),
    Running,
    Over,
}

#[derive(Default)]
struct Executor {
    now: Moment,
    tasks: Vec<Task>,
    due: BinaryHeap<Reverse<(Moment, TaskId)>>,
    current: TaskId,
}

impl Drop for Executor {
    /// A thread that ends in mid-schedule has no executor left for closing sockets to wake.
    fn drop(&mut self) {
        std::mem::take(&mut self.tasks).into_iter().for_each(std::mem::forget);
    }
}

thread_local!(static EXECUTOR: RefCell<Executor> = RefCell::default());

pub(crate) const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(crate) fn now() -> Moment {
    EXECUTOR.with_borrow(|executor| executor.now)
}

pub(crate) fn current() -> TaskId {
    EXECUTOR.with_borrow(|executor| executor.current)
}

pub(crate) fn wake_at(task: TaskId, moment: Moment) {
    EXECUTOR.with_borrow_mut(|executor| executor.due.push(Reverse((moment, task))));
}

pub(crate) fn spawn(work: impl Future<Output = ()> + 'static) -> TaskId {
    let task = EXECUTOR.with_borrow_mut(|executor| {
        executor.tasks.push(Task::Waiting(Box::pin(work)));
        executor.tasks.len() - 1
    });
    wake_at(task, now());
    task
}

/// A task that cancels itself runs on to its next wait.
pub(crate) fn cancel(task: TaskId) {
    drop(replace(task, Task::Over));
}

/// The old task is dropped by the caller, since its sockets wake others as they close.
fn replace(task: TaskId, with: Task) -> Task {
    EXECUTOR.with_borrow_mut(|executor| std::mem::replace(&mut executor.tasks[task], with))
}

/// Drops every task, and turns the clock back to zero.
pub(crate) fn reset() {
    // A socket that closes may start a task to carry its last segment.
    while !EXECUTOR.with_borrow_mut(|executor| std::mem::take(&mut executor.tasks)).is_empty() {}
    EXECUTOR.take();
}

/// Runs every task until `work` is done.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    let mut context = Context::from_waker(Waker::noop());
    wake_at(MAIN, now());
    loop {
        let task = EXECUTOR.with_borrow_mut(|executor| {
            let next = executor.due.pop().expect("every wait has a bound");
            // One poll serves every reason for waking a task at one moment.
            while executor.due.peek() == Some(&next) {
                executor.due.pop();
            }
            let Reverse((moment, task)) = next;
            executor.now = executor.now.max(moment);
            executor.current = task;
            task
        });
        if task == MAIN {
            if let Poll::Ready(result) = work.as_mut().poll(&mut context) {
                return result;
            }
            continue;
        }
        let waiting = match replace(task, Task::Running) {
            Task::Waiting(mut future) => {
                future.as_mut().poll(&mut context).is_pending().then_some(future)
            }
            _ => None,
        };
        if matches!(replace(task, waiting.map_or(Task::Over, Task::Waiting)), Task::Over) {
            cancel(task);
        }
    }
}

pub(crate) async fn sleep(duration: Duration) {
    sleep_until(now() + duration).await;
}

pub(crate) async fn sleep_until(deadline: Moment) {
    if deadline > now() {
        wake_at(current(), deadline);
    }
    poll_fn(|_| if now() >= deadline { Poll::Ready(()) } else { Poll::Pending }).await
}

/// The result of whichever finishes first, and of `first` in a tie.
pub(crate) async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|context| match first.as_mut().poll(context) {
        Poll::Pending => second.as_mut().poll(context),
        ready => ready,
    })
    .await
}

pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    race(work, async {
        sleep(limit).await;
        Err(Refusal::Timeout)
    })
    .await
}

/// A condition variable.
#[derive(Default)]
pub(crate) struct Watch(RefCell<Vec<TaskId>>);

impl Watch {
    pub(crate) fn notify(&self) {
        self.0.borrow_mut().drain(..).for_each(|task| wake_at(task, now()));
    }

    /// Has the next `notify` wake the present task.
    pub(crate) fn subscribe(&self) {
        let mut waiting = self.0.borrow_mut();
        if !waiting.contains(&current()) {
            waiting.push(current());
        }
    }

    pub(crate) async fn until(&self, mut holds: impl FnMut() -> bool) {
        poll_fn(|_| {
            if holds() {
                return Poll::Ready(());
            }
            self.subscribe();
            Poll::Pending
        })
        .await
    }
}
