//! Which format the stored records have.
//!
//! Release 0.1.0 reads only format 1, and would take the last whole roster for the present one.
//! So the write that first stores what it cannot read also raises the format, and it then refuses
//! the state. A lone anchor lowers the format again when it can. Replicas may be of either release,
//! so there only the operator changes it.

use crate::amendments::record_name;
use crate::limits::MAX_DEVICES_IN_FIRST_FORMAT;
use crate::records::{AMENDED_FORMAT, AMENDMENT, FORMAT, Meta, delete};
use crate::{Authority, Conflict, EventKind, ManagerState, Now, OrderError, Plan, Roster};

impl ManagerState {
    fn fits_first_format(&self) -> bool {
        self.amendments.is_empty() && self.roster.devices.len() <= MAX_DEVICES_IN_FIRST_FORMAT
    }
}

impl Authority {
    /// Says that other anchors read the same store.
    pub fn share_with_replicas(&mut self) {
        self.has_replicas = true;
    }

    pub(crate) fn may_outgrow_first_format(&self) -> bool {
        !self.has_replicas || self.meta.format == AMENDED_FORMAT
    }

    pub(crate) fn check_fits_format(&self, roster: &Roster) -> Result<(), Conflict> {
        let fits = roster.devices.len() <= MAX_DEVICES_IN_FIRST_FORMAT;
        if fits || self.may_outgrow_first_format() { Ok(()) } else { Err(Conflict::FirstFormat) }
    }

    /// Makes `plan` delete the amendments that it replaces, and set the format that it needs.
    pub(crate) fn settle_format(&self, plan: &mut Plan) {
        let fits = match (&plan.amendment, &plan.manager) {
            (Some(_), _) => false,
            (None, Some((name, next))) => {
                let stored = self.managers.get(name).map_or(0, |old| old.amendments.len());
                let replaced = next.amendments.len()..stored;
                plan.changes.extend(replaced.map(|at| delete(AMENDMENT, record_name(name, at))));
                let mut others = self.managers.iter().filter(|(other, _)| *other != name);
                next.fits_first_format() && others.all(|(_, other)| other.fits_first_format())
            }
            (None, None) => return,
        };
        let format = if fits { FORMAT } else { AMENDED_FORMAT };
        if !self.has_replicas && format != self.meta.format {
            plan.meta.get_or_insert_with(|| self.meta.clone()).format = format;
        }
    }

    pub(crate) fn plan_format(&self, format: u32, now: Now) -> Result<Plan, OrderError> {
        let mut outgrown = self.managers.iter().filter(|(_, held)| !held.fits_first_format());
        match (format, outgrown.next()) {
            _ if !self.has_replicas => return Err(OrderError::NoReplicas),
            _ if format == self.meta.format => return Ok(Plan::default()),
            (FORMAT, Some((name, _))) => return Err(OrderError::Outgrown(name.clone())),
            (FORMAT | AMENDED_FORMAT, _) => {}
            _ => return Err(OrderError::NoSuchFormat(format)),
        }
        let detail = format!("the replicas' state now has format {format}");
        Ok(Plan {
            meta: Some(Meta { format, ..self.meta.clone() }),
            events: vec![EventKind::Administration.event(None, None, detail, now)],
            ..Plan::default()
        })
    }
}
