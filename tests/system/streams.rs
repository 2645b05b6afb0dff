//! Named services, in both directions.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;
use std::{fs, thread};

use anchor_device::stored::StoredAssociations;
use anchor_protocol::Services;
use anchor_sidecar::state::ASSOCIATIONS_FILE;
use rustix::process::Signal;
use serde_json::json;
use socket2::SockRef;

use crate::support::openflow::{features_reply, hello};
use crate::support::streams::*;
use crate::support::*;

/// A pair whose controller offers `up`, and whose switch offers `down`.
struct Pair {
    net: Deployment,
    c0: ControllerHost,
    s1: SwitchHost,
    wire: Proxy,
    /// For `up` and then `down`: the server, and where its clients connect.
    services: [(Server, SocketAddr); 2],
}

impl Pair {
    fn start() -> Self {
        Self::start_with("", "")
    }

    fn start_with(controller_options: &str, switch_options: &str) -> Self {
        let net = Deployment::start();
        net.manage("group set default --allow-service up --allow-service down");
        let services = [(); 2].map(|()| (Server::new(&net.site), net.site.address()));
        let [(up, to_up), (down, to_down)] = &services;
        let options = format!("--offer up=tcp:{} --reach down@s1={to_down}", up.address);
        let (c0, wire) =
            net.tapped_controller_with("c0", &format!("{options} {controller_options}"));
        let options = format!("--offer down={} --reach up={to_up} {switch_options}", down.address);
        let s1 = net.switch_with("s1", 1, "", &options);
        s1.sidecar.wait_log(&["c0 can call for"]);
        Self { net, c0, s1, wire, services }
    }

    fn streams(&self) -> [Stream; 2] {
        self.services.each_ref().map(|(server, through)| server.stream(*through))
    }
}

fn rest(stream: &mut TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_stream_arrives_whole_and_unseen_and_each_direction_closes_by_itself() {
    let pair = Pair::start();
    let bulk: Vec<u8> = (0..3_000_000_u32).map(|n| (n.wrapping_mul(n) >> 9) as u8).collect();
    for (server, through) in &pair.services {
        // All of it is said, and closed, before there is a channel.
        let mut client = dial(*through);
        client.write_all(b"a secret request").unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        let mut served = server.accept();
        assert_eq!(rest(&mut served), b"a secret request");
        thread::scope(|scope| {
            let bulk = &bulk;
            scope.spawn(move || served.write_all(bulk).unwrap());
            assert!(rest(&mut client) == *bulk);
        });
    }
    for direction in [Direction::Up, Direction::Down] {
        let recorded = pair.wire.recordings(direction).concat();
        assert!(
            !contains(&recorded, b"a secret request") && !contains(&recorded, &bulk[999..1031])
        );
    }
    for sidecar in [&pair.c0.sidecar, &pair.s1.sidecar] {
        for service in ["up", "down"] {
            sidecar.wait_metric(&format!("anchor_service_streams{{service=\"{service}\""), 0.0);
        }
        assert_eq!(sidecar.metric("anchor_service_streams_ended_total{reason=\"closed\""), 2.0);
        let to_switch = "anchor_service_bytes_total{direction=\"to_switch\",service=";
        assert_eq!(sidecar.metric(&format!("{to_switch}\"up\"")), 3_000_000.0);
        assert_eq!(sidecar.metric(&format!("{to_switch}\"down\"")), 16.0);
    }
}

#[test]
fn invariant_13_a_half_closed_stream_may_stay_idle() {
    let pair = Pair::start();
    let mut streams = pair.streams();
    for Stream { client, server } in &mut streams {
        client.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rest(server), b"");
    }
    thread::sleep(anchor_device::timing::HALF_CLOSED_IDLE + Duration::from_secs(2));
    for Stream { client, server } in &mut streams {
        pass(server, client, b"a slow answer");
    }
}

#[test]
fn a_reader_that_stops_holds_up_its_own_sender_alone() {
    let pair = Pair::start();
    let bridge = pair.s1.connect();
    for Stream { mut client, mut server } in pair.streams() {
        client.set_write_timeout(Some(millis(300))).unwrap();
        let mut sent = 0;
        while let Ok(count) = client.write(&[7; 65536]) {
            sent += count;
            assert!(sent < 64 << 20, "nothing holds the sender back");
        }
        bridge.assert_alive();
        pass(&mut server, &mut client, b"the other way is free");
        drop(client);
        assert_eq!(rest(&mut server).len(), sent);
    }
}

