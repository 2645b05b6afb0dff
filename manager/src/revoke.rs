//! Revoking devices. Unlike other changes, a revocation is saved first and then sent, so it holds
//! even while the anchor is away.

use anchor_authority::manager_link::{Reply, Request};
use anchor_protocol::Name;
use anchor_protocol::roster::Device;

use crate::{Environment, Excerpt, Manager, ManagerError, Result};

/// A `revoke` that the directory has taken in.
struct Recorded {
    id: [u8; 16],
    /// The names that are now revoked on disk.
    saved: Vec<String>,
}

impl Recorded {
    /// The error for when the anchor cannot be told.
    fn pending(&self, cause: ManagerError) -> ManagerError {
        if self.saved.is_empty() {
            return cause;
        }
        ManagerError::RevocationPending { name: self.saved.join(", "), cause: cause.into() }
    }
}

impl<E: Environment> Manager<E> {
    /// Returns the sidecars that have not acknowledged. Revoking a device again is no error.
    pub fn revoke(&mut self, names: &[Name]) -> Result<Vec<Name>> {
        // A name that this directory lacks is a slip, unless the directory is out of date.
        let mut caught_up = Ok(());
        if self.unknown(names).next().is_some() {
            caught_up = self.catch_up().map(drop);
            if let (Ok(()), Some(name)) = (&caught_up, self.unknown(names).next()) {
                return Err(ManagerError::NoSuchDevice(name.clone()));
            }
        }
        let recorded = self.revoke_locally(names);
        let delivered = caught_up.and_then(|()| match self.deliver_briefly()? {
            Some(unacknowledged) => Ok(unacknowledged),
            None => self.deliver_whole(recorded.id),
        });
        self.report(names, delivered.map_err(|cause| recorded.pending(cause))?)
    }

    /// Gives the anchor the revocations that it lacks, of which `record` is the newest.
    fn deliver_whole(&mut self, record: [u8; 16]) -> Result<Vec<Name>> {
        let own = self.catch_up()?;
        if self.anchor_holds(&own)? {
            // The command only repeats an earlier one.
            self.state.db.forget_record(record);
            self.save_if_possible();
        }
        self.submit_unless_held(&own)
    }
}

impl<E: Environment> Excerpt<E> {
    /// As [`Manager::revoke`], for the names that the excerpt was read for.
    pub fn revoke(mut self, names: &[Name]) -> Result<Vec<Name>> {
        if self.unknown(names).next().is_some() {
            // A damaged file of other devices must not put off the revocation of these.
            if let Err(cause) = self.env.complete(&mut self.state) {
                return Err(self.revoke_locally(names).pending(cause));
            }
            return self.complete()?.revoke(names);
        }
        let recorded = self.revoke_locally(names);
        let pending = |cause| recorded.pending(cause);
        if let Some(unacknowledged) = self.deliver_briefly().map_err(pending)? {
            return self.report(names, unacknowledged);
        }
        let mut whole = self.complete().map_err(pending)?;
        let unacknowledged = whole.deliver_whole(recorded.id).map_err(pending)?;
        whole.report(names, unacknowledged)
    }

    /// The present enrolment of a name that the excerpt was read for.
    pub fn enrolled(&self, name: &Name) -> Result<&Device> {
        self.state.db.roster.device(name).ok_or_else(|| self.not_enrolled(name))
    }
}

impl<E: Environment, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    fn revoke_locally(&mut self, names: &[Name]) -> Recorded {
        for name in self.unknown(names) {
            tracing::warn!(
                "this directory has no device named {name}; check the name. If a newer roster has one, it will be revoked"
            );
        }
        let id = self.env.prg().bytes();
        let enrolled: Vec<_> = named(&self.state.db.roster.devices, names).cloned().collect();
        self.state.revoke(&enrolled);
        self.state.db.record_revocation(id, names);
        let is_saved = self.env.save(&self.state).is_ok();
        let saved = names.iter().filter(|name| is_saved && self.state.db.has_had(name));
        Recorded { id, saved: saved.map(Name::to_string).collect() }
    }

    /// The anchor's first answer covers only what was news to it, and not the names' earlier
    /// enrolments, so this asks about them all.
    fn report(&mut self, names: &[Name], mut unacknowledged: Vec<Name>) -> Result<Vec<Name>> {
        let revoked = named(&self.state.db.roster.revoked, names).map(|it| it.enrolment).collect();
        let Reply::Accepted(others) = self.ask(&Request::Unacknowledged(revoked))? else {
            return Err(self.unexpected_reply());
        };
        unacknowledged.extend(others);
        unacknowledged.sort();
        unacknowledged.dedup();
        Ok(unacknowledged)
    }

    fn unknown<'a>(&self, names: &'a [Name]) -> impl Iterator<Item = &'a Name> {
        names.iter().filter(|name| !self.state.db.has_had(name))
    }

    /// The error for a name that no enrolled device has.
    pub fn not_enrolled(&self, name: &Name) -> ManagerError {
        if self.state.db.roster.revoked.iter().any(|device| device.name.matches(name)) {
            ManagerError::Revoked(name.clone())
        } else {
            ManagerError::NoSuchDevice(name.clone())
        }
    }
}

fn named<'a>(devices: &'a [Device], names: &'a [Name]) -> impl Iterator<Item = &'a Device> {
    devices.iter().filter(|device| names.iter().any(|name| name.matches(&device.name)))
}
