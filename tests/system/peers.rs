//! What the anchor does with a peer that holds a real key, and is greedy, slow or a thief.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anchor_authority::Roster;
use anchor_authority::manager_link::{Reply, Request, Submission};
use anchor_crypto::Ratchet;
use anchor_manager::{STATE_FILE, State};
use anchor_protocol::codec::Value;
use anchor_protocol::device_link::{Greeting, Heartbeat, HeldTerms, Question, ToAnchor, ToDevice};
use anchor_protocol::frame::Frame;
use anchor_protocol::handshake::{Initiator, Session, service};
use anchor_protocol::identity::Identity;
use anchor_protocol::link::MAX_MANAGER;
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::token::Token;
use anchor_protocol::{
    Dpid, DpidSet, EnrolmentId, Features, Handle, Kind, Moment, Name, Party, Policy, Refusal, Terms,
};
use anchor_system::link::Link;
use anchor_system::net::Dialer;
use anchor_system::random::Randomness;
use anchor_system::wire::Wire;
use rustix::process::Signal;
use tokio::runtime::{Builder, Runtime};

use crate::support::*;

/// A link on which the test says what it likes.
struct Peer {
    link: Link,
    runtime: Runtime,
}

impl Peer {
    /// Waits for `pause` before it sends its proof.
    fn open(
        anchor: SocketAddr,
        service: &str,
        handle: Handle,
        key: &Ratchet,
        pause: Duration,
    ) -> Result<Self, Refusal> {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let link = runtime.block_on(async {
            let (wire, session) =
                prove(anchor, Features::NONE, service, handle, key, pause).await?;
            Link::new(wire, session, MAX_MANAGER)
        })?;
        Ok(Self { link, runtime })
    }

    fn device(anchor: SocketAddr, identity: &Identity, pause: Duration) -> Result<Self, Refusal> {
        let handle = identity.device.handle;
        let mut peer = Self::open(anchor, service::DEVICE, handle, &identity.link, pause)?;
        peer.receive::<ToDevice>()?;
        let greeting = Greeting { nonce: identity.nonce, version: "test".into(), stamp: None };
        peer.send(&ToAnchor::Greeting(greeting));
        peer.receive::<ToDevice>().map(|_| peer)
    }

    fn manager(anchor: SocketAddr, state: &State) -> Result<Self, Refusal> {
        let mut peer =
            Self::open(anchor, service::MANAGER, state.handle, &state.link, Duration::ZERO)?;
        match peer.receive()? {
            Reply::Refused(refusal) => Err(refusal),
            _ => Ok(peer),
        }
    }

    /// The message leaves during the next `receive`.
    fn send(&mut self, message: &impl Value) {
        self.link.send(message);
    }

    fn receive<T: Value>(&mut self) -> Result<T, Refusal> {
        self.runtime.block_on(self.link.receive_unless_stalled(PATIENCE))
    }

    /// Returns once the anchor has taken everything sent before.
    fn heartbeat(&mut self) {
        self.send(&ToAnchor::Heartbeat(Heartbeat::default()));
        while !matches!(self.receive().unwrap(), ToDevice::HeartbeatReply(_)) {}
    }
}

async fn prove(
    anchor: SocketAddr,
    features: Features,
    service: &str,
    handle: Handle,
    key: &Ratchet,
    pause: Duration,
) -> Result<(Wire, Session), Refusal> {
    let mut prg = Randomness::new().unwrap().fresh();
    let (initiator, hello) = Initiator::start_with(features, service, handle, key, &mut prg);
    let address = anchor.to_string().parse().unwrap();
    let mut wire = Wire::dial(&Dialer::default(), &address).await?;
    let challenge = wire.exchange(&[hello]).await?;
    let (session, proof) = initiator.finish(&challenge, &mut key.clone())?;
    tokio::time::sleep(pause).await;
    wire.send(&[proof]).await?;
    Ok((wire, session))
}

/// A blocking socket on which a handshake has just ended.
pub(crate) fn proved_socket(
    anchor: SocketAddr,
    features: Features,
    service: &str,
    handle: Handle,
    key: &Ratchet,
) -> (TcpStream, Session) {
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (wire, session) =
            prove(anchor, features, service, handle, key, Duration::ZERO).await.unwrap();
        let socket = wire.into_parts().0.into_std().unwrap();
        socket.set_nonblocking(false).unwrap();
        (socket, session)
    })
}

