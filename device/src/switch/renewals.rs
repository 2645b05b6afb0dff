//! Renewing leases: at about half of each, the pair associates afresh, leaving its channels alone.

use std::collections::BTreeSet;

use anchor_protocol::{EnrolmentId, Service};

use super::attempts::Failure;
use super::races::{Races, Waiter};
use crate::io::Timer;
use crate::shared::Shared;
use crate::timing;

/// When a switch renews.
pub(super) struct Renewals {
    /// The share of a lease that is left by then.
    share: f64,
    under_way: BTreeSet<EnrolmentId>,
}

impl Renewals {
    pub(super) fn new(shared: &mut Shared) -> Self {
        let [least, most] = timing::RENEW_AT_SHARE;
        Self { share: least + (most - least) * shared.io.share(), under_way: BTreeSet::new() }
    }

    pub(super) fn schedule(&self, shared: &mut Shared, controller: EnrolmentId) {
        if let Some(pair) = shared.pairs.get(controller) {
            let due = pair.expires.saturating_sub(pair.terms.policy.lease().mul_f64(self.share));
            shared
                .io
                .set(Timer::Renewal(controller), if pair.is_suspect { shared.io.now } else { due });
        }
    }

    /// A renewal needs the link, so one that falls due without it waits for this.
    pub(super) fn linked(&self, shared: &mut Shared) {
        let controllers: Vec<_> =
            shared.pairs.iter().map(|it| it.terms.controller.enrolment).collect();
        controllers.into_iter().for_each(|controller| self.schedule(shared, controller));
    }

    pub(super) fn start(
        &mut self,
        shared: &mut Shared,
        races: &mut Races,
        controller: EnrolmentId,
    ) {
        if let Some(pair) = shared.pairs.get(controller)
            && shared.is_linked
            && self.under_way.insert(controller)
        {
            let name = pair.terms.controller.name.clone();
            races.start(shared, Waiter::Renewal(controller), Service::Renewal, Some(name));
        }
    }

    pub(super) fn finished(
        &mut self,
        shared: &mut Shared,
        controller: EnrolmentId,
        failure: Option<Failure>,
    ) {
        self.under_way.remove(&controller);
        let Some(pair) = shared.pairs.get(controller) else { return };
        let Some(Failure { fault, .. }) = failure else { return self.schedule(shared, controller) };
        let pause = shared.io.jitter((pair.terms.policy.lease() / 16).min(timing::RENEWAL_RETRY));
        shared.io.set_after(Timer::Renewal(controller), pause);
        let name = &pair.terms.controller.name;
        shared.io.refused(fault, format_args!("cannot renew the lease with {name} yet"));
    }
}
