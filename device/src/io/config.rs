//! The operator's settings that a device's decisions depend on.

use std::net::IpAddr;
use std::time::Duration;

use anchor_protocol::gate::Limits;
use anchor_protocol::{Address, Features, ServiceName, Services};

use crate::timing;

/// A device's settings. The default is that of a sidecar started with no flags.
#[derive(Clone, Debug)]
pub struct Config {
    /// Tried before the addresses that the device has learnt.
    pub extra_anchors: Vec<Address>,
    /// If set, the longest time between two looks for a recovery parcel, which all dial every address.
    pub parcel_interval: Option<Duration>,
    /// How long a channel may go without progress before it is given up.
    pub dead_peer_timeout: Duration,
    /// How long a join waits for an anchor that cannot be reached.
    pub join_timeout: Duration,
    /// How many connections may wait to prove themselves.
    pub handshake_limits: Limits,
    /// What it offers its peers and the anchor. With none, it speaks as release 0.1.0 does.
    pub features: Features,
    /// For a switch: if any, the only sources from which a bridge may connect over TCP.
    pub allow_from: Vec<IpAddr>,
    /// For a controller: whether each connection to it begins with a PROXY header.
    pub proxy_protocol: bool,
    /// For a controller: where it listens, for the log.
    pub controller_address: String,
    /// False for a host that has only named services.
    pub has_openflow: bool,
    /// The services whose servers the driver can dial.
    pub offers: Services,
    /// The services whose clients have a listener for each member of a cluster, and fail over by themselves.
    pub clusters: Vec<ServiceName>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            extra_anchors: Vec::new(),
            parcel_interval: None,
            dead_peer_timeout: timing::DEAD_PEER,
            join_timeout: Duration::MAX,
            handshake_limits: Limits::for_descriptors(u64::MAX),
            features: Features::ALL,
            allow_from: Vec::new(),
            proxy_protocol: false,
            controller_address: "the controller".into(),
            has_openflow: true,
            offers: Services::NONE,
            clusters: Vec::new(),
        }
    }
}

impl Config {
    /// The extra anchors and then `known`, each once.
    pub(crate) fn anchors<'a>(
        &'a self,
        known: impl IntoIterator<Item = &'a Address>,
    ) -> Vec<Address> {
        let mut addresses = Vec::new();
        for address in self.extra_anchors.iter().chain(known) {
            if !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        addresses
    }
}
