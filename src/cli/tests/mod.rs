//! The settings, against the whole command line of `anchor`.

mod examples;

use std::ffi::OsString;
use std::path::Path;

use anchor_sidecar::settings::{ConfigError, File, definition, parse_with};

use crate::commands::Cli;

const CLEAN: &str = r#"
log-format = "json"
[sidecar.switch]
listen = ["127.0.0.1:1", "unix:/run/b=c0"]
dscp = 10
rejoin = true
"#;

fn read(bytes: impl AsRef<[u8]>) -> Result<File, ConfigError> {
    File::parse(Path::new("a.toml"), bytes.as_ref())
}

/// The command line as parsed, without the path of the file.
fn meaning(text: &str, command: &str, options: &str) -> String {
    let path: Vec<_> = command.split(' ').collect();
    let line = format!("anchor {command} {options}");
    let words: Vec<_> = line.split_whitespace().map(OsString::from).collect();
    format!("{:?}", parse_with::<Cli>(&read(text).unwrap(), &path, &words).unwrap())
}

#[test]
fn the_file_means_what_the_options_mean() {
    let options =
        "--log-format json --listen 127.0.0.1:1 --listen unix:/run/b=c0 --dscp 10 --rejoin";
    assert_eq!(meaning(CLEAN, "sidecar switch", ""), meaning("", "sidecar switch", options));
    assert_eq!(meaning(CLEAN, "serve", ""), meaning("", "serve", "--log-format json"));
}

#[test]
fn an_option_replaces_the_files_value_and_a_table_the_shared_one() {
    let file = "log-level = 'warn'\n[serve]\nlog-level = 'debug'\nlisten = ['a:1', 'b:2']";
    let expected = meaning("", "serve", "--listen c:3 --log-level debug");
    assert_eq!(meaning(file, "serve", "--listen c:3"), expected);
}

#[test]
fn other_commands_find_the_anchors_state_and_the_manager() {
    let file = "manager = '/m'\nserve.state = '/a'";
    let rest = "--recovery-key k --address h:1";
    let options = format!("{rest} --manager /m --state /a");
    assert_eq!(meaning(file, "init", rest), meaning("", "init", &options));
}

#[test]
fn files_as_people_save_them_read_as_the_clean_one() {
    let forms: [Vec<u8>; 5] = [
        format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [b"# Z\xfcrich", CLEAN.replace('\n', "\r\n").as_bytes()].concat(),
        CLEAN.replace("log-format", "LOG_FORMAT").replace("switch", "Switch").into(),
        CLEAN.replace(" = ", "\u{a0}=\u{a0}").replace("10", "0xa").into(),
        CLEAN.replace("\", \"", " , ").replace("10", "' 10'").into(),
    ];
    for form in forms {
        assert_eq!(read(form).unwrap().settings, read(CLEAN).unwrap().settings);
    }
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (line, cause) in [
        ("lisen = 'a:1'", "did you mean `listen`"),
        ("[switch]", "did you mean `sidecar.switch`"),
        ("colour = 'red'", "here there can be: "),
        ("controller = 'a:1'", "move it under [sidecar.controller]"),
        ("manager = '/m'", "above the first table"),
        ("DSCP = 3", "set twice"),
        ("metrics = '9650'", "HOST:PORT"),
        ("metrics = ['a:1']", "not a list"),
        ("metrics = 127.0.0.1:9650", "straight double quotes"),
        ("metrics = \u{201c}a:1\u{201d}", "straight double quotes"),
        ("threads = 0", "1..=256"),
        ("log-level = 'loud'", "error, warn, info, debug"),
        ("allow-remote-plain = 'no'", "true, false"),
        ("state = '~/switch'", "absolute"),
    ] {
        let message = read(format!("{CLEAN}{line}")).unwrap_err().to_string();
        let is_placed = message.starts_with("a.toml, line 7: ") || cause == "set twice";
        assert!(is_placed && message.contains(cause), "{line}: {message}");
    }
    assert!(read(b"manager = '/Z\xfcrich'").unwrap_err().to_string().contains("code page"));
}

#[test]
fn a_token_in_the_wrong_place_is_not_repeated() {
    let token = format!("anchor1-{}", "secret".repeat(20));
    for text in [token.clone(), format!("{token} = 1"), format!("sidecar.switch.join = '{token}'")]
    {
        assert!(!read(text).unwrap_err().to_string().contains("secret"));
    }
}

#[test]
fn every_line_of_the_packaged_file_is_valid() {
    let packaged = include_str!("../../../packaging/anchor.toml");
    assert_eq!(read(packaged).unwrap().settings, []);
    let enabled = packaged.replace("\n# ", "\n## ").replace("\n#", "\n");
    assert_eq!(read(enabled).unwrap().settings.len(), packaged.matches(" = ").count());
}
