//! The examples in `--help`, against the command line that they describe.

use clap::Command;

use super::*;
use crate::cli::help::EXAMPLES;

#[test]
fn every_example_is_a_valid_use_of_its_command() {
    let id = anchor_protocol::RecoveryId([7; _]).to_string();
    for (path, examples) in EXAMPLES {
        for example in *examples {
            assert!(example.starts_with(&format!("anchor {}", path.replace('.', " "))));
            let example = example.replace("$ID", &id);
            let words = example.split(' ').take_while(|word| !["<", ">", "|"].contains(word));
            let parsed = definition::<Cli>().try_get_matches_from(words);
            assert!(parsed.is_ok(), "{example}: {}", parsed.unwrap_err());
        }
    }
}

#[test]
fn every_command_has_an_example() {
    fn check(command: &Command) {
        let is_illustrated = command.has_subcommands() || command.get_after_help().is_some();
        assert!(is_illustrated, "add an example of `{}` to EXAMPLES", command.get_name());
        command.get_subcommands().filter(|inner| !inner.is_hide_set()).for_each(check);
    }
    check(&definition::<Cli>());
}
