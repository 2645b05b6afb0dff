//! What it takes to protect one host, given what the host and the roster have. No I/O.

use anchor_authority::Roster;
use anchor_manager::import::is_same;
use anchor_manager::inventory::hosts::{Target, Wanted};
use anchor_protocol::roster::{DEFAULT_PRIORITY, Device, Role};
use anchor_protocol::{Dpid, DpidSet, EnrolmentId, Name};

use super::error::HostError;
use super::host::shortened;
use super::messages::Survey;
use crate::ovs::Summary;
use crate::words::listed;

/// How many names from a host a message lists.
const SHOWN: usize = 16;

/// What a manager knows of its devices.
pub(super) struct Known {
    pub roster: Roster,
    /// The enrolments whose tokens have not been used.
    pub pending: Vec<EnrolmentId>,
}

/// What happens to a device's entry in the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Enrol {
    Keep,
    /// The same keys, with other settings.
    Change,
    New,
    /// A new token in place of one that was never used.
    Reissue,
    /// New keys in place of those with which the device has joined.
    Replace,
}

/// The steps for one host.
#[derive(Debug)]
pub(super) struct Plan {
    pub name: Name,
    pub role: Role,
    pub enrol: Enrol,
    /// The enrolment that had this name when the plan was made.
    pub found: Option<EnrolmentId>,
    /// The identity that the host gives up.
    pub leaves: Option<Name>,
    pub is_running: bool,
    pub bridges: Vec<Summary>,
}

/// Which of a bridge's settings may be mended.
#[derive(Clone, Copy, Debug)]
pub struct Mend {
    pub fail_mode: bool,
    pub dpid: bool,
}

impl Known {
    /// Whether the name's last enrolment was revoked.
    pub(super) fn is_revoked(&self, name: &Name) -> bool {
        self.roster.device(name).is_none()
            && self.roster.revoked.iter().any(|device| device.name.matches(name))
    }

    /// Whether a switch in `group` could find a controller, if only another manager's.
    pub(super) fn has_controller(&self, group: &Name, plans: &[&Plan]) -> bool {
        let Roster { devices, groups, borrowed, .. } = &self.roster;
        let roles = devices.iter().map(|it| &it.role).chain(plans.iter().map(|it| &it.role));
        let mut served = roles.filter(|role| role.address().is_some()).flat_map(Role::groups);
        served.any(|name| name.matches(group))
            || borrowed.iter().any(|(name, _)| name.matches(group))
            || groups.iter().any(|own| own.name.matches(group) && !own.shared_with.is_empty())
    }
}

impl Plan {
    /// Without `rejoin`, no plan undoes a revocation, or takes keys that are in use.
    pub(super) fn new(
        target: &Target,
        survey: Survey,
        known: &Known,
        rejoin: bool,
    ) -> Result<Self, HostError> {
        let enrolled = known.roster.device(&target.name);
        let (role, bridges) = role(&target.wanted, survey.bridges, enrolled)?;
        let is_here =
            |it: &Device| survey.device.as_ref().is_some_and(|on| on.party() == it.party());
        let enrol = match enrolled {
            Some(it) if is_here(it) && is_same(&it.role, &role) && !rejoin => Enrol::Keep,
            Some(it) if is_here(it) && !rejoin => Enrol::Change,
            Some(it) if known.pending.contains(&it.enrolment) => Enrol::Reissue,
            Some(_) if rejoin => Enrol::Replace,
            Some(_) => return Err(HostError::JoinedElsewhere),
            None if known.is_revoked(&target.name) && !rejoin => return Err(HostError::Revoked),
            None => Enrol::New,
        };
        let leaves = survey.device.map(|device| device.name).filter(|_| enrol.needs_token());
        if let Some(other) = leaves.as_ref().filter(|_| !rejoin) {
            return Err(HostError::OtherIdentity(other.clone()));
        }
        Ok(Self {
            name: enrolled.map_or(&target.name, |device| &device.name).clone(),
            role,
            enrol,
            found: enrolled.map(|device| device.enrolment),
            leaves,
            is_running: survey.is_running,
            bridges,
        })
    }

    /// Whether it changes a bridge, or something that was enrolled before.
    pub(super) fn needs_consent(&self, mend: Mend) -> bool {
        !matches!(self.enrol, Enrol::Keep | Enrol::New)
            || self.leaves.is_some()
            || self.bridges.iter().any(|bridge| !bridge_steps(bridge, mend).is_empty())
    }

