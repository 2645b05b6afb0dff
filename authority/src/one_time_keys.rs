//! The keys that the anchor holds from step 2 of an association until step 6.

use std::collections::VecDeque;

use anchor_crypto::Key;
use anchor_protocol::device_link::Referral;
use anchor_protocol::{Moment, Nonce, Refusal};

use crate::limits::MAX_REFERRALS;
use crate::timing::REFERRAL_LIFE;

/// The one-time keys of a switch's unused referrals, oldest first.
#[derive(Default)]
pub(crate) struct OneTimeKeys(VecDeque<OneTimeKey>);

struct OneTimeKey {
    x_g: Nonce,
    key: Key,
    expires: Moment,
}

impl OneTimeKeys {
    pub(crate) fn add(&mut self, referral: &Referral, now: Moment) {
        if self.0.len() == MAX_REFERRALS {
            self.0.pop_front();
        }
        let key = referral.one_time.clone();
        self.0.push_back(OneTimeKey { x_g: referral.x_g, key, expires: now + REFERRAL_LIFE });
    }

    /// Erases the key once `grant` has succeeded with it. A forged request uses none up.
    pub(crate) fn spend<T>(
        &mut self,
        x_g: Nonce,
        now: Moment,
        grant: impl FnOnce(&Key) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let at = self.0.iter().position(|held| held.x_g == x_g && now < held.expires);
        let at = at.ok_or(Refusal::BadTicket)?;
        let granted = grant(&self.0[at].key)?;
        self.0.remove(at);
        Ok(granted)
    }

    pub(crate) fn expire(&mut self, now: Moment) {
        self.0.retain(|referral| now < referral.expires);
    }
}