#[test]
fn invariant_4_a_reset_or_a_cut_never_looks_like_the_end_of_a_stream() {
    let mut pair = Pair::start();
    for Stream { client, server } in pair.streams() {
        SockRef::from(&server).set_linger(Some(Duration::ZERO)).unwrap();
        drop(server);
        assert_reset(client);
    }
    // A sender learns that its reader has gone.
    for Stream { client, mut server } in pair.streams() {
        drop(client);
        wait_until("a write to fail", || server.write(b"anyone?").is_err());
    }
    let streams = pair.streams();
    pair.wire.cut();
    streams.into_iter().for_each(Stream::assert_reset);
    pair.wire.mend();
    let streams = pair.streams();
    pair.s1.sidecar.kill();
    streams.into_iter().for_each(Stream::assert_reset);
}

#[test]
fn invariant_9_a_change_of_policy_ends_the_affected_streams_and_only_those() {
    let pair = Pair::start();
    let bridge = pair.s1.connect();
    let [up, mut down] = pair.streams();
    let streams = json!([
        {"peer": "s1", "service": "down", "count": 1},
        {"peer": "s1", "service": "up", "count": 1},
    ]);
    pair.net.wait_device("c0", "streams", streams);
    assert_eq!(pair.net.device("s1")["services"], json!({"openflow": true, "offers": ["down"]}));
    assert_eq!(pair.net.wait_event("offer", "c0")["detail"], "offers up");

    let said = pair.net.manage("group set default --deny-service UP --allow-service other");
    assert_mentions(&said, &["services down,other"]);
    up.assert_reset();
    down.assert_works();
    bridge.assert_alive();
    let (server, through) = &pair.services[0];
    assert_refused(*through);
    server.assert_undisturbed();
    assert_mentions(&pair.s1.sidecar.wait_refusal("service_denied"), &["up", "--allow-service"]);

    pair.net.manage("group set default --deny-service down");
    down.assert_reset();
    assert_refused(pair.services[1].1);
    pair.services[1].0.assert_undisturbed();
    bridge.assert_alive();
}

#[test]
fn invariant_9_a_revocation_ends_that_devices_streams_and_no_others() {
    let pair = Pair::start();
    let [(up, to_up), (down, to_down)] = &pair.services;
    let through_s2 = pair.net.site.address();
    let _s2 = pair.net.switch_with("s2", 2, "", &format!("--reach up={through_s2}"));
    let mut others = up.stream(through_s2);
    let streams = pair.streams();

    pair.net.manage("device revoke s1");
    streams.into_iter().for_each(Stream::assert_reset);
    others.assert_works();
    assert_refused(*to_up);
    let _waiting = dial(*to_down);
    others.assert_works();
    up.assert_undisturbed();
    down.assert_undisturbed();
}

#[test]
fn a_name_that_is_not_both_allowed_and_offered_reaches_no_server() {
    let site = Site::new();
    let (hidden, [to_hidden, to_absent, to_absent_at_s1]) =
        (Server::new(&site), [(); 3].map(|()| site.address()));
    let pair = Pair::start_with(
        &format!("--offer hidden={} --reach up@s1={to_absent_at_s1}", hidden.address),
        &format!("--reach hidden={to_hidden} --reach down={to_absent}"),
    );
    let bridge = pair.s1.connect();
    assert_refused(to_hidden);
    hidden.assert_undisturbed();
    let event = pair.net.wait_event("refusal", "s1");
    assert_mentions(event["detail"].as_str().unwrap(), &["service_denied", "hidden with c0"]);
    assert_refused(to_absent);
    pair.s1.sidecar.wait_refusal("not_offered");
    assert_refused(to_absent_at_s1);
    wait_until("both refusals", || pair.c0.sidecar.refusals("not_offered") >= 2.0);
    bridge.assert_alive();
}

#[test]
fn a_guest_in_a_shared_group_has_openflow_and_no_service() {
    let pair = Pair::start();
    let guest = pair.net.add_manager("guest");
    pair.net.manage("group set default --share guest");
    guest.manage("group use default --of main");
    let through = pair.net.site.address();
    let s2 = guest.switch_with("s2", 2, "", &format!("--reach up={through}"));
    let bridge = s2.connect();
    assert_refused(through);
    s2.sidecar.wait_refusal("service_denied");
    pair.services[0].0.assert_undisturbed();
    bridge.assert_alive();
}

