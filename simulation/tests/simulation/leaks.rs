//! Once every bridge has gone and the last bound has passed, only the links may remain.

use std::time::Duration;

use anchor_authority::timing::LINK_DEAD;

use crate::executor::{block_on, cancel, now, seconds, sleep};
use crate::network::Who;
use crate::operator::{Enrolled, Operator};
use crate::story::note;

/// Longer than any handshake lasts.
const OLD: Duration = seconds(65);
/// For the next anchor, the heartbeat, parcels and the disk.
const STANDING_TIMERS: usize = 4;

pub(crate) fn check(operator: &mut Operator) {
    note("bridges removed", "");
    operator.bridge_setups.take().into_iter().flatten().for_each(cancel);
    let network = &operator.site.network;
    for Enrolled { host, .. } in &operator.devices {
        if crate::dice::one_in(2) {
            // The far end hears nothing of it.
            network.renumber(host.machine.id);
        }
        host.bridges.take().iter().for_each(|bridge| bridge.stop());
    }
    block_on(sleep(LINK_DEAD + seconds(5)));

    for Enrolled { host, .. } in &operator.devices {
        let name = &host.machine.name;
        let Some(sidecar) = host.sidecar() else { continue };
        let device = sidecar.device.borrow();
        let counted = device.status(sidecar.moment()).map_or(0, |status| status.channels);
        assert!(sidecar.channels.borrow().len() + counted == 0, "{name} leaks a channel");
        // Control connections last as links do, and hide what else might.
        if operator.site.has_services {
            continue;
        }
        let connections = sidecar.connections.borrow();
        let old = connections.values().filter(|it| it.since + OLD < now());
        assert!(old.count() <= 1, "{name} leaks a connection");
        // A pair has a lease and a renewal, and a connection may run in a race.
        let most = STANDING_TIMERS + 2 * (device.pairs().count() + connections.len());
        assert!(device.timer_count() <= most, "{name} leaks timers");
    }
    for connection in network.open_connections().iter().filter(|it| it.opened + OLD < now()) {
        let ends = connection.ends.map(|end| end.who);
        let open_ends = connection.is_closed.iter().filter(|it| !it.get()).count();
        let is_link = open_ends == 2 && matches!(ends, [Who::Device(_), Who::Anchor(_)]);
        // The anchor gives a dead link some minutes.
        let is_dying = connection.is_closed[0].get() && matches!(ends[1], Who::Anchor(_));
        let is_control =
            operator.site.has_services && matches!(ends, [Who::Device(_), Who::Device(_)]);
        assert!(
            open_ends == 0 || is_link || is_control || is_dying,
            "a connection leaks: {ends:?}"
        );
    }
}
