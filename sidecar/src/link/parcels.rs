//! Looking for recovery parcels: at once when a link is refused, and now and then regardless,
//! since an intruder's anchor refuses nobody.

use std::time::Duration;

use anchor_protocol::Refusal;
use anchor_protocol::identity::ParcelEffect;
use anchor_protocol::step::Step;
use anchor_system::clock::within;
use anchor_system::lock;
use anchor_system::wire::Wire;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::node::Node;

const FETCH_TIME: Duration = Duration::from_secs(2);

pub async fn until_new_generation(node: &Node, refused: &Notify) {
    loop {
        let _ = tokio::time::timeout(
            node.context.random.jitter(node.config.parcel_interval),
            refused.notified(),
        )
        .await;
        while let Some(opened) = open_next(node).await {
            if opened == ParcelEffect::NewGeneration {
                return;
            }
        }
    }
}

pub async fn open_all(node: &Node) {
    while open_next(node).await.is_some() {}
}

/// Asks every address at once, so that one which stalls or lies delays no other.
async fn open_next(node: &Node) -> Option<ParcelEffect> {
    let mut fetches = JoinSet::new();
    {
        let identity = lock(&node.identity);
        let (slot, dialer) = (identity.slot(), node.dialer);
        let known =
            node.config.extra_anchors.iter().chain(&identity.ever_known).chain(&identity.anchors);
        for address in known.cloned().collect::<std::collections::HashSet<_>>() {
            fetches.spawn(
                async move { within(FETCH_TIME, Wire::fetch(&dialer, &address, slot)).await },
            );
        }
    }
    while let Some(fetched) = fetches.join_next().await {
        let Ok(Ok(Step::Parcel(Some(parcel)))) = fetched else { continue };
        let opened = lock(&node.identity).open_parcel(&parcel);
        match opened {
            Ok(opened) => {
                node.unsaved.notify_one();
                if opened == ParcelEffect::NewGeneration {
                    tracing::warn!(
                        "opened a recovery parcel: this device has a new link key, and drops every older association"
                    );
                    // The link goes first, so that no new association can start through it.
                    node.link.send_replace(None);
                    node.drop_all_pairs(Refusal::Recovered);
                }
                return Some(opened);
            }
            Err(refusal) => node
                .metrics
                .refusals
                .record(refusal, format_args!("a recovery parcel did not open")),
        }
    }
    None
}
