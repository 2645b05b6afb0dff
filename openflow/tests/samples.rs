//! Real messages from Ryu's test data, one to a file, in `../shared/openflow-samples`.

use std::io::Write;
use std::path::Path;
use std::{fs, io};

use anchor_openflow::{split, type_name, version_name};

/// Types that a sample's file name spells as the specification does.
const SPELLED_OUT: [&str; 16] = [
    "barrier_reply",
    "barrier_request",
    "echo_reply",
    "features_request",
    "flow_mod",
    "flow_removed",
    "get_async_reply",
    "group_mod",
    "hello",
    "meter_mod",
    "packet_in",
    "port_mod",
    "requestforward",
    "role_reply",
    "role_status",
    "table_status",
];

#[test]
fn every_sample_is_one_message_of_the_type_in_its_name() -> io::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/openflow-samples");
    if !root.is_dir() {
        // Unlike `eprintln!`, this is not captured by the test harness.
        return writeln!(io::stderr(), "skipped: no OpenFlow samples in {}", root.display());
    }
    let mut named = 0;
    for version in ["1.0", "1.2", "1.3", "1.4", "1.5"] {
        for file in fs::read_dir(root.join(format!("of{}", version.replace('.', ""))))? {
            let path = file?.path();
            let bytes = fs::read(&path)?;
            let (message, rest) = split(&bytes).unwrap().unwrap();
            assert_eq!((message.bytes(), rest.len()), (&bytes[..], 0), "{path:?}");

            let header = message.header();
            assert_eq!(version_name(header.version), Some(version), "{path:?}");
            let name = type_name(header.version, header.kind);
            assert_ne!(name, "unknown", "{path:?}");
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let spelled = stem.rsplit('-').next().unwrap().trim_start_matches("ofp_");
            if SPELLED_OUT.contains(&spelled) {
                assert_eq!(name, spelled, "{path:?}");
                named += 1;
            }

            assert!(message.lengths_agree(), "{path:?}");
            assert!(message.hello().is_none_or(|hello| hello.is_ok()), "{path:?}");
            assert!(message.error().is_none_or(|error| error.is_ok()), "{path:?}");
            if let Some(reply) = message.features_reply() {
                assert_eq!(reply.unwrap().datapath_id.to_be_bytes(), bytes[8..16], "{path:?}");
            }
        }
    }
    assert!(named > SPELLED_OUT.len(), "only {named} samples were recognised by name");
    Ok(())
}
