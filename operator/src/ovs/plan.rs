//! Which Controller row goes to which listener.

use anchor_protocol::Address;
use anchor_sidecar::facts::{Listener, Peer};

use super::bridge::{Edit, Origin, Row};

/// A rule for pairing a row with a listener.
type Preference<'a> = &'a dyn Fn(&Row, &Listener) -> bool;

/// The listeners to use when the user names none: all pinned, or one that is not. With both, one
/// datapath would reach a controller twice, and each connection would end the other.
pub(super) fn default_listeners(all: &[Listener], controllers: usize) -> Vec<Listener> {
    let mut pinned: Vec<Listener> = Vec::new();
    for listener in all.iter().filter(|listener| listener.pinned.is_some()) {
        if pinned.iter().all(|earlier| earlier.pinned != listener.pinned) {
            pinned.push(listener.clone());
        }
    }
    match all.iter().find(|listener| listener.pinned.is_none()) {
        Some(best) if controllers <= 1 || pinned.len() <= 1 => vec![best.clone()],
        _ => pinned,
    }
}

/// The edits that leave no row pointing past the sidecar, and no listener without a row.
pub(super) fn attach(rows: &[&Row], listeners: &[Listener], peers: &[Peer]) -> Vec<Edit> {
    let (placeholders, mut rows): (Vec<&Row>, Vec<&Row>) =
        rows.iter().partition(|row| row.is_placeholder());
    let mut free: Vec<_> = listeners.iter().collect();
    rows.sort_by_key(|row| row.origin == Origin::Added);
    // A row's settings should stay with the controller that they were made for.
    let same_host = |row: &Row, listener: &Listener| {
        let peer = peers
            .iter()
            .find(|peer| listener.pinned.as_ref().is_some_and(|pinned| pinned.matches(&peer.name)));
        peer.is_some_and(|peer| original_host(row).as_deref() == Some(peer.address.host()))
    };
    let preferences: [Preference<'_>; 3] =
        [&|row, listener| row.target == listener.target, &same_host, &|_, _| true];
    let mut edits = Vec::new();
    for fits in preferences {
        rows.retain(|row| {
            let place = free.iter().position(|listener| fits(row, listener));
            edits.extend(place.and_then(|place| moved(row, free.remove(place))));
            place.is_none()
        });
    }
    edits.extend(free.into_iter().map(|listener| Edit::Add(listener.target.clone())));
    // Open vSwitch merges equal targets (its `vswitchd/bridge.c`), so a spare row keeps its
    // settings and makes no connection.
    edits.extend(rows.into_iter().filter_map(|row| match row.origin {
        Origin::Added => Some(Edit::Remove(row.clone())),
        _ if listeners.iter().any(|listener| listener.target == row.target) => None,
        _ => moved(row, listeners.first()?),
    }));
    edits.extend(placeholders.into_iter().cloned().map(Edit::Remove));
    edits
}

/// The edits that undo everything that `attach` has done.
pub(super) fn detach(rows: &[Row]) -> Vec<Edit> {
    undo(rows, &[])
}

/// The edits that undo what `attach` has done since the rows were `earlier`. So a bridge that was
/// attached then does not return to plain text.
pub(super) fn undo(rows: &[Row], earlier: &[Row]) -> Vec<Edit> {
    let ours = || earlier.iter().filter(|row| row.origin != Origin::Untouched);
    let changed = rows.iter().filter_map(|row| {
        match (&row.origin, ours().find(|then| then.uuid == row.uuid)) {
            (Origin::Untouched, _) => None,
            (_, Some(then)) => {
                (then.target != row.target).then(|| Edit::Move(row.clone(), then.target.clone()))
            }
            (Origin::Moved { from }, None) => Some(Edit::Restore(row.clone(), from.clone())),
            (Origin::Added | Origin::InBand, None) => Some(Edit::Remove(row.clone())),
        }
    });
    let removed = ours().filter(|then| rows.iter().all(|row| row.uuid != then.uuid));
    let removed = removed.filter_map(|then| match then.origin {
        Origin::Added if !then.is_placeholder() => Some(Edit::Add(then.target.clone())),
        Origin::InBand => Some(Edit::AddInBand(then.target.clone())),
        _ => None,
    });
    changed.chain(removed).collect()
}

fn moved(row: &Row, listener: &Listener) -> Option<Edit> {
    (row.target != listener.target).then(|| Edit::Move(row.clone(), listener.target.clone()))
}

fn original_host(row: &Row) -> Option<String> {
    let target = if let Origin::Moved { from } = &row.origin { from } else { &row.target };
    let (_, rest) = target.split_once(':')?;
    let address = rest.parse::<Address>().or_else(|_| format!("{rest}:1").parse());
    Some(address.ok()?.host().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(target: &str, origin: Origin) -> Row {
        Row {
            uuid: target.into(),
            target: target.into(),
            origin,
            is_controller: true,
            is_out_of_band: false,
            has_dialled: false,
        }
    }

    fn listener(target: &str, pinned: Option<&str>) -> Listener {
        Listener { target: target.into(), pinned: pinned.map(|name| name.parse().unwrap()) }
    }

    #[test]
    fn a_row_follows_its_controllers_host() {
        let first = row("tcp:192.0.2.1:6653", Origin::Untouched);
        let second = row("ssl:192.0.2.2", Origin::Untouched);
        let name = "c0".parse().unwrap();
        let address = "192.0.2.2:6654".parse().unwrap();
        let c0 = Peer {
            name,
            address,
            healthy: true,
            datapaths: Vec::new(),
            fault: None,
            with_exchange: 0,
        };
        let listeners = [listener("a", Some("c0")), listener("b", Some("c1"))];
        assert_eq!(
            attach(&[&first, &second], &listeners, &[c0]),
            [Edit::Move(second, "a".into()), Edit::Move(first, "b".into())]
        );
    }

    #[test]
    fn a_spare_row_is_kept_only_if_it_is_the_users() {
        let added = row("b", Origin::Added);
        let own = row("a", Origin::Moved { from: "x".into() });
        let spare = row("y", Origin::Untouched);
        assert_eq!(
            attach(&[&added, &spare, &own], &[listener("a", None)], &[]),
            [Edit::Move(spare, "a".into()), Edit::Remove(added)]
        );
    }

    #[test]
    fn undoing_one_attach_keeps_what_an_earlier_one_did() {
        let moved = |from: &str| Origin::Moved { from: from.into() };
        let now_at = |target: &str, row: &Row| Row { target: target.into(), ..row.clone() };
        let (kept, attached) = (row("a", moved("x")), row("b", moved("y")));
        let (plain, spare) = (row("z", Origin::Untouched), row("c", Origin::Added));
        let repinned = now_at("d", &attached);
        let taken = Row { origin: moved("z"), ..now_at("e", &plain) };
        assert_eq!(
            undo(&[kept.clone(), repinned.clone(), taken.clone()], &[kept, attached, plain, spare]),
            [
                Edit::Move(repinned, "b".into()),
                Edit::Restore(taken, "z".into()),
                Edit::Add("c".into())
            ]
        );
    }

    #[test]
    fn a_bridge_never_gets_two_ways_to_one_controller() {
        let all = [("a", Some("c0")), ("b", None), ("c", Some("c0")), ("d", Some("c1"))];
        let all = all.map(|(target, pinned)| listener(target, pinned));
        assert_eq!(default_listeners(&all, 1), [all[1].clone()]);
        assert_eq!(default_listeners(&all, 2), [all[0].clone(), all[3].clone()]);
    }
}
