//! Where an Open vSwitch target, such as `tcp:192.0.2.3` or `ptcp:6640:127.0.0.1`, leads.

use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

/// The port of a controller's target that names none.
const OPENFLOW_PORT: u16 = 6653;

/// A controller's or a manager's target, apart from its spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Dials {
        ip: Option<IpAddr>,
        port: u16,
        is_tls: bool,
    },
    Listens {
        ip: Option<IpAddr>,
        is_tls: bool,
    },
    Unix(PathBuf),
    /// A Unix listener, or something that Open vSwitch can neither dial nor listen on.
    Other,
}

impl Target {
    /// A Unix socket's path is relative to `run_dir`.
    pub(super) fn parse(text: &str, run_dir: &Path) -> Self {
        let ip = |host: &str| match host.trim_matches(['[', ']']) {
            "localhost" => Some(Ipv4Addr::LOCALHOST.into()),
            host => host.parse().ok().map(|ip: IpAddr| ip.to_canonical()),
        };
        match text.split_once(':') {
            Some((scheme @ ("tcp" | "ssl"), rest)) => {
                let split = rest.rsplit_once(':').filter(|_| !rest.ends_with(']'));
                let (host, port) = split.unwrap_or((rest, ""));
                let port = port.parse().unwrap_or(OPENFLOW_PORT);
                Self::Dials { ip: ip(host), port, is_tls: scheme == "ssl" }
            }
            Some((scheme @ ("ptcp" | "pssl"), rest)) => {
                let ip = rest.split_once(':').and_then(|(_, host)| ip(host));
                Self::Listens { ip, is_tls: scheme == "pssl" }
            }
            Some(("unix", path)) => {
                let path = run_dir.join(path);
                Self::Unix(path.canonicalize().unwrap_or(path))
            }
            _ => Self::Other,
        }
    }

    /// Whether another host can be at the far end.
    pub(super) fn is_remote(&self) -> bool {
        match self {
            Self::Dials { ip, .. } | Self::Listens { ip, .. } => {
                !ip.is_some_and(|ip| ip.is_loopback())
            }
            Self::Unix(_) | Self::Other => false,
        }
    }

    pub(super) fn is_tls(&self) -> bool {
        matches!(self, Self::Dials { is_tls: true, .. } | Self::Listens { is_tls: true, .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Target {
        Target::parse(text, Path::new("/no/such"))
    }

    #[test]
    fn only_loopback_and_unix_sockets_stay_on_the_host() {
        let remote = "ptcp: ptcp:6640 ptcp:6640:0.0.0.0 pssl:1:[::] tcp:192.0.2.1 tcp:c0:1 \
                      ssl:[2001:db8::1] tcp:127.0.0.1.example:1";
        let local = "ptcp::127.0.0.1 ptcp:1:[::1] tcp:127.0.0.2 tcp:[::1] tcp:localhost:1 \
                     tcp:[::ffff:127.0.0.1]:1 unix:a punix:/a none";
        for (texts, is_remote) in [(remote, true), (local, false)] {
            for text in texts.split(' ') {
                assert_eq!(parse(text).is_remote(), is_remote, "{text}");
            }
        }
    }

    #[test]
    fn spellings_of_one_target_are_equal() {
        assert_eq!(parse("tcp:localhost"), parse("tcp:127.0.0.1:6653"));
        assert_eq!(parse("unix:a"), parse("unix:/no/such/a"));
        assert_ne!(parse("ssl:127.0.0.1:1"), parse("tcp:127.0.0.1:1"));
    }
}
