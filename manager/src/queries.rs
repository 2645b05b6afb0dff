//! What a manager can ask without changing anything.

use anchor_authority::manager_link::{MAX_RANDOM_BLOCKS, Reply, Request};
use anchor_authority::report::{DeviceState, DeviceStatus, Event, Status};
use anchor_crypto::Key;

use super::{Environment, Manager, Result};

impl<E: Environment> Manager<E> {
    pub fn status(&mut self) -> Result<Status> {
        self.head()?;
        // The status is most wanted when something is wrong.
        if let Err(error) = self.reconcile() {
            tracing::warn!("the anchor does not have this manager's roster: {error}");
        }
        let Reply::Status(mut status) = self.ask(&Request::Status)? else {
            return Err(self.unexpected_reply());
        };
        status.problems.extend(self.unenforced());
        Ok(status)
    }

    /// The roster's devices, as last heard of, without the anchor.
    pub fn devices_offline(&self) -> Vec<DeviceStatus> {
        let enrolled = self.roster().devices.iter().map(|device| {
            (
                device,
                if self.state.joined.contains(&device.enrolment) {
                    DeviceState::Joined
                } else {
                    DeviceState::Pending
                },
            )
        });
        let all = enrolled
            .chain(self.roster().revoked.iter().map(|device| (device, DeviceState::Revoked)));
        let mut devices =
            all.map(|(device, state)| DeviceStatus::offline(device, self.name(), state)).collect();
        DeviceStatus::arrange(&mut devices);
        devices
    }

    /// The next events after sequence number `after`. With `wait`, none comes only after a while.
    pub fn events(&mut self, after: u64, wait: bool) -> Result<Vec<Event>> {
        let Reply::Events(events) = self.ask(&Request::Events { after, wait })? else {
            return Err(self.unexpected_reply());
        };
        Ok(events)
    }

    /// At least one and at most `blocks` blocks from the anchor's generator.
    pub fn random(&mut self, blocks: u64) -> Result<Vec<Key>> {
        let blocks = blocks.clamp(1, MAX_RANDOM_BLOCKS.into()) as u32;
        match self.ask(&Request::Random(blocks))? {
            Reply::Random(random) if random.len() == blocks as usize => Ok(random),
            _ => Err(self.unexpected_reply()),
        }
    }
}
