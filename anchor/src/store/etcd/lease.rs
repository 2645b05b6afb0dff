//! An anchor's lease in etcd, which removes its key from the election once renewals stop.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Client, LeaseKeepAliveStream, LeaseKeeper};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::cluster::Cluster;
use super::timing::{RENEW_INTERVAL, RETRY_DELAY, Size};
use crate::store::common::StoreError;

/// A lease that is renewed until it is revoked or dropped.
///
/// A member that is cut off may still renew it, so a renewal says nothing about who leads.
pub(super) struct Lease {
    pub id: i64,
    pub ttl: Duration,
    cluster: Arc<Cluster>,
    revoked: watch::Sender<bool>,
}

impl Lease {
    pub(super) async fn grant(cluster: &Arc<Cluster>) -> Result<Self, StoreError> {
        let seconds = cluster.round_trip().lease_seconds();
        let grant =
            move |mut client: Client| async move { client.lease_grant(seconds, None).await };
        let granted = cluster.call(Size::Small, grant).await?;
        let revoked = watch::Sender::new(false);
        tokio::spawn(keep_alive(Arc::clone(cluster), granted.id(), revoked.subscribe()));
        let ttl = Duration::from_secs(granted.ttl().clamp(1, 600).unsigned_abs());
        Ok(Self { id: granted.id(), ttl, cluster: Arc::clone(cluster), revoked })
    }

    pub(super) async fn revoke(&self) {
        self.revoked.send_replace(true);
        let id = self.id;
        let revoke = move |mut client: Client| async move { client.lease_revoke(id).await };
        let limit = self.cluster.round_trip().resign_timeout();
        let _ = timeout(limit, self.cluster.call(Size::Small, revoke)).await;
    }
}

/// Renews over one stream for as long as that works. etcd 3.4 counts a stream that is cancelled as
/// a failed request, and its alerts watch that count; so each is closed, and none is just dropped.
async fn keep_alive(cluster: Arc<Cluster>, id: i64, mut revoked: watch::Receiver<bool>) {
    let open = move |mut client: Client| async move { client.lease_keep_alive(id).await };
    while !*revoked.borrow() && revoked.has_changed().is_ok() {
        let Ok((mut requests, mut answers)) = cluster.call(Size::Small, open).await else {
            sleep(RETRY_DELAY).await;
            continue;
        };
        tokio::select! {
            () = renew(&cluster, &mut requests, &mut answers) => {}
            _ = revoked.wait_for(|revoked| *revoked) => {}
        }
        drop(requests);
        tokio::spawn(timeout(cluster.round_trip().timeout(Size::Small), async move {
            while let Ok(Some(_)) = answers.message().await {}
        }));
    }
}

/// Returns when the stream fails or falls silent. No renewal waits for the answer to the last, so
/// they reach a distant etcd as often as a near one.
async fn renew(cluster: &Cluster, requests: &mut LeaseKeeper, answers: &mut LeaseKeepAliveStream) {
    let send = async {
        loop {
            sleep(RENEW_INTERVAL).await;
            if requests.keep_alive().await.is_err() {
                return;
            }
        }
    };
    let receive = async {
        loop {
            let silence = RENEW_INTERVAL + cluster.round_trip().hedge_delay(Size::Small);
            if !matches!(timeout(silence, answers.message()).await, Ok(Ok(Some(_)))) {
                return;
            }
        }
    };
    tokio::select! {
        () = send => {}
        () = receive => {}
    }
}
