//! Joining with a token.

use std::fs::{self, File};

use crate::support::*;

#[test]
fn a_pasted_token_works() {
    let net = Deployment::start();
    let pastes: [fn(&str) -> Vec<u8>; 6] = [
        |token| format!("  {token}\t \n\n").into(),
        |token| format!("\"{token}\"\r\n").into(),
        |token| format!("\u{feff}'{token}'").into(),
        |token| format!("\u{201c}{}\r\n  {}\u{201d}\u{a0}", &token[..40], &token[40..]).into(),
        |token| token.to_uppercase().into(),
        |token| format!("\u{feff}{token}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for (number, paste) in (1..).zip(pastes) {
        let token = net.manage(&format!("device add switch s{number} --dpid {number:#x}"));
        fs::write(net.site.path("pasted"), paste(token.trim())).unwrap();
        assert_mentions(
            &net.site.run(&format!("join pasted --state s{number}")),
            &[&format!("This is s{number}")],
        );
        assert!(!net.site.path("pasted").exists());
        assert_eq!(net.device(&format!("s{number}"))["state"], "joined");
    }
}

#[test]
fn a_token_may_come_on_standard_input() {
    let net = Deployment::start();
    net.enrol("switch", "s1", "--dpid 0x1");
    let mut sidecar = net
        .site
        .daemon(&format!("sidecar switch --state s1 --join - --listen {}", net.site.address()));
    sidecar.command.stdin(File::open(net.site.path("s1.token")).unwrap());
    sidecar.start_ready();
    net.wait_device("s1", "online", true);
}

#[test]
fn a_mistyped_or_misplaced_token_is_named_and_not_spent() {
    let net = Deployment::start();
    net.enrol("switch", "s1", "--dpid 0x1");
    let token = fs::read_to_string(net.site.path("s1.token")).unwrap();
    let mut mistyped = token.clone();
    mistyped.replace_range(30..31, if &token[30..31] == "a" { "b" } else { "a" });
    let spare = net.site.address();

    for (text, phrases) in [
        (&mistyped[..], ["mistyped", "copy it again"]),
        (&token[..60], ["cut short", "copy it again"]),
        ("\n", ["empty", "anchor device add"]),
        ("Enrolled s1", ["not a token", "anchor device add"]),
    ] {
        fs::write(net.site.path("bad"), text).unwrap();
        assert_mentions(
            &net.site
                .fail(&format!("sidecar switch --state s1 --join bad --listen {spare}"), USAGE),
            &phrases,
        );
    }
    let said = net.site.fail(
        &format!("sidecar controller --state s1 --join s1.token --controller {spare}"),
        USAGE,
    );
    assert_mentions(&said, &["is a switch's", "anchor sidecar switch"]);

    net.site.run("join s1.token --state s1");
}

#[test]
fn a_spent_expired_revoked_or_foreign_token_is_named_and_counted() {
    let net = Deployment::start();
    let mut foreign = Deployment::start();
    net.enrol("switch", "expired", "--dpid 0x2 --expires 1s");
    net.enrol("switch", "revoked", "--dpid 0x3");
    net.manage("device revoke revoked");
    foreign.enrol("switch", "foreign", "--dpid 0x4");
    foreign.anchor.stop();
    fs::copy(foreign.site.path("foreign.token"), net.site.path("foreign.token")).unwrap();
    net.enrol("switch", "s1", "--dpid 0x1");
    net.site.copy("s1.token", "spent.token");
    let _c0 = net.controller("c0");
    let mut s1 = SwitchHost::new(&net.site, "s1", 1, "");
    s1.sidecar.start_ready();
    let channel = s1.connect();
    net.wait_device("expired", "state", "expired");

    let cases = [
        ("spent", "token_spent", ["used already", "reissue"]),
        ("expired", "token_expired", ["expired", "reissue"]),
        ("revoked", "revoked", ["revoked", "enrol it again"]),
        ("foreign", "unknown_identity", ["another anchor", "new token"]),
    ];
    let hosts = cases.map(|(name, ..)| {
        let mut host = SwitchHost::new(&net.site, name, 0, &net.bypass());
        host.sidecar.start();
        host
    });
    for (mut host, (name, reason, phrases)) in hosts.into_iter().zip(cases) {
        assert_eq!(host.sidecar.wait().code(), Some(REFUSED), "{name}");
        assert_mentions(&host.sidecar.wait_log(&["error: "]), &phrases);
        net.anchor.wait_refusal(reason);
    }
    channel.assert_alive();

    fs::write(net.site.path("expired.token"), net.manage("device reissue expired")).unwrap();
    net.site.run("join expired.token --state expired");
}

#[test]
fn invariant_6_a_join_survives_a_lost_message_and_a_crash_at_every_step() {
    let (net, front) = Deployment::behind_proxy();
    let _c0 = net.controller_with("c0", "", &net.bypass());
    for step in 0.. {
        let name = format!("s{step}");
        let dpid = step as u64 + 1;
        net.enrol("switch", &name, &format!("--dpid {dpid:#x}"));
        front.hold_after(step);
        let mut join = net.site.spawn(&format!("join {name}.token --state {name}"));
        wait_until("the join to stop", || front.has_held() || join.exit_status().is_some());
        join.kill();
        let was_interrupted = front.has_held();
        front.cut();
        front.mend();

        let mut host = SwitchHost::new(&net.site, &name, dpid, "");
        host.sidecar.start_ready();
        assert!(!net.site.path(&format!("{name}.token")).exists());
        net.wait_device(&name, "state", "joined");
        if !was_interrupted {
            assert!(step > 8, "a claim and a link take more steps than {step}");
            host.connect().assert_alive();
            break;
        }
    }
    let is_about_a_token = |kind: &str| kind.starts_with("token_");
    assert!(!net.events().iter().filter_map(|event| event["kind"].as_str()).any(is_about_a_token));
}
