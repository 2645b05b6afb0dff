//! One schedule: a small site, a storm of faults and commands, and then the verdict.

use std::rc::Rc;

use anchor_authority::timing::HANDSHAKE_STAGE;
use anchor_device::Config;
use anchor_protocol::handshake::service;
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::{Features, Kind, Refusal};

use crate::executor::{self, block_on, ms, now, seconds, sleep, spawn, within};
use crate::host::Host;
use crate::machine::{Machine, Site};
use crate::network::{End, Who, address};
use crate::openflow::FirstSpeaker;
use crate::operator::{ANCHOR_PORTS, Enrolled, Operator};
use crate::story::note;
use crate::{dice, verdict};

/// When generations begin to count, and a year later, from where they take long ratchet jumps.
const START_UNIX_MS: [u64; 2] = [1_767_225_600_000, 1_798_761_600_000];

#[derive(Clone, Copy)]
enum Event {
    Enrol,
    Reissue,
    Revoke,
    ChangeDevice,
    ChangePolicy,
    Sync,
    Crash,
    FillDisk,
    Partition,
    Cut,
    RestoreAnchor,
    RestoreDevice,
    RestoreManager,
    ResetManager,
    Recover,
    Replay,
    ReuseToken,
    LosePower,
    RestartSidecar,
    RestartController,
    Renumber,
    AddSpareAddress,
    MoveAnchor,
    JumpClock,
    ChangeManagersRelease,
    // Sequences that chance alone would seldom make.
    RevokeWithFullDisks,
    RegroupAndRevokeUnheard,
    MoveAndRecover,
    RecoverTwiceUnheard,
}

impl Event {
    const ALL: [Self; 29] = [
        Self::Enrol,
        Self::Reissue,
        Self::Revoke,
        Self::ChangeDevice,
        Self::ChangePolicy,
        Self::Sync,
        Self::Crash,
        Self::FillDisk,
        Self::Partition,
        Self::Cut,
        Self::RestoreAnchor,
        Self::RestoreDevice,
        Self::RestoreManager,
        Self::ResetManager,
        Self::Recover,
        Self::Replay,
        Self::ReuseToken,
        Self::LosePower,
        Self::RestartSidecar,
        Self::RestartController,
        Self::Renumber,
        Self::AddSpareAddress,
        Self::MoveAnchor,
        Self::JumpClock,
        Self::ChangeManagersRelease,
        Self::RevokeWithFullDisks,
        Self::RegroupAndRevokeUnheard,
        Self::MoveAndRecover,
        Self::RecoverTwiceUnheard,
    ];
}

/// Panics if an invariant breaks.
pub(crate) fn run(seed: u64) {
    executor::reset();
    dice::seed(seed);
    let [is_mixed, has_services] = dice::pick(&[[false, false], [true, false], [false, true]]);
    let site = Rc::new(Site {
        has_services,
        start_unix_ms: START_UNIX_MS[usize::from(dice::one_in(4))],
        longest_round_trip: ms(dice::pick(&[0, 0, 0, 0, 300, 2000])),
        first_speaker: FirstSpeaker::any(),
        sidecar_config: Config { dead_peer_timeout: verdict::DEAD_PEER, ..Config::default() },
        ..Site::default()
    });
    site.release_0_1_0_odds.set(if is_mixed { 2 } else { 0 });
    let mut operator = Operator::create(site.clone(), dice::one_in(5));
    site.network.silent_ports.borrow_mut().extend(ANCHOR_PORTS.iter().filter(|_| dice::one_in(4)));

    let switches = if dice::one_in(200) { 20 + dice::below(30) } else { 1 + dice::below(3) };
    let controllers = 1 + usize::from(dice::one_in(3));
    operator
        .enrol(0, &[vec![Kind::Controller; controllers], vec![Kind::Switch; switches]].concat());
    if operator.desks.len() > 1 {
        operator.enrol(1, &[Kind::Switch]);
    }
    if dice::one_in(4) {
        operator.change_policy(true);
    }
    if has_services {
        operator.change_services();
    }
    back_up(&mut operator, 1);

    site.network.fault_odds.set(dice::pick(&[0, 0, 30, 100, 400]));
    site.crash_odds.set(dice::pick(&[0, 12, 40, 150]));
    // A few kinds of event, repeated, reach deeper than a little of everything.
    let kinds: Vec<_> = (0..2 + dice::below(7)).map(|_| dice::pick(&Event::ALL)).collect();
    for _ in 0..3 + dice::below(10) {
        let pause = if dice::one_in(2) {
            dice::up_to(seconds(6))
        } else {
            dice::any_scale_up_to(seconds(20))
        };
        block_on(sleep(pause));
        back_up(&mut operator, 5);
        happen(&mut operator, dice::pick(&kinds));
    }
    block_on(sleep(dice::any_scale_up_to(seconds(20))));

    note("faults stop", "");
    site.network.calm();
    site.crash_odds.set(0);
    machines(&operator).iter().for_each(|machine| machine.full_until.set(now()));
    operator.desks.iter().for_each(|desk| desk.host.is_0_1_0.set(false));
    verdict::reach(&mut operator);
}

