//! The servers behind the services that a sidecar offers, and telling them who calls.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Mutex, OnceLock};

use anchor_device::proxy;
use anchor_protocol::{Name, ServiceName};
use anchor_system::lock;
use anchor_system::net::Dialer;
use tokio::io::AsyncWriteExt;

use crate::host::backend::Backend;
use crate::host::error::SidecarError;
use crate::host::plain::{PlainAddress, PlainStream};
use crate::tls::Issuer;

/// How a server is told which device is calling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identify {
    /// By a PROXY header, with the device's name and its [`source_address`].
    Proxy,
    /// By dialling from the device's [`source_address`].
    Source,
    /// By a client certificate in the device's name, over TLS on loopback.
    Tls,
}

impl FromStr for Identify {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "proxy" => Ok(Self::Proxy),
            "source" => Ok(Self::Source),
            "tls" => Ok(Self::Tls),
            _ => Err("write NAME=proxy, NAME=source or NAME=tls"),
        }
    }
}

/// The loopback address that stands for a device, on every host and after every restart. It lies
/// from 127.1.0.0 to 127.254.255.255, apart from the addresses that programs use themselves.
pub fn source_address(device: &Name) -> Ipv4Addr {
    // FNV-1a. Only a manager chooses names, and `Servers` refuses two that meet.
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let hash = device.folded().bytes().fold(0x811c_9dc5, step);
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 0).to_bits() + hash % (254 << 16))
}

/// One offered service's server.
pub struct Server {
    pub backend: Backend,
    pub identify: Option<Identify>,
}

/// The only addresses that a peer's request can lead to.
#[derive(Default)]
pub struct Servers {
    pub(crate) servers: BTreeMap<ServiceName, Server>,
    /// The Unix sockets that take OpenFlow on this host.
    pub(crate) openflow_sockets: Vec<PathBuf>,
    /// Who first called from each source address.
    pub(crate) sources: Mutex<HashMap<Ipv4Addr, Name>>,
    pub(crate) issuer: OnceLock<Issuer>,
}

impl Servers {
    /// Reads or makes the key for certificates, if a server needs them. `state` must be locked.
    pub(crate) fn open_issuer(&self, state: &Path) -> Result<(), SidecarError> {
        if self.servers.values().any(|it| it.identify == Some(Identify::Tls)) {
            let issuer = Issuer::open(state)?;
            self.issuer.get_or_init(|| issuer);
        }
        Ok(())
    }

    pub(crate) async fn dial(
        &self,
        service: &ServiceName,
        caller: &Name,
    ) -> io::Result<PlainStream> {
        let Server { backend, identify } =
            self.servers.get(service).ok_or_else(|| io::Error::other("it is not offered"))?;
        // Again now, since a link may have been made, or its target, after the start.
        if let PlainAddress::Unix(path) = backend.address()
            && self.openflow_sockets.iter().any(|openflow| is_same_file(path, openflow))
        {
            return Err(io::Error::other(format!("{backend} has become an OpenFlow socket")));
        }
        match identify {
            None => backend.dial().await,
            Some(Identify::Source) => {
                let source = Some(self.claim_source(caller)?.into());
                backend.dial_with(Dialer { source, ..Dialer::default() }).await
            }
            Some(Identify::Tls) => match (self.issuer.get(), backend.dial().await?) {
                (Some(issuer), PlainStream::Tcp(socket)) => {
                    Ok(PlainStream::Tls(issuer.connect(socket, caller).await?.into()))
                }
                _ => Err(io::Error::other("it was not set up for TLS")),
            },
            Some(Identify::Proxy) => {
                let mut stream = backend.dial().await?;
                let port = stream.local_address().map_or(0, |local| local.port());
                let source = SocketAddr::from((source_address(caller), port));
                let port = match backend.address() {
                    PlainAddress::Tcp(address) => address.port(),
                    PlainAddress::Unix(_) => 0,
                };
                let header =
                    proxy::header(source, (Ipv4Addr::LOCALHOST, port).into(), Some(caller));
                stream.write_all(&header).await?;
                Ok(stream)
            }
        }
    }

    /// A server must never take one device for another, so of two with one address the later fails.
    fn claim_source(&self, caller: &Name) -> io::Result<Ipv4Addr> {
        let address = source_address(caller);
        match lock(&self.sources).entry(address).or_insert_with(|| caller.clone()) {
            first if first.matches(caller) => Ok(address),
            first => Err(io::Error::other(format!(
                "{first} and {caller} both have the source address {address}; enrol one of them under another name"
            ))),
        }
    }
}

/// Whether two paths lead to one file, or would once it is made.
pub(crate) fn is_same_file(one: &Path, other: &Path) -> bool {
    let inode = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let place = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        let folder = path.parent()?;
        Some(folder.canonicalize().as_deref().unwrap_or(folder).join(path.file_name()?))
    };
    inode(one).is_some_and(|it| Some(it) == inode(other))
        || place(one).is_some_and(|it| Some(it) == place(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn a_source_address_never_changes() {
        // FNV-1a of "a" is 0xe40c292c.
        assert_eq!(source_address(&name("A")), Ipv4Addr::new(127, 215, 41, 44));
    }

    #[test]
    fn of_two_devices_with_one_source_address_the_later_is_refused() {
        let mut seen = HashMap::new();
        let mut names = (0..).map(|number| name(&format!("hv{number}")));
        let (first, later) =
            names.find_map(|it| Some((seen.insert(source_address(&it), it.clone())?, it))).unwrap();
        let offers = Servers::default();
        offers.claim_source(&first).unwrap();
        let error = offers.claim_source(&later).unwrap_err().to_string();
        assert!(error.contains(&format!("{first} and {later}")), "{error}");
        offers.claim_source(&first).unwrap();
    }
}
