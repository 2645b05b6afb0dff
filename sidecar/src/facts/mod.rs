//! What a running sidecar tells of itself on its control socket. Judging it is left to the caller.

mod services;

use std::sync::Arc;
use std::time::Duration;

use anchor_crypto::Ratchet;
use anchor_device::timing;
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::identity::Identity;
use anchor_protocol::roster::Role;
use anchor_protocol::step::Step;
use anchor_protocol::{Address, Dpid, Handle, Name, Refusal, Slot};
use anchor_system::clock::{self, within};
use anchor_system::net::{Dialer, interface};
use anchor_system::random::Randomness;
use anchor_system::wire::Wire;
use minicbor::{Decode, Encode};
use tokio::task::JoinSet;

pub use self::services::{OfferedService, Reached, Service, ServiceFacts};
use crate::driver::{Driver, Environment};
pub use crate::exposure::BackendFacts;
use crate::services::ServicesConfig;

/// Open vSwitch leaves up to 8 s between two tries (its `lib/rconn.c`).
const LATELY: Duration = Duration::from_secs(10);

/// How far a sidecar should look.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Request {
    /// Asks the anchor over the link, and dials nobody.
    #[n(0)]
    Look,
    /// Also tries each path that is not in use.
    #[n(1)]
    Probe,
}

/// What a running sidecar knows of itself and of its paths.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Facts {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub role: Role,
    #[n(2)]
    pub state_writable: bool,
    #[n(3)]
    pub anchors: Vec<Address>,
    /// Why the anchor would grant this device nothing now.
    #[n(4)]
    pub obstacle: Option<Refusal>,
    /// Empty unless a sidecar without a link was probed.
    #[n(5)]
    pub knocks: Vec<Knock>,
    #[n(6)]
    pub channels: u32,
    /// Each recent reason for a refusal, with a case of it; the latest first.
    #[n(7)]
    pub refusals: Vec<(Refusal, String)>,
    #[n(8)]
    pub side: Side,
    /// How many of `channels` have the key exchange.
    #[n(9)]
    #[cbor(default)]
    pub channels_with_exchange: u32,
    /// Why a controller's sidecar cannot listen at its enrolled address.
    #[n(10)]
    pub listen_error: Option<String>,
    /// What its `--interface` names.
    #[n(11)]
    pub interface: Option<String>,
    #[n(20)]
    #[cbor(default)]
    pub services: ServiceFacts,
}

impl Facts {
    /// Those of a switch's controllers.
    pub fn peer_addresses(&self) -> Vec<Address> {
        let Side::Switch { controllers, .. } = &self.side else { return Vec::new() };
        controllers.iter().map(|peer| peer.address.clone()).collect()
    }
}

/// An address of the anchor, and why it would give no link.
pub type Knock = (Address, Option<Refusal>);

/// The facts that depend on the kind of sidecar.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(flat)]
pub enum Side {
    #[n(0)]
    Switch {
        #[n(0)]
        listeners: Vec<Listener>,
        #[n(1)]
        controllers: Vec<Peer>,
    },
    #[n(1)]
    Controller(#[n(0)] BackendFacts),
}

/// Where bridges can connect.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Listener {
    /// As Open vSwitch spells it.
    #[n(0)]
    pub target: String,
    #[n(1)]
    pub pinned: Option<Name>,
}

impl Listener {
    pub fn leads_to(&self, peer: &Peer) -> bool {
        self.pinned.as_ref().is_none_or(|pinned| pinned.matches(&peer.name))
    }
}

/// A controller that a switch may use.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Peer {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub address: Address,
    #[n(2)]
    pub healthy: bool,
    /// Those that have a channel to it.
    #[n(3)]
    pub datapaths: Vec<Dpid>,
    /// Why its sidecar failed a probe.
    #[n(4)]
    pub fault: Option<Refusal>,
    /// How many of the channels of `datapaths` have the key exchange.
    #[n(5)]
    #[cbor(default)]
    pub with_exchange: u32,
}

