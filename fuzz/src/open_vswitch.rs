//! What a sidecar's commands read from Open vSwitch, and from the kernel's table of sockets.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};

use anchor_operator::ovs::formats::{Bridge, Database, Flow, parse_entry};
use anchor_sidecar::parse_listener;

use super::samples::Samples;

/// The input is what the database answers to every request.
pub fn ovsdb(input: &[u8]) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let socket = folder.path().join("db.sock");
    let listener = UnixListener::bind(&socket).expect("a socket of our own");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for mut stream in listener.incoming().flatten() {
                if is_done.load(Ordering::SeqCst) {
                    break;
                }
                let _ = stream.write_all(input).and_then(|()| stream.shutdown(Shutdown::Write));
                let _ = std::io::copy(&mut stream, &mut std::io::sink());
            }
        });
        let read = std::panic::catch_unwind(|| Bridge::read(&Database(&socket), "br0"));
        is_done.store(true, Ordering::SeqCst);
        drop(UnixStream::connect(&socket));
        match read.expect("no panic") {
            Ok(bridge) => {
                assert!(bridge.name == "br0" && bridge.rows.is_sorted_by_key(|row| &row.target));
                assert!(bridge.scratch_name().chars().count() <= 15);
            }
            Err(error) => assert_ne!(input, REPLY.as_bytes(), "{error}"),
        }
    });
}

/// The tables Bridge, Controller, SSL, Port and Interface.
const REPLY: &str = r#"{"id":0,"error":null,"result":[
{"rows":[{"_uuid":["uuid","b"],"name":"br0","datapath_id":"000000000000001a","fail_mode":"secure",
"controller":["set",[["uuid","c"],["uuid","d"]]],"ports":["uuid","p"],"protocols":["set",["OpenFlow13"]],
"other_config":["map",[["datapath-id","0x1a"],["hwaddr","02:00:00:00:00:01"],["disable-in-band","true"]]]}]},
{"rows":[{"_uuid":["uuid","c"],"target":"tcp:127.0.0.1:6633","connection_mode":"out-of-band","type":["set",[]],
"external_ids":["map",[["anchor-format","1"],["anchor-restore","tcp:[2001:db8::1]:6653"]]]},
{"_uuid":["uuid","d"],"target":"ptcp:6640:127.0.0.1","type":"service","external_ids":["map",[]]}]},
{"rows":[]},{"rows":[{"_uuid":["uuid","p"],"interfaces":["uuid","i"]}]},
{"rows":[{"_uuid":["uuid","i"],"name":"br0","type":"internal"}]}]}"#;

pub fn ovsdb_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    [REPLY, r#"{"result":[{"error":"timed out"}]}"#, r#"{"result":null,"error":"unknown"}"#]
        .map(Vec::from)
        .into()
}

/// A line of a flow table, of a saved table, or of `/proc/net/tcp`.
pub fn lines(input: &[u8]) {
    let line = &String::from_utf8_lossy(input);
    parse_entry(line);
    parse_listener(line);
    if let Some(flow) = Flow::parse(line) {
        flow.is_hidden();
        assert!(Flow::parse(&flow.to_string()).is_some(), "{flow}");
    }
}

pub fn line_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    [
        " cookie=0x1, duration=1.5s, table=2, idle_timeout=9, reset_counts priority=7,ip actions=drop",
        "flow OpenFlow13,OpenFlow10 table=0 priority=0 actions=CONTROLLER:65535",
        "group OpenFlow15 group_id=9,type=all,bucket=actions=output:1",
        "0: 0100007F:19FD 00000000:0000 0A 00000000:00000000 00:00000000 00000000 1000 0 1",
        "0: 00000000000000000000000001000000:19FD 0:0 0A 0:0 0:0 0 0",
    ]
    .map(Vec::from)
    .into()
}
