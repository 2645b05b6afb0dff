//! Whether another host can write Open vSwitch's database, and so give any bridge a controller.

use super::{Examination, uuid_word};
use crate::finding::{Check, Finding};
use crate::ovs::OvsError;
use crate::ovs::database::{Database, rows, select_columns};
use crate::ovs::target::Target;
use crate::words::shell_word;

impl Examination<'_> {
    pub(super) fn database(&self, database: &Database<'_>) -> Result<Vec<Finding>, OvsError> {
        let mut findings = Vec::new();
        let managers = database.transact(vec![select_columns("Manager", &["_uuid", "target"])])?;
        for row in managers.iter().flat_map(rows) {
            let uuid = uuid_word(&row["_uuid"]);
            let remove = self.vsctl(format_args!("remove Open_vSwitch . manager_options {uuid}"));
            let target = row["target"].as_str().unwrap_or_default();
            findings.extend(self.exposure(target, format!("run {remove}")));
        }
        match self.vswitchd.database_remotes() {
            Ok((socket, remotes)) => findings.extend(remotes.lines().filter_map(|remote| {
                let cure = format!(
                    "run `ovs-appctl -t {} ovsdb-server/remove-remote {}`, and take that --remote out of what starts ovsdb-server",
                    shell_word(&socket.to_string_lossy()),
                    shell_word(remote)
                );
                self.exposure(remote, cure)
            })),
            Err(error) => {
                let finding = Check::Ovsdb.problem(
                    "not_checked",
                    format_args!("the --remote options of ovsdb-server were not checked: {error}"),
                    "name its run directory in OVS_RUNDIR",
                );
                findings.push(finding.as_warning());
            }
        }
        if findings.is_empty() {
            findings.push(Check::Ovsdb.ok("the database is closed to the network"));
        }
        Ok(findings)
    }

    fn exposure(&self, text: &str, cure: String) -> Option<Finding> {
        let target = Some(self.target(text)).filter(Target::is_remote)?;
        let (verb, who) = match (&target, target.is_tls()) {
            (Target::Listens { .. }, false) => ("listens on", "whoever reaches that port"),
            (_, false) => ("dials", "whoever answers there"),
            (Target::Listens { .. }, true) => ("listens on", "whoever holds a certificate"),
            (_, true) => ("dials", "whoever holds a certificate"),
        };
        let detail =
            format!("the OVSDB server {verb} {text}, so {who} can give any bridge a controller");
        let finding = Check::Ovsdb.problem("ovsdb_exposed", detail, cure);
        Some(if target.is_tls() { finding.as_warning() } else { finding })
    }
}
