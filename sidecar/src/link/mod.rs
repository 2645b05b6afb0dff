//! Keeping a link to whichever anchor serves.

mod conversation;
mod parcels;

use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::{Key, Prg};
use anchor_protocol::device_link::{Greeting, ToAnchor, ToDevice};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::identity::Identity;
use anchor_protocol::link::MAX_TO_DEVICE;
use anchor_protocol::{Address, Moment, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::link::Link;
use anchor_system::lock;
use anchor_system::net::Dialer;
use anchor_system::wire::{HANDSHAKE_TIME, Wire};
use tokio::sync::{Notify, watch};

pub use self::conversation::LinkHandle;
use crate::node::Node;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// A link that lasted this long starts the back-off afresh.
const STEADY: Duration = Duration::from_secs(5);
/// How long an anchor may leave a question unanswered before the other addresses are tried. The
/// link is kept meanwhile, so a slow anchor loses nothing.
const QUIET: Duration = Duration::from_secs(1);
const SEARCH_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(FIRST_RETRY)
    }
}

impl Backoff {
    pub fn next(&mut self) -> Duration {
        let doubled = (self.0 * 2).min(LONGEST_RETRY);
        std::mem::replace(&mut self.0, doubled)
    }
}

/// A link on which the anchor has spoken, and the device not yet.
struct Welcomed {
    link: Link,
    ticket_key: Key,
    address: Address,
}

/// Never returns.
pub async fn maintain(node: Arc<Node>) {
    let refused = Notify::new();
    // A device that slept through a recovery looks for its parcel first thing.
    refused.notify_one();
    loop {
        // Both run in this one task, so nothing from the old anchor is heard once a parcel opens.
        tokio::select! {
            biased;
            () = parcels::until_new_generation(&node, &refused) => {}
            () = keep_linked(&node, &refused) => {}
        }
        // Later parcels may be waiting, and the link key in this one may be an intruder's by now.
        parcels::open_all(&node).await;
    }
}

async fn keep_linked(node: &Node, refused: &Notify) {
    let (mut backoff, mut patience) = (Backoff::default(), QUIET);
    let (mut found, mut failed) = (None, None);
    loop {
        if found.is_none() {
            let mut addresses = anchors(node, failed.as_ref());
            addresses.extend(failed.take());
            let limit = if addresses.len() == 1 { HANDSHAKE_TIME } else { patience };
            let (link, all_prompt) = connect_to_any(node, &addresses, limit, refused).await;
            patience = if all_prompt || link.is_some() {
                QUIET
            } else {
                (patience + QUIET / 4).min(HANDSHAKE_TIME)
            };
            found = link;
        }
        if let Some(welcomed) = found.take() {
            let (address, since, unanswered) =
                (welcomed.address.clone(), clock::now(), watch::Sender::new(None));
            tracing::info!("linked to the anchor at {address}");
            tokio::select! {
                why = conversation::run(node, welcomed, &unanswered) => tracing::warn!(reason = why.label(), "lost the link to {address}; channels are not affected"),
                better = search(node, &address, unanswered.subscribe(), refused) => found = Some(better),
            }
            if clock::now() - since >= STEADY {
                backoff = Backoff::default();
            }
            failed = Some(address);
        }
        if found.is_none() {
            // With replicas, a new leader is due within seconds.
            let longest =
                if anchors(node, None).len() > 1 { LONGEST_RETRY / 2 } else { LONGEST_RETRY };
            tokio::time::sleep(node.context.random.jitter(backoff.next().min(longest))).await;
        }
    }
}

pub fn anchors(node: &Node, except: Option<&Address>) -> Vec<Address> {
    let mut addresses = node.config.extra_anchors.clone();
    addresses.extend(
        lock(&node.identity)
            .anchors
            .iter()
            .filter(|known| !node.config.extra_anchors.contains(known))
            .cloned(),
    );
    addresses.retain(|address| Some(address) != except);
    addresses
}

/// Resolves only with a link to another anchor, looked for while this one is quiet.
async fn search(
    node: &Node,
    current: &Address,
    mut unanswered: watch::Receiver<Option<Moment>>,
    refused: &Notify,
) -> Welcomed {
    loop {
        let since = unanswered.wait_for(Option::is_some).await.ok().and_then(|since| *since);
        tokio::time::sleep(QUIET).await;
        while *unanswered.borrow() == since {
            if let (Some(found), _) =
                connect_to_any(node, &anchors(node, Some(current)), QUIET, refused).await
            {
                return found;
            }
            tokio::time::sleep(node.context.random.jitter(SEARCH_INTERVAL)).await;
        }
    }
}

/// Also returns whether every address that failed did so in time.
async fn connect_to_any(
    node: &Node,
    addresses: &[Address],
    limit: Duration,
    refused: &Notify,
) -> (Option<Welcomed>, bool) {
    let mut failures = Vec::new();
    for address in addresses {
        match within(limit, connect(node, address)).await {
            Ok(welcomed) => return (Some(welcomed), true),
            Err(refusal) => failures.push((address, refusal)),
        }
    }
    for &(address, refusal) in &failures {
        node.metrics
            .refusals
            .record(refusal, format_args!("cannot link to the anchor at {address}"));
        refused.notify_one();
    }
    (None, failures.iter().all(|&(_, refusal)| refusal != Refusal::Timeout))
}

async fn connect(node: &Node, address: &Address) -> Result<Welcomed, Refusal> {
    let mut wire = Wire::dial(&node.dialer, address).await?;
    let (initiator, hello) = {
        let identity = lock(&node.identity);
        Initiator::start(
            service::DEVICE,
            identity.device.handle,
            &identity.link,
            &mut node.context.random.fresh(),
        )
    };
    let challenge = wire.exchange(&[hello]).await?;
    let (session, proof) = initiator.finish(&challenge, &mut lock(&node.identity).link)?;
    node.unsaved.notify_one();
    wire.send(&[proof]).await?;
    let mut link = Link::new(wire, session, MAX_TO_DEVICE)?;
    let ToDevice::Welcome(ticket_key) = link.receive().await? else {
        return Err(Refusal::Malformed);
    };
    Ok(Welcomed { link, ticket_key, address: address.clone() })
}

fn greeting(identity: &Identity) -> ToAnchor {
    ToAnchor::Greeting(Greeting {
        nonce: identity.nonce,
        version: anchor_system::daemon::VERSION.into(),
        stamp: identity.stamp.clone(),
    })
}

/// Step 6 of registration, on a link that is then dropped.
pub(crate) async fn confirm_once(
    address: &Address,
    identity: &mut Identity,
    prg: &mut Prg,
) -> Result<(), Refusal> {
    let mut wire = Wire::dial(&Dialer::default(), address).await?;
    let session =
        wire.initiate(service::DEVICE, identity.device.handle, &mut identity.link, prg).await?;
    let mut link = Link::new(wire, session, MAX_TO_DEVICE)?;
    link.receive::<ToDevice>().await?;
    link.send(&greeting(identity));
    match link.receive().await? {
        ToDevice::Update(update) => identity.learn(&update).map(drop),
        _ => Ok(()),
    }
}
