//! A bound on connections that have not yet proved themselves.
//!
//! At a limit the oldest one makes way. Refusing the newest would let idle connections keep an
//! honest one out, which needs its place for only a round trip.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

const HANDSHAKES: u64 = 8192;
const HANDSHAKES_PER_SOURCE: usize = 2048;
const WATCHERS: u64 = 65_536;

/// How many connections may wait at once.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub total: usize,
    /// From one IPv4 address or IPv6 /64.
    pub per_source: usize,
}

impl Limits {
    /// The limits of a protected port. Strangers get at most a quarter of the descriptors.
    pub fn for_descriptors(descriptors: u64) -> Self {
        let total = (descriptors / 4).clamp(1, HANDSHAKES) as usize;
        Self { total, per_source: HANDSHAKES_PER_SOURCE.min(total.div_ceil(2)) }
    }

    /// The limits on the connections that a standby keeps, for sidecars that look for parcels.
    /// It has no links, so these get half of the descriptors.
    pub fn for_watchers(descriptors: u64) -> Self {
        let total = (descriptors / 2).clamp(1, WATCHERS) as usize;
        Self { total, per_source: total.div_ceil(2) }
    }
}

/// One connection's place in a [`WaitingRoom`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u64);

/// The unproved connections, by age and by source. `T` is how the caller knows a connection.
pub struct WaitingRoom<T> {
    pub limits: Limits,
    next: u64,
    by_age: BTreeMap<Place, (IpAddr, T)>,
    by_source: BTreeMap<IpAddr, BTreeSet<Place>>,
}

impl<T> WaitingRoom<T> {
    pub fn new(limits: Limits) -> Self {
        Self { limits, next: 0, by_age: BTreeMap::new(), by_source: BTreeMap::new() }
    }

    /// Returns the newcomer's place, and the connection that must end to make room for it.
    pub fn enter(&mut self, source: IpAddr, connection: T) -> (Place, Option<T>) {
        let source = network_of(source);
        let crowded = self.by_source.get(&source).filter(|own| own.len() >= self.limits.per_source);
        let oldest = match crowded {
            Some(own) => own.first(),
            None => self.by_age.keys().next().filter(|_| self.by_age.len() >= self.limits.total),
        };
        let displaced = oldest.copied().and_then(|oldest| self.leave(oldest));
        let place = Place(self.next);
        self.next += 1;
        self.by_age.insert(place, (source, connection));
        self.by_source.entry(source).or_default().insert(place);
        (place, displaced)
    }

    /// Gives up a place, unless it has been taken away already.
    pub fn leave(&mut self, place: Place) -> Option<T> {
        let (source, connection) = self.by_age.remove(&place)?;
        if let Some(own) = self.by_source.get_mut(&source)
            && own.remove(&place)
            && own.is_empty()
        {
            self.by_source.remove(&source);
        }
        Some(connection)
    }
}

/// One IPv6 host can use a whole /64.
fn network_of(source: IpAddr) -> IpAddr {
    match source {
        IpAddr::V4(_) => source,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn displaced(
        room: &mut WaitingRoom<&'static str>,
        sources: &[&'static str],
    ) -> Vec<&'static str> {
        sources.iter().filter_map(|source| room.enter(source.parse().unwrap(), source).1).collect()
    }

    #[test]
    fn a_crowded_source_displaces_only_its_own() {
        let mut room = WaitingRoom::new(Limits { total: 10, per_source: 2 });
        let sources = ["127.0.0.2", "fd00::1", "fd00::2", "fd00::3"];
        assert_eq!(displaced(&mut room, &sources), ["fd00::1"]);
    }

    #[test]
    fn a_full_room_displaces_the_oldest_and_forgets_those_that_left() {
        let mut room = WaitingRoom::new(Limits { total: 2, per_source: 2 });
        assert_eq!(displaced(&mut room, &["127.0.0.1", "127.0.0.2", "127.0.0.3"]), ["127.0.0.1"]);
        let left = [0, 1, 2].map(|place| room.leave(Place(place)));
        assert_eq!(left, [None, Some("127.0.0.2"), Some("127.0.0.3")]);
        assert!(room.by_source.is_empty());
    }
}