/// Enrols a device and joins, with no sidecar left running.
fn joined(net: &Deployment, kind: &str, name: &str, settings: &str) -> Identity {
    net.enrol(kind, name, settings);
    net.site.run(&format!("join {name}.token --state {name}"));
    anchor_sidecar::state::read(&net.site.path(name)).unwrap().identity.unwrap()
}

fn manager_state(net: &Deployment, name: &str) -> State {
    STATE_FILE.read(&net.site.path(name).join("manager.state")).unwrap().unwrap()
}

/// Runs `meanwhile` once `round` has been answered, while another thread repeats that.
fn during_flood(mut round: impl FnMut() -> Result<(), Refusal> + Send, meanwhile: impl FnOnce()) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    let answered = AtomicU64::new(0);
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                match round() {
                    Ok(()) => drop(answered.fetch_add(1, Ordering::Relaxed)),
                    Err(_) => thread::sleep(millis(20)),
                }
            }
        });
        wait_until("the flood to be answered", || answered.load(Ordering::Relaxed) > 0);
        meanwhile();
    });
}

/// The part of one processor that the anchor uses over five seconds. A busy host only lowers it.
fn load(anchor: &Daemon) -> f64 {
    let used = || {
        let path = format!("/proc/{}/schedstat", anchor.pid().as_raw_nonzero());
        let stat = fs::read_to_string(path).unwrap();
        Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())
    };
    let started = Instant::now();
    let before = used();
    thread::sleep(Duration::from_secs(5));
    let load = (used() - before).div_duration_f64(started.elapsed());
    eprintln!("measured: the anchor's load: {load:.3}");
    load
}

#[test]
fn invariant_12_a_controller_that_floods_rechecks_cannot_hold_up_its_revocation() {
    let net = Deployment::start();
    for switch in 1..=8 {
        let dpids: Vec<_> = (0..256).map(|id| Dpid(switch << 32 | id << 1).to_string()).collect();
        net.enrol("switch", &format!("s{switch}"), &format!("--dpid {}", dpids.join(",")));
    }
    let controller = joined(&net, "controller", "c0", "--address 127.0.0.1:1");
    let mut manager = Peer::manager(net.address, &manager_state(&net, "main")).unwrap();
    manager.send(&Request::Status);
    let Ok(Reply::Status(status)) = manager.receive() else { panic!() };
    // Terms that still stand get no ruling, so the anchor never has to wait for its reader.
    let held = status.devices.iter().filter_map(|switch| {
        let terms = Terms {
            services: Default::default(),
            switch: Party { name: switch.name.clone(), enrolment: switch.enrolment },
            controller: controller.device.party(),
            dpids: switch.dpids.clone()?,
            policy: status.groups[0].group.policy,
        };
        Some(HeldTerms::of(&terms, Kind::Controller))
    });
    let question = ToAnchor::Ask(1, Question::Recheck(held.cycle().take(256).collect()));
    let mut peer = Peer::device(net.address, &controller, Duration::ZERO).unwrap();
    (0..100).for_each(|_| peer.send(&question));
    let round = || {
        peer.send(&question);
        peer.receive::<ToDevice>().map(drop)
    };
    during_flood(round, || {
        let started = Instant::now();
        net.manage("status");
        report_time("`status` during a flood of rechecks", started.elapsed());
        assert!(load(&net.anchor) < 0.75);
        assert_mentions(&net.manage("device revoke c0"), &["Revoked c0."]);
    });
}

#[test]
fn invariant_12_a_revoked_device_gains_nothing_by_linking_again() {
    let net = Deployment::start();
    let controller = joined(&net, "controller", "c0", "--address 127.0.0.1:1");
    net.manage("device revoke c0");
    let round = || {
        let mut peer = Peer::device(net.address, &controller, Duration::ZERO)?;
        (0..500).for_each(|_| peer.send(&ToAnchor::Heartbeat(Heartbeat::default())));
        (0..500).try_for_each(|_| peer.receive::<ToDevice>().map(drop))
    };
    during_flood(round, || assert!(load(&net.anchor) < 0.1));
}

