//! Lets a task that wakes for every message poll its rarer events only when one of them has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

/// Remembers whether one of the rare events has woken the task.
#[derive(Default)]
pub(super) struct Alarm(Option<(Arc<Bell>, Waker)>);

struct Bell {
    rung: AtomicBool,
    task: Waker,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.rung.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

impl Alarm {
    /// A context in which to poll all the rare events, unless none has woken since the last one.
    #[inline]
    pub(super) fn rung(&mut self, task: &Context<'_>) -> Option<Context<'_>> {
        self.0.take_if(|(bell, _)| !bell.task.will_wake(task.waker()));
        let (bell, waker) = self.0.get_or_insert_with(|| {
            let bell = Arc::new(Bell { rung: AtomicBool::new(true), task: task.waker().clone() });
            (bell.clone(), bell.into())
        });
        bell.rung.swap(false, Ordering::Acquire).then(|| Context::from_waker(waker))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_rings_at_first_after_each_wake_and_for_another_task() {
        let [one, other] =
            [(); 2].map(|()| Arc::new(Bell { rung: false.into(), task: Waker::noop().clone() }));
        let (mut alarm, task) = (Alarm::default(), Waker::from(one.clone()));
        let task = Context::from_waker(&task);
        let event = alarm.rung(&task).unwrap().waker().clone();
        assert!(alarm.rung(&task).is_none());
        event.wake();
        assert!(one.rung.load(Ordering::Acquire));
        assert!(alarm.rung(&task).is_some() && alarm.rung(&task).is_none());
        assert!(alarm.rung(&Context::from_waker(&other.into())).is_some());
    }
}
