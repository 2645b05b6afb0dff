use super::*;

/// Writes the files, and reads the first. Gives each switch as `NAME=ID`, in decimal.
fn read(files: &[(&str, &str)], options: &Options) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("sub")).unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let (name, text) = files[0];
    let inventory = Inventory::parse(&folder.path().join(name), text.as_bytes(), &Disk, options);
    Ok(switches(&inventory.map_err(|error| error.to_string())?.rows))
}

fn switches(rows: &[Row]) -> String {
    let switch = |row: &Row| format!("{}={}", row.name, row.role.dpids().unwrap().ranges()[0].0.0);
    rows.iter().map(switch).collect::<Vec<_>>().join(" ")
}

fn one(text: &str) -> Result<String, String> {
    read(&[("faucet.yaml", text)], &Options::default())
}

fn with_id(id: &str) -> String {
    format!("dps:\n  s:\n    dp_id: {id}\n")
}

#[test]
fn an_id_is_read_as_faucet_reads_it() {
    for (ids, value) in [
        (&["26", "+2_6", "0x1a", "0x00_1A", "0o32", "0b11010", "!!int '26'"][..], 26),
        (&["'0x1a'", "\"000000000000001a\"", "00:00:00:00:00:00:00:1a # pasted"], 26),
        (&["007", "'7'"], 7),
        (&["1000000000000000"], 1_000_000_000_000_000),
        (&["18446744073709551615"], u64::MAX),
    ] {
        ids.iter().for_each(|id| assert_eq!(one(&with_id(id)), Ok(format!("s={value}")), "{id}"));
    }
    let decimal = Options { dpid_format: Some(DpidFormat::Decimal), ..Options::default() };
    assert_eq!(read(&[("f.yml", &with_id("010"))], &decimal).unwrap(), "s=10");
}

#[test]
fn a_doubtful_or_wrong_file_is_refused_with_its_line() {
    for (text, message) in [
        (with_id("010"), "line 2: the dp_id \"010\" is decimal in YAML 1.2"),
        (with_id("0000000000000010"), "hexadecimal to Open vSwitch"),
        (with_id("'10'"), "--dpid-format"),
        (with_id("0x10000000000000000"), "longer than 64 bits"),
        (with_id("-1"), "not a datapath ID"),
        (with_id("1.0"), "not a datapath ID"),
        (with_id(""), "line 2: \"s\" has no dp_id"),
        (with_id("*nothing"), "line 3: this is not valid YAML"),
        (with_id("&a [*a]"), "line 3: an alias stands inside"),
        (with_id("1\n  s: {dp_id: 2}"), "line 4: the key \"s\" is there twice"),
        (
            with_id("1\n  t: {dp_id: 0x1}"),
            "line 4: the datapath ID 0x0000000000000001 also belongs",
        ),
        (with_id("1\n  t u: {dp_id: 2}"), "--fix-names"),
        (with_id("1\n---\ndps: {}"), "line 5: a second YAML document"),
        ("dps: {s: {dp_id: 1}, S: {dp_id: 2}}".into(), "differ by more than letter case"),
        ("dps: [s]".into(), "line 1: Faucet expects keys with values"),
        ("vlans: {}".into(), "no switches under `dps:`"),
    ] {
        let said = one(&text).unwrap_err();
        assert!(said.contains(message), "{text}: {said}");
    }
}

#[test]
fn own_keys_win_over_merged_ones_and_earlier_merges_over_later() {
    let text = "\
vlans:
  one: &one {dp_id: 1}
  two: &two {<<: *one, dp_id: &id 2}
dps:
  a: {<<: *one}
  b: {<<: [*two, *one]}
  c:
    <<: *two
    dp_id: 3
    interfaces: {1: {tagged_vlans: [
      one,
    ]}}
  <<: {d: {dp_id: 4}, c: {dp_id: *id}}
";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for (name, text) in [("faucet.yaml", text), ("faucet.yaml.bak", &windows)] {
        assert_eq!(read(&[(name, text)], &Options::default()).unwrap(), "a=1 b=2 c=3 d=4");
    }
}

#[test]
fn includes_are_relative_to_their_file_and_a_later_switch_replaces_an_earlier() {
    let files = |last| {
        let top = "include-optional: [none, last]\ninclude: [sub/a]\ndps: {s: {dp_id: 1}, t: {}}";
        let inner = "include: [b, b]\ndps: {s: {dp_id: 2}, t: {dp_id: 3}}";
        let files = [("f.yaml", top), ("sub/a", inner), ("sub/b", ""), ("last", last)];
        read(&files, &Options::default())
    };
    assert_eq!(files("dps: {s: {dp_id: 4}}").unwrap(), "s=4 t=3");
    let said = files("\ndps: {u: {dp_id: 3}}").unwrap_err();
    assert!(said.contains("/last\""), "{said}");
    for (list, message) in [
        ("sub/../f.yaml", "includes itself"),
        ("none", "cannot read the included file \"none\""),
        ("sub", "not a regular file"),
    ] {
        let said = read(&[("f.yaml", &format!("include: [{list}]"))], &Options::default());
        assert!(said.as_ref().unwrap_err().contains(message), "{list}: {said:?}");
    }
}