#[test]
fn invariant_12_a_manager_that_floods_requests_leaves_time_for_another() {
    let net = Deployment::start();
    net.add_manager("lab");
    let mut peer = Peer::manager(net.address, &manager_state(&net, "lab")).unwrap();
    (0..1000).for_each(|_| peer.send(&Request::Random(4096)));
    let round = || {
        peer.send(&Request::Random(4096));
        peer.receive::<Reply>().map(drop)
    };
    during_flood(round, || {
        let started = Instant::now();
        net.manage("status");
        report_time("`status` during a manager's flood", started.elapsed());
        assert!(load(&net.anchor) < 0.75);
    });
}

/// Switches that each have as many separate datapath IDs as one may.
fn huge_submission(state: &State, switches: u64) -> Request {
    let mut prg = Randomness::new().unwrap().fresh();
    let switch = |number: u64| {
        let ids = (0..256).map(|at| Dpid(1 << 40 | number << 9 | at << 1));
        let dpids = DpidSet::new(ids.map(|id| (id, id))).unwrap();
        Device {
            name: format!("huge{number}").parse().unwrap(),
            enrolment: EnrolmentId::random(&mut prg),
            handle: Handle::random(&mut prg),
            role: Role::Switch { group: Name::default_group(), dpids },
        }
    };
    let roster =
        Roster { serial: 1, devices: (0..switches).map(switch).collect(), ..Roster::default() };
    let copy = state.copy_key.seal(&0, &mut prg);
    let (parcels, deposits) = (Vec::new(), Vec::new());
    Request::Submit(Submission { roster, copy, parcels, deposits, found_at: None, author: None })
}

/// `ANCHOR_HUGE_ROSTER` sets the number of switches, for a release build.
#[test]
fn invariant_12_a_managers_huge_request_holds_up_no_revocation_of_anothers() {
    let size = std::env::var("ANCHOR_HUGE_ROSTER").map_or(1500, |size| size.parse().unwrap());
    let net = Deployment::start();
    let _c0 = net.controller("c0");
    net.add_manager("lab");
    let with_switch = |dpid| {
        let name = format!("m{dpid}");
        let manager = net.add_manager(&name);
        net.manage(&format!("group set default --share {name}"));
        manager.manage("group use default --of main");
        let switch = manager.switch(&format!("s{dpid}"), dpid);
        (dpid, manager, switch.connect(), switch)
    };
    let others: Vec<_> = (1..=8).map(with_switch).collect();
    let state = manager_state(&net, "lab");
    let mut peer = Peer::manager(net.address, &state).unwrap();
    peer.send(&huge_submission(&state, size));
    peer.runtime.block_on(peer.link.flush()).unwrap();

    let is_answered = AtomicBool::new(false);
    let mut overtaken = 0;
    thread::scope(|scope| {
        scope.spawn(|| {
            let reply = peer.runtime.block_on(peer.link.receive_unless_stalled(4 * PATIENCE));
            is_answered.store(true, Ordering::Relaxed);
            assert!(matches!(reply, Ok(Reply::Accepted(_))));
        });
        // Spread out, so that they meet the request as it is decoded, checked and stored.
        for (dpid, manager, channel, _) in &others {
            let started = Instant::now();
            scope.spawn(move || manager.manage(&format!("device revoke s{dpid}")));
            channel.assert_ends();
            report_time("a revocation, from the command's start", started.elapsed());
            overtaken += usize::from(!is_answered.load(Ordering::Relaxed));
            thread::sleep(millis(size / 40));
        }
    });
    assert!(overtaken >= 2, "only {overtaken} revocations overtook the request");
}

