//! Whether an OVN chassis reaches its southbound database through the sidecar.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::Examination;
use crate::finding::{Check, Finding};
use crate::ovs::database::strings;
use crate::ovs::process::Process;
use crate::ovs::target::Target;
use crate::ovs::vswitchd::Vswitchd;

/// The ovn-controller of this host. Before OVN had a run directory, it used Open vSwitch's.
pub(super) fn controller(vswitchd: &Vswitchd) -> Option<Process> {
    let chosen = std::env::var_os("OVN_RUNDIR").filter(|dir| !dir.is_empty());
    let run_dir = chosen.map_or_else(|| "/var/run/ovn".into(), PathBuf::from);
    Process::find(&run_dir, "ovn-controller").or_else(|| vswitchd.process("ovn-controller"))
}

/// The chassis's name, from the places where ovn-controller looks and in its order
/// (`get_ovs_chassis_id` in OVN's `controller/chassis.c`).
pub(super) fn chassis(controller: Option<&Process>, ids: &Value) -> Option<String> {
    let from_file = || {
        let folder = controller.and_then(|it| it.variable("OVN_SYSCONFDIR"));
        let file = Path::new(folder.as_deref().unwrap_or("/etc")).join("system-id-override");
        Some(std::fs::read_to_string(file).ok()?.lines().next()?.into())
    };
    let from_option = controller.and_then(|it| named_by_option(&it.arguments)).map(String::from);
    from_option.or_else(from_file).or_else(|| strings(ids).get("system-id").map(|&id| id.into()))
}

/// The value of the last `-n` or `--chassis`.
fn named_by_option(arguments: &[String]) -> Option<&str> {
    arguments.iter().enumerate().rev().find_map(|(place, word)| match word.as_str() {
        "-n" | "--chassis" => arguments.get(place + 1).map(String::as_str),
        word => word.strip_prefix("--chassis=").or(word.strip_prefix("-n")),
    })
}

impl Examination<'_> {
    /// One of OVN's settings.
    pub(super) fn ovn(&self, setting: &str) -> Option<&str> {
        strings(&self.ids).get(self.key_of(setting).as_str()).copied()
    }

    /// `SETTING-CHASSIS` outranks `SETTING`.
    fn key_of(&self, setting: &str) -> String {
        let own = self.chassis.as_ref().map(|chassis| format!("{setting}-{chassis}"));
        own.filter(|key| strings(&self.ids).contains_key(key.as_str())).unwrap_or(setting.into())
    }

    pub(super) fn southbound(&self) -> Vec<Finding> {
        let own_key = self.key_of("ovn-remote");
        // Another chassis's too: a host can run several, and we may not have found this one's name.
        let ids = strings(&self.ids).into_iter();
        let in_use = ids.filter(|(key, _)| *key == own_key || key.starts_with("ovn-remote-"));
        let mut findings: Vec<_> = in_use
            .filter_map(|(key, list)| remotes(list).find_map(|remote| self.plain(key, remote)))
            .collect();
        let own = || remotes(self.ovn("ovn-remote").unwrap_or_default());
        findings.extend(own().find_map(|remote| self.missing(&own_key, remote)));
        findings.extend(own().find_map(|remote| self.forbidden(remote)));
        if own().any(|remote| self.is_sidecars(remote)) {
            findings.extend(self.misnamed());
        }
        findings
    }

    fn is_sidecars(&self, remote: &str) -> bool {
        let spellings = |address: &str| [format!("tcp:{address}"), address.into()];
        let mut reached = self.facts.services.reached_at().flat_map(spellings);
        let target = self.target(remote);
        target != Target::Other && reached.any(|it| self.target(&it) == target)
    }

    fn plain(&self, key: &str, remote: &str) -> Option<Finding> {
        Some(self.target(remote)).filter(|target| target.is_remote() && !target.is_tls())?;
        let finding = Check::Ovsdb.problem(
            "plain_southbound",
            format_args!("OVN reaches its southbound database in plain text: {key} has {remote}"),
            "carry it as a service of the sidecars, as the manual's page on OVN shows",
        );
        Some(finding.as_warning())
    }

    fn missing(&self, key: &str, remote: &str) -> Option<Finding> {
        // Without a service, that socket is no business of the sidecar's.
        self.facts.services.reached_at().next()?;
        let Target::Unix(path) = self.target(remote) else { return None };
        matches!(path.try_exists(), Ok(false)).then(|| {
            Check::Ovsdb.problem(
                "no_southbound",
                format_args!("{key} names {remote}, and there is no such socket"),
                format_args!("make external_ids:{key} agree with the sidecar's --reach"),
            )
        })
    }

    fn forbidden(&self, remote: &str) -> Option<Finding> {
        let Target::Unix(socket) = self.target(remote) else { return None };
        let controller = self.ovn_controller.as_ref().filter(|_| self.is_sidecars(remote))?;
        controller.shut_out_of(&socket, Check::Ovsdb)
    }

    /// Only a warning, since the central host may not use OVN's access control.
    fn misnamed(&self) -> Option<Finding> {
        let name = &self.facts.name;
        let chassis = self.chassis.as_deref().filter(|chassis| *chassis != name.as_str())?;
        let finding = Check::Ovsdb.problem(
            "chassis_name",
            format_args!(
                "the chassis is {chassis:?} but the device is {name}, so OVN's access control refuses its changes"
            ),
            "enrol this host under the chassis's name",
        );
        Some(finding.as_warning())
    }
}

fn remotes(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' '])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_the_option_names_the_chassis_and_the_last_wins() {
        for (line, name) in [
            ("--no-chdir -n a --pidfile", Some("a")),
            ("-na", Some("a")),
            ("--chassis a", Some("a")),
            ("-n a --chassis=b", Some("b")),
            ("--no-chdir unix:db.sock", None),
        ] {
            let words: Vec<_> = line.split(' ').map(String::from).collect();
            assert_eq!(named_by_option(&words), name, "{line}");
        }
    }
}