/// A switch that reaches `up` by name alone, its owner's controller, and a guest's that it prefers.
fn owner_and_guest(
    net: &Deployment,
    options: [&str; 2],
    through: SocketAddr,
) -> (SwitchHost, [ControllerHost; 2]) {
    let guest = net.add_manager("guest");
    net.manage("group set default --allow-service up --share guest");
    guest.manage("group use default --of main");
    let owners = net.controller_with("c0", "", options[0]);
    let guests = guest.controller_with("g0", "--priority 1", options[1]);
    let pinned = net.site.address().to_string();
    let s1 = net.switch_with("s1", 1, "", &format!("--listen {pinned}=c0 --reach up={through}"));
    assert_eq!(s1.connect().controller_name, "g0");
    wait_for("a channel to c0", || Channel::open(&pinned, 1).ok());
    (s1, [owners, guests])
}

#[test]
fn a_guest_that_advertises_a_service_is_not_even_asked_for_it() {
    let net = Deployment::start();
    let ([owners, guests], through) =
        ([(); 2].map(|()| Server::new(&net.site)), net.site.address());
    let offers = [&owners, &guests].map(|server| format!("--offer up={}", server.address));
    let (_s1, [_c0, g0]) = owner_and_guest(&net, [&offers[0], &offers[1]], through);
    owners.stream(through);
    assert_eq!(g0.sidecar.refusals("service_denied"), 0.0);
}

#[test]
fn a_guest_that_accepts_a_service_against_its_terms_loses_the_race() {
    let mut net = Deployment::start();
    let ([owners, guests], through) =
        ([(); 2].map(|()| Server::new(&net.site)), net.site.address());
    let (_s1, mut controllers) = owner_and_guest(&net, ["", ""], through);
    // With no anchor to say who offers what, the switch asks by priority.
    net.anchor.kill();
    controllers.iter_mut().for_each(|host| host.sidecar.stop());
    let path = net.site.path("g0/associations");
    let mut stored: StoredAssociations = ASSOCIATIONS_FILE.read(&path).unwrap().unwrap();
    stored.pairs[0].terms.services = Services::new(["up".parse().unwrap()]).unwrap();
    ASSOCIATIONS_FILE.write(&path, &stored).unwrap();
    for (host, server) in controllers.iter_mut().zip([&owners, &guests]) {
        host.sidecar.command.arg(format!("--offer=up={}", server.address));
        host.sidecar.start_ready();
    }
    owners.stream(through);
    // The guest did accept, and got none of the client's bytes.
    assert!(!matches!(guests.accept().read(&mut [0]), Ok(1..)));
}

#[test]
fn invariant_13_only_a_client_with_other_members_to_try_is_told_of_a_silent_one() {
    let net = Deployment::start();
    net.manage("group set default --allow-service ovn-sb --allow-service ssh");
    let [db, ssh] = [(); 2].map(|()| Server::new(&net.site));
    let offers = format!("--offer ovn-sb={} --offer ssh={}", db.address, ssh.address);
    let c0 = net.controller_with("c0", "", &offers);
    let [to_c0, to_c1, to_ssh, to_other] = [(); 4].map(|()| net.site.address());
    let reach = format!(
        "--reach ovn-sb@c0={to_c0} --reach ovn-sb@c1={to_c1} --reach ssh@c0={to_ssh} --reach ssh@c1={to_other}"
    );
    let s1 = net.switch_with("s1", 1, "", &reach);
    db.stream(to_c0);

    c0.sidecar.signal(Signal::STOP);
    let patient = dial(to_ssh);
    assert_reset(dial(to_c0));
    assert_mentions(&s1.sidecar.wait_refusal("timeout"), &["a client of ovn-sb"]);
    c0.sidecar.signal(Signal::CONT);
    Stream { client: patient, server: ssh.accept() }.assert_works();
    db.stream(to_c0);
}

#[test]
fn invariant_8_streams_open_during_an_outage_of_the_anchor_though_both_sidecars_restart() {
    let mut pair = Pair::start();
    let mut streams = pair.streams();
    pair.net.anchor.kill();
    streams.iter_mut().for_each(Stream::assert_works);
    pair.c0.sidecar.stop();
    streams.into_iter().for_each(Stream::assert_reset);
    pair.s1.sidecar.stop();
    pair.c0.sidecar.start_ready();
    pair.s1.sidecar.start_ready();
    pair.streams();
}

