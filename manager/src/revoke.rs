//! Revoking devices. Unlike other changes, a revocation is saved first and then sent, so it holds
//! even while the anchor is away.

use anchor_authority::manager_link::{Reply, Request};
use anchor_protocol::Name;
use anchor_protocol::roster::Device;

use crate::{Environment, Manager, ManagerError, Result};

impl<E: Environment> Manager<E> {
    /// Returns the sidecars that have not acknowledged. Revoking a device again is no error.
    pub fn revoke(&mut self, names: &[Name]) -> Result<Vec<Name>> {
        // A name that this directory lacks is a slip, unless the directory is out of date.
        let mut caught_up = Ok(());
        if self.unknown(names).next().is_some() {
            caught_up = self.catch_up().map(drop);
            for name in self.unknown(names) {
                if caught_up.is_ok() {
                    return Err(ManagerError::NoSuchDevice(name.clone()));
                }
                tracing::warn!(
                    "this directory has no device named {name}; check the name. If a newer roster has one, it will be revoked"
                );
            }
        }
        let record = self.env.prg().bytes();
        let enrolled: Vec<_> = named(&self.roster().devices, names).cloned().collect();
        self.state.revoke(&enrolled);
        self.state.db.record_revocation(record, names);
        let is_saved = self.env.save(&self.state).is_ok();
        let mut unacknowledged = match caught_up.and_then(|()| self.deliver(record)) {
            Err(cause) if is_saved && self.unknown(names).count() < names.len() => {
                let known = names.iter().filter(|name| self.state.db.has_had(name));
                let name = known.map(Name::as_str).collect::<Vec<_>>().join(", ");
                return Err(ManagerError::RevocationPending { name, cause: cause.into() });
            }
            delivered => delivered?,
        };

        // That answer covers only what was news to the anchor, and not the names' earlier enrolments.
        let revoked = named(&self.roster().revoked, names).map(|device| device.enrolment).collect();
        let Reply::Accepted(others) = self.ask(&Request::Unacknowledged(revoked))? else {
            return Err(self.unexpected_reply());
        };
        unacknowledged.extend(others);
        unacknowledged.sort();
        unacknowledged.dedup();
        Ok(unacknowledged)
    }

    /// Gives the anchor the revocations that it lacks, of which `record` is the newest.
    fn deliver(&mut self, record: [u8; 16]) -> Result<Vec<Name>> {
        if self.state.db.unstored_records() == 1
            && let Some(unacknowledged) = self.deliver_briefly()?
        {
            return Ok(unacknowledged);
        }
        let own = self.catch_up()?;
        if self.anchor_holds(&own)? {
            // The command only repeats an earlier one.
            self.state.db.forget_record(record);
            self.save_if_possible();
        }
        self.submit_unless_held(&own)
    }

    fn unknown<'a>(&self, names: &'a [Name]) -> impl Iterator<Item = &'a Name> {
        names.iter().filter(|name| !self.state.db.has_had(name))
    }

    /// The error for a name that no enrolled device has.
    pub fn not_enrolled(&self, name: &Name) -> ManagerError {
        if self.roster().revoked.iter().any(|device| device.name.matches(name)) {
            ManagerError::Revoked(name.clone())
        } else {
            ManagerError::NoSuchDevice(name.clone())
        }
    }
}

fn named<'a>(devices: &'a [Device], names: &'a [Name]) -> impl Iterator<Item = &'a Device> {
    devices.iter().filter(|device| names.iter().any(|name| name.matches(&device.name)))
}
