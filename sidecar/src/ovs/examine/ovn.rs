//! Whether an OVN chassis reaches its southbound database through the sidecar.

use super::Examination;
use crate::doctor::{Check, Finding};
use crate::ovs::target::Target;

impl Examination<'_> {
    pub fn southbound(&self) -> Vec<Finding> {
        let remotes = self.ovn("ovn-remote").unwrap_or_default().split(',').map(str::trim);
        let mut findings = Vec::new();
        findings.extend(remotes.clone().find_map(|remote| self.plain(remote)));
        findings.extend(remotes.clone().find_map(|remote| self.missing(remote)));
        if remotes.clone().any(|remote| self.is_sidecars(remote)) {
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

    fn plain(&self, remote: &str) -> Option<Finding> {
        Some(self.target(remote)).filter(|target| target.is_remote() && !target.is_tls())?;
        let finding = Check::Ovsdb.problem(
            "plain_southbound",
            format_args!("OVN reaches its southbound database in plain text, at {remote}"),
            "carry it as a service of the sidecars, as the manual's page on OVN shows",
        );
        Some(finding.as_warning())
    }

    fn missing(&self, remote: &str) -> Option<Finding> {
        // Without a service, that socket is no business of the sidecar's.
        self.facts.services.reached_at().next()?;
        let Target::Unix(path) = self.target(remote) else { return None };
        matches!(path.try_exists(), Ok(false)).then(|| {
            Check::Ovsdb.problem(
                "no_southbound",
                format_args!("ovn-remote names {remote}, and there is no such socket"),
                "make external_ids:ovn-remote agree with the sidecar's --reach",
            )
        })
    }

    /// Only a warning, since the central host may not use OVN's access control.
    fn misnamed(&self) -> Option<Finding> {
        let name = &self.facts.name;
        let chassis = self.ovn("system-id").filter(|chassis| *chassis != name.as_str())?;
        let finding = Check::Ovsdb.problem(
            "chassis_name",
            format_args!(
                "the chassis is {chassis:?} but the device is {name}, so OVN's access control refuses its changes"
            ),
            "enrol this host under its system-id",
        );
        Some(finding.as_warning())
    }
}