    /// Each step, in words.
    pub(super) fn steps(&self, mend: Mend) -> Vec<String> {
        let role = &self.role;
        let mut steps = Vec::from_iter(match self.enrol {
            Enrol::Keep => None,
            Enrol::Change => Some(format!("make it a {role}")),
            Enrol::New => Some(format!("enrol it as a {role}")),
            Enrol::Reissue => Some(format!("void its unused token, and enrol it as a {role}")),
            Enrol::Replace => Some(format!("revoke its present keys, and enrol it as a {role}")),
        });
        steps.extend(self.leaves.iter().map(|name| format!("erase the host's keys as {name}")));
        if self.enrol.needs_token() {
            steps.push("join, and start its sidecar".into());
        } else if !self.is_running {
            steps.push("start its sidecar".into());
        }
        for bridge in &self.bridges {
            let named = |step| format!("{}: {step}", shortened(&bridge.name));
            steps.extend(bridge_steps(bridge, mend).into_iter().map(named));
        }
        steps
    }
}

impl Enrol {
    pub(super) fn needs_token(self) -> bool {
        !matches!(self, Self::Keep | Self::Change)
    }
}

fn bridge_steps(bridge: &Summary, mend: Mend) -> Vec<String> {
    let attach = (!bridge.is_attached).then(|| match &bridge.controllers[..] {
        [] => "make the sidecar its controller".into(),
        all => format!("point it at the sidecar, in place of {}", shortened(&listed(all, SHOWN))),
    });
    let secure = (mend.fail_mode && !bridge.is_secure).then(|| "set the secure fail mode".into());
    let unfixed = bridge.dpid.filter(|_| mend.dpid && !bridge.dpid_is_fixed);
    let fix = unfixed.map(|dpid| format!("fix its datapath ID at {dpid}"));
    [attach, secure, fix].into_iter().flatten().collect()
}

/// The device's settings, and the bridges to attach. What the user has not given stays as enrolled.
fn role(
    wanted: &Wanted,
    bridges: Vec<Summary>,
    enrolled: Option<&Device>,
) -> Result<(Role, Vec<Summary>), HostError> {
    let old = enrolled.map(|device| &device.role);
    if let Some(old) = old.filter(|old| old.kind() != wanted.kind()) {
        return Err(HostError::OtherKind(old.kind()));
    }
    let old_groups = old.map_or_else(|| vec![Name::default_group()], |old| old.groups().into());
    Ok(match wanted {
        Wanted::Controller { address, groups, priority } => {
            let role = Role::Controller {
                groups: if groups.is_empty() { old_groups } else { groups.clone() },
                address: address.clone(),
                priority: priority.or(old.and_then(Role::priority)).unwrap_or(DEFAULT_PRIORITY),
            };
            (role, Vec::new())
        }
        Wanted::Switch { group, bridges: named } => {
            let old_dpids = old.and_then(Role::dpids);
            let bridges = choose(bridges, named, old_dpids)?;
            let mut ranges: Vec<(Dpid, Dpid)> = old_dpids.map_or(&[][..], DpidSet::ranges).into();
            for bridge in &bridges {
                let dpid = bridge.dpid.ok_or_else(|| HostError::NoDpid(shortened(&bridge.name)))?;
                ranges.push((dpid, dpid));
            }
            let group = group.iter().chain(&old_groups).next().cloned();
            let group = group.unwrap_or_else(Name::default_group);
            (Role::Switch { group, dpids: DpidSet::new(ranges)? }, bridges)
        }
    })
}

/// The bridges that are `named`. Failing that: those that are enrolled, the only one, or those that
/// have a controller. One without may belong to another program, as OVN's does.
fn choose(
    all: Vec<Summary>,
    named: &[String],
    enrolled: Option<&DpidSet>,
) -> Result<Vec<Summary>, HostError> {
    let names: Vec<_> = all.iter().map(|bridge| &bridge.name).collect();
    let has = || if all.is_empty() { "none".into() } else { shortened(&listed(&names, SHOWN)) };
    if let Some(missing) = named.iter().find(|name| !names.contains(name)) {
        return Err(HostError::NoBridge { name: missing.clone(), has: has() });
    }
    let rules: [&dyn Fn(&Summary) -> bool; 4] = [
        &|bridge| named.contains(&bridge.name),
        &|bridge| bridge.dpid.zip(enrolled).is_some_and(|(dpid, set)| set.contains(dpid)),
        &|_| all.len() == 1,
        &|bridge| !bridge.controllers.is_empty(),
    ];
    let rule = rules.into_iter().find(|rule| all.iter().any(rule));
    let rule = rule.ok_or_else(|| HostError::WhichBridge(has()))?;
    Ok(all.iter().filter(|bridge| rule(bridge)).cloned().collect())
}

