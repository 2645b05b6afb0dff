//! Whether the anchor's addresses answer, and leave room for a recovery.

use anchor_protocol::Refusal;
use anchor_sidecar::facts::Knock;

use crate::finding::{Check, Finding};

/// `state` is the option that names the anchor's directory.
pub(super) fn judge(knocks: &[Knock], state: &str) -> Vec<Finding> {
    let one_serves = knocks.iter().any(|(_, fault)| fault.is_none());
    let each = knocks.iter().map(|(address, fault)| {
        let remove = format!("run `anchor address remove {address}{state}` on the anchor's host");
        match *fault {
            None => Check::Addresses.ok(format_args!("{address} serves")),
            Some(Refusal::NotServing) if one_serves => {
                Check::Addresses.ok(format_args!("{address} is a standby"))
            }
            Some(fault @ (Refusal::Unreachable | Refusal::Timeout)) => {
                let detail = format!("{address} does not answer");
                let finding = |cure: &str| Check::Addresses.problem(fault.label(), detail, cure);
                if one_serves {
                    finding(&format!("unless it is a spare, let the anchor listen there, or {remove}")).as_warning()
                } else {
                    finding("let the anchor listen there, and open that port; or give devices an address that works, with `anchor address add`")
                }
            }
            Some(fault) if one_serves => Check::Addresses
                .refused(fault, address)
                .cured_by(format_args!("stop what answers there, or {remove}")),
            Some(fault) => Check::Addresses.refused(fault, address),
        }
    });
    // A name can be pointed at another host, so it is its own spare.
    let has_spare = knocks.len() > 1 || knocks.iter().any(|(address, _)| address.ip().is_none());
    let no_spare = Check::Addresses.problem(
        "no_spare_address",
        "there is no spare, so devices would find a recovered anchor only at this very address",
        format_args!("on the anchor's host, run `anchor address add HOST:PORT{state}`"),
    );
    each.chain((!has_spare).then(|| no_spare.as_warning())).collect()
}
