//! Invariant 9 as the anchor sees it: what an acknowledgement promises, and whom `revoke` names.

use std::collections::BTreeSet;

use anchor_authority::DeviceLink;
use anchor_device::Device;
use anchor_protocol::device_link::{Answer, ToDevice};
use anchor_protocol::{EnrolmentId, Handle, Moment, Name};

use crate::machine::Site;
use crate::oracle::Rules;
use crate::socket::Socket;
use crate::story::note;

/// What the revisions that were pushed on one link stand for.
pub(crate) struct Acknowledgements {
    term: usize,
    device: EnrolmentId,
    link_key: Handle,
    opened: Moment,
    /// Revisions whose rules the anchor has vouched for.
    vouched: BTreeSet<u64>,
    /// Revisions that told the device of its own revocation.
    revoked: BTreeSet<u64>,
}

impl Acknowledgements {
    pub(crate) fn new(term: usize, link: &DeviceLink, socket: &Socket) -> Self {
        Self {
            term,
            device: link.enrolment,
            link_key: link.handle,
            opened: socket.connection.opened,
            vouched: BTreeSet::new(),
            revoked: BTreeSet::new(),
        }
    }

    pub(crate) fn sent(&mut self, message: &ToDevice) {
        match message {
            ToDevice::Update(update) => drop(self.vouched.insert(update.revision)),
            ToDevice::Revoked(revision) => drop(self.revoked.insert(*revision)),
            ToDevice::HeartbeatReply(reply) if reply.stamp.is_some() => {
                note("stamp sent to a bystander", self.device);
            }
            ToDevice::Recheck(_) => note("anchor found itself behind", self.device),
            // An anchor that is behind vouches for no rules, so the device hears nothing new.
            ToDevice::Answer(_, Answer::Revocations(_)) => self.vouched.clear(),
            _ => {}
        }
    }

    /// Holds the sidecar to its word, unless it has restarted or taken a new key since it gave it.
    pub(crate) fn received(&self, site: &Site, revision: u64) {
        let sidecar = site.host(self.device).and_then(|host| host.sidecar());
        let Some(sidecar) = sidecar.filter(|sidecar| sidecar.started < self.opened) else { return };
        let device = sidecar.device.borrow();
        if device.identity().is_none_or(|identity| identity.device.handle != self.link_key) {
            return;
        }
        if self.vouched.contains(&revision) {
            sidecar.monitor.borrow_mut().acknowledged(&device, self.term, revision);
        } else if self.revoked.contains(&revision) {
            sidecar.monitor.borrow().acknowledged_own_revocation(&device);
        }
    }
}

/// Every enrolled sidecar that holds a pair with a `revoked` device, in memory or on disk, must be
/// `named`. So must the revoked device's own, if one of those pairs is whole.
pub(crate) fn check_holders(site: &Site, rules: &Rules, revoked: &[EnrolmentId], named: &[Name]) {
    let holds = |own, peer| {
        let Some(host) = site.host(own) else { return false };
        let kind = host.token.kind;
        let has_pair =
            |device: &Device| device.pairs().any(|it| it.terms.peer(kind).enrolment == peer);
        // The anchor cannot know that a restore has taken back an acknowledgement.
        host.restored_at.get().is_none()
            && (host.sidecar().is_some_and(|sidecar| has_pair(&sidecar.device.borrow()))
                || has_pair(&host.load()))
    };
    let gone = rules.rosters.values().flat_map(|roster| &roster.revoked);
    for gone in gone.filter(|device| revoked.contains(&device.enrolment)) {
        for (_, peer) in rules.devices().filter(|(_, it)| holds(it.enrolment, gone.enrolment)) {
            note("revoke named a holder", &peer.name);
            let own = holds(gone.enrolment, peer.enrolment).then_some(gone);
            if own.is_none() && site.oracle.borrow().denounced.contains(&peer.enrolment) {
                // Revoked too, though not yet in a stored roster, and its pair has no other end.
                continue;
            }
            for holder in own.into_iter().chain([peer]) {
                assert!(
                    named.contains(&holder.name),
                    "invariant 9: revoke did not name {}, which holds a pair of {}",
                    holder.name,
                    gone.name
                );
            }
        }
    }
}