#[cfg(test)]
mod tests {
    use anchor_protocol::Handle;

    use super::*;

    fn bridge(name: &str, dpid: u64, controllers: &[&str]) -> Summary {
        Summary {
            name: name.into(),
            dpid: Some(Dpid(dpid)),
            dpid_is_fixed: true,
            is_secure: true,
            controllers: controllers.iter().map(|&target| target.into()).collect(),
            is_attached: false,
        }
    }

    fn device(name: &str, enrolment: u8, dpids: &str) -> Device {
        Device {
            name: name.parse().unwrap(),
            enrolment: EnrolmentId([enrolment; _]),
            handle: Handle([enrolment; _]),
            role: Role::Switch { group: "east".parse().unwrap(), dpids: dpids.parse().unwrap() },
        }
    }

    /// The plan for a host with the bridge 0x1, as `name`.
    fn plan(name: &str, host: Option<&Device>, rejoin: bool) -> Result<Plan, HostError> {
        let roster = Roster {
            devices: vec![device("s1", 1, "0x1"), device("unused", 2, "0x2")],
            revoked: vec![device("gone", 3, "0x3")],
            ..Roster::default()
        };
        let known = Known { roster, pending: vec![EnrolmentId([2; _])] };
        let wanted = Wanted::Switch { group: None, bridges: Vec::new() };
        let target = Target { name: name.parse().unwrap(), ssh: None, wanted };
        let survey = Survey {
            device: host.cloned(),
            is_running: true,
            bridges: vec![bridge("br0", 1, &[])],
        };
        Plan::new(&target, survey, &known, rejoin)
    }

    #[test]
    fn only_rejoin_undoes_a_revocation_or_takes_keys_that_are_in_use() {
        let (s1, stale) = (device("s1", 1, "0x1"), device("s1", 9, "0x1"));
        for (name, host, plainly, with_rejoin) in [
            ("new", None, Some(Enrol::New), Enrol::New),
            ("S1", Some(&s1), Some(Enrol::Keep), Enrol::Replace),
            ("unused", None, Some(Enrol::Reissue), Enrol::Reissue),
            ("s1", None, None, Enrol::Replace),
            ("s1", Some(&stale), None, Enrol::Replace),
            ("new", Some(&s1), None, Enrol::New),
            ("unused", Some(&s1), None, Enrol::Reissue),
            ("gone", None, None, Enrol::New),
        ] {
            assert_eq!(plan(name, host, false).ok().map(|it| it.enrol), plainly, "{name} {host:?}");
            assert_eq!(plan(name, host, true).unwrap().enrol, with_rejoin, "{name} {host:?}");
        }
    }

    #[test]
    fn an_enrolled_switch_keeps_its_group_and_its_datapath_ids() {
        assert_eq!(plan("unused", None, false).unwrap().role, device("x", 0, "0x1..0x2").role);
    }

    #[test]
    fn a_bridge_without_a_controller_is_taken_only_if_alone_named_or_enrolled() {
        let all = [bridge("a", 1, &[]), bridge("b", 2, &["tcp:192.0.2.1"]), bridge("c", 3, &[])];
        let chosen = |all: &[Summary], named: &[String], enrolled: Option<DpidSet>| {
            let chosen = choose(all.into(), named, enrolled.as_ref()).ok()?;
            Some(chosen.into_iter().map(|bridge| bridge.name).collect::<String>())
        };
        assert_eq!(chosen(&all, &[], None).unwrap(), "b");
        assert_eq!(chosen(&all[..1], &[], None).unwrap(), "a");
        assert_eq!(chosen(&all, &[], "0x3".parse().ok()).unwrap(), "c");
        assert_eq!(chosen(&all, &["c".into(), "a".into()], "0x2".parse().ok()).unwrap(), "ac");
        assert_eq!(chosen(&[all[0].clone(), all[2].clone()], &[], None), None);
        assert_eq!(chosen(&all, &["a".into(), "d".into()], None), None);
    }
}
