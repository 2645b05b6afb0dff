//! Invariant 13: the same bridges and controller, on the same path, directly and through an
//! associated pair. Whatever held directly must hold through the sidecars.

use std::rc::Rc;
use std::time::Duration;

use anchor_device::Request;
use anchor_protocol::Moment;

use crate::bridge::{Bridge, FLOW_DUMP, Route, Settings};
use crate::controller::Controller;
use crate::dice;
use crate::executor::{self, block_on, ms, now, seconds, sleep, sleep_until, spawn};
use crate::machine::{Machine, Site};
use crate::network::{Line, Who};
use crate::openflow::{self, FirstSpeaker};
use crate::operator::Operator;
use crate::story::{note, note_longest};

/// What the usual seeds must have compared.
pub(crate) const EXPECTED: &[&str] = &[
    "came back after a new address",
    "came back after a restart",
    "came back after an outage",
    "connected many bridges",
    "connected over a round trip above 1 s",
    "outlived a busy controller",
    "outlived a long silence",
    "outlived an outage",
    "outlived flow dumps",
];

const DIRECT_PORT: u16 = 6653;
/// How long bridges get to connect, or to come back.
const PATIENCE: Duration = seconds(150);
/// What each bridge sends to a busy controller: more than all the buffers on the way hold.
const PACKETS: [usize; 8] = [60_000; 8];
/// A direct run that only just works proves nothing, since the sidecars shift every message a
/// little. So it is repeated with its trouble this much earlier and later, on a slower path.
const MARGIN: Duration = ms(400);

/// What befalls the bridges once they are connected.
#[derive(Clone, Copy, Debug)]
enum Trouble {
    Outage(Duration),
    FlowDumps,
    /// The controller reads nothing for this long, under load.
    BusyController(Duration),
    ControllerRestart(Duration),
    /// The switch gets another address, or a NAT forgets it.
    NewAddress,
    /// Nothing happens for longer than the sidecars' last bound, except that a clock jumps.
    Silence,
}

#[derive(Clone, Copy, Debug)]
struct Scenario {
    line: Line,
    bridges: usize,
    settings: Settings,
    first_speaker: FirstSpeaker,
    trouble: Trouble,
    /// From the controller's last message to the trouble.
    lull: Duration,
    has_anchor: bool,
}

/// How the bridges fared.
#[derive(Debug, Default)]
struct Outcome {
    /// From their start until the controller had them all.
    connected_after: Option<Duration>,
    /// Whether every connection outlived the trouble, and all that was sent arrived.
    is_unharmed: bool,
    /// From the end of the trouble until the controller had them all again.
    back_after: Option<Duration>,
}

impl Scenario {
    fn any() -> Self {
        let trouble = match dice::below(16) {
            0..5 => Trouble::Outage(dice::up_to(seconds(dice::pick(&[4, 50, 100])))),
            5..7 => Trouble::FlowDumps,
            7..9 => Trouble::BusyController(seconds(dice::pick(&[3, 75, 100]))),
            9..13 => Trouble::ControllerRestart(dice::up_to(seconds(10))),
            13..15 => Trouble::NewAddress,
            _ => Trouble::Silence,
        };
        let most_bridges = match trouble {
            Trouble::Silence | Trouble::BusyController(_) => 2,
            Trouble::FlowDumps => 16,
            _ => 128,
        };
        let probe = match trouble {
            // With the default probe these would show nothing.
            Trouble::Silence | Trouble::BusyController(_) => dice::pick(&[Some(60), None, None]),
            _ => dice::pick(&[Some(5), Some(5), Some(60), None]),
        };
        Self {
            line: Line {
                delay: dice::up_to(ms(dice::pick(&[10, 100, 250, 1000]))),
                bits_per_second: dice::pick(&[None, None, Some(512_000), Some(64_000)]),
            },
            bridges: dice::pick(&[1, 1, 1, 2, 2, 4, 4, 16, 16, 32, most_bridges]).min(most_bridges),
            settings: Settings {
                inactivity_probe: probe.map(seconds),
                max_backoff: seconds(dice::pick(&[1, 8])),
            },
            first_speaker: FirstSpeaker::any(),
            trouble,
            lull: MARGIN + dice::up_to(seconds(6)),
            has_anchor: !dice::one_in(3),
        }
    }

    fn site(&self) -> Rc<Site> {
        executor::reset();
        Rc::new(Site { first_speaker: self.first_speaker, ..Site::default() })
    }

    fn round_trip(&self) -> Duration {
        2 * self.line.delay + ms(10)
    }

    /// How long the line takes to carry this much for each bridge.
    fn time_for(&self, bits: u64) -> Duration {
        self.line.time_for(self.bridges as u64 * bits)
    }

