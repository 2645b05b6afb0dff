//! What the files give away.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use anchor_manager::admin::{MASTER_FILE, Master};
use anchor_manager::{RECOVERY_KEY_FILE, RecoveryKey, STATE_FILE, State};
use anchor_protocol::codec::{Value, encode};
use anchor_protocol::identity::Identity;
use anchor_protocol::recovery::device_key;
use anchor_protocol::token::Token;

use crate::support::*;

type Keys = BTreeSet<Vec<u8>>;

const DIRS: [&str; 5] = ["anchor", "main", "c0", "s1", "."];

/// The keys in a value that holds no other 32-byte strings.
fn keys_of(value: &impl Value) -> Keys {
    let encoded = encode(value);
    let mut keys = Keys::new();
    let mut rest = &encoded[..];
    while let Some(at) = rest.windows(2).position(|header| header == [0x58, 32]) {
        let key;
        (key, rest) = rest[at + 2..].split_at(32);
        keys.insert(key.to_vec());
    }
    assert!(!keys.is_empty());
    keys
}

fn identity(net: &Deployment, name: &str) -> Identity {
    anchor_sidecar::state::read(&net.site.path(name)).unwrap().identity.unwrap()
}

fn manager(net: &Deployment) -> State {
    STATE_FILE.read(&net.site.path("main/manager.state")).unwrap().unwrap()
}

fn link_keys(net: &Deployment) -> Keys {
    [manager(net).link, identity(net, "c0").link, identity(net, "s1").link]
        .iter()
        .flat_map(keys_of)
        .collect()
}

/// The manager's, the one that seals its roster, and the devices'.
fn recovery_keys(net: &Deployment) -> Keys {
    let RecoveryKey(key) =
        RECOVERY_KEY_FILE.read(&net.site.path("main/recovery.key")).unwrap().unwrap();
    let state = manager(net);
    let devices =
        state.db.roster.devices.iter().flat_map(|device| keys_of(&device_key(&key.key(), device)));
    devices.chain(keys_of(&key)).chain(keys_of(&state.copy_key)).collect()
}

/// Those of `keys` that are in some file of `dirs`, in free pages and journals too.
fn found_in(net: &Deployment, dirs: &[&str], keys: &Keys) -> Keys {
    let files: Vec<_> = dirs.iter().flat_map(|dir| files_in(&net.site.path(dir))).collect();
    let windows = files.iter().flat_map(|(_, bytes)| bytes.windows(32));
    windows.filter(|window| keys.contains(*window)).map(Vec::from).collect()
}

#[test]
fn invariant_5_no_superseded_key_stays_in_any_file() {
    let mut net = Deployment::start();
    let mut ever = keys_of(&manager(&net).link);
    let address = net.site.address();
    net.enrol("controller", "c0", &format!("--address {address}"));
    net.enrol("switch", "s1", "--dpid 0x1");
    net.enrol("switch", "s2", "--dpid 0x2");
    for name in ["c0", "s1", "s2"] {
        let token =
            Token::parse(&fs::read_to_string(net.site.path(&format!("{name}.token"))).unwrap())
                .unwrap();
        let fetch_root = keys_of(&token.fetch_root());
        assert_eq!(found_in(&net, &["anchor"], &fetch_root), fetch_root, "the search is blind");
        assert_eq!(found_in(&net, &["anchor", "main"], &keys_of(&token.key)), Keys::new());
        ever.extend(fetch_root.into_iter().chain(keys_of(&token.key)));
    }
    net.manage("device revoke s2");
    let mut c0 = ControllerHost::new(&net.site, "c0", address, "");
    let mut s1 = SwitchHost::new(&net.site, "s1", 1, "");

    // Enough links to carry into the ratchet's second level, with a recovery on the way.
    for round in 0..19 {
        if round == 2 {
            let id = net.replace_anchor();
            net.manage(&format!("manager recover {id} --wait 0s"));
        }
        c0.sidecar.start_ready();
        s1.sidecar.start_ready();
        s1.connect().assert_alive();
        net.manage("status");

        // Each daemon writes behind, and must get there without being stopped.
        wait_until("every superseded key to be gone", || {
            let links = link_keys(&net);
            let recovery = recovery_keys(&net);
            ever.extend(links.iter().chain(&recovery).cloned());
            found_in(&net, &["anchor"], &links) == links
                && found_in(&net, &DIRS, &ever) == &links | &recovery
        });
        c0.sidecar.kill();
        s1.sidecar.kill();
    }
    assert!(ever.len() > found_in(&net, &DIRS, &ever).len() + 3 * 18);
}

#[test]
fn invariant_5_a_strict_association_and_its_traffic_leave_nothing_on_disk() {
    let mut net = Deployment::start();
    net.manage("group set default --strict");
    let mut c0 = net.controller("c0");
    let mut s1 = net.switch("s1", 1);
    net.wait_device("s1", "state", "joined");
    wait_until("the sidecars to save", || {
        identity(&net, "s1").stamp.is_some()
            && identity(&net, "c0").stamp == identity(&net, "s1").stamp
    });
    let state = |net: &Deployment| {
        ["c0", "s1"].map(|dir| std::fs::read(net.site.path(dir).join("sidecar.state")).unwrap())
    };
    let before = state(&net);

    s1.connect().assert_alive();
    net.anchor.stop();
    c0.sidecar.stop();
    s1.sidecar.stop();
    assert!(state(&net) == before);
    for dir in ["c0", "s1"] {
        let stored =
            anchor_sidecar::state::StateDir::open(&net.site.path(dir)).unwrap().read_associations();
        assert!(stored.unwrap().unwrap().pairs.is_empty());
    }

    for dir in &DIRS[..4] {
        for (name, _) in files_in(&net.site.path(dir)) {
            assert_eq!(
                net.site.path(dir).join(&name).metadata().unwrap().mode() & 0o777,
                0o600,
                "{name}"
            );
        }
    }
}

#[test]
fn invariant_10_no_recovery_key_is_ever_in_the_anchors_files() {
    let mut net = Deployment::start();
    let _c0 = net.controller("c0");
    let _s1 = net.switch("s1", 1);
    let master: Master = MASTER_FILE.read(&net.site.path("master.key")).unwrap().unwrap();
    let mut secrets = &keys_of(&master) | &recovery_keys(&net);
    assert_eq!(found_in(&net, &DIRS, &secrets), secrets, "the search is blind");
    assert_eq!(found_in(&net, &["anchor"], &secrets), Keys::new());

    let id = net.replace_anchor();
    net.recover(&id, 2);
    secrets.extend(recovery_keys(&net));
    assert_eq!(found_in(&net, &["anchor"], &secrets), Keys::new());

    // Nor does the manager keep a device's keys.
    assert_eq!(found_in(&net, &["main"], &keys_of(&identity(&net, "s1").link)), Keys::new());
}
