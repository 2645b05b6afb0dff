//! Machines, which crash and whose disks fill, and the site that they share.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use anchor_authority::Now;
use anchor_device::Config;
use anchor_device::stored::Uptime;
use anchor_protocol::{Address, EnrolmentId, Moment, Refusal};

use crate::dice;
use crate::executor::{TaskId, Watch, cancel, ms, now, seconds, sleep, spawn};
use crate::host::Host;
use crate::network::{End, Line, Network, Who};
use crate::openflow::FirstSpeaker;
use crate::oracle::Oracle;
use crate::story::note;
use crate::wire::Wire;

/// What all the machines of one schedule share.
#[derive(Default)]
pub(crate) struct Site {
    pub network: Rc<Network>,
    pub oracle: RefCell<Oracle>,
    /// A machine crashes before one write in this many, and after as many.
    pub crash_odds: Cell<usize>,
    pub start_unix_ms: u64,
    /// No path between two machines is slower than this. With zero, no line is thin either.
    pub longest_round_trip: Duration,
    pub first_speaker: FirstSpeaker,
    pub sidecar_config: Config,
    /// One sidecar in this many offers no features, as release 0.1.0 does.
    pub release_0_1_0_odds: Cell<usize>,
    /// Whether every device offers a named service, and has a client of its peers'.
    pub has_services: bool,
    pub hosts: RefCell<Vec<Weak<Host>>>,
}

impl Site {
    pub(crate) fn now(&self) -> Now {
        Now { moment: now(), unix_ms: self.start_unix_ms + now().as_millis() as u64 }
    }

    pub(crate) fn hosts(&self) -> Vec<Rc<Host>> {
        self.hosts.borrow().iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn host(&self, enrolment: EnrolmentId) -> Option<Rc<Host>> {
        self.hosts().into_iter().find(|host| host.enrolment == enrolment)
    }

    fn any_line(&self) -> Line {
        let longest = self.longest_round_trip / 4;
        Line {
            delay: dice::pick(&[Duration::ZERO, dice::up_to(longest), longest]),
            bits_per_second: (!longest.is_zero() && dice::one_in(4))
                .then(|| dice::pick(&[64_000, 512_000])),
        }
    }
}

/// A write that the disk refused.
pub(crate) struct DiskFull;

/// A computer that runs one program, with a disk and a wall clock of its own.
pub(crate) struct Machine {
    pub site: Rc<Site>,
    pub id: usize,
    pub name: String,
    pub full_until: Cell<Moment>,
    /// Whether, until then, the disk refuses even to remove a file.
    pub is_read_only: Cell<bool>,
    clock_error_ms: Cell<i64>,
    has_clock_gone_back: Cell<bool>,
    boots: Cell<u64>,
    down_until: Cell<Option<Moment>>,
    crashed: Watch,
    tasks: RefCell<Vec<TaskId>>,
}

impl Machine {
    pub(crate) fn new(site: &Rc<Site>, name: impl ToString) -> Rc<Self> {
        Rc::new(Self {
            site: site.clone(),
            id: site.network.attach(site.any_line()),
            name: name.to_string(),
            full_until: Cell::default(),
            is_read_only: Cell::default(),
            clock_error_ms: Cell::default(),
            has_clock_gone_back: Cell::default(),
            boots: Cell::default(),
            down_until: Cell::default(),
            crashed: Watch::default(),
            tasks: RefCell::default(),
        })
    }

    /// Runs `program`, and again after each crash.
    pub(crate) fn boot<F: Future<Output = ()> + 'static>(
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

    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + 'static) -> TaskId {
        let task = spawn(work);
        self.tasks.borrow_mut().push(task);
        task
    }

    pub(crate) fn unix_ms(&self) -> u64 {
        self.site.now().unix_ms.saturating_add_signed(self.clock_error_ms.get())
    }

    /// What a sidecar that has run for `moment` reads.
    pub(crate) fn clocks(&self, moment: Moment) -> anchor_device::Now {
        let uptime = Uptime { boot: self.boots.get(), ms: now().as_millis() as u64 };
        anchor_device::Now { moment, unix_ms: self.unix_ms(), uptime: Some(uptime) }
    }

    /// Whether a stored lease may have lost less than the time that has passed.
    pub(crate) fn may_have_lost_time(&self) -> bool {
        let had_no_date = self.site.start_unix_ms < anchor_device::timing::EARLIEST_UNIX_MS;
        self.boots.get() > 0 && (had_no_date || self.has_clock_gone_back.get())
    }

    /// Sets the wall clock wrong by up to a month, or right again.
    pub(crate) fn jump_clock(&self) {
        let size = dice::pick(&[0, 5, 3600, 30 * 86_400]) * 1000;
        let error = dice::pick(&[size, -size]);
        note("clock jumped", format_args!("{} to {error} ms off", self.name));
        if error < self.clock_error_ms.replace(error) {
            self.has_clock_gone_back.set(true);
        }
    }

    /// A crash that closes no connection.
    pub(crate) fn lose_power(&self) {
        let downtime = dice::any_scale_up_to(seconds(20));
        let mut interfaces = self.site.network.interfaces.borrow_mut();
        interfaces[self.id].boots += 1;
        interfaces[self.id].off_until = now() + downtime;
        drop(interfaces);
        self.boots.set(self.boots.get() + 1);
        self.stop_for(downtime);
    }

    pub(crate) fn crash(&self) {
        self.stop_for(dice::any_scale_up_to(seconds(20)));
    }

    pub(crate) fn stop_for_good(&self) {
        self.stop_for(seconds(1 << 30));
    }

    pub(crate) fn stop_for(&self, downtime: Duration) {
        self.down_until.set(self.down_until.get().max(Some(now() + downtime)));
        self.tasks.take().into_iter().for_each(cancel);
        self.crashed.notify();
    }

    pub(crate) fn end(&self, who: Who) -> End {
        End { machine: self.id, who }
    }

    pub(crate) async fn dial(&self, who: Who, address: &Address) -> Result<Wire, Refusal> {
        self.site.network.dial(self.end(who), address.port()).await.map(Wire::new)
    }

    pub(crate) fn is_full(&self) -> bool {
        let is_full = now() < self.full_until.get();
        if is_full {
            note("write refused by a full disk", &self.name);
        }
        is_full
    }

    /// Whether to crash here, next to a write.
    pub(crate) fn fails_now(&self) -> bool {
        let fails = dice::one_in(self.site.crash_odds.get());
        if fails {
            note("crash next to a write", &self.name);
        }
        fails
    }

    /// One atomic write, which takes a while, and which a crash may precede or follow.
    pub(crate) async fn write(&self, commit: impl FnOnce()) -> Result<(), DiskFull> {
        self.pause().await;
        if self.is_full() {
            return Err(DiskFull);
        }
        commit();
        self.pause().await;
        Ok(())
    }

    /// The same for removing a file, which needs no space.
    pub(crate) async fn remove(&self, commit: impl FnOnce()) -> Result<(), DiskFull> {
        self.pause().await;
        if self.is_read_only.get() && self.is_full() {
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