    /// How much later than directly the bridges may be connected: the handshakes, and one attempt
    /// that ran out meanwhile, with the back-off after it.
    fn allowance(&self) -> Duration {
        3 * self.round_trip()
            + self.line.time_for_handshakes(self.bridges)
            + 2 * self.settings.max_backoff
    }

    fn direct(&self) -> Outcome {
        let site = self.site();
        let switch = Machine::new(&site, "switch");
        let end = Machine::new(&site, "controller").end(Who::Controller);
        let controller = Controller::new(self.first_speaker);
        let listening = controller.clone();
        spawn(async move {
            loop {
                let accepting = listening.clone();
                let port = site.network.listen(DIRECT_PORT, end, move |it| accepting.accept(it));
                listening.stopped.until(|| !listening.is_up()).await;
                drop(port);
                sleep_until(listening.down_until.get()).await;
            }
        });
        switch.site.network.interfaces.borrow_mut()[switch.id].line = self.line;
        self.play(&switch, &Route::Direct(switch.clone(), DIRECT_PORT), &controller)
    }

    fn protected(&self) -> Outcome {
        let mut operator = Operator::create(self.site(), false);
        operator.bridge_setups = None;
        let [switch, controller] = operator.enrol_pair();
        operator.site.network.interfaces.borrow_mut()[switch.machine.id].line = self.line;
        let is_associated = (0..60).any(|_| {
            block_on(sleep(seconds(1)));
            let sidecar = switch.sidecar().expect("nothing stops it");
            block_on(sidecar.request(Request::Associate(None))).is_ok()
        });
        assert!(is_associated, "invariant 13: the pair could not associate: {self:?}");
        if !self.has_anchor {
            operator.anchor().machine.stop_for_good();
        }
        self.play(&switch.machine, &Route::Sidecar(switch.clone(), None), &controller.controller)
    }

    fn play(&self, switch: &Machine, route: &Route, controller: &Controller) -> Outcome {
        let started = now();
        let start = |index| Bridge::start(route.clone(), Some(index), self.settings);
        let bridges: Vec<_> = (0..self.bridges).map(start).collect();
        let connected = || -> Option<Vec<Moment>> {
            bridges.iter().map(|bridge| Some(controller.datapath_of(bridge)?.since)).collect()
        };
        let wait_for_all = |since: Moment| {
            while connected().is_none() && now() < since + PATIENCE {
                block_on(sleep(seconds(1)));
            }
            Some(connected()?.into_iter().max()?.saturating_sub(since))
        };
        let Some(connected_after) = wait_for_all(started) else { return Outcome::default() };
        block_on(sleep(seconds(2) + 2 * self.round_trip() + self.time_for(8 * 2000)));
        let before = connected();
        // This puts every bridge's probes in the same phase in each run.
        controller.send_to_all(openflow::SET_CONFIG);
        block_on(sleep(self.lull));

        note("trouble", format_args!("{:?}", self.trouble));
        let read_before = controller.bytes_read.get();
        let (duration, bytes_each) = self.cause_trouble(switch, &bridges, controller);
        let over = now() + duration;
        // By then TCP has retransmitted, and a probe has had its answer or run out.
        let probes = 2 * self.settings.inactivity_probe.unwrap_or_default();
        let delivery = self.time_for(9 * bytes_each as u64) + 4 * self.round_trip() + seconds(2);
        let retransmission =
            if let Trouble::Outage(outage) = self.trouble { outage } else { ms(0) };
        block_on(sleep_until(over + probes.max(retransmission) + delivery));
        let has_all_arrived =
            controller.bytes_read.get() - read_before == self.bridges * bytes_each;
        Outcome {
            connected_after: Some(connected_after),
            is_unharmed: before.is_some() && connected() == before && has_all_arrived,
            back_after: wait_for_all(over),
        }
    }

    /// Returns how long it lasts, and how many bytes each bridge sends because of it.
    fn cause_trouble(
        &self,
        switch: &Machine,
        bridges: &[Rc<Bridge>],
        controller: &Controller,
    ) -> (Duration, usize) {
        match self.trouble {
            Trouble::Outage(duration) => {
                switch.site.network.partition(1 << switch.id, duration);
                (duration, 0)
            }
            Trouble::FlowDumps => {
                controller.send_to_all(openflow::MULTIPART_REQUEST);
                (ms(0), FLOW_DUMP.iter().sum())
            }
            Trouble::BusyController(duration) => {
                controller.busy_until.set(now() + duration);
                for peer in bridges.iter().filter_map(|bridge| bridge.peer()) {
                    PACKETS.iter().for_each(|&len| peer.send(openflow::PACKET_IN, len));
                }
                (duration, PACKETS.iter().sum())
            }
            Trouble::ControllerRestart(downtime) => {
                controller.restart(downtime);
                (downtime, 0)
            }
            Trouble::NewAddress => {
                switch.site.network.renumber(switch.id);
                (ms(0), 0)
            }
            Trouble::Silence => {
                switch.jump_clock();
                (seconds(1000), 0)
            }
        }
    }