#[test]
fn invariant_12_a_reset_closes_the_old_keys_links() {
    let net = Deployment::start();
    let stolen = manager_state(&net, "main");
    let mut links: Vec<_> = (0..16).map(|_| Peer::manager(net.address, &stolen).unwrap()).collect();
    assert_eq!(Peer::manager(net.address, &stolen).err(), Some(Refusal::Overloaded));
    // This one never starts the key exchange, so it cannot be told that there is no place.
    let (mut stalled, _) =
        proved_socket(net.address, Features::ALL, service::MANAGER, stolen.handle, &stolen.link);

    net.site.run("manager reset main --recovery-key master.key --manager new --state anchor");
    Manager::at(&net.site, "new").manage("status");
    for link in &mut links {
        assert_eq!(link.receive::<Reply>().err(), Some(Refusal::Cut));
    }
    stalled.set_read_timeout(Some(PATIENCE)).unwrap();
    stalled.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn invariant_12_the_bearer_of_a_token_streams_frames_within_its_share() {
    let net = Deployment::start();
    let token = Token::parse(net.manage("device add switch s1 --dpid 0x1").trim()).unwrap();
    let key = token.fetch_key();
    let (socket, session) =
        proved_socket(net.address, Features::NONE, service::CLAIM, token.handle, &key);
    // A revoked key's share is so small that even a busy host would give an unmetered link more.
    net.manage("device revoke s1");
    let (mut sealer, _) = session.into_frames(&Policy::default(), Moment::ZERO);
    let round = || {
        let mut frames = Vec::new();
        (0..1000).for_each(|_| sealer.seal(Frame::Keepalive, &mut frames));
        (&socket).write_all(&frames).map_err(|_| Refusal::Cut)
    };
    during_flood(round, || {
        let load = load(&net.anchor);
        // This frees the writer, and fails if the anchor had ended the flood.
        socket.shutdown(Shutdown::Both).unwrap();
        assert!(load < 0.05);
    });
}

#[test]
fn invariant_9_revoke_names_a_frozen_controller_that_the_switch_has_moved_away_from() {
    let mut net = Deployment::start();
    let c0 = net.controller("c0");
    let switches = [net.switch("s1", 1), net.switch("s2", 2)];
    let _channels = switches.each_ref().map(SwitchHost::connect);
    c0.sidecar.signal(Signal::STOP);
    for (name, switch) in ["s1", "s2"].iter().zip(&switches) {
        switch.sidecar.signal(Signal::STOP);
        net.manage(&format!("device set {name} --group elsewhere"));
    }
    assert_mentions(&net.manage("device revoke s1"), &["Not acknowledged by: c0, s1."]);
    net.anchor.kill();
    net.anchor.start_ready();
    assert_mentions(&net.manage("device revoke s2"), &["Not acknowledged by: c0, s2."]);
}

#[test]
fn invariant_6_a_thief_that_jumps_to_the_last_epoch_raises_an_alert_and_locks_nobody_out() {
    let net = Deployment::start();
    let mut device = joined(&net, "switch", "s1", "--dpid 0x1");
    let mut manager = manager_state(&net, "main");
    device.link.advance_to(u32::MAX - 1);
    manager.link.advance_to(u32::MAX - 1);
    Peer::device(net.address, &device, Duration::ZERO).unwrap();
    Peer::manager(net.address, &manager).unwrap();

    SwitchHost::new(&net.site, "s1", 1, "").sidecar.start_ready();
    assert_mentions(&net.wait_event("epoch_jump", "s1").to_string(), &["device reissue"]);
    assert_mentions(&net.manage("events --alerts"), &["manager main", "manager reset"]);
}

#[test]
fn invariant_13_a_slow_device_links_and_a_silent_one_goes_offline_but_keeps_its_link() {
    let net = Deployment::start();
    let identity = joined(&net, "switch", "s1", "--dpid 0x1");
    let mut peer = Peer::device(net.address, &identity, Duration::from_secs(6)).unwrap();
    net.wait_device("s1", "online", true);
    thread::sleep(Duration::from_secs(18));
    net.wait_device("s1", "online", false);
    peer.heartbeat();
    assert_eq!(net.device("s1")["online"], true);
}

#[test]
fn two_bridges_with_one_id_raise_one_alert_that_names_both_in_safe_text() {
    let net = Deployment::start();
    let identity = joined(&net, "switch", "s1", "--dpid 0x1");
    let mut peer = Peer::device(net.address, &identity, Duration::ZERO).unwrap();
    for dpid in [2, 1, 1] {
        let hostile = format!("br1\"\n\x1b[2J{}", "x".repeat(1000));
        peer.send(&ToAnchor::DuplicateDpid(Dpid(dpid), "br0".into(), hostile));
    }
    peer.heartbeat();
    let alerts: Vec<_> =
        net.events().into_iter().filter(|it| it["kind"] == "duplicate_dpid").collect();
    let [alert] = &alerts[..] else { panic!("{alerts:?}") };
    let detail = alert["detail"].as_str().unwrap();
    assert_mentions(detail, &["0x0000000000000001", "\"br0\" and \"br1???[2Jxxx"]);
    assert!(detail.len() < 400 && alert["alert"] == true && alert["device"] == "s1");
}
