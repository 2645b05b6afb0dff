//! The TLS leg: telling a server on loopback who is calling, by a client certificate.
//!
//! ovsdb-server's access control takes a client's name from its certificate, and from nowhere else
//! (Open vSwitch's `lib/stream-ssl.c`). So the sidecar is a small certificate authority, which only
//! that server trusts. For each stream it issues a certificate in the name of the device that has
//! proved its association.

mod certificate;
mod export;
mod stream;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;

use anchor_crypto::{Key, system_key};
use anchor_protocol::Name;
use anchor_system::files::{FileError, Format, Owner};
use anchor_system::random::system_generator;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
pub use tokio_rustls::rustls;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{ResolvesClientCert, Resumption};
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use self::certificate::{Purpose, Subject, fingerprint, issue, private_key};
pub use self::export::{Exported, export};
pub(crate) use self::stream::TlsStream;
use crate::host::error::SidecarError;
use crate::host::state::ISSUER_NAME;

pub const ISSUER_FILE: Format = Format {
    magic: b"ANCRISSU",
    version: 1,
    what: "the key of a sidecar's certificates",
    remedy: "remove it, start the sidecar, and run `anchor tls export` again",
};

/// How the name of every sidecar's authority starts. Its key's fingerprint follows.
pub const AUTHORITY_PREFIX: &str = "ANCHOR sidecar ";

/// A sidecar's certificate authority. Its key is apart from the device's identity, so that the
/// server goes on trusting it after a recovery. A new token replaces it.
pub struct Issuer {
    pub(crate) name: String,
    seed: Key,
}

impl Issuer {
    /// Reads the key from a state directory whose lock the caller holds, or makes it there.
    pub fn open(state: &Path) -> Result<Self, SidecarError> {
        if let Some(issuer) = Self::read(state)? {
            return Ok(issuer);
        }
        let seed = system_key()?;
        let path = state.join(ISSUER_NAME);
        ISSUER_FILE.write_for(Owner::of(&path), &path, &seed)?;
        Ok(Self::new(seed))
    }

    fn read(state: &Path) -> Result<Option<Self>, FileError> {
        Ok(ISSUER_FILE.read(&state.join(ISSUER_NAME))?.map(Self::new))
    }

    fn new(seed: Key) -> Self {
        Self { name: format!("{AUTHORITY_PREFIX}{}", fingerprint(&seed)), seed }
    }

    fn subject(&self) -> Subject<'_> {
        Subject { name: &self.name, seed: &self.seed }
    }

    /// Starts TLS as `caller`, with a key for this connection alone. The caller bounds the wait.
    pub(crate) async fn connect(&self, socket: TcpStream, caller: &Name) -> io::Result<TlsStream> {
        let server = socket.peer_addr()?.ip().to_canonical();
        if !server.is_loopback() {
            return Err(io::Error::other("the TLS leg goes only to loopback"));
        }
        let connector =
            TlsConnector::from(Arc::new(self.client(caller).map_err(io::Error::other)?));
        let stream = connector.connect(server.into(), socket).await;
        stream.map(TlsStream::new).map_err(|error| {
            let cause = error.get_ref().and_then(|inner| inner.downcast_ref());
            cause.map(stream::explain).map_or(error, io::Error::other)
        })
    }

    fn client(&self, caller: &Name) -> Result<ClientConfig, Error> {
        let subject = Subject { name: caller.as_str(), seed: &system_generator().key() };
        let certificate = issue(&self.subject(), &subject, Purpose::Client);
        let key = crypto::ring::sign::any_eddsa_type(&private_key(subject.seed)[..].into())?;
        let identity = SingleCertAndKey::from(CertifiedKey::new(vec![certificate.into()], key));
        client_config(Arc::new(identity))
    }
}

/// For a client of a server on loopback. `identity` answers the request for a certificate.
pub fn client_config(identity: Arc<dyn ResolvesClientCert>) -> Result<ClientConfig, Error> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(KnownByItsPort))
        .with_client_cert_resolver(identity);
    config.resumption = Resumption::disabled();
    Ok(config)
}

// Deprecated for its lack of a post-quantum key exchange, which bytes on loopback do not need.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    crypto::ring::default_provider().into()
}

/// Accepts any server certificate: as on a plain leg, the server is whoever holds the loopback port.
///
/// ovsdb-server has one certificate for all its listeners (`lib/stream-ssl.c` has one context). To
/// check it would tie every stream to the site's old PKI, and to that certificate's expiry.
#[derive(Debug)]
struct KnownByItsPort;

impl ServerCertVerifier for KnownByItsPort {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
