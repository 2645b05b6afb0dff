//! What reports say of named services.

use anchor_authority::report::DeviceStatus;
use anchor_sidecar::offers::source_address;

/// A device's cell in a table, unless it has nothing to do with services.
pub(super) fn summary(device: &DeviceStatus) -> Option<String> {
    let offering = device.services.as_ref();
    let count: u64 = device.streams.iter().flatten().map(|it| u64::from(it.count)).sum();
    let parts = [
        offering.filter(|it| !it.offers.is_empty()).map(|it| format!("offers {}", it.offers)),
        offering.filter(|it| !it.openflow).map(|_| "no OpenFlow".into()),
        (count > 0).then(|| format!("{count} open")),
    ];
    parts.into_iter().flatten().reduce(|text, part| format!("{text}; {part}"))
}

/// A device's rows in its own sheet.
pub(super) fn facts(device: &DeviceStatus) -> impl Iterator<Item = (&'static str, String)> {
    let streams = device.streams.iter().flatten();
    let streams =
        streams.map(|it| ("streams", format!("{} of {} with {}", it.count, it.service, it.peer)));
    let source = ("source address", source_address(&device.name).to_string());
    summary(device).map(|text| ("services", text)).into_iter().chain(streams).chain([source])
}
