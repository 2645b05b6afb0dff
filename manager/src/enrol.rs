//! Enrolling devices: the manager's part of registration.

use std::time::Duration;

use anchor_authority::manager_link::{Reply, Request};
use anchor_authority::{Chain, Registry};
use anchor_protocol::recovery::device_key;
use anchor_protocol::registration::{Deposit, JoinParcel};
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::token::Token;
use anchor_protocol::{EnrolmentId, Handle, Name};

use super::{Environment, Excerpt, Manager, ManagerError, Result, RosterDb};

/// A device to enrol.
#[derive(Clone, Debug)]
pub struct Enrolment {
    pub name: Name,
    pub role: Role,
    /// Whether to revoke an enrolment that has this name, in the same change.
    pub replace: bool,
}

/// A new device's token, for the caller to hand over.
pub struct Issued {
    pub name: Name,
    pub token: Token,
}

/// An enrolment that the anchor has yet to store.
struct Prepared {
    /// With `devices` in it.
    db: RosterDb,
    devices: Vec<Device>,
    issued: Vec<Issued>,
    /// What the anchor must hold for each token.
    deposits: Vec<Deposit>,
}

impl<E: Environment> Manager<E> {
    /// Enrols all of `batch` or none. `stage` gets the tokens before the anchor stores anything,
    /// and can call the enrolment off. The manager keeps no key of any device.
    pub fn enrol<T, Error: From<ManagerError>>(
        &mut self,
        batch: &[Enrolment],
        valid_for: Duration,
        stage: impl FnOnce(Vec<Issued>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if let Some(chain) = self.chain_for(batch)? {
            return self.enrol_by_amendment(chain, batch, valid_for, stage);
        }
        self.reconcile()?;
        let Prepared { db, issued, deposits, .. } = self.prepare(batch, valid_for)?;
        let staged = stage(issued)?;
        self.submit(db, deposits)?;
        Ok(staged)
    }

    /// Fails as `enrol` would, and enrols nothing.
    pub fn check_enrolment(&mut self, batch: &[Enrolment]) -> Result<()> {
        self.catch_up()?;
        self.recovery_key()?;
        let (db, _) = self.db_with(batch)?;
        let Reply::Accepted(_) = self.ask(&Request::Check(db.roster))? else {
            return Err(self.unexpected_reply());
        };
        Ok(())
    }
}

impl<E: Environment> Excerpt<E> {
    /// As [`Manager::enrol`], for the device that the excerpt was read for.
    pub fn enrol(mut self, device: Enrolment, valid_for: Duration) -> Result<Vec<Issued>> {
        let batch = [device];
        match self.chain_for(&batch)? {
            Some(chain) => self.enrol_by_amendment(chain, &batch, valid_for, Ok),
            None => self.complete()?.enrol(&batch, valid_for, Ok),
        }
    }
}

impl<E: Environment, const IS_WHOLE: bool> Manager<E, IS_WHOLE> {
    fn enrol_by_amendment<T, Error: From<ManagerError>>(
        &mut self,
        chain: Chain,
        batch: &[Enrolment],
        valid_for: Duration,
        stage: impl FnOnce(Vec<Issued>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Prepared { mut db, devices, issued, deposits } = self.prepare(batch, valid_for)?;
        let staged = stage(issued)?;
        let replaced = db.roster.revoked.split_off(self.state.db.roster.revoked.len());
        self.amend(chain, devices, replaced, deposits)?;
        Ok(staged)
    }

    fn prepare(&mut self, batch: &[Enrolment], valid_for: Duration) -> Result<Prepared> {
        let recovery = self.recovery_key()?.key();
        let (db, devices) = self.db_with(batch)?;
        let keys = self.request_keys(devices.iter().map(|device| device.handle).collect())?;
        let mut prg = self.env.prg();
        let seal = |(device, link)| {
            let parcel = JoinParcel { recovery: device_key(&recovery, &device), device, link };
            let (token, deposit) = parcel.seal(&self.state.anchors, valid_for.as_secs(), &mut prg);
            (Issued { name: parcel.device.name, token }, deposit)
        };
        let (issued, deposits) = devices.iter().cloned().zip(keys).map(seal).unzip();
        Ok(Prepared { db, devices, issued, deposits })
    }

    fn db_with(&mut self, batch: &[Enrolment]) -> Result<(RosterDb, Vec<Device>)> {
        let mut db = self.state.db.clone();
        let replaced: std::collections::BTreeSet<_> =
            batch.iter().filter(|new| new.replace).map(|new| new.name.folded()).collect();
        let old: Vec<_> = self
            .state
            .db
            .roster
            .devices
            .iter()
            .filter(|device| replaced.contains(&device.name.folded()))
            .cloned()
            .collect();
        db.revoke(&old);
        let mut prg = self.env.prg();
        let mut devices = Vec::with_capacity(batch.len());
        for Enrolment { name, role, .. } in batch {
            self.check_readable(role)?;
            let role = self.resolve_groups(role.clone(), &mut db.roster)?;
            devices.push(Device {
                name: name.clone(),
                enrolment: EnrolmentId::random(&mut prg),
                handle: Handle::random(&mut prg),
                role,
            });
        }
        db.roster.devices.extend_from_slice(&devices);
        Registry::build([(self.name(), &db.roster)].into_iter())?;
        Ok((db, devices))
    }
}
