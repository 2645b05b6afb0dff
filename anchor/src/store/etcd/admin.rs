//! The `anchor replica` commands.

use std::path::Path;
use std::time::Duration;

use anchor_authority::{Authority, Order};
use anchor_crypto::{Ratchet, SecretBytes, system_key};
use anchor_protocol::Address;
use anchor_system::files::{self, DirLock, Owner, create_private_dir};
use anchor_system::orders;
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

pub use super::access::EtcdOptions;
use super::access::{Access, read_file};
use super::cluster::Cluster;
pub use super::error::ReplicaError;
use super::invitation::{Invitation, Token};
use super::keyspace::Keyspace;
use super::member::NO_ANSWER;
use super::replica::Replica;
use super::timing::Size;
use super::{address_of, migration};
use crate::store::common::{REPLICA_FILE, SQLITE_FILE, StoreError, holds_state, joined};
use crate::store::sqlite::Sqlite;

/// What every replica of a deployment can see.
#[derive(Debug, Serialize)]
pub struct Status {
    pub address: Address,
    pub prefix: String,
    pub serving: Option<String>,
    /// In the order in which they would take over.
    pub standing_by: Vec<String>,
    pub etcd: Vec<Member>,
    pub key_epoch: u32,
    /// The oldest epoch that this replica's file still gives.
    pub own_key_epoch: u32,
    pub key_stepped_unix_ms: u64,
    pub step_key_every_seconds: u64,
    pub stored_bytes: u64,
}

/// One member of etcd, as this replica finds it.
#[derive(Debug, Serialize)]
pub struct Member {
    pub endpoint: String,
    /// Why it serves no reads, if it does not.
    pub problem: Option<String>,
}

/// Makes a stopped SQLite anchor the first replica. Returns its address.
pub fn migrate(
    state: &Path,
    etcd: &EtcdOptions,
    prefix: &str,
    address: Option<Address>,
    step_every: Duration,
) -> Result<Address, ReplicaError> {
    let access = Access::read(etcd)?;
    let prefix = checked_prefix(prefix)?;
    if !holds_state(state) {
        return Err(StoreError::Missing(state.into()).into());
    }
    let _lock = DirLock::take(state, Duration::ZERO)?;
    run(state, async {
        if let Some(replica) = Replica::load(&state.join(REPLICA_FILE))? {
            if !state.join(SQLITE_FILE).exists() {
                return Err(ReplicaError::AlreadyAReplica(state.into()));
            }
            // An earlier run was killed just before its last step.
            let address = replica.address.clone();
            verify(replica).await?;
            return migration::erase_database(state).map(|()| address);
        }
        let records = Sqlite::open(state).await?.load().await?;
        let authority = Authority::load(records.clone()).map_err(StoreError::from)?;
        let address = match (address, authority.addresses()) {
            (Some(address), known) if known.contains(&address) => address,
            (None, [only]) => only.clone(),
            (_, known) => return Err(ReplicaError::WhichAddress(known.to_vec())),
        };
        let key = Ratchet::new(&system_key().map_err(StoreError::from)?);
        let step_every = step_every.as_secs();
        let replica = Replica { address: address.clone(), access, prefix, key, step_every };
        migration::migrate(state, records, replica).await.map(|()| address)
    })
}

/// Has the serving anchor tell every sidecar of `address`, and returns the new replica's token.
pub fn add(state: &Path, address: Address) -> Result<SecretBytes, ReplicaError> {
    let keyspace = Keyspace::new(load(state)?);
    if address == keyspace.address {
        return Err(ReplicaError::OwnAddress(address));
    }
    run(state, async {
        let view = keyspace.view().await?;
        let head = keyspace.open_head(&view)?;
        let serving = view.candidates.first().map(address_of);
        if let Some(other) = serving.filter(|serving| *serving != keyspace.address.to_string()) {
            return Err(ReplicaError::ServesElsewhere(other));
        }
        orders::send(state, &Order::Addresses { add: vec![address.clone()], remove: Vec::new() })?;
        let Replica { mut key, step_every, .. } = keyspace.replica().clone();
        key.advance_to(head.snapshot.epoch);
        let invitation = Invitation { address, key, step_every };
        Ok(invitation.post(&keyspace.cluster, &keyspace.prefix).await?.to_text())
    })
}

/// Has the serving anchor on `state` set the format of what the replicas share.
pub fn set_format(state: &Path, format: u32) -> Result<(), ReplicaError> {
    load(state)?;
    Ok(orders::send(state, &Order::Format(format)).map(drop)?)
}

