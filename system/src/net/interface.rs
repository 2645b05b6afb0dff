//! The one interface, which may be a VRF, by which this process's links and channels leave the host.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;

use anchor_protocol::Explained;
use rustix::net::netdevice::{index_to_name, name_to_index};
use socket2::{Domain, Socket, Type};

use crate::process::lock;

static CHOSEN: Mutex<Option<String>> = Mutex::new(None);

/// Holds for every socket that is made from now on. `None` leaves the way to the routing table.
pub fn choose(name: Option<String>) {
    *lock(&CHOSEN) = name;
}

pub fn chosen() -> Option<String> {
    lock(&CHOSEN).clone()
}

/// Asked anew each time, since an interface that is made again has another index.
pub fn index_of(name: &str) -> Result<u32, Explained> {
    name_to_index(any_socket().map_err(Explained::without_cure)?, name).map_err(|_| {
        Explained::new(
            format_args!("this host has no interface {name}"),
            "give --interface one that `ip link` lists",
        )
    })
}

fn any_socket() -> io::Result<Socket> {
    Socket::new(Domain::IPV4, Type::DGRAM, None)
}

/// An address, and the device to which its socket is bound.
pub(super) struct Place {
    pub address: SocketAddr,
    pub device: Option<String>,
}

impl Place {
    /// Where `address` is for a process that keeps to `interface`.
    pub(super) fn new(mut address: SocketAddr, interface: Option<&str>) -> io::Result<Self> {
        // Linux lets a listener share its port with one on `interface` only if it has a device too.
        let is_loopback = address.ip().to_canonical().is_loopback();
        let mut device = interface.map(|name| if is_loopback { "lo" } else { name }.to_owned());
        let index = device.as_deref().map(index_of).transpose().map_err(io::Error::other)?;
        if let SocketAddr::V6(v6) = &mut address
            && v6.ip().is_unicast_link_local()
        {
            let no_zone = || {
                io::Error::other(
                    "a link-local address needs --interface NAME, or on a plain leg a zone",
                )
            };
            let zone = Some(v6.scope_id()).filter(|&zone| zone != 0).or(index);
            v6.set_scope_id(zone.ok_or_else(no_zone)?);
            device = Some(index_to_name(any_socket()?, v6.scope_id())?);
        }
        Ok(Self { address, device })
    }

    /// Call it before the socket binds or connects.
    pub(super) fn hold(&self, socket: &Socket) -> io::Result<()> {
        // A zone binds the socket by itself.
        let has_zone = matches!(self.address, SocketAddr::V6(v6) if v6.scope_id() != 0);
        let Some(name) = self.device.as_ref().filter(|_| !has_zone) else { return Ok(()) };
        socket.bind_device(Some(name.as_bytes())).map_err(|error| {
            io::Error::other(format!(
                "cannot bind to {name} ({error}), which before Linux 5.7 takes CAP_NET_RAW"
            ))
        })
    }

    pub(super) fn has_device_of(&self, socket: &Socket) -> bool {
        socket.device().is_ok_and(|own| own.as_deref() == self.device.as_deref().map(str::as_bytes))
    }
}
