//! Which certificate authorities the server behind `--identify SERVICE=tls` trusts.
//!
//! A TLS server names them when it asks for a client's certificate (RFC 8446, section 4.2.4; RFC
//! 5246, section 7.4.4). So `doctor` starts a handshake, notes the names, and shows no certificate.

use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anchor_protocol::Refusal;
use anchor_sidecar::facts::{OfferedService, Service};
use anchor_sidecar::tls::rustls::client::ResolvesClientCert;
use anchor_sidecar::tls::rustls::sign::CertifiedKey;
use anchor_sidecar::tls::rustls::{ClientConnection, SignatureScheme};
use anchor_sidecar::tls::{self, AUTHORITY_PREFIX};

use super::Walk;
use crate::finding::{Check, Finding};
use crate::words::joined;

/// For each read and write. The server is on loopback, but may be busy.
const PATIENCE: Duration = Duration::from_secs(5);

/// Adds the findings about each server that the sidecar calls over TLS.
pub(crate) fn examine(walk: &mut Walk) {
    for offer in walk.facts.iter().flat_map(|facts| &facts.services.offers) {
        let OfferedService { service, authority: Some(own), is_listening: Some(true), .. } = offer
        else {
            continue;
        };
        let found = judge(service, own, ask(&service.address), &walk.state_option);
        if found.iter().any(Finding::is_problem) {
            // The streams failed for this reason, so the advice to start the server would mislead.
            walk.findings
                .retain(|it| it.is_problem() || it.reason != Some(Refusal::ServerDown.label()));
        }
        walk.findings.extend(found);
    }
}

fn judge(service: &Service, own: &str, names: io::Result<Names>, state: &str) -> Vec<Finding> {
    let server = format!("the server of {} on {}", service.name, service.address);
    let export = format!("run `anchor tls export FOLDER{state}`");
    let unknown = |why: String| {
        let detail = format!("{server} did not say which authorities it trusts ({why})");
        let cure = format!(
            "{export}, give the server a key of its own, and have it ask clients for a certificate from that ca.pem"
        );
        vec![Check::Services.problem("authorities_unknown", detail, cure).as_warning()]
    };
    let names = match names {
        Err(error) => return unknown(error.to_string()),
        Ok(names) if names.is_empty() => return unknown("it lists none".into()),
        Ok(names) => names,
    };
    let (ours, others): (Vec<_>, Vec<_>) =
        names.iter().filter_map(|name| sidecar_authority(name)).partition(|name| *name == own);
    let trust = match ours[..] {
        [] => Check::Services.problem(
            "authority_untrusted",
            format_args!("{server} does not trust this sidecar's authority, {own}"),
            format_args!(
                "{export}, and put that ca.pem among the authorities that the server trusts"
            ),
        ),
        _ => Check::Services.ok(format_args!("{server} trusts this sidecar's authority")),
    };
    let stale = (!others.is_empty()).then(|| {
        Check::Services.problem(
            "other_authority",
            format_args!("{server} trusts {}, whose key can sign for any caller", joined(&others)),
            "unless another sidecar calls this server with that key, take it out of the server's authorities, and have the server drop its clients",
        )
    });
    [trust].into_iter().chain(stale.map(|it| it.as_warning())).collect()
}

/// X.509 names, in DER.
type Names = Vec<Vec<u8>>;

/// A sidecar's authority has only a common name, so that text is the end of the DER.
fn sidecar_authority(name: &[u8]) -> Option<&str> {
    let prefix = AUTHORITY_PREFIX.as_bytes();
    let start = name.windows(prefix.len()).position(|window| window == prefix)?;
    let text = str::from_utf8(&name[start..]).ok()?;
    Some(text).filter(|text| !text.contains(char::is_control))
}

fn ask(address: &str) -> io::Result<Names> {
    let is_loopback = |address: &SocketAddr| address.ip().to_canonical().is_loopback();
    let addresses: Vec<_> = address.to_socket_addrs()?.filter(is_loopback).collect();
    let mut socket = TcpStream::connect(&addresses[..])?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    let listener = Arc::new(NoCertificate::default());
    let config = tls::client_config(listener.clone()).map_err(io::Error::other)?;
    let server = socket.peer_addr()?.ip().into();
    let mut client = ClientConnection::new(config.into(), server).map_err(io::Error::other)?;
    // A server that has named its authorities goes on to refuse a client with no certificate.
    let handshake = client.complete_io(&mut socket);
    listener.heard.get().cloned().map_or_else(|| handshake.map(|_| Names::new()), Ok)
}

/// Keeps the names in the server's request, and declines it.
#[derive(Debug, Default)]
struct NoCertificate {
    heard: OnceLock<Names>,
}

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, names: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.heard.get_or_init(|| names.iter().map(|name| name.to_vec()).collect());
        None
    }

    fn has_certs(&self) -> bool {
        true
    }
}
