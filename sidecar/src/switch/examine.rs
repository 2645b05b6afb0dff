//! What a switch's sidecar can find out about its controllers.

use std::sync::Arc;
use std::time::Duration;

use anchor_protocol::Refusal;
use anchor_protocol::device_link::Candidate;
use anchor_protocol::handshake::service;
use anchor_system::clock::within;
use anchor_system::lock;
use tokio::task::JoinSet;

use super::choice::Switch;
use super::dial::accepted;
use crate::doctor::facts::{self, Facts, Listener, Peer, Request, Side};

const PROBE_TIME: Duration = Duration::from_secs(6);

pub async fn examine(switch: &Arc<Switch>, listeners: &[Listener], request: Request) -> Facts {
    let obstacle = facts::obstacle(&switch.node).await;
    let probing = request == Request::Probe && obstacle.is_none();
    if probing {
        // It brings the list of controllers, and their health, up to date.
        let _ = switch.offer().await;
    }
    let mut peers = JoinSet::new();
    let candidates = lock(&switch.node.controllers).clone();
    for (place, candidate) in candidates.into_iter().enumerate() {
        let switch = switch.clone();
        peers.spawn(async move { (place, peer(&switch, candidate, probing).await) });
    }
    let side =
        Side::Switch { listeners: listeners.into(), controllers: facts::in_order(peers).await };
    facts::gather(&switch.node, request, obstacle, side).await
}

async fn peer(switch: &Switch, candidate: Candidate, probing: bool) -> Peer {
    let claimed = lock(&switch.node.pairs)
        .get(candidate.controller.enrolment)
        .map(|pair| pair.channels.datapaths());
    let datapaths: Vec<_> = claimed.into_iter().flatten().map(|(dpid, _)| dpid).collect();
    let in_use = candidate.healthy && !datapaths.is_empty();
    let fault = if probing && !in_use { probe(switch, &candidate).await.err() } else { None };
    let Candidate { controller, address, healthy, .. } = candidate;
    Peer { name: controller.name, address, healthy, datapaths, fault }
}

/// A renewal proves the whole path to the other sidecar, and touches no channel or controller.
async fn probe(switch: &Switch, candidate: &Candidate) -> Result<(), Refusal> {
    let renewal =
        async { accepted(switch.handshake(candidate, service::RENEW, None).await?).await };
    within(PROBE_TIME, renewal).await.map(drop)
}
