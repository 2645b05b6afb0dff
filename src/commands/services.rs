//! Named services: the options of both sidecars, and what reports say of them.

use std::error::Error;
use std::str::FromStr;

use anchor_protocol::ServiceName;
use anchor_protocol::report::DeviceStatus;
use anchor_sidecar::offers::{Identify, source_address};
use anchor_sidecar::plain::PlainAddress;
use anchor_sidecar::services::{Reach, ServicesConfig};
use clap::Args;

type Parsed<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// What a sidecar offers and reaches.
#[derive(Args, Debug)]
#[command(next_help_heading = "Named services")]
pub struct ServiceArgs {
    /// Let peers reach the local server at ADDR as NAME, if the group allows that name; repeats
    #[arg(long, value_name = "NAME=ADDR", value_parser = named::<PlainAddress>)]
    offer: Vec<(ServiceName, PlainAddress)>,
    /// Listen at ADDR for clients of NAME, and give each the best peer that offers it, or with
    /// NAME@DEVICE that peer; repeats
    #[arg(long, value_name = "NAME[@DEVICE]=ADDR", value_parser = reach)]
    reach: Vec<(Reach, PlainAddress)>,
    /// Tell an offered server which device calls: `proxy` sends a PROXY header, `source` dials
    /// from that device's own loopback address, and `tls` shows a certificate in its name; repeats
    #[arg(long, value_name = "NAME=HOW", value_parser = named::<Identify>)]
    identify: Vec<(ServiceName, Identify)>,
    /// Carry only named services: listen for no bridge, and dial no controller
    #[arg(long)]
    pub no_openflow: bool,
}

impl ServiceArgs {
    pub fn config(&self) -> ServicesConfig {
        ServicesConfig {
            offer: self.offer.clone(),
            reach: self.reach.clone(),
            identify: self.identify.clone(),
            no_openflow: self.no_openflow,
        }
    }
}

fn halves(text: &str) -> Parsed<(&str, &str)> {
    let (name, value) =
        text.split_once('=').ok_or("write the service's name, then = and a value")?;
    Ok((name.trim(), value.trim()))
}

fn named<T>(text: &str) -> Parsed<(ServiceName, T)>
where
    T: FromStr<Err: Into<Box<dyn Error + Send + Sync>>>,
{
    let (name, value) = halves(text)?;
    Ok((name.parse()?, value.parse().map_err(Into::into)?))
}

fn reach(text: &str) -> Parsed<(Reach, PlainAddress)> {
    let (name, address) = halves(text)?;
    let (service, device) = name.split_once('@').map_or((name, None), |(it, at)| (it, Some(at)));
    let reach = Reach { service: service.parse()?, device: device.map(str::parse).transpose()? };
    Ok((reach, address.parse()?))
}

/// A device's cell in a table, unless it has nothing to do with services.
pub fn summary(device: &DeviceStatus) -> Option<String> {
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
pub fn facts(device: &DeviceStatus) -> impl Iterator<Item = (&'static str, String)> {
    let streams = device.streams.iter().flatten();
    let streams =
        streams.map(|it| ("streams", format!("{} of {} with {}", it.count, it.service, it.peer)));
    let source = ("source address", source_address(&device.name).to_string());
    summary(device).map(|text| ("services", text)).into_iter().chain(streams).chain([source])
}
