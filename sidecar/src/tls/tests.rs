//! The leg against rustls's server. `tests/network/services/test_ovn.py` tries it against ovsdb-server.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use tempfile::{TempDir, tempdir};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, server};

use super::*;

fn sidecar() -> (TempDir, Issuer, Exported) {
    let state = tempdir().unwrap();
    let issuer = Issuer::open(state.path()).unwrap();
    let exported = export(state.path(), &state.path().join("out")).unwrap();
    (state, issuer, exported)
}

async fn connect(
    issuer: &Issuer,
    caller: &str,
    files: &Exported,
) -> (TlsStream, io::Result<server::TlsStream<TcpStream>>) {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(&files.authority).unwrap()).unwrap();
    let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients.build().unwrap())
        .with_single_cert(
            vec![CertificateDer::from_pem_file(&files.server).unwrap()],
            PrivateKeyDer::from_pem_file(&files.server).unwrap(),
        );
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (accepted, _) = listener.accept().await.unwrap();
    let server = TlsAcceptor::from(Arc::new(config.unwrap())).accept(accepted);
    let caller = caller.parse().unwrap();
    let (client, server) = tokio::join!(issuer.connect(socket, &caller), server);
    (client.unwrap(), server)
}

#[tokio::test]
async fn the_server_sees_the_callers_name_whatever_its_length() {
    let (_state, issuer, files) = sidecar();
    for len in 1..=63 {
        let name = "Q".repeat(len);
        let server = connect(&issuer, &name, &files).await.1.unwrap();
        let [certificate] = server.get_ref().1.peer_certificates().unwrap() else { panic!() };
        let common_name = [&[0x55, 4, 3, 0x0c, len as u8], name.as_bytes()].concat();
        assert!(certificate.windows(common_name.len()).any(|part| part == common_name));
    }
}

#[tokio::test]
async fn a_server_that_trusts_another_sidecar_refuses_and_the_error_gives_the_cure() {
    let ((_state, issuer, _), (_other, _, files)) = (sidecar(), sidecar());
    let (mut client, server) = connect(&issuer, "hv1", &files).await;
    assert!(server.is_err());
    client.socket().readable().await.unwrap();
    assert!(client.failure().unwrap().contains("anchor tls export"));
}

#[tokio::test]
async fn what_is_written_arrives_with_no_flush_and_the_answer_outlives_a_half_close() {
    let (_state, issuer, files) = sidecar();
    let (mut client, server) = connect(&issuer, "hv1", &files).await;
    let mut server = server.unwrap();
    // So small that the kernel takes only a part of most writes.
    socket2::SockRef::from(client.socket()).set_send_buffer_size(4096).unwrap();
    let sent: Vec<u8> = (0..1 << 19).map(|index| (index % 251) as u8).collect();
    let mut received = vec![0; sent.len()];
    let both =
        async { tokio::try_join!(client.write_all(&sent), server.read_exact(&mut received)) };
    tokio::time::timeout(std::time::Duration::from_secs(60), both).await.unwrap().unwrap();
    assert!(sent == received);

    client.shutdown().await.unwrap();
    assert_eq!(server.read(&mut received).await.unwrap(), 0);
    server.write_u8(7).await.unwrap();
    assert_eq!(client.read_u8().await.unwrap(), 7);
    assert_eq!(client.failure(), None);
}

#[test]
fn a_restart_and_a_second_export_change_nothing_and_only_the_authority_is_public() {
    let (state, _, files) = sidecar();
    let paths = [files.authority, files.server, state.path().join(ISSUER_NAME)];
    let contents = || paths.each_ref().map(|path| fs::read(path).unwrap());
    let before = contents();
    Issuer::open(state.path()).unwrap();
    export(state.path(), &state.path().join("out")).unwrap();
    assert!(contents() == before);
    assert_eq!(paths.map(|path| path.metadata().unwrap().mode() & 0o777), [0o644, 0o600, 0o600]);
}

#[test]
fn a_damaged_key_is_reported_and_not_replaced() {
    let (state, ..) = sidecar();
    fs::write(state.path().join(ISSUER_NAME), "x").unwrap();
    let error = Issuer::open(state.path()).err().unwrap();
    assert!(matches!(error, SidecarError::File(FileError::Damaged { .. })));
    assert_eq!(fs::read(state.path().join(ISSUER_NAME)).unwrap(), b"x");
}

#[test]
fn an_export_hands_over_no_file_that_a_link_names() {
    let (state, _, files) = sidecar();
    let other = state.path().join("other");
    fs::write(&other, "").unwrap();
    for link in [symlink::<&Path, &Path>, fs::hard_link::<&Path, &Path>] {
        fs::remove_file(&files.server).unwrap();
        link(&other, &files.server).unwrap();
        assert!(export(state.path(), &state.path().join("out")).is_err());
    }
}

#[test]
fn the_first_format_still_gives_the_same_authority() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/2/tls");
    let state = tempdir().unwrap();
    let key = fs::read(fixture.join(ISSUER_NAME)).unwrap();
    anchor_system::files::replace(&state.path().join(ISSUER_NAME), &key).unwrap();
    let files = export(state.path(), state.path()).unwrap();
    assert_eq!(fs::read(files.authority).unwrap(), fs::read(fixture.join("ca.pem")).unwrap());
}
