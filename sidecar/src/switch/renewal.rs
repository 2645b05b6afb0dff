//! Renewing leases: at about half of each, the pair associates afresh, leaving its channels alone.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::device_link::Candidate;
use anchor_protocol::handshake::service;
use anchor_system::{clock, lock};
use tokio::task::JoinSet;

use super::choice::Switch;
use super::dial::accepted;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// Never returns.
pub async fn keep_renewing(switch: &Arc<Switch>) {
    let (mut renewals, mut under_way) = (JoinSet::new(), HashSet::new());
    // Switches that associated together renew apart: each when 40 to 50% of its lease is left.
    let share = 0.3 + 0.2 * switch.node.context.random.jitter(Duration::from_secs(1)).as_secs_f64();
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        while let Some(Ok(controller)) = renewals.try_join_next() {
            under_way.remove(&controller);
        }
        let candidates = lock(&switch.node.controllers).clone();
        for candidate in candidates {
            let controller = candidate.controller.enrolment;
            let lease = lock(&switch.node.pairs)
                .get(controller)
                .map(|pair| (pair.expires, pair.terms.policy.lease()));
            if let Some((expires, lease)) = lease
                && expires.saturating_sub(clock::now()) <= lease.mul_f64(share)
                && switch.node.current_link().is_ok()
                && under_way.insert(controller)
            {
                let switch = switch.clone();
                renewals.spawn(async move {
                    renew(&switch, &candidate, (lease / 16).min(LONGEST_RETRY)).await;
                    controller
                });
            }
        }
    }
}

async fn renew(switch: &Switch, candidate: &Candidate, retry: Duration) {
    let renewed =
        async { accepted(switch.handshake(candidate, service::RENEW, None).await?).await };
    if let Some(refusal) = renewed.await.err() {
        switch.node.metrics.refusals.record(
            refusal,
            format_args!("cannot renew the lease with {} yet", candidate.controller.name),
        );
        tokio::time::sleep(switch.node.context.random.jitter(retry)).await;
    }
}