#[test]
fn a_name_alone_fails_over_and_a_host_without_openflow_gets_no_bridge() {
    let net = Deployment::start();
    net.manage("group set default --allow-service up --allow-service down --exchange hybrid");
    let [up0, up1, down1, down2] = [(); 4].map(|()| Server::new(&net.site));
    let [to_up, to_down] = [(); 2].map(|()| net.site.address());
    let options = format!("--no-openflow --offer up={} --reach down={to_down}", up0.address);
    let db0 = net.controller_with("db0", "--priority 1", &options);
    let c1 = net.controller_with("c1", "", &format!("--offer up={}", up1.address));
    net.wait_device("db0", "services", json!({"openflow": false, "offers": ["up"]}));
    let s1 = net.switch_with("s1", 1, "", &format!("--offer down={}", down1.address));
    s1.sidecar.wait_log(&["db0 can call for"]);
    net.enrol("switch", "h2", "--no-openflow");
    let options = format!("--offer down={} --reach up={to_up}", down2.address);
    let mut h2 = SwitchHost::new(&net.site, "h2", 2, &options);
    h2.sidecar.start_ready();
    h2.sidecar.wait_log(&["db0 can call for"]);
    h2.sidecar.wait_log(&["c1 can call for"]);

    assert_eq!(s1.connect().controller_name, "c1");
    h2.assert_refused();
    h2.sidecar.wait_refusal("no_openflow");
    assert_eq!((db0.controller.connections(), c1.controller.connections()), (0, 1));
    assert_eq!(db0.sidecar.refusals("no_openflow"), 0.0);
    assert_eq!(net.device("h2")["dpids"], json!([]));

    for (through, best, next) in [(to_up, up0, up1), (to_down, down1, down2)] {
        best.stream(through);
        drop(best);
        next.stream(through);
        drop(next);
        assert_refused(through);
    }
    h2.sidecar.wait_refusal("server_down");
    db0.sidecar.wait_refusal("server_down");
}

#[test]
fn invariant_12_a_switch_at_its_limit_of_streams_keeps_its_bridges_and_delays_no_other() {
    let pair = Pair::start();
    let (up, through) = &pair.services[0];
    let bridge = pair.s1.connect();
    let mut streams: Vec<_> = (0..256).map(|_| up.stream(*through)).collect();
    assert_refused(*through);
    pair.c0.sidecar.wait_refusal("overloaded");
    bridge.assert_alive();
    pair.s1.connect().assert_alive();
    let through_s2 = pair.net.site.address();
    let _s2 = pair.net.switch_with("s2", 2, "", &format!("--reach up={through_s2}"));
    up.stream(through_s2);
    streams[0].assert_works();
}

#[test]
fn invariant_3_a_bridge_that_is_dialled_can_claim_only_its_own_datapath() {
    let site = Site::new();
    let (passive, through) = (Server::new(&site), site.address());
    let pair = Pair::start_with(
        &format!("--reach openflow.br0@s1={through}"),
        &format!("--offer openflow.br0={}", passive.address),
    );
    pair.net.manage("group set default --allow-service openflow.br0");
    let active = pair.s1.connect();
    let mut controller = dial(through);
    let mut bridge = passive.accept();
    pass(&mut controller, &mut bridge, &hello(1));
    pass(&mut bridge, &mut controller, &features_reply(1));
    active.assert_alive();

    bridge.write_all(&features_reply(2)).unwrap();
    assert_eq!(rest(&mut controller), b"");
    pair.net.wait_event("foreign_dpid", "s1");
    active.assert_alive();
}

#[test]
fn a_server_is_told_which_device_calls() {
    let pair = Pair::start_with("--identify up=source", "--identify down=proxy");
    let [(up, to_up), (down, to_down)] = &pair.services;
    let source = |name: &str| anchor_sidecar::offers::source_address(&name.parse().unwrap());
    assert_eq!(up.stream(*to_up).server.peer_addr().unwrap().ip(), source("s1"));

    dial(*to_down).write_all(b"hi").unwrap();
    let got = rest(&mut down.accept());
    assert_eq!(got[..16], *b"\r\n\r\n\0\r\nQUIT\n\x21\x11\x00\x11");
    assert_eq!(got[16..20], source("c0").octets());
    assert_eq!(got[28..], *b"\xe0\x00\x02c0hi");
}

