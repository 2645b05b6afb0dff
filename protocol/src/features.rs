//! How the two ends of a handshake learn what the other can do.
//!
//! A step can gain no field, so an end says it in its nonce: a fixed mark, then one byte of flags.
//! Release 0.1.0 takes those for random bytes. The transcript binds both nonces, so nobody on
//! the path can add a feature or take one away.

use anchor_crypto::Prg;

use crate::Nonce;

const MARK: &[u8; 8] = b"ANCRfeat";

/// A set of things that release 0.1.0 cannot do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features(u8);

impl Features {
    pub const NONE: Self = Self(0);
    /// An idle channel needs no keepalives, and this end answers a probe with one. On a link, the
    /// anchor watches a device's slot for it.
    pub const QUIET: Self = Self(1);
    /// This end mixes X25519 and ML-KEM into the traffic keys. An anchor or a manager that offers
    /// it also knows a group's `exchange` setting.
    pub const EXCHANGE: Self = Self(2);
    /// This end knows named services, a group's list of them, and switches with no datapath ID.
    pub const SERVICES: Self = Self(4);
    /// A large roster's changes may travel as amendments, and a stamp in a heartbeat's answer.
    pub const AMENDMENTS: Self = Self(8);
    /// Everything that this release can do.
    pub const ALL: Self =
        Self(Self::QUIET.0 | Self::EXCHANGE.0 | Self::SERVICES.0 | Self::AMENDMENTS.0);

    pub fn contains(self, other: Self) -> bool {
        self.shared_with(other) == other
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// A fresh nonce that offers these features. 184 of its bits are random.
    pub(crate) fn nonce(self, prg: &mut Prg) -> Nonce {
        let mut nonce = Nonce::random(prg);
        if self != Self::NONE {
            nonce.0[..MARK.len()].copy_from_slice(MARK);
            nonce.0[MARK.len()] = self.0;
        }
        nonce
    }

    pub(crate) fn of(nonce: &Nonce) -> Self {
        if nonce.0.starts_with(MARK) { Self(nonce.0[MARK.len()]) } else { Self::NONE }
    }
}