/// Makes `state` a replica, and spends the token. Returns the replica's address.
pub fn join(
    state: &Path,
    token_file: &Path,
    etcd: &EtcdOptions,
    prefix: &str,
) -> Result<Address, ReplicaError> {
    let vacant = || match holds_state(state) {
        true => Err(StoreError::Exists(state.into())),
        false => Ok(()),
    };
    vacant()?;
    let access = Access::read(etcd)?;
    let prefix = checked_prefix(prefix)?;
    let token = Token::parse(&read_file(token_file)?)?;
    run(state, async {
        let cluster = Cluster::new(&access);
        let Invitation { address, key, step_every } = token.fetch(&cluster, &prefix).await?;
        let replica = verify(Replica { address, access, prefix, key, step_every }).await?;
        create_private_dir(state)?;
        let _lock = DirLock::take(state, Duration::ZERO)?;
        vacant()?;
        let file = state.join(REPLICA_FILE);
        replica.save_for(Owner::of(&file), &file)?;
        if let Err(error) = token.spend(&cluster, &replica.prefix).await {
            tracing::warn!("the token stays valid for up to an hour: {error}");
        }
        if token_file != Path::new("-")
            && token_file.is_file()
            && let Err(error) = files::erase(token_file)
        {
            tracing::warn!("cannot erase {}; destroy it: {error}", token_file.display());
        }
        Ok(replica.address)
    })
}

/// Changes a stopped replica's settings, provided that it can read the state with them.
pub fn set(
    state: &Path,
    etcd: Option<&EtcdOptions>,
    address: Option<Address>,
    step_every: Option<Duration>,
) -> Result<(), ReplicaError> {
    load(state)?;
    let _lock = DirLock::take(state, Duration::ZERO)?;
    let file = state.join(REPLICA_FILE);
    let owner = Owner::of(&file);
    let old = Replica::load_for(owner, &file)?;
    let old = old.ok_or_else(|| ReplicaError::NotAReplica(state.into()))?;
    let replica = Replica {
        access: etcd.map_or(Ok(old.access), Access::read)?,
        address: address.unwrap_or(old.address),
        step_every: step_every.map_or(old.step_every, |every| every.as_secs()),
        ..old
    };
    run(state, async { Ok(verify(replica).await?.save_for(owner, &file)?) })
}

pub fn status(state: &Path) -> Result<Status, ReplicaError> {
    let replica = load(state)?;
    run(state, async {
        let probe = |endpoint: &String| {
            let access = Access { endpoints: vec![endpoint.clone()], ..replica.access.clone() };
            let alone = Keyspace::new(Replica { access, ..replica.clone() });
            let endpoint = endpoint.clone();
            tokio::spawn(async move {
                alone.view().await.err().map(|error| match error {
                    StoreError::EtcdUnavailable(why) | StoreError::EtcdTls(why) => {
                        why.replacen(&format!("{endpoint}: "), "", 1)
                    }
                    other => other.to_string(),
                })
            })
        };
        let probes: Vec<_> = replica.access.endpoints.iter().map(probe).collect();
        let keyspace = Keyspace::new(replica.clone());
        let view = keyspace.view().await?;
        let head = keyspace.open_head(&view)?;
        let mut etcd = Vec::new();
        // One member has answered, which shows how long the others may fairly take.
        let deadline = Instant::now() + keyspace.cluster.round_trip().timeout(Size::Small);
        for (endpoint, probe) in replica.access.endpoints.iter().zip(probes) {
            let problem = match timeout_at(deadline, probe).await {
                Ok(finished) => joined(finished).await,
                Err(_) => Some(NO_ANSWER.into()),
            };
            etcd.push(Member { endpoint: endpoint.clone(), problem });
        }
        let mut running = view.candidates.iter().map(address_of);
        Ok(Status {
            serving: running.next(),
            standing_by: running.collect(),
            etcd,
            key_epoch: head.snapshot.epoch,
            own_key_epoch: replica.key.epoch(),
            key_stepped_unix_ms: head.stepped_at.saturating_mul(1000),
            step_key_every_seconds: replica.step_every,
            stored_bytes: head.segments().iter().map(|segment| segment.bytes).sum(),
            address: keyspace.address,
            prefix: keyspace.prefix,
        })
    })
}

/// Checks that `replica` reads the state, and drops the epochs that it has no need of.
async fn verify(mut replica: Replica) -> Result<Replica, StoreError> {
    let keyspace = Keyspace::new(replica.clone());
    replica.key.advance_to(keyspace.open_head(&keyspace.view().await?)?.snapshot.epoch);
    Ok(replica)
}

fn load(state: &Path) -> Result<Replica, ReplicaError> {
    Replica::load(&state.join(REPLICA_FILE))?.ok_or_else(|| ReplicaError::NotAReplica(state.into()))
}

fn checked_prefix(prefix: &str) -> Result<String, ReplicaError> {
    let bare = prefix.trim_end_matches('/');
    let plain = bare.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte));
    if plain && (1..=100).contains(&bare.len()) {
        Ok(bare.into())
    } else {
        Err(ReplicaError::Prefix(prefix.into()))
    }
}

fn run<T>(
    state: &Path,
    work: impl Future<Output = Result<T, ReplicaError>>,
) -> Result<T, ReplicaError> {
    let runtime = super::runtime(state)?;
    let result = runtime.block_on(work);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}
