//! How the cluster key reaches a new replica.
//!
//! It waits in etcd, sealed under a token. The token is not the key itself, so a copy that is left
//! lying about is worth nothing once the invitation has left etcd's history and backups.

use anchor_crypto::{KEY_LEN, Key, Label, Ratchet, SecretBytes, system_key};
use anchor_protocol::Address;
use anchor_protocol::codec::{Sealed, decode, encode};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use etcd_client::{Client, PutOptions, Txn, TxnOp};
use minicbor::{Decode, Encode};

use super::cluster::{Cluster, ranges};
use super::error::ReplicaError;
use super::format::INVITATIONS;
use super::ledger::prg;
use super::timing::{INVITATION_LIFETIME, Size};
use crate::store::common::StoreError;

/// With the format version.
const TOKEN_PREFIX: &str = "anchor-replica1-";

/// What a new replica needs, besides its own way into etcd.
#[derive(Encode, Decode)]
pub struct Invitation {
    #[n(0)]
    pub address: Address,
    #[n(1)]
    pub key: Ratchet,
    #[n(2)]
    pub step_every: u64,
}

/// The secret that finds and opens one invitation.
pub struct Token(Key);

impl Token {
    pub fn to_text(&self) -> SecretBytes {
        let mut text = SecretBytes::zeroed(TOKEN_PREFIX.len() + 2 * KEY_LEN);
        let (prefix, digits) = text.split_at_mut(TOKEN_PREFIX.len());
        prefix.copy_from_slice(TOKEN_PREFIX.as_bytes());
        HEXLOWER.encode_mut(self.0.expose(), digits);
        text
    }

    /// Ignores what pasting or an editor adds: all but letters, digits and hyphens.
    pub fn parse(text: &[u8]) -> Result<Self, ReplicaError> {
        let mut bare = SecretBytes::default();
        for byte in text.iter().filter(|&&byte| byte.is_ascii_alphanumeric() || byte == b'-') {
            bare.extend(&[byte.to_ascii_lowercase()]);
        }
        let mut key = SecretBytes::zeroed(KEY_LEN);
        bare.strip_prefix(TOKEN_PREFIX.as_bytes())
            .filter(|digits| digits.len() == 2 * KEY_LEN)
            .and_then(|digits| HEXLOWER_PERMISSIVE.decode_mut(digits, &mut key).ok())
            .and_then(|_| key.first_chunk())
            .map(|key| Self(Key::from_bytes(key)))
            .ok_or(ReplicaError::NotAToken)
    }

    fn path(&self, prefix: &str) -> String {
        let slot = self.0.identifier(Label::InvitationSlot);
        format!("{prefix}/{INVITATIONS}{}", HEXLOWER.encode(&slot))
    }

    pub async fn fetch(&self, cluster: &Cluster, prefix: &str) -> Result<Invitation, ReplicaError> {
        let get = Txn::new().and_then([TxnOp::get(self.path(prefix), None)]);
        let stored = ranges(&cluster.txn(Size::Large, get).await?).flatten().next();
        stored
            .and_then(|stored| decode::<Sealed>(stored.value()).ok())
            .and_then(|sealed| sealed.open(&self.0, Label::Invitation, &[]).ok())
            .ok_or_else(|| ReplicaError::NoInvitation(prefix.into()))
    }

    pub async fn spend(&self, cluster: &Cluster, prefix: &str) -> Result<(), StoreError> {
        let delete = Txn::new().and_then([TxnOp::delete(self.path(prefix), None)]);
        cluster.txn(Size::Large, delete).await.map(drop)
    }
}

impl Invitation {
    pub async fn post(&self, cluster: &Cluster, prefix: &str) -> Result<Token, StoreError> {
        let token = Token(system_key()?);
        let sealed = Sealed::new(&token.0, Label::Invitation, &[], self, &mut prg()?);
        let seconds = INVITATION_LIFETIME.as_secs() as i64;
        let grant =
            move |mut client: Client| async move { client.lease_grant(seconds, None).await };
        let leased = PutOptions::new().with_lease(cluster.call(Size::Large, grant).await?.id());
        let put = TxnOp::put(token.path(prefix), encode(&sealed).to_vec(), Some(leased));
        cluster.txn(Size::Large, Txn::new().and_then([put])).await?;
        Ok(token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_token_reads_as_the_printed_one_and_a_cut_one_is_refused() {
        let text = format!("anchor-replica1-{}", "0f".repeat(32));
        let utf16 =
            format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for pasted in
            [format!(" \u{201c}{text}\u{201d}\n").into(), text.to_uppercase().into(), utf16]
        {
            let pasted: Vec<u8> = pasted;
            assert_eq!(*Token::parse(&pasted).unwrap().to_text(), *text.as_bytes());
        }
        assert!((0..text.len()).all(|len| Token::parse(&text.as_bytes()[..len]).is_err()));
    }
}
