//! The only metrics whose labels are devices' names, and so the only ones that need a bound.

use std::collections::BTreeMap;

use anchor_authority::Authority;
use anchor_protocol::Name;
use anchor_system::metrics::Metrics;
use prometheus::IntGaugeVec;

/// For each metric. It is more than a table can show, and little for Prometheus.
const MAX_SERIES: usize = 1000;

/// Who is connected to whom.
pub(super) struct PairMetrics {
    channels: NamedGauges<2>,
    switches: NamedGauges<1>,
}

impl PairMetrics {
    pub(super) fn new(metrics: &Metrics) -> Self {
        Self {
            channels: NamedGauges::new(metrics.gauges(
                "anchor_pair_channels",
                "Open channels of an associated pair, as its switch reports them.",
                &["switch", "controller"],
            )),
            switches: NamedGauges::new(metrics.gauges(
                "anchor_controller_switches",
                "Switches that report a channel to a controller.",
                &["controller"],
            )),
        }
    }

    pub(super) fn show(&mut self, authority: &Authority) {
        let mut switches = BTreeMap::new();
        for pair in authority.pairs() {
            *switches.entry([pair.controller]).or_default() += usize::from(pair.channels > 0);
        }
        self.switches.show(switches.into_iter());
        self.channels.show(authority.pairs().map(|it| ([it.switch, it.controller], it.channels)));
    }
}

/// Gauges that come and go with the devices that they name.
struct NamedGauges<const LABELS: usize> {
    family: IntGaugeVec,
    shown: BTreeMap<[Name; LABELS], usize>,
}

impl<const LABELS: usize> NamedGauges<LABELS> {
    fn new(family: IntGaugeVec) -> Self {
        Self { family, shown: BTreeMap::new() }
    }

    /// Changes series one by one, so that a scrape meanwhile misses none that stays.
    fn show<'a>(&mut self, series: impl Iterator<Item = ([&'a Name; LABELS], usize)>) {
        let series = series.take(MAX_SERIES).map(|(names, value)| (names.map(Name::clone), value));
        let next: BTreeMap<_, _> = series.collect();
        for (names, &value) in &next {
            if self.shown.remove(names) != Some(value) {
                self.family
                    .with_label_values(&names.each_ref().map(Name::as_str))
                    .set(value as i64);
            }
        }
        for gone in std::mem::replace(&mut self.shown, next).keys() {
            let _ = self.family.remove_label_values(&gone.each_ref().map(Name::as_str));
        }
    }
}

#[cfg(test)]
mod tests {
    use prometheus::core::Collector;

    use super::*;

    #[test]
    fn series_are_bounded_and_leave_with_their_devices() {
        let names: Vec<Name> = (0..3000).map(|n| format!("s{n}").parse().unwrap()).collect();
        let mut gauges = NamedGauges::new(Metrics::default().gauges("pairs", "help", &["name"]));
        for (listed, expected) in [(0..2000, MAX_SERIES), (500..3000, MAX_SERIES), (7..9, 2)] {
            gauges.show(names[listed].iter().map(|name| ([name], 1)));
            assert_eq!(gauges.family.collect()[0].get_metric().len(), expected);
        }
    }
}
