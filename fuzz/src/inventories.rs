//! What `device import` reads.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use anchor_manager::inventory::hosts::Hosts;
use anchor_manager::inventory::{DpidFormat, Files, Inventory, Options};
use anchor_protocol::Kind;

use super::files::assert_harmless;
use super::samples::Samples;

/// Stands between the files of one input.
const NEXT_FILE: u8 = 0xff;

/// Files that are named by their positions: `0`, `1` and so on.
struct Numbered<'a>(Vec<&'a [u8]>);

impl Files for Numbered<'_> {
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.read(path).map(|_| path.into())
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let file = path.to_str().and_then(|name| self.0.get(name.parse::<usize>().ok()?));
        file.map(|file| file.to_vec()).ok_or(io::ErrorKind::NotFound.into())
    }
}

fn check(name: &str, bytes: &[u8], included: Vec<&[u8]>, options: &Options) {
    match Inventory::parse(name.as_ref(), bytes, &Numbered(included), options) {
        Ok(Inventory { rows, remarks }) => {
            let names: BTreeSet<_> = rows.iter().map(|row| row.name.folded()).collect();
            assert!(!rows.is_empty() && names.len() == rows.len());
            remarks.renamed.iter().for_each(assert_harmless);
            remarks.discarded_files.iter().for_each(assert_harmless);
            remarks.retired.iter().chain(&remarks.absent_files).for_each(assert_harmless);
        }
        Err(error) => assert_harmless(&error),
    }
}

pub fn inventory(input: &[u8]) {
    for dpid_format in [None, Some(DpidFormat::Hex), Some(DpidFormat::Decimal)] {
        check("-", input, Vec::new(), &Options { dpid_format, ..Options::default() });
    }
    match Hosts::parse(input) {
        Ok(hosts) => {
            for ssh in hosts.targets.iter().flat_map(|target| &target.ssh).map(|it| it.as_str()) {
                let is_inert = |c: char| c.is_ascii_alphanumeric() || "._-:@/[]".contains(c);
                assert!(ssh.chars().all(is_inert) && !ssh.starts_with('-') && !ssh.contains("@-"));
            }
        }
        Err(error) => assert_harmless(&error),
    }
}

pub fn inventory_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    [
        "name,kind,dpid,address,group\nc0,controller,,site:6654,\"a,b\"\ns1,switch,0x1..0x4,,a\n",
        "sep=;\r\n# racks\r\nName;Kind;DPID;priority;notes\r\ns1;switch;10;;\"a \"\"b\"\"\"\r\n",
        "name\tkind\tdpid\ns1\tswitch\t00:00:00:00:00:00:00:1a\ns2\tswitch\t1.0E+15\n",
        "name,ssh,kind,bridge,address\nc0,me@a,controller,,a:6654\ns1,ssh://[::1]:22,,\"b,c\"\n",
    ]
    .map(Vec::from)
    .into()
}

pub fn netbox(input: &[u8]) {
    for (kind, condition) in [(Kind::Switch, "Role=Leaf"), (Kind::Controller, "Tags=sdn")] {
        let options = Options {
            kind: Some(kind),
            port: Some(6654),
            columns: ["group=Site", "address=IP Address"]
                .iter()
                .flat_map(|it| it.parse())
                .collect(),
            conditions: condition.parse().into_iter().collect(),
            fix_names: true,
            ..Options::default()
        };
        check("-", input, Vec::new(), &options);
    }
}

pub fn netbox_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let export = "\u{feff}Name,Status,Site,Role,Type,IP Address,Tags,Datapath ID\r\n\
        Leaf 1,Active,DC 1,Leaf,AS7712,10.0.0.1/24,,0x1\r\n\
        leaf2,Offline,DC 1,Leaf,AS7712,,,0x2\r\n\
        c0,Staged,DC 1,Server,R650,2001:db8::1/64,\"lab,sdn\",\r\n";
    vec![export.into(), export.replace(',', ";").into()]
}

/// The input is a configuration, and the files that it may include.
pub fn faucet(input: &[u8]) {
    let mut files = input.split(|&byte| byte == NEXT_FILE);
    let first = files.next().unwrap_or_default();
    let options = Options { fix_names: true, ..Options::default() };
    check("faucet.yaml", first, files.collect(), &options);
}

pub fn faucet_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let files = [
        "---\ninclude: [0]\ninclude-optional:\n  - 1\n  - 7\ndps:\n  sw1:\n    dp_id: 0x1 # one\n",
        "dps:\n  a: &a {dp_id: 0o17, hardware: 'Open vSwitch'}\n  b c:\n    <<: [*a]\n    dp_id: 1_0\n",
        "dps:\n  sw1:\n    description: |\n      two\n    dp_id: !!int \"2\"\n  d: {dp_id: \"0x3\"}\n",
    ]
    .map(Vec::from);
    [files.join(&NEXT_FILE)].into_iter().chain(files).collect()
}
