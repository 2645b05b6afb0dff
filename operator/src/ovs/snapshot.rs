//! A copy of a bridge's tables, as text that `ovs-ofctl` can load.
//!
//! No one OpenFlow version can carry every flow: 1.3 refuses some flows of 1.0 and alters others,
//! and 1.0 has no meters. So each entry names the versions that carry it unchanged.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::flow::Flow;
use super::ofctl::Ofctl;
use crate::ovs::OvsError;
use crate::ovs::bridge::Version;

/// What an entry is. Each kind may refer to those before it, so they load in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    TlvMapping,
    Meter,
    Group,
    Flow,
}

/// One flow, group, meter or TLV mapping.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub kind: Kind,
    /// The OpenFlow versions to load it with, the best first.
    pub versions: Vec<Version>,
    pub text: String,
}

/// The contents of a bridge's tables.
pub(super) struct Snapshot(pub Vec<Entry>);

impl Snapshot {
    /// Leaves out the flows that `is_obsolete` picks.
    pub(super) fn take(
        ofctl: &Ofctl<'_>,
        is_obsolete: &dyn Fn(&Flow) -> bool,
    ) -> Result<Self, OvsError> {
        // Flows first, so that a group or meter that is made meanwhile is here for its flows.
        let flows = read_flows(ofctl)?.into_iter().filter(|(flow, _)| !is_obsolete(flow));
        let flows = flows.map(|(flow, versions)| Entry {
            kind: Kind::Flow,
            versions,
            text: flow.to_string(),
        });
        Ok(Self(read_all_but_flows(ofctl)?.into_iter().chain(flows).collect()))
    }

    pub(super) fn flow_count(&self) -> usize {
        self.0.iter().filter(|entry| entry.kind == Kind::Flow).count()
    }

    /// The same, less the flows that `other` has too.
    pub(super) fn without_flows_of(&self, other: &Self) -> Self {
        let known: HashSet<_> = other.0.iter().filter(|entry| entry.kind == Kind::Flow).collect();
        self.filtered(|entry| !known.contains(entry))
    }

    /// The entries whose place in the bridge is free. Whatever has taken a place is newer, and
    /// stays, except for the default flow that a flush leaves.
    pub(super) fn missing_from(&self, ofctl: &Ofctl<'_>) -> Result<Self, OvsError> {
        let flows = ofctl.exact_flows()?.into_iter().filter(|flow| !flow.is_standalone_default());
        let flow_keys: HashSet<_> = flows.map(|flow| flow.key).collect();
        let others = read_all_but_flows(ofctl)?;
        let ids: HashSet<_> = others.iter().map(Entry::id).collect();
        Ok(self.filtered(|entry| match entry.flow() {
            Some(flow) => !flow_keys.contains(&flow.key),
            None => !ids.contains(&entry.id()),
        }))
    }

    /// An entry that the bridge does not have exactly, though it was loaded there.
    pub(super) fn first_difference(&self, ofctl: &Ofctl<'_>) -> Result<Option<&Entry>, OvsError> {
        let flows = ofctl.exact_flows()?.into_iter();
        let actions: HashMap<_, _> = flows.map(|flow| (flow.key, flow.actions)).collect();
        let others: HashSet<_> = read_all_but_flows(ofctl)?.into_iter().collect();
        Ok(self.0.iter().find(|entry| match entry.flow() {
            Some(flow) => {
                actions.get(&flow.key).map_or(!flow.can_expire(), |it| *it != flow.actions)
            }
            None => !others.contains(entry),
        }))
    }

    pub(super) fn load(&self, ofctl: &Ofctl<'_>) -> Result<(), OvsError> {
        let mut batches = BTreeMap::<_, Vec<&str>>::new();
        for Entry { kind, versions, text } in &self.0 {
            // A flow that refuses to overlap must come before those that overlapped it later.
            let can_wait = !text.contains("check_overlap");
            batches.entry((*kind, can_wait, versions)).or_default().push(text);
        }
        for ((kind, _, versions), batch) in batches {
            // Only a batch of flows is safe to repeat after it has failed half way.
            match kind {
                Kind::Flow => load_flows(ofctl, versions, &batch)?,
                Kind::Group => {
                    drop(ofctl.run(versions[0], "add-groups", Some("-"), &lines(&batch))?)
                }
                Kind::Meter | Kind::TlvMapping => {
                    let command = if kind == Kind::Meter { "add-meter" } else { "add-tlv-map" };
                    for text in batch {
                        ofctl.run(versions[0], command, Some(text), "")?;
                    }
                }
            }
        }
        Ok(())
    }

    fn filtered(&self, keep: impl Fn(&Entry) -> bool) -> Self {
        Self(self.0.iter().filter(|entry| keep(entry)).cloned().collect())
    }
}

impl Entry {
    fn flow(&self) -> Option<Flow> {
        (self.kind == Kind::Flow).then(|| Flow::parse(&self.text))?
    }

    /// Such as `group_id=9` or `meter=7`. A TLV mapping is its own ID.
    fn id(&self) -> &str {
        match self.kind {
            Kind::Group | Kind::Meter => self.text.split([',', ' ']).next().unwrap_or_default(),
            Kind::TlvMapping | Kind::Flow => &self.text,
        }
    }
}