#[test]
fn unix_sockets_serve_at_both_ends_and_the_file_gives_the_settings() {
    let net = Deployment::start();
    net.manage("group set default --allow-service ovsdb");
    let path = |name| net.site.path(name).display().to_string();
    let (db, reached) = (path("db.sock"), path("reached.sock"));
    let listener = UnixListener::bind(&db).unwrap();
    let settings = format!(
        "[sidecar.switch]\nno-openflow = true\noffer = ['ovsdb=unix:{db}']\n\
         [sidecar.controller]\nreach = 'ovsdb@S1=unix:{reached}'\n"
    );
    fs::write(path("anchor.toml"), settings).unwrap();
    let _c0 = net.controller_with("c0", "", "--config anchor.toml");
    let s1 = net.switch_with("s1", 1, "", "--config anchor.toml");
    s1.sidecar.wait_log(&["c0 can call for ovsdb"]);
    let mut client = UnixStream::connect(reached).unwrap();
    listener.set_nonblocking(true).unwrap();
    let (mut server, _) = wait_for("the call", || listener.accept().ok());
    pass(&mut client, &mut server, b"{}");
    assert!(Leg::dial(&s1.address).is_err(), "it listens for bridges");
}

#[test]
fn an_offer_of_an_openflow_port_is_refused_in_any_spelling() {
    let site = Site::new();
    let _listener = UnixListener::bind(site.path("of.sock")).unwrap();
    std::os::unix::fs::symlink("of.sock", site.path("soft")).unwrap();
    std::os::unix::fs::symlink(".", site.path("here")).unwrap();
    fs::hard_link(site.path("of.sock"), site.path("hard")).unwrap();
    let absolute = format!("unix:{}", site.path("of.sock").display());
    let tcp = ["tcp:127.0.0.1:7000", "localhost:7000", "[::ffff:127.0.0.1]:7000", "0.0.0.0:07000"];
    let cases = [
        ("controller --allow-remote-plain --controller 127.0.0.1:7000", &tcp[..]),
        ("controller --controller 127.0.0.1:7000", &["127.0.0.1:6633", "[::1]:6653"]),
        ("controller --no-openflow", &["127.0.0.1:6653"]),
        ("controller --controller unix:of.sock", &[&absolute, "unix:soft", "unix:hard"]),
        ("controller --controller unix:later.sock", &["unix:here/./later.sock"]),
        ("switch --listen 127.0.0.1:7000", &["127.0.0.2:7000"]),
    ];
    for (sidecar, spellings) in cases {
        for address in spellings {
            let said =
                site.fail(&format!("sidecar {sidecar} --state x --offer db={address}"), USAGE);
            assert_mentions(&said, &["no check of its datapath ID"]);
        }
    }
}

#[test]
fn a_bad_setting_of_a_service_names_its_cause() {
    let site = Site::new();
    for (command, cause) in [
        ("group set g --allow-service OpenFlow", "the protocol's own"),
        ("sidecar switch --offer renew=127.0.0.1:1", "the protocol's own"),
        ("sidecar switch --offer 127.0.0.1:1", "then = and a value"),
        ("sidecar switch --reach db@=127.0.0.1:1", "is not a name"),
        ("sidecar switch --reach db=0.0.0.0:1", "not on this host's loopback"),
        ("sidecar switch --offer db=0.0.0.0:1", "not on this host's loopback"),
        ("sidecar switch --offer db=unix:a --offer DB=unix:b", "offered twice"),
        ("sidecar switch --identify db=proxy", "is not offered"),
        ("sidecar switch --offer db=unix:a --identify db=source", "needs a server on 127.0.0.1"),
        ("sidecar switch --offer db=unix:a --identify db=tls", "a TCP server on loopback"),
        (
            "sidecar switch --offer db=0.0.0.0:1 --identify db=tls --allow-remote-plain",
            "a TCP server on loopback",
        ),
        ("sidecar switch --reach openflow.br0=127.0.0.1:1", "only a controller can reach it"),
        ("sidecar controller --offer openflow.br0=127.0.0.1:1", "only a switch can offer it"),
        ("device add switch s1", "--dpid"),
    ] {
        assert_mentions(&site.fail(command, USAGE), &[cause]);
    }
}
