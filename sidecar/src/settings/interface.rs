//! `--interface`. It holds for the whole process, so no command has it among its own arguments.

use std::sync::OnceLock;

use anchor_protocol::{Address, is_interface_name};
use anchor_system::net::interface;
use clap::{Arg, ArgMatches, Command};

use super::loaded;
use crate::SidecarError;
use crate::terminal::remark;

const KEY: &str = "interface";

/// From the command line or the variable, which outrank every table of the file.
static GIVEN: OnceLock<Option<String>> = OnceLock::new();

/// Gives the option to each command that dials or listens.
pub(super) fn add_to(command: Command, path: &str) -> Command {
    let dials_anchor = command.get_arguments().any(|option| option.get_long() == Some("anchor"));
    if !(dials_anchor || path == "serve" || path.starts_with("replica.")) {
        return command;
    }
    let help = "The network interface or VRF for links and channels; also the zone of a link-local address";
    command.arg(Arg::new(KEY).long(KEY).value_name("NAME").value_parser(name).help(help))
}

fn name(text: &str) -> Result<String, &'static str> {
    let name = Some(text.trim()).filter(|name| is_interface_name(name));
    name.map(Into::into).ok_or("write one interface's name, as `ip link` lists it before any @")
}

/// Takes note of a command's own arguments, as parsed without the file.
pub(super) fn note(matches: &ArgMatches) {
    GIVEN.get_or_init(|| matches.try_get_one(KEY).ok().flatten().cloned());
    let announced = ["address", "addresses"].map(|id| matches.try_get_many::<Address>(id));
    for address in announced.into_iter().flatten().flatten().flatten() {
        if address.is_link_local() {
            remark(format_args!(
                "{address} is link-local, so each host that dials it needs --interface NAME."
            ));
        }
    }
}

/// The interface of the daemon whose table is `section`, or with none that of any other command.
pub fn of(section: &str) -> Option<String> {
    GIVEN.get().cloned().flatten().or_else(|| saved(section))
}

/// The same, by the settings file alone.
pub fn saved(section: &str) -> Option<String> {
    Some(loaded().get(section, KEY).or_else(|| loaded().get("", KEY))?.values.concat())
}

/// Has this process keep to the interface of the daemon whose table is `section`.
pub fn follow(section: &str) -> Result<(), SidecarError> {
    let name = of(section);
    name.as_deref().map(interface::index_of).transpose().map_err(SidecarError::Interface)?;
    interface::choose(name);
    Ok(())
}
