//! The columns that an import reads, and the titles by which it knows them.

use std::fmt;

/// Columns of NetBox's whose titles hold one of ours, and that are no misspelling of it.
const NETBOX_TITLES: [&str; 8] = [
    "ipaddress",
    "ipv4address",
    "ipv6address",
    "sitegroup",
    "tenantgroup",
    "ownergroup",
    "rackgroup",
    "vcpriority",
];

/// A column that an import reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Name,
    Kind,
    Dpid,
    Address,
    Group,
    Priority,
}

impl Column {
    pub(super) const ALL: [Self; 6] =
        [Self::Name, Self::Kind, Self::Dpid, Self::Address, Self::Group, Self::Priority];

    /// The titles of this column, as [`fold`] gives them. An earlier one wins over a later one.
    pub(super) fn titles(self) -> &'static [&'static str] {
        match self {
            Self::Name => &["name", "devicename", "device"],
            Self::Kind => &["kind", "type", "role"],
            Self::Dpid => &["dpid", "dpids", "datapathid", "datapathids", "cfdpid", "cfdatapathid"],
            Self::Address => &["address", "addresses"],
            Self::Group => &["group", "groups", "groupname"],
            Self::Priority => &["priority"],
        }
    }

    pub(super) fn titled(title: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|column| column.titles()[0] == fold(title))
    }

    /// Whether a title that means nothing to us was probably meant as this column's.
    pub(super) fn resembles(self, title: &str) -> bool {
        let proper = self.titles()[0];
        (title.contains(proper) && !NETBOX_TITLES.contains(&title))
            || strsim::osa_distance(title, proper) <= 1
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.titles()[0])
    }
}

/// `Datapath ID`, `datapath_id` and `DATAPATH-ID*` are one title.
pub(super) fn fold(title: &str) -> String {
    title.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
