//! The names that the operator has revoked.
//!
//! A roster revokes enrolments, but the operator revokes a name. A directory that is out of date may
//! not know the name's present enrolment. So each `revoke` also leaves a record, which travels with
//! the roster. When two rosters meet and one lacks a record, whatever it has enrolled under that
//! name was enrolled in ignorance of the revocation, and is revoked too.

use std::collections::BTreeSet;

use anchor_authority::amendment::Amendment;
use anchor_protocol::Name;
use anchor_protocol::codec::Sealed;
use minicbor::bytes::ByteArray;
use minicbor::{Decode, Encode};

use crate::RosterDb;

/// Past this many names the oldest stored records go. A large roster's every change rewrites them.
const MAX_NAMES: usize = 10_000;

/// A roster's records of revocations, the oldest first.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct RevokedNames {
    /// Records that were stored up to this serial may have been dropped: for room, or by a release
    /// that does not know them. To lack one of those is no sign of ignorance.
    #[n(0)]
    complete_after: u64,
    #[n(1)]
    records: Vec<Record>,
}

/// One `revoke` command.
#[derive(Clone, Debug, Encode, Decode)]
struct Record {
    /// Random, so that a second revocation of a name is not taken for the first.
    #[n(0)]
    id: ByteArray<16>,
    #[n(1)]
    names: Vec<Name>,
    /// The serial of the roster with which the anchor first stored it.
    #[n(2)]
    stored_in: Option<u64>,
}

impl RosterDb {
    fn records(&self) -> &[Record] {
        self.revoked_names.as_ref().map_or(&[], |list| &list.records)
    }

    /// Call it before the serial changes, since a new list is complete only from the present one.
    fn list(&mut self) -> &mut RevokedNames {
        let complete_after = self.roster.serial;
        self.revoked_names.get_or_insert(RevokedNames { complete_after, records: Vec::new() })
    }

    pub(crate) fn record_revocation(&mut self, id: [u8; 16], names: &[Name]) {
        self.list().records.push(Record { id: id.into(), names: names.into(), stored_in: None });
    }

    pub(crate) fn forget_record(&mut self, id: [u8; 16]) {
        self.list().records.retain(|record| *record.id != id);
    }

    /// How many records the anchor has yet to store.
    pub(crate) fn unstored_records(&self) -> usize {
        self.records().iter().filter(|record| record.stored_in.is_none()).count()
    }

    /// The names in those records that no device has ever had.
    pub(crate) fn unknown_names(&self) -> impl Iterator<Item = &Name> {
        let unstored = self.records().iter().filter(|record| record.stored_in.is_none());
        unstored.flat_map(|record| &record.names).filter(|name| !self.has_had(name))
    }

    pub(crate) fn has_had(&self, name: &Name) -> bool {
        self.roster.devices.iter().chain(&self.roster.revoked).any(|it| it.name.matches(name))
    }

    /// Passes over serials whose rosters are lost, and whose records this one has not dropped.
    pub(crate) fn skip_to(&mut self, serial: u64) {
        self.list();
        self.roster.serial = self.roster.serial.max(serial);
    }

    /// Whether `other` has a record that this roster certainly never had.
    pub(crate) fn lacks_records_of(&self, other: &Self) -> bool {
        other.roster.serial >= self.complete_after() && !self.names_missed_of(other).is_empty()
    }

    fn complete_after(&self) -> u64 {
        self.revoked_names.as_ref().map_or(self.roster.serial, |list| list.complete_after)
    }

    /// Makes this the roster that the anchor stores under `serial`.
    pub(crate) fn advance_to(&mut self, serial: u64) {
        let list = self.list();
        let mut names = 0;
        for record in &mut list.records {
            record.stored_in.get_or_insert(serial);
            names += record.names.len();
        }
        for dropped in list.records.extract_if(.., |record| {
            let is_surplus = names > MAX_NAMES;
            names -= record.names.len();
            is_surplus
        }) {
            list.complete_after = list.complete_after.max(dropped.stored_in.unwrap_or(serial));
        }
        self.roster.serial = serial;
    }

    /// An amendment has no field for a record, so the record is derived from it, here and by whoever
    /// replays it. That takes the place of the command's own. The seal's nonce serves as the ID.
    pub(crate) fn record_amendment(&mut self, amendment: &Amendment, sealed: &Sealed) {
        self.list().records.retain(|record| record.stored_in.is_some());
        let is_reissued = |name| amendment.enrolled.iter().any(|new| new.name.matches(name));
        let revoked = amendment.revoked.iter().map(|device| &device.name);
        let names: Vec<_> = revoked.filter(|name| !is_reissued(name)).cloned().collect();
        if let Some(&nonce) = sealed.bytes().first_chunk().filter(|_| !names.is_empty()) {
            self.record_revocation(nonce, &names);
        }
    }

    /// Adds every revocation of `other`, which is another state of the same manager.
    pub(crate) fn take_revocations(&mut self, other: &Self) {
        let missed = self.names_missed_of(other);
        self.revoke(&other.roster.revoked);
        if !missed.is_empty() {
            // If `other` has the enrolment too, the operator has brought the name back.
            let known = other.enrolments();
            let mut devices = self.roster.devices.clone();
            devices
                .retain(|it| missed.contains(&it.name.folded()) && !known.contains(&it.enrolment));
            for device in &devices {
                let name = &device.name;
                tracing::warn!(
                    "{name} is revoked, since the roster that enrolled it had no record of its revocation; if you want it, run `anchor device add` again"
                );
            }
            self.revoke(&devices);
        }
        let lacking: Vec<_> = self.records_lacking_of(other).cloned().collect();
        if !lacking.is_empty() {
            self.list().records.extend(lacking);
        }
    }

    /// The folded names that `other` has revoked and this roster has never heard of as revoked.
    fn names_missed_of(&self, other: &Self) -> BTreeSet<String> {
        self.records_lacking_of(other)
            .filter(|record| record.stored_in.is_none_or(|serial| serial > self.complete_after()))
            .flat_map(|record| record.names.iter().map(Name::folded))
            .collect()
    }

    fn records_lacking_of<'a>(
        &self,
        other: &'a Self,
    ) -> impl Iterator<Item = &'a Record> + use<'a> {
        let own: BTreeSet<_> = self.records().iter().map(|record| record.id).collect();
        other.records().iter().filter(move |record| !own.contains(&record.id))
    }
}
