//! Whether each bridge is controlled through the sidecar, and in no other way.

use std::net::SocketAddrV4;

use anchor_protocol::{Dpid, Refusal};
use anchor_sidecar::facts::Listener;
use anchor_system::net::is_loopback;

use super::{Examination, uuid_word};
use crate::finding::{Check, Finding};
use crate::ovs::bridge::{Bridge, Edit, Origin, Row};
use crate::ovs::target::Target;
use crate::ovs::{in_band, kept_keys};
use crate::words::{joined, shell_word};

impl Examination<'_> {
    pub(super) fn bridges(&self) -> Vec<Finding> {
        let peers = self.peers.iter().map(|peer| &peer.address);
        let remote = self.facts.anchors.iter().chain(peers).filter(|it| !is_loopback(it));
        let paths: Vec<_> = remote.flat_map(in_band::paths_to).collect();
        let mut findings = Vec::new();
        for bridge in &self.bridges {
            let mut found = match self.is_attached(bridge) {
                true => self.attached(bridge, &paths),
                false => self.unattached(bridge).into_iter().collect(),
            };
            found.extend(bridge.rows.iter().filter_map(|row| self.way_around(bridge, row)));
            found.extend(self.in_band_with_tls(bridge));
            if found.is_empty() {
                found.push(Check::Bridge.ok(self.describe(bridge)));
            }
            findings.extend(found.into_iter().map(|finding| finding.about(&bridge.name)));
        }
        findings
    }

    fn listener(&self, row: &Row) -> Option<&Listener> {
        let target = self.target(&row.target);
        self.listeners.iter().find(|it| row.is_controller && self.target(&it.target) == target)
    }

    fn is_attached(&self, bridge: &Bridge) -> bool {
        bridge.rows.iter().any(|row| self.listener(row).is_some())
    }

    fn is_enrolled(&self, dpid: Dpid) -> bool {
        self.facts.role.dpids().is_some_and(|enrolled| enrolled.contains(dpid))
    }

    /// ovn-controller programs its bridges over their local management sockets (OVN's
    /// `controller/ovn-controller.c`).
    fn is_ovns(&self, bridge: &Bridge) -> bool {
        let mappings = self.ovn("ovn-bridge-mappings").unwrap_or_default().split(',');
        let mut providers = mappings.filter_map(|mapping| Some(mapping.split_once(':')?.1));
        self.ovn("ovn-remote").is_some()
            && bridge.controllers().next().is_none()
            && (self.ovn("ovn-bridge").unwrap_or("br-int") == bridge.name
                || providers.any(|name| name == bridge.name))
    }

    /// What a bridge without a fault is.
    fn describe(&self, bridge: &Bridge) -> &'static str {
        if self.is_attached(bridge) {
            "it is controlled through the sidecar alone, and fails secure"
        } else if self.is_ovns(bridge) {
            "it is OVN's, and needs no controller"
        } else if bridge.rows.is_empty() {
            "it has no controller, and is not enrolled"
        } else {
            "its OpenFlow stays on this host"
        }
    }

    /// The command that adds `dpid`. It repeats the other IDs, since it replaces the list.
    fn enrol(&self, dpid: Dpid) -> String {
        let enrolled = self.facts.role.dpids().filter(|dpids| !dpids.is_empty());
        let enrolled = enrolled.map(|dpids| format!(" --dpid {dpids}")).unwrap_or_default();
        format!("`anchor device set {}{enrolled} --dpid {dpid}`", self.facts.name)
    }

    fn unattached(&self, bridge: &Bridge) -> Option<Finding> {
        let attach = self.attach(bridge);
        if bridge.rows.iter().any(Row::is_placeholder) {
            let detail = "an attach or a detach stopped half way, and left it no controller";
            return Some(Check::Bridge.problem(
                "interrupted",
                detail,
                format_args!("run {attach}"),
            ));
        }
        let targets: Vec<_> = bridge.controllers().map(|row| self.target(&row.target)).collect();
        let remote = || targets.iter().filter(|target| target.is_remote());
        let is_dialled = |row: &Row| matches!(self.target(&row.target), Target::Listens { .. });
        let is_enrolled = bridge.dpid.is_some_and(|dpid| self.is_enrolled(dpid));
        let detail = match joined(bridge.controllers().map(|row| &row.target)) {
            none if none.is_empty() => "it is enrolled, but has no controller".into(),
            some => format!("it dials {some}, and not the sidecar"),
        };
        if is_enrolled {
            let needs_none =
                self.is_ovns(bridge) || (targets.is_empty() && bridge.rows.iter().any(is_dialled));
            let may_be_dialled = targets.is_empty() && self.facts.services.offers_openflow();
            let finding = Check::Bridge.problem("not_attached", detail, format!("run {attach}"));
            return (!needs_none)
                .then(|| if may_be_dialled { finding.as_warning() } else { finding });
        }
        remote().next()?;
        let cure = match bridge.dpid {
            Some(dpid) => format!("have the manager run {}, then run {attach}", self.enrol(dpid)),
            None => "see why ovs-vswitchd has not made it, in that daemon's log".into(),
        };
        let finding = Check::Bridge.problem("not_attached", detail, cure);
        Some(if remote().all(Target::is_tls) { finding.as_warning() } else { finding })
    }

    fn attached(&self, bridge: &Bridge, paths: &[SocketAddrV4]) -> Vec<Finding> {
        let name = shell_word(&bridge.name);
        let mut findings: Vec<_> = self.obstacle(bridge).into_iter().collect();
        if !bridge.is_secure {
            findings.push(Check::Bridge.problem(
                "standalone",
                "its fail mode is standalone, so once revoked or cut off it forwards everything",
                format_args!("run {}", self.vsctl(format_args!("set-fail-mode {name} secure"))),
            ));
        }
        let missing = in_band::edits(bridge, paths, false);
        if let [Edit::AddInBand(path), ..] = &missing[..]
            && in_band::is_needed(bridge, paths)
        {
            findings.push(Check::Bridge.problem(
                "no_in_band_path",
                format_args!(
                    "it is controlled in band but keeps no path open to {}, which is out of reach whenever its flows are gone",
                    path.trim_start_matches("ssl:")
                ),
                format_args!("run {}", self.attach(bridge)),
            ));
        }
        if let Some(Dpid(id)) = bridge.dpid.filter(|_| !bridge.dpid_is_fixed) {
            let fix = format!("set Bridge {name} other_config:datapath-id={id:016x}");
            let finding = Check::Bridge.problem(
                "unfixed_dpid",
                "its datapath ID can change with its ports, and would then be refused",
                format_args!("run {}", self.vsctl(format_args!("{fix}"))),
            );
            findings.push(finding.as_warning());
        }
        findings
    }

    /// What keeps a bridge that points at the sidecar from having each of its channels.
    fn obstacle(&self, bridge: &Bridge) -> Option<Finding> {
        let rows = || bridge.rows.iter().filter_map(|row| Some((row, self.listener(row)?)));
        let is_ignored =
            |row: &Row| matches!(self.vswitchd.would_dial(&bridge.name, &row.target), Ok(false));
        if let Some((row, _)) = rows().find(|(row, _)| is_ignored(row)) {
            return Some(Check::Bridge.problem(
                "ignored_target",
                format_args!(
                    "Open vSwitch ignores {}, which does not begin with its run directory, letter for letter",
                    row.target
                ),
                format_args!("run {}", self.attach(bridge)),
            ));
        }
        if let Some(finding) = rows().find_map(|(row, _)| self.vswitchd.shut_out_of(&row.target)) {
            return Some(finding);
        }
        let no_channel = |detail: &str| {
            let cure = "see the log of ovs-vswitchd, and check that the bridge's `protocols` have the controller's version";
            Check::Bridge.problem("no_channel", detail, cure)
        };
        let Some(dpid) = bridge.dpid else {
            return Some(no_channel("ovs-vswitchd has not made it"));
        };
        if !self.is_enrolled(dpid) {
            return Some(Check::Bridge.problem(
                Refusal::ForeignDpid.label(),
                format_args!("its datapath ID, {dpid}, is not enrolled"),
                format_args!(
                    "if the bridge is this switch's own, have the manager run {}",
                    self.enrol(dpid)
                ),
            ));
        }
        let is_twin = |it: &&Bridge| it.dpid == bridge.dpid && self.is_attached(it);
        if let Some(first) = self.bridges.iter().find(is_twin).filter(|it| it.name != bridge.name) {
            return Some(Check::Bridge.problem(
                Refusal::DuplicateDpid.label(),
                format_args!(
                    "{} has the same datapath ID, so each ends the other's channel",
                    first.name
                ),
                "give it an other_config:datapath-id of its own, and run `anchor doctor` again",
            ));
        }
        let is_served = |listener: &Listener| {
            let mut reached = self.peers.iter().filter(|peer| peer.datapaths.contains(&dpid));
            reached.any(|peer| listener.leads_to(peer))
        };
        let (row, _) = rows().find(|(_, listener)| !is_served(listener))?;
        let finding = no_channel(&format!("it has no channel through {}", row.target));
        Some(match self.facts.obstacle {
            Some(_) => finding.cured_by("mend what is named above"),
            None => finding,
        })
    }

    /// A row by which OpenFlow reaches the bridge without passing the sidecar.
    fn way_around(&self, bridge: &Bridge, row: &Row) -> Option<Finding> {
        if row.origin == Origin::InBand || self.listener(row).is_some() {
            return None;
        }
        let (name, uuid) = (shell_word(&bridge.name), uuid_word(&row.uuid));
        let remove = self.vsctl(format_args!("remove Bridge {name} controller {uuid}"));
        let target = self.target(&row.target);
        let is_attached = self.is_attached(bridge);
        let finding = match target {
            Target::Listens { .. } if target.is_remote() => Check::Bridge.problem(
                "open_listener",
                format_args!(
                    "it takes OpenFlow from the network on {}, past the sidecar",
                    row.target
                ),
                format_args!("run {remove}"),
            ),
            // The controllers of a bridge that is not attached have been reported together.
            _ if row.is_controller && !is_attached => return None,
            _ if row.is_controller || target.is_remote() => Check::Bridge.problem(
                "second_controller",
                format_args!("it also obeys {}, past the sidecar", row.target),
                format_args!("run {remove}"),
            ),
            _ => return None,
        };
        Some(if target.is_tls() && !is_attached { finding.as_warning() } else { finding })
    }

    fn in_band_with_tls(&self, bridge: &Bridge) -> Option<Finding> {
        bridge.rows.iter().find(|row| row.origin == Origin::InBand)?;
        let cure = if bridge.has_tls {
            let remove = self.vsctl(format_args!("del-ssl"));
            format!("run {remove}, and restart ovs-vswitchd so that it forgets them")
        } else if kept_keys::are_held(&self.vswitchd, bridge) {
            "they are not in the database, so restart ovs-vswitchd, with no --private-key among its options".into()
        } else {
            return None;
        };
        Some(Check::Bridge.problem(
            "in_band_tls",
            "Open vSwitch has TLS keys, so whoever answers on an in-band path with a controller's certificate controls it",
            cure,
        ))
    }
}