/// The switches and the warnings, when the optional file `opt` has `rest` after its switches.
fn with_optional(rest: &[u8]) -> Result<(String, String), String> {
    let folder = tempfile::tempdir().unwrap();
    let top = "include: [first]\ninclude-optional: [absent, opt, after]\ndps: {s: {dp_id: 1}}";
    let opt = [b"dps: {s: {dp_id: 2}, o: {dp_id: 3}}\n", rest].concat();
    fs::create_dir(folder.path().join("sub")).unwrap();
    for (name, bytes) in [
        ("f.yaml", top.as_bytes()),
        ("opt", &opt),
        ("first", b"version: 2"),
        ("after", b"include: [shared]"),
        ("shared", b"dps: {a: {dp_id: 4}}"),
        ("inner", b"dps: {i: {dp_id: 5}}"),
        ("empty", b"# nothing yet"),
        ("bare", b"dps:"),
        ("wrong", b"dps: {w: 6}"),
        ("list", b"[dps]"),
    ] {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    let path = folder.path().join("f.yaml");
    let inventory = Inventory::parse(&path, top.as_bytes(), &Disk, &Options::default());
    let Inventory { rows, remarks } = inventory.map_err(|error| error.to_string())?;
    let warnings = remarks.discarded_files.iter().map(ToString::to_string).collect();
    Ok((switches(&rows), warnings))
}

/// The switches in each case are those that Faucet's own loader finds in the same files.
#[test]
fn a_faulty_optional_file_is_discarded_whole_with_a_warning() {
    let (discarded, kept) = ("s=1 a=4", "s=2 o=3 a=4");
    let cases: &[(&[u8], &str, &str)] = &[
        (b"", kept, ""),
        (b"version: 2\nvlans: {}\nacls: []\ninclude: []", kept, ""),
        (b"vlans: {1: {}, '1': {}}", kept, ""),
        (b"vlans: {<<: {a: 1}, b: 1, b: 2}", kept, ""),
        (b"include: [inner, inner]", "s=2 o=3 i=5 a=4", ""),
        (b"vlans: [", discarded, "not valid YAML"),
        (b"vlans: *nothing", discarded, "not valid YAML"),
        (b"---\nvlans: {}", discarded, "a second YAML document"),
        (b"vlan: {}", discarded, "no key \"vlan\""),
        (b"vlans:", discarded, "keys with values"),
        (b"acls: [a]", discarded, "keys with values"),
        (b"dps: {}", discarded, "\"dps\" is there twice"),
        (b"vlans: {v: {1: a, 1: b}}", discarded, "\"1\" is there twice"),
        (b"vlans: {v: !secret a}", discarded, "without a tag"),
        (b"# caf\xe9", discarded, "not UTF-8"),
        (b"include:", discarded, "a list"),
        (b"include-optional: inner", discarded, "a list"),
        (b"include: [inner, shared, none]", discarded, "\"none\""),
        (b"include: [empty]", discarded, "some keys"),
        (b"include: [bare]", discarded, "keys with values"),
        (b"include: [f.yaml]", discarded, "included already"),
        (b"include: [opt]", discarded, "included already"),
        (b"include-optional: [first]", discarded, "included already"),
        (b"include-optional: [absent]", discarded, "included already"),
        (b"include: [shared]", kept, "optional file \"after\""),
        (b"include-optional: [opt]", kept, "included already"),
        (b"include-optional: [sub, bare, inner]", "s=2 o=3 i=5 a=4", "not a regular file"),
    ];
    for &(rest, expected, warning) in cases {
        let case = String::from_utf8_lossy(rest);
        let (found, warned) = with_optional(rest).unwrap();
        assert_eq!(found, expected, "{case}");
        assert!(warned.contains(warning), "{case}: {warned}");
        assert_eq!(warned.is_empty(), warning.is_empty(), "{case}: {warned}");
    }
}

#[test]
fn what_stops_faucet_is_refused_even_in_an_optional_file() {
    for rest in [b"include: [wrong]".as_slice(), b"include: [list]"] {
        assert!(with_optional(rest).unwrap_err().contains("keys with values"));
    }
    let files = [("f.yaml", "include-optional: [a]"), ("a", "dps: {s: {dp_id: 1}}\nvlan: {}")];
    let said = read(&files, &Options::default()).unwrap_err();
    assert!(said.contains("no switches") && said.contains("no key \"vlan\""), "{said}");
}

#[test]
fn aliases_and_includes_that_multiply_are_bounded() {
    let levels = |level: fn(usize) -> String| (1..40).map(level).collect::<String>();
    let lists = levels(|n| format!("l{n}: &l{n} [*l{0}, *l{0}]\n", n - 1));
    assert_eq!(one(&format!("l0: &l0 x\n{lists}{}", with_id("1"))).unwrap(), "s=1");

    let merges = levels(|n| format!("m{n}: &m{n} {{<<: [*m{0}, *m{0}]}}\n", n - 1));
    let text = format!("m0: &m0 {{k: {}}}\n{merges}dps: *m39", "x".repeat(100_000));
    assert!(one(&text).unwrap_err().contains("more than any network needs"));

    let doubling = |n| (format!("{n}.yaml"), format!("include: [{0}.yaml, {0}.yaml]", n + 1));
    let files: Vec<_> = (0..30).map(doubling).chain([("30.yaml".into(), String::new())]).collect();
    let files: Vec<_> = files.iter().map(|(name, text)| (&name[..], &text[..])).collect();
    assert!(read(&files, &Options::default()).unwrap_err().contains("more than any network needs"));
}