    /// The scenario itself, and two that are a little harder.
    fn with_margins(self) -> [Self; 3] {
        let harder = |lull| {
            let line = Line {
                delay: self.line.delay.mul_f64(1.05) + ms(5),
                bits_per_second: self.line.bits_per_second.map(|rate| rate * 9 / 10),
            };
            let trouble = match self.trouble {
                Trouble::Outage(duration) => Trouble::Outage(duration + 2 * MARGIN),
                Trouble::BusyController(duration) => Trouble::BusyController(duration + 2 * MARGIN),
                other => other,
            };
            Self { line, trouble, lull, ..self }
        };
        [self, harder(self.lull - MARGIN), harder(self.lull + MARGIN)]
    }
}

/// Panics if the sidecars do harm.
pub(crate) fn run(seed: u64) {
    dice::seed(seed);
    let mut scenario = Scenario::any();
    // A known limit: more than this are not all connected within `PATIENCE` on so thin a line.
    if scenario.line.bits_per_second == Some(64_000) {
        scenario.bridges = scenario.bridges.min(32);
    }
    compare(scenario);
}

/// Bridges that allow a second for each attempt, on 64 kbit/s, while their controller restarts.
fn impatient_crowd(bridges: usize, delay: Duration, downtime: Duration) -> Scenario {
    Scenario {
        line: Line { delay, bits_per_second: Some(64_000) },
        bridges,
        settings: Settings { inactivity_probe: None, max_backoff: seconds(1) },
        first_speaker: FirstSpeaker::Bridge,
        trouble: Trouble::ControllerRestart(downtime),
        lull: seconds(2),
        has_anchor: true,
    }
}

#[test]
fn a_crowd_of_impatient_bridges_gets_through_a_thin_line() {
    let crowd = impatient_crowd(32, ms(40), seconds(5));
    compare(Scenario { lull: seconds(3), has_anchor: false, ..crowd });
}

#[test]
fn a_crowd_on_a_short_thin_line_is_paced() {
    for seed in 0..8 {
        dice::seed(seed);
        compare(impatient_crowd(32, ms(4), seconds(7)));
    }
}

#[test]
fn a_bridge_that_is_in_step_with_the_handshakes_gets_through() {
    for delay in 200..210 {
        dice::seed(delay);
        compare(impatient_crowd(16, ms(delay), seconds(1)));
    }
}

fn compare(scenario: Scenario) {
    let direct = scenario.with_margins().map(|scenario| scenario.direct());
    let slowest = |time: fn(&Outcome) -> Option<Duration>| {
        direct.iter().map(time).collect::<Option<Vec<_>>>()?.into_iter().max()
    };
    let Some(connected_after) = slowest(|outcome| outcome.connected_after) else {
        return note("did not connect directly", "");
    };
    note("through the sidecars", format_args!("{scenario:?}"));
    let protected = scenario.protected();
    let require = |holds: bool, what: &str| {
        assert!(
            holds,
            "invariant 13: {what}\n{scenario:?}\ndirect: {direct:?}\nours: {protected:?}"
        );
    };
    let require_in_time = |ours: Option<Duration>, directly: Duration, what| {
        require(ours.is_some_and(|ours| ours <= directly + scenario.allowance()), what);
        note_longest(
            "ms later than directly, at most",
            ours.unwrap_or_default().saturating_sub(directly),
        );
    };

    require_in_time(protected.connected_after, connected_after, "bridges connect late or never");
    if scenario.bridges >= 32 {
        note("connected many bridges", scenario.bridges);
    }
    if scenario.round_trip() > seconds(1) {
        note("connected over a round trip above 1 s", "");
    }
    if direct.iter().all(|outcome| outcome.is_unharmed) {
        require(protected.is_unharmed, "a connection or a message was lost");
        let kind = match scenario.trouble {
            Trouble::Outage(_) => "outlived an outage",
            Trouble::FlowDumps => "outlived flow dumps",
            Trouble::BusyController(_) => "outlived a busy controller",
            Trouble::Silence => "outlived a long silence",
            Trouble::NewAddress | Trouble::ControllerRestart(_) => "noticed nothing",
        };
        note(kind, "");
    } else if direct.iter().all(|outcome| !outcome.is_unharmed)
        // The dumps of connections that have died fill the line, and chance decides who gets through.
        && !matches!(scenario.trouble, Trouble::FlowDumps)
        && let Some(back_after) = slowest(|outcome| outcome.back_after)
    {
        require_in_time(protected.back_after, back_after, "bridges come back late or never");
        let kind = match scenario.trouble {
            Trouble::Outage(_) => "came back after an outage",
            Trouble::NewAddress => "came back after a new address",
            Trouble::ControllerRestart(_) => "came back after a restart",
            _ => "came back after a load",
        };
        note(kind, "");
    }
}