fn read_all_but_flows(ofctl: &Ofctl<'_>) -> Result<Vec<Entry>, OvsError> {
    let tables = [
        (Kind::Group, ofctl.groups()?),
        (Kind::Meter, ofctl.meters()?),
        (Kind::TlvMapping, ofctl.tlv_mappings()?),
    ];
    let entries = tables.into_iter().flat_map(|(kind, texts)| {
        texts.into_iter().map(move |text| Entry { kind, versions: vec![ofctl.newest()], text })
    });
    Ok(entries.collect())
}

/// A flow, while the dumps of each version are being compared with it.
struct Candidate {
    flow: Flow,
    has_attributes: bool,
    versions: Vec<Version>,
}

impl Candidate {
    /// OpenFlow 1.0 checks least, so it is also the fallback for a flow that it may have added:
    /// those show `reset_counts`.
    fn would_use(&self, version: Version) -> bool {
        let flow = &self.flow;
        let has_room = (version >= Version::V1_4 || !flow.has("importance"))
            && (version >= Version::V1_3 || !flow.has("no_"));
        let is_fallback = version == Version::V1_0 && flow.has("reset_counts");
        has_room && (self.versions.is_empty() || is_fallback)
    }
}

/// Each flow with its exact match and actions, and the versions whose dumps agree with those.
fn read_flows(ofctl: &Ofctl<'_>) -> Result<Vec<(Flow, Vec<Version>)>, OvsError> {
    let candidate = |flow| Candidate { flow, has_attributes: false, versions: Vec::new() };
    let mut candidates: Vec<_> = ofctl.exact_flows()?.into_iter().map(candidate).collect();
    let mut newest_dump = None;
    for &version in ofctl.versions {
        if !candidates.iter().any(|candidate| candidate.would_use(version)) {
            continue;
        }
        let dump = match ofctl.flows(version) {
            Ok(dump) => dump,
            Err(error) if version == ofctl.newest() => return Err(error),
            // One action that is too new for a version spoils its whole dump.
            Err(_) => {
                let users = candidates.iter_mut().filter(|it| it.would_use(version));
                // OpenFlow 1.0 is the last resort, so assume it and let the rehearsal decide.
                users.filter(|_| version == Version::V1_0).for_each(|it| it.versions.push(version));
                continue;
            }
        };
        let places: HashMap<_, _> = dump.iter().map(|flow| &flow.key).zip(0..).collect();
        for candidate in &mut candidates {
            let Some(&place) = places.get(&candidate.flow.key) else { continue };
            if !candidate.has_attributes {
                let newest = newest_dump.as_ref().unwrap_or(&dump);
                candidate.flow.attributes = fullest_attributes(&dump, newest, place);
                candidate.has_attributes = true;
            }
            if candidate.would_use(version) && dump[place].actions == candidate.flow.actions {
                candidate.versions.push(version);
            }
        }
        newest_dump.get_or_insert(dump);
    }

    // A flow that no dump showed has expired meanwhile, or no version can express its match.
    let (shown, unseen): (Vec<_>, Vec<_>) =
        candidates.into_iter().partition(|it| it.has_attributes);
    if !unseen.is_empty() {
        let remaining: HashSet<_> = ofctl.exact_flows()?.into_iter().map(|flow| flow.key).collect();
        if let Some(candidate) = unseen.iter().find(|it| remaining.contains(&it.flow.key)) {
            return Err(OvsError::NotCarried(candidate.flow.to_string()));
        }
    }
    // Where no dump agreed, the rehearsal decides.
    let or_newest = |found: Vec<_>| if found.is_empty() { vec![ofctl.newest()] } else { found };
    Ok(shown.into_iter().map(|it| (it.flow, or_newest(it.versions))).collect())
}

/// Old versions show no flags, and new ones spell some VLAN matches differently. Dumps have the
/// same order, though, so a flow's flags are at the same place in the newest.
fn fullest_attributes(dump: &[Flow], newest: &[Flow], place: usize) -> Vec<String> {
    let own = &dump[place].attributes;
    let fuller = newest.get(place).map(|flow| &flow.attributes);
    let fuller = fuller.filter(|it| newest.len() == dump.len() && it.starts_with(own));
    fuller.unwrap_or(own).clone()
}

/// ovs-ofctl refuses a whole batch for one flow and does not say which, so halving finds it.
fn load_flows(ofctl: &Ofctl<'_>, versions: &[Version], flows: &[&str]) -> Result<(), OvsError> {
    let add = |version| {
        let mut text = lines(flows);
        if version < Version::V1_2 {
            // These versions imply the flag, and have no way to send it.
            text = text.replace("reset_counts ", "");
        }
        ofctl.run(version, "add-flows", Some("-"), &text).map(drop)
    };
    let Err(cause) = add(versions[0]) else { return Ok(()) };
    if versions[1..].iter().any(|&version| add(version).is_ok()) {
        return Ok(());
    }
    if let [flow] = flows {
        // Release 0.1.0 did not record which flows only OpenFlow 1.0 accepts.
        let refused = |_| OvsError::FlowRefused { flow: (*flow).into(), cause: Box::new(cause) };
        return add(Version::V1_0).map_err(refused);
    }
    let (first, second) = flows.split_at(flows.len() / 2);
    load_flows(ofctl, versions, first)?;
    load_flows(ofctl, versions, second)
}

fn lines(texts: &[&str]) -> String {
    texts.iter().flat_map(|text| [text, "\n"]).collect()
}
