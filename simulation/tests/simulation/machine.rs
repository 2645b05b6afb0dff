//! Machines, which crash and whose disks fill, and the site that they share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use anchor_authority::Now;
use anchor_protocol::{Address, Moment, Refusal};

use crate::dice;
use crate::executor::{TaskId, Watch, cancel, ms, now, seconds, sleep, spawn};
use crate::network::{End, Network, Who};
use crate::oracle::Oracle;
use crate::story::note;
use crate::wire::Wire;

#[derive(Default)]
pub struct Site {
    pub network: Rc<Network>,
    pub oracle: RefCell<Oracle>,
    /// A machine crashes before one write in this many, and after as many.
    pub crash_odds: Cell<usize>,
    pub start_unix_ms: u64,
    pub machine_count: Cell<usize>,
}

impl Site {
    pub fn now(&self) -> Now {
        Now { moment: now(), unix_ms: self.start_unix_ms + now().as_millis() as u64 }
    }
}

pub struct DiskFull;

pub struct Machine {
    pub site: Rc<Site>,
    pub id: usize,
    pub name: String,
    pub full_until: Cell<Moment>,
    down_until: Cell<Option<Moment>>,
    crashed: Watch,
    tasks: RefCell<Vec<TaskId>>,
}

impl Machine {
    pub fn new(site: &Rc<Site>, name: impl ToString) -> Rc<Self> {
        Rc::new(Self {
            site: site.clone(),
            id: site.machine_count.replace(site.machine_count.get() + 1),
            name: name.to_string(),
            full_until: Cell::default(),
            down_until: Cell::default(),
            crashed: Watch::default(),
            tasks: RefCell::default(),
        })
    }

    /// Runs `program`, and again after each crash.
    pub fn boot<F: Future<Output = ()> + 'static>(
        self: Rc<Self>,
        program: impl Fn() -> F + 'static,
    ) {
        spawn(async move {
            loop {
                while let Some(until) = self.down_until.take() {
                    sleep(until.saturating_sub(now())).await;
                }
                self.spawn(program());
                self.crashed.until(|| self.down_until.get().is_some()).await;
            }
        });
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        self.tasks.borrow_mut().push(spawn(work));
    }

    pub fn crash(&self) {
        self.stop_for(dice::any_scale_up_to(seconds(20)));
    }

    pub fn stop_for_good(&self) {
        self.stop_for(seconds(1 << 30));
    }

    fn stop_for(&self, downtime: Duration) {
        self.down_until.set(self.down_until.get().max(Some(now() + downtime)));
        self.tasks.take().into_iter().for_each(cancel);
        self.crashed.notify();
    }

    pub fn end(&self, who: Who) -> End {
        End { machine: self.id, who }
    }

    pub async fn dial(&self, who: Who, address: &Address) -> Result<Wire, Refusal> {
        self.site.network.dial(self.end(who), address.port()).await.map(Wire::new)
    }

    pub fn is_full(&self) -> bool {
        let is_full = now() < self.full_until.get();
        if is_full {
            note("write refused by a full disk", &self.name);
        }
        is_full
    }

    /// Whether to crash here, next to a write.
    pub fn fails_now(&self) -> bool {
        let fails = dice::one_in(self.site.crash_odds.get());
        if fails {
            note("crash next to a write", &self.name);
        }
        fails
    }

    /// One atomic write, which takes a while, and which a crash may precede or follow.
    pub async fn write(&self, commit: impl FnOnce()) -> Result<(), DiskFull> {
        self.pause().await;
        if self.is_full() {
            return Err(DiskFull);
        }
        commit();
        self.pause().await;
        Ok(())
    }

    async fn pause(&self) {
        sleep(dice::any_scale_up_to(ms(200))).await;
        if self.fails_now() {
            self.crash();
            std::future::pending().await
        }
    }
}

/// Pauses that double, up to a few seconds.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    pub async fn wait(&mut self) {
        let longest = ms(400) * (1 << self.0);
        self.0 = (self.0 + 2).min(5);
        sleep(longest / 2 + dice::up_to(longest / 2)).await;
    }
}
