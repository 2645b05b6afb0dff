//! What the anchor reports to a manager. The field names are also those of the JSON output.

use anchor_protocol::roster::Device;
use anchor_protocol::services::Offering;
use anchor_protocol::{Address, Author, Dpid, DpidSet, EnrolmentId, Kind, Name, ServiceName};
use minicbor::{Decode, Encode};
use serde::{Serialize, Serializer};

use super::roster::Group;

/// The whole network as the anchor sees it.
#[derive(Clone, Debug, Encode, Decode, Serialize)]
pub struct Status {
    #[n(0)]
    pub version: String,
    #[n(1)]
    pub addresses: Vec<Address>,
    /// Why the anchor grants nothing, or cannot store what it should.
    #[n(2)]
    pub problems: Vec<String>,
    #[n(3)]
    pub managers: Vec<ManagerStatus>,
    #[n(4)]
    pub groups: Vec<GroupStatus>,
    #[n(5)]
    pub devices: Vec<DeviceStatus>,
}

/// A manager, and the serial of the roster that the anchor has from it.
#[derive(Clone, Debug, Encode, Decode, Serialize)]
pub struct ManagerStatus {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub roster_serial: u64,
}

/// A group and the manager that owns it.
#[derive(Clone, Debug, Encode, Decode, Serialize)]
pub struct GroupStatus {
    #[n(0)]
    #[serde(flatten)]
    pub group: Group,
    #[n(1)]
    pub manager: Name,
}

impl GroupStatus {
    pub fn is_shared_with(&self, manager: &Name) -> bool {
        self.group.shared_with.iter().any(|named| named.matches(manager))
    }
}

/// How far a device has got with its enrolment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum DeviceState {
    /// Its token has not been used.
    #[n(0)]
    Pending,
    #[n(1)]
    Joined,
    /// Its token ran out unused.
    #[n(2)]
    Expired,
    /// It has not yet proved the key in its recovery parcel.
    #[n(3)]
    Recovering,
    /// The anchor lacks its key, until the manager syncs.
    #[n(4)]
    Keyless,
    #[n(5)]
    Revoked,
}

impl DeviceState {
    pub const ALL: [Self; 6] = [
        Self::Pending,
        Self::Joined,
        Self::Expired,
        Self::Recovering,
        Self::Keyless,
        Self::Revoked,
    ];
}

impl std::fmt::Display for DeviceState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Joined => "joined",
            Self::Expired => "expired",
            Self::Recovering => "recovering",
            Self::Keyless => "keyless",
            Self::Revoked => "revoked",
        })
    }
}

impl Serialize for DeviceState {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A device's settings, and what its sidecar last reported.
#[derive(Clone, Debug, Encode, Decode, Serialize)]
pub struct DeviceStatus {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub kind: Kind,
    #[n(2)]
    pub state: DeviceState,
    #[n(3)]
    pub online: bool,
    #[n(4)]
    pub manager: Name,
    #[n(5)]
    pub enrolment: EnrolmentId,
    #[n(6)]
    pub groups: Vec<Name>,
    #[n(7)]
    pub dpids: Option<DpidSet>,
    #[n(8)]
    pub address: Option<Address>,
    #[n(9)]
    pub priority: Option<u16>,
    /// The sidecar's release.
    #[n(10)]
    pub version: Option<String>,
    #[n(11)]
    pub healthy: Option<bool>,
    #[n(12)]
    pub clock_skew_ms: Option<i64>,
    #[n(13)]
    pub associated_with: Vec<Name>,
    #[n(14)]
    pub channels: Vec<ChannelStatus>,
    /// Whether its last link had the key exchange, if the anchor knows.
    #[n(15)]
    pub has_exchange: Option<bool>,
    /// What its sidecar serves, unless that is OpenFlow alone.
    #[n(16)]
    pub services: Option<Offering>,
    /// Its open streams, if it has any.
    #[n(17)]
    pub streams: Option<Vec<StreamStatus>>,
}

impl DeviceStatus {
    /// Sorts by name, and keeps one entry for each: the live enrolment, if there is one.
    pub fn arrange(devices: &mut Vec<Self>) {
        devices.sort_by_cached_key(|device| {
            (device.name.folded(), device.state == DeviceState::Revoked)
        });
        devices.dedup_by(|later, kept| later.name.matches(&kept.name));
    }

    /// What the roster alone says of a device.
    pub fn offline(device: &Device, manager: &Name, state: DeviceState) -> Self {
        Self {
            name: device.name.clone(),
            kind: device.role.kind(),
            state,
            online: false,
            manager: manager.clone(),
            enrolment: device.enrolment,
            groups: device.role.groups().to_vec(),
            dpids: device.role.dpids().cloned(),
            address: device.role.address().cloned(),
            priority: device.role.priority(),
            version: None,
            healthy: None,
            clock_skew_ms: None,
            associated_with: Vec::new(),
            channels: Vec::new(),
            has_exchange: None,
            services: None,
            streams: None,
        }
    }
}

/// One open channel of a device.
#[derive(Clone, Debug, Encode, Decode, Serialize)]
pub struct ChannelStatus {
    #[n(0)]
    pub peer: Name,
    #[n(1)]
    pub dpid: Dpid,
    #[n(2)]
    pub openflow_version: String,
    /// Whether it has the key exchange. An anchor of release 0.1.0 does not say.
    #[n(3)]
    pub has_exchange: Option<bool>,
}

/// A device's open streams of one service with one peer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize)]
pub struct StreamStatus {
    #[n(0)]
    pub peer: Name,
    #[n(1)]
    pub service: ServiceName,
    #[n(2)]
    pub count: u32,
}

/// One entry of the audit log.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize)]
pub struct Event {
    #[n(0)]
    pub sequence: u64,
    #[n(1)]
    pub unix_ms: u64,
    #[n(2)]
    pub kind: String,
    #[n(3)]
    pub alert: bool,
    #[n(4)]
    pub device: Option<Name>,
    #[n(5)]
    pub manager: Option<Name>,
    #[n(6)]
    pub detail: String,
    /// Who made a manager's change, if the manager said.
    #[n(7)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub author: Option<Author>,
}
