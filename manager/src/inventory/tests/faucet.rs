use super::*;

/// Writes the files, and reads the first. Gives each switch as `NAME=ID`, in decimal.
fn read(files: &[(&str, &str)], options: &Options) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("sub")).unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let (name, text) = files[0];
    let inventory = Inventory::parse(&folder.path().join(name), text.as_bytes(), &Disk, options);
    let rows = inventory.map_err(|error| error.to_string())?.rows;
    let switch = |row: &Row| format!("{}={}", row.name, row.role.dpids().unwrap().ranges()[0].0.0);
    Ok(rows.iter().map(switch).collect::<Vec<_>>().join(" "))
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
    for (last, message) in [
        ("\ndps: {u: {dp_id: 3}}", "/last\""),
        ("include: [sub/../f.yaml]", "includes itself"),
        ("include: [none]", "cannot read the included file \"none\""),
        ("include-optional: [sub]", "not a regular file"),
    ] {
        let said = files(last).unwrap_err();
        assert!(said.contains(message), "{last}: {said}");
    }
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
