//! Where an anchor or a controller's sidecar can be reached.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

/// How many addresses an anchor may have.
pub const MAX_ADDRESSES: usize = 16;

/// A host and a TCP port. A name stays a name, so that each dial looks it up afresh.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    host: Box<str>,
    port: u16,
}

/// Text that is not an [`Address`], and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an address: {cause}")]
pub struct BadAddress {
    text: String,
    cause: &'static str,
}

impl BadAddress {
    fn new(text: &str, cause: &'static str) -> Self {
        Self { text: text.chars().take(300).collect(), cause }
    }
}

impl Address {
    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// Whether it means something only together with an interface.
    pub fn is_link_local(&self) -> bool {
        matches!(self.ip(), Some(IpAddr::V6(ip)) if ip.is_unicast_link_local())
    }

    /// Reads an address that only this host uses, and that may so have a zone: `[fe80::1%eth0]:1`.
    /// The zone stays in the host, which the resolver then reads as it does a name.
    pub fn parse_local(text: &str) -> Result<Self, BadAddress> {
        let parts = text.split_once('%').and_then(|(ip, rest)| Some((ip, rest.split_once(']')?)));
        let Some((ip, (zone, port))) = parts else { return text.parse() };
        match format!("{ip}]{port}").parse::<Self>()? {
            address if address.is_link_local() && is_interface_name(zone) => {
                Ok(Self { host: format!("{}%{zone}", address.host).into(), ..address })
            }
            _ => Err(BadAddress::new(
                text,
                "a zone is an interface's name after a link-local address, as in [fe80::1%eth0]:6650; for any other, use --interface",
            )),
        }
    }

    /// A daemon can listen on `0.0.0.0`, or on port 0, but nobody can be sent there.
    pub fn dialable(self) -> Result<Self, BadAddress> {
        if self.port == 0 || self.ip().is_some_and(|ip| ip.is_unspecified()) {
            let cause =
                "others must be able to dial it, so give the host's own name or IP and a port";
            return Err(BadAddress { text: self.to_string(), cause });
        }
        Ok(self)
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string().into(), port: address.port() }
    }
}

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let bad = |cause| BadAddress::new(text, cause);
        let trimmed = text.trim();
        let bare =
            trimmed.strip_prefix("tcp:").filter(|rest| rest.contains(':')).unwrap_or(trimmed);
        if bare.starts_with("unix:") {
            return Err(bad("a Unix socket serves only as a sidecar's plain-text leg"));
        }
        if bare.starts_with(['/', '.']) {
            return Err(bad("write HOST:PORT, or unix:PATH for a sidecar's plain-text leg"));
        }
        let (host, port) = bare.rsplit_once(':').ok_or_else(|| bad("write HOST:PORT"))?;
        if host.starts_with("ssl:") || host.starts_with("pssl:") {
            return Err(bad(
                "the sidecars take the place of TLS; write HOST:PORT or tcp:HOST:PORT",
            ));
        }
        if host.contains('%') && host.contains(':') {
            return Err(bad(
                "a zone means nothing to the other hosts that dial it; leave it out, and give each host --interface NAME",
            ));
        }
        let port = port.parse().map_err(|_| bad("write HOST:PORT, with a port up to 65535"))?;
        let host = if let Some(inner) = host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
            inner.parse::<Ipv6Addr>().map_err(|_| bad("brackets hold an IPv6 address"))?.to_string()
        } else if host.contains(':') {
            return Err(bad("write HOST:PORT, with an IPv6 address in brackets, as in [::1]:6650"));
        } else if is_host(host) {
            host.to_ascii_lowercase()
        } else {
            return Err(bad("the host is neither an IP address nor a host name"));
        };
        Ok(Self { host: host.into(), port })
    }
}

/// Whether Linux would take it as the name of a network interface.
pub fn is_interface_name(name: &str) -> bool {
    let is_odd = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    (1..16).contains(&name.len()) && !name.contains(is_odd)
}

fn is_host(host: &str) -> bool {
    if host.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        // Resolvers read 10.1 and 010.0.0.1 in ways that nobody means.
        return host.parse::<IpAddr>().is_ok();
    }
    host.len() <= 253
        && host.starts_with(|c: char| c.is_ascii_alphanumeric())
        && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

crate::codec::as_text!(Address);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_print_in_one_form() {
        for (text, printed) in [
            ("127.0.0.1:6650", "127.0.0.1:6650"),
            ("tcp:10.0.0.1:6653", "10.0.0.1:6653"),
            ("tcp:[0:0::1]:6653", "[::1]:6653"),
            (" Anchor.Example:1 ", "anchor.example:1"),
            ("tcp:6653", "tcp:6653"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn only_a_link_local_address_of_this_hosts_has_a_zone() {
        let local = |text| Address::parse_local(text).map(|address| address.to_string());
        assert_eq!(local("tcp:[FE80:0::1%Mgmt.7]:1").unwrap(), "[fe80::1%Mgmt.7]:1");
        assert_eq!(local("[fe80::1]:1").unwrap(), "[fe80::1]:1");
        for text in ["[::%eth0]:1", "[2001:db8::1%eth0]:1", "[fe80::1%]:1", "[fe80::1%a b]:1"] {
            assert!(local(text).unwrap_err().to_string().contains("[fe80::1%eth0]"), "{text}");
        }
    }

    #[test]
    fn a_bad_address_names_its_cause() {
        for (text, cause) in [
            ("host", "HOST:PORT"),
            ("host:70000", "65535"),
            ("::1:6650", "brackets"),
            (":6650", "neither"),
            ("10.1:6650", "neither"),
            ("ssl:10.0.0.1:6653", "TLS"),
            ("unix:/run/x", "plain-text leg"),
            ("/run/x", "unix:PATH"),
            ("[fe80::1%eth0]:6654", "--interface NAME"),
        ] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
        assert!("0.0.0.0:1".parse::<Address>().unwrap().dialable().is_err());
    }
}
