//! Which rows of an export are wanted. NetBox lists every device, power strips and scrap included.

use std::collections::BTreeMap;

use super::error::{Cause, Excerpt};
use super::header::Header;
use super::options::Options;

/// NetBox's statuses of a device that is out of service, and should get no token.
const RETIRED: [&str; 4] = ["offline", "failed", "inventory", "decommissioning"];

/// Why a row is left out.
pub(super) enum LeftOut {
    Unwanted,
    Retired,
}

/// The operator's conditions, by the positions of their columns.
pub(super) struct Selection {
    wanted: BTreeMap<usize, Vec<String>>,
    /// The column of statuses, unless a condition decides on it.
    status: Option<usize>,
}

impl Selection {
    pub(super) fn new(header: &Header, options: &Options) -> Result<Self, Cause> {
        let mut wanted = BTreeMap::<_, Vec<_>>::new();
        for condition in &options.conditions {
            let missing = || Cause::NoSuchTitle(Excerpt::of(&condition.title));
            let position = header.position_of(&condition.title).ok_or_else(missing)?;
            wanted.entry(position).or_default().push(condition.value.to_lowercase());
        }
        let status = header.position_of("status");
        Ok(Self {
            status: status.filter(|at| options.is_export() && !wanted.contains_key(at)),
            wanted,
        })
    }

    pub(super) fn leaves_out(&self, cells: &[String]) -> Option<LeftOut> {
        let cell = |at: usize| cells.get(at).map(|cell| cell.to_lowercase()).unwrap_or_default();
        let is_met = |(&at, values): (&usize, &Vec<String>)| {
            let cell = cell(at);
            // A cell of tags is a list.
            let mut items = cell.split(',').map(str::trim).chain([cell.as_str()]);
            items.any(|item| values.iter().any(|value| value == item))
        };
        if !self.wanted.iter().all(is_met) {
            return Some(LeftOut::Unwanted);
        }
        self.status.filter(|&at| RETIRED.contains(&cell(at).as_str())).map(|_| LeftOut::Retired)
    }
}
