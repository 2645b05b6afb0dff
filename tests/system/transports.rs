//! The kinds of address that each leg takes.

use std::net::TcpListener;

use crate::support::*;

/// Every leg on `host`, with each daemon listening where its own address says.
fn assert_works_on(host: &str) {
    let site = Site::new();
    let claims = [(); 3].map(|()| claim_port());
    let [anchor, protected, plain] =
        claims.each_ref().map(|claim| format!("{host}:{}", claim.local_addr().unwrap().port()));
    site.run(&format!(
        "init --state anchor --manager main --recovery-key master.key --address {anchor}"
    ));
    let mut anchor = site.daemon("serve --state anchor");
    anchor.start_ready();
    for (name, device) in [
        ("c0", format!("controller c0 --address {protected}")),
        ("s1", "switch s1 --dpid 0x1".into()),
    ] {
        let token = site.run(&format!("device add {device} --manager main"));
        std::fs::write(site.path(&format!("{name}.token")), token).unwrap();
    }

    let controller = Controller::start("c0", &format!("{host}:0"));
    let (_, port) = controller.address.rsplit_once(':').unwrap();
    let mut sidecars = [
        site.daemon(&format!(
            "sidecar controller --state c0 --join c0.token --controller tcp:{host}:{port}"
        )),
        site.daemon(&format!("sidecar switch --state s1 --join s1.token --listen {plain}")),
    ];
    sidecars.iter_mut().for_each(Daemon::start_ready);
    Channel::open(&plain, 1).unwrap().assert_alive();
}

/// `localhost` and `::1` are shared by all. Tests agree that a port on them belongs to whoever
/// holds it on 127.0.0.2.
fn claim_port() -> TcpListener {
    let is_free = |port| {
        ["127.0.0.1", "::1"].iter().all(|&host| {
            !TcpListener::bind((host, port))
                .is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
        })
    };
    let claim = |port| TcpListener::bind(("127.0.0.2", port)).ok().filter(|_| is_free(port));
    (21_000..32_000).find_map(claim).unwrap()
}

#[test]
fn every_leg_works_over_ipv6() {
    if TcpListener::bind("[::1]:0").is_err() {
        return skip("this host has no IPv6 loopback");
    }
    assert_works_on("[::1]");
}

#[test]
fn every_leg_works_by_host_name() {
    assert_works_on("localhost");
}

#[test]
fn both_plain_legs_work_over_unix_sockets_and_after_a_crash() {
    let net = Deployment::start();
    let [plain, backend] = ["switch.sock", "controller.sock"]
        .map(|name| format!("unix:{}", net.site.path(name).display()));
    net.enrol("controller", "c0", &format!("--address {}", net.site.address()));
    net.enrol("switch", "s1", "--dpid 0x1");
    let _controller = Controller::start("c0", &backend);
    let mut c0 = net
        .site
        .daemon("sidecar controller --state c0 --join c0.token --controller unix:controller.sock");
    let mut s1 =
        net.site.daemon("sidecar switch --state s1 --join s1.token --listen unix:switch.sock");
    c0.start_ready();

    for end in [Daemon::kill, Daemon::stop] {
        s1.start_ready();
        Channel::open(&plain, 1).unwrap().assert_alive();
        end(&mut s1);
    }
    assert!(!net.site.path("switch.sock").exists());
}

#[test]
fn a_plain_leg_off_loopback_needs_the_flag() {
    let net = Deployment::start();
    net.enrol("controller", "c0", &format!("--address {}", net.site.address()));
    net.enrol("switch", "s1", "--dpid 0x1");
    // 0.0.0.0 is no loopback address, yet dialling it stays on this host.
    let controller = Controller::start("c0", "127.0.0.1:0");
    let remote = controller.address.replace("127.0.0.1", "0.0.0.0");
    let commands = [
        format!("sidecar controller --state c0 --join c0.token --controller {remote}"),
        "sidecar switch --state s1 --join s1.token --listen 0.0.0.0:0".into(),
    ];

    let [_c0, s1] = commands.map(|command| {
        assert_mentions(
            &net.site.fail(&command, USAGE),
            &["0.0.0.0", "unprotected", "--allow-remote-plain"],
        );
        let mut sidecar = net.site.daemon(&format!("{command} --allow-remote-plain"));
        sidecar.start_ready();
        sidecar
    });
    let line = s1.wait_log(&["listening on 0.0.0.0:"]);
    let port = line.split_whitespace().find_map(|word| word.strip_prefix("0.0.0.0:")).unwrap();
    Channel::open(&format!("127.0.0.1:{port}"), 1).unwrap().assert_alive();
}
