//! Enrolling devices: the manager's part of registration.

use std::time::Duration;

use anchor_authority::Registry;
use anchor_protocol::manager_link::{Reply, Request};
use anchor_protocol::recovery::device_key;
use anchor_protocol::registration::JoinParcel;
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::token::Token;
use anchor_protocol::{EnrolmentId, Handle, Name};

use super::{Book, Manager, ManagerError, Result, World};

#[derive(Clone, Debug)]
pub struct Enrolment {
    pub name: Name,
    pub role: Role,
    /// Whether to revoke an enrolment that has this name, in the same change.
    pub replace: bool,
}

pub struct Issued {
    pub name: Name,
    pub token: Token,
}

impl<W: World> Manager<W> {
    /// Enrols all of `batch` or none. `stage` gets the tokens before the anchor stores anything,
    /// and can call the enrolment off. The manager keeps no key of any device.
    pub fn enrol<T, E: From<ManagerError>>(
        &mut self,
        batch: &[Enrolment],
        valid_for: Duration,
        stage: impl FnOnce(Vec<Issued>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.reconcile()?;
        let recovery = self.recovery_key()?.key();
        let (book, devices) = self.book_with(batch)?;
        let keys = self.request_keys(devices.iter().map(|device| device.handle).collect())?;
        let mut prg = self.world.prg();
        let (mut issued, mut deposits) = (Vec::new(), Vec::new());
        for (device, link) in devices.into_iter().zip(keys) {
            let parcel = JoinParcel { recovery: device_key(&recovery, &device), device, link };
            let (token, deposit) = parcel.seal(&self.state.anchors, valid_for.as_secs(), &mut prg);
            issued.push(Issued { name: parcel.device.name, token });
            deposits.push(deposit);
        }
        let staged = stage(issued)?;
        self.submit(book, deposits)?;
        Ok(staged)
    }

    /// Fails as `enrol` would, and enrols nothing.
    pub fn check_enrolment(&mut self, batch: &[Enrolment]) -> Result<()> {
        self.catch_up()?;
        self.recovery_key()?;
        let (book, _) = self.book_with(batch)?;
        let Reply::Accepted(_) = self.ask(&Request::Check(book.roster))? else {
            return Err(self.out_of_turn());
        };
        Ok(())
    }

    fn book_with(&mut self, batch: &[Enrolment]) -> Result<(Book, Vec<Device>)> {
        let mut book = self.state.book.clone();
        let replaced: std::collections::BTreeSet<_> =
            batch.iter().filter(|new| new.replace).map(|new| new.name.folded()).collect();
        let old: Vec<_> = self
            .roster()
            .devices
            .iter()
            .filter(|device| replaced.contains(&device.name.folded()))
            .cloned()
            .collect();
        book.revoke(&old);
        let mut prg = self.world.prg();
        let mut devices = Vec::with_capacity(batch.len());
        for Enrolment { name, role, .. } in batch {
            let role = self.placed(role.clone(), &mut book.roster)?;
            devices.push(Device {
                name: name.clone(),
                enrolment: EnrolmentId::random(&mut prg),
                handle: Handle::random(&mut prg),
                role,
            });
        }
        book.roster.devices.extend_from_slice(&devices);
        Registry::build([(self.name(), &book.roster)].into_iter())?;
        Ok((book, devices))
    }
}