/// Backs up one machine in `odds`.
fn back_up(operator: &mut Operator, odds: usize) {
    if dice::one_in(odds) {
        note("backed up", "the anchor");
        operator.anchor_backup = operator.anchors[operator.anchors.len() - 1].disk.borrow().clone();
    }
    for desk in operator.desks.iter_mut().filter(|_| dice::one_in(odds)) {
        note("backed up", &desk.host.machine.name);
        desk.backup = desk.host.disk.borrow().clone();
    }
    for Enrolled { host, backup, .. } in &mut operator.devices {
        if host.has_joined() && (backup.is_none() || dice::one_in(odds)) {
            *backup = Some(host.disk.borrow().clone());
        }
    }
}

fn machines(operator: &Operator) -> Vec<Rc<Machine>> {
    let anchors = operator.anchors.iter().map(|anchor| &anchor.machine);
    let managers = operator.desks.iter().map(|desk| &desk.host.machine);
    let devices = operator.devices.iter().map(|enrolled| &enrolled.host.machine);
    anchors.chain(managers).chain(devices).cloned().collect()
}

fn happen(operator: &mut Operator, event: Event) {
    let network = operator.site.network.clone();
    let desk = dice::below(operator.desks.len());
    let listed = dice::pick_any(&operator.roster_of(desk).devices);
    let enrolled = &operator.devices[dice::below(operator.devices.len())];
    let machine = if dice::one_in(3) {
        operator.anchor().machine.clone()
    } else {
        dice::pick(&machines(operator))
    };
    match (event, listed) {
        (Event::Reissue, Some(device)) => drop(operator.reissue(desk, device)),
        (Event::Revoke, Some(device)) => operator.revoke(desk, &device),
        (Event::ChangeDevice, Some(device)) => operator.change_device(desk, &device),
        (Event::Enrol | Event::Reissue | Event::Revoke | Event::ChangeDevice, _) => {
            operator.enrol(desk, &[dice::pick(&[Kind::Switch, Kind::Switch, Kind::Controller])]);
        }
        (Event::ChangePolicy, _) if operator.site.has_services && dice::one_in(2) => {
            operator.change_services()
        }
        (Event::ChangeManagersRelease, _) => operator.change_release(desk),
        (Event::ChangePolicy, _) => operator.change_policy(dice::one_in(4)),
        (Event::Sync, _) => drop(operator.sync(desk, false)),
        (Event::Crash, _) => {
            note("crash", &machine.name);
            machine.crash();
        }
        (Event::FillDisk, _) => {
            note("disk filled", &machine.name);
            machine.is_read_only.set(dice::one_in(2));
            machine.full_until.set(now() + dice::up_to(seconds(30)));
        }
        (Event::Partition, _) => {
            let side = if dice::one_in(2) { dice::roll() } else { 1 << (machine.id % 64) };
            note("partition", format_args!("{side:b}"));
            network.partition(side, dice::up_to(seconds(40)));
        }
        (Event::Cut, _) => {
            note("connections cut", "");
            network.cut(2);
        }
        (Event::RestoreAnchor, _) => {
            operator.restore_anchor();
            sync_or_not(operator);
        }
        (Event::RestoreDevice, _) => {
            let Enrolled { host, backup: Some(backup), .. } = enrolled else { return };
            note("device restored", &host.machine.name);
            host.restore(backup.clone());
        }
        (Event::RestoreManager, _) => operator.restore_manager(desk),
        (Event::ResetManager, _) => operator.reset_manager(),
        (Event::Recover, _) => {
            operator.recover();
            sync_or_not(operator);
        }
        (Event::Replay, _) => {
            let Some((port, writes)) = dice::pick_any(&network.recordings.borrow()) else { return };
            note("connection replayed", port);
            spawn(async move {
                let stranger = End { machine: machine.id, who: Who::Stranger };
                let Ok(socket) = network.dial(stranger, port).await else { return };
                for bytes in writes {
                    socket.send(bytes);
                    let _ = within(seconds(1), socket.receive()).await;
                }
            });
        }
        (Event::ReuseToken, _) if enrolled.host.has_joined() => {
            note("token used again", &enrolled.host.machine.name);
            let answer = block_on(claim_again(&enrolled.host, operator.anchor().port.get()));
            let was_restored = operator.owes_sync;
            assert!(
                !matches!(answer, Ok(ClaimAnswer::Parcel(_))) || was_restored,
                "a token gave its parcel to a second claim"
            );
        }
        (Event::RevokeWithFullDisks, Some(device)) => {
            for Enrolled { host, .. } in &operator.devices {
                host.machine.is_read_only.set(dice::one_in(2));
                host.machine.full_until.set(now() + dice::up_to(seconds(20)));
            }
            machine.full_until.set(now() + seconds(2));
            operator.revoke(desk, &device);
        }
        (Event::RegroupAndRevokeUnheard, Some(device)) => {
            let bit = |enrolled: &Enrolled| 1 << (enrolled.host.machine.id % 64);
            let devices = operator.devices.iter().map(bit).fold(0, |all, one| all | one);
            network.partition(devices, dice::up_to(seconds(40)));
            operator.regroup(desk, &device);
            operator.revoke(desk, &device);
        }
        (Event::ReuseToken | Event::RevokeWithFullDisks | Event::RegroupAndRevokeUnheard, _) => {}
        (Event::MoveAndRecover, _) => {
            operator.move_anchor();
            block_on(sleep(dice::up_to(seconds(20))));
            happen(operator, Event::Recover);
        }
        (Event::RecoverTwiceUnheard, _) => {
            let asleep = enrolled.host.machine.clone();
            for _ in 0..2 {
                asleep.stop_for(seconds(15));
                operator.recover();
                let _ = operator.sync(desk, false);
            }
        }
        (Event::LosePower, _) => {
            note("power lost", &machine.name);
            machine.lose_power();
        }
        (Event::RestartSidecar, _) => {
            let Some(sidecar) = enrolled.host.sidecar() else { return };
            note("sidecar restarted", &enrolled.host.machine.name);
            sidecar.restart();
        }
        (Event::RestartController, _) => {
            note("controllers restarted", "");
            for Enrolled { host, .. } in operator.devices.iter().filter(|_| dice::one_in(2)) {
                host.controller.restart(dice::any_scale_up_to(seconds(20)));
            }
        }
        (Event::Renumber, _) => {
            note("machine renumbered", &machine.name);
            network.renumber(machine.id);
        }
        (Event::AddSpareAddress, _) => operator.add_spare_address(),
        (Event::MoveAnchor, _) => operator.move_anchor(),
        (Event::JumpClock, _) => {
            machine.jump_clock();
            if machine.id == operator.anchor().machine.id {
                // Tokens expire by the anchor's clock.
                operator.void_tokens();
            }
        }
    }
}

async fn claim_again(host: &Host, port: u16) -> Result<ClaimAnswer, Refusal> {
    within(HANDSHAKE_STAGE, async {
        let wire = host.machine.dial(Who::Device(host.enrolment), &address(port)).await?;
        let mut key = host.token.fetch_key();
        let link =
            wire.initiate(Features::ALL, service::CLAIM, host.token.handle, &mut key).await?;
        link.send(&Claim(dice::prg().key()));
        link.receive().await
    })
    .await
}

fn sync_or_not(operator: &mut Operator) {
    for desk in (0..operator.desks.len()).filter(|_| dice::one_in(2)) {
        block_on(sleep(dice::any_scale_up_to(seconds(20))));
        let _ = operator.sync(desk, false);
    }
}