/// Why the anchor would grant nothing. The question changes nothing, and shows the link alive.
pub(crate) async fn obstacle(driver: &Arc<Driver>) -> Option<Refusal> {
    let answer = driver.request(anchor_device::Request::CheckAnchor);
    tokio::time::timeout(timing::DOCTOR_KNOCK, answer).await.unwrap_or(Err(Refusal::NoLink)).err()
}

/// Tries the whole path to a controller's sidecar.
pub(crate) async fn probe(driver: &Arc<Driver>, controller: Name) -> Result<(), Refusal> {
    within(
        timing::DOCTOR_PROBE,
        driver.request(anchor_device::Request::Associate(Some(controller))),
    )
    .await
}

/// `None` for a device that has not joined.
pub(crate) async fn gather(
    driver: &Driver,
    request: Request,
    obstacle: Option<Refusal>,
    side: Side,
    services: &ServicesConfig,
) -> Option<Facts> {
    let Environment { context, metrics, dialer, .. } = &driver.environment;
    let identity = driver.inspect(|device| device.identity().cloned())?;
    let anchors = driver.inspect(|device| device.anchors());
    let knocks = if request == Request::Probe && obstacle == Some(Refusal::NoLink) {
        knock(&anchors, Some(link_key(&identity)), *dialer, &context.random).await
    } else {
        Vec::new()
    };
    let status = driver.inspect(|device| device.status(clock::now()))?;
    Some(Facts {
        name: identity.device.name,
        role: identity.device.role,
        state_writable: metrics.state_writable.get() != 0,
        anchors,
        obstacle,
        knocks,
        channels: metrics.channels.get() as u32,
        refusals: metrics.refusals.within(LATELY),
        side,
        services: services::gather(driver, services).await,
        channels_with_exchange: status.channels_with_exchange as u32,
        listen_error: None,
        interface: interface::chosen(),
    })
}

/// A link's service, handle and key.
pub type LinkKey<'a> = (&'static str, Handle, &'a Ratchet);

pub fn link_key(identity: &Identity) -> LinkKey<'_> {
    (service::DEVICE, identity.device.handle, &identity.link)
}

/// Has each address prove that it holds `key`, and hangs up. We send no proof of our own and step
/// only a copy of the key, so there is no link, and neither end's state moves. Without a key, it
/// asks for a parcel that nobody has, which shows only that some anchor serves there.
pub async fn knock(
    anchors: &[Address],
    key: Option<LinkKey<'_>>,
    dialer: Dialer,
    random: &Randomness,
) -> Vec<Knock> {
    let mut knocks = JoinSet::new();
    for (place, address) in anchors.iter().cloned().enumerate() {
        let prg = &mut random.fresh();
        let (handshake, first) = match key {
            Some((service, handle, key)) => {
                let (initiator, hello) = Initiator::start(service, handle, key, prg);
                (Some((initiator, key.clone())), hello)
            }
            None => (None, Step::Fetch(Slot::random(prg))),
        };
        knocks.spawn(async move {
            let proved = async {
                match (Wire::dial(&dialer, &address).await?.exchange(&[first]).await?, handshake) {
                    (answer, Some((initiator, mut key))) => {
                        initiator.finish(&answer, &mut key).map(drop)
                    }
                    (Step::Parcel(_), None) => Ok(()),
                    (answer, None) => Err(answer.unexpected()),
                }
            };
            let fault = within(timing::DOCTOR_KNOCK, proved).await.err();
            (place, (address, fault))
        });
    }
    in_order(knocks).await
}

pub(crate) async fn in_order<T: 'static>(tasks: JoinSet<(usize, T)>) -> Vec<T> {
    let mut results = tasks.join_all().await;
    results.sort_by_key(|&(place, _)| place);
    results.into_iter().map(|(_, result)| result).collect()
}
