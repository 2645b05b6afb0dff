//! Every later release must open what format 1 wrote. The fixtures are never made again.

use data_encoding::HEXLOWER;

use super::*;
use crate::store::etcd::cluster::Cluster;
use crate::store::etcd::invitation::Token;

#[tokio::test]
async fn format_1_opens() {
    let server = Server::start("http", &[]);
    let mut etcd = server.client().await;
    for line in include_str!("../../fixtures/etcd-1.txt").lines() {
        let (name, value) = line.split_once(' ').unwrap();
        etcd.put(name, HEXLOWER.decode(value.as_bytes()).unwrap(), None).await.unwrap();
    }
    let file = server.path(REPLICA_FILE);
    anchor_system::files::replace(&file, include_bytes!("../../fixtures/replica-1.bin")).unwrap();
    let old = Replica::load(&file).unwrap().unwrap();
    assert_eq!((old.address.to_string(), old.step_every), ("first:6650".into(), 3600));
    let Access { endpoints, authority, identity, login } = old.access.clone();
    let (certificate, key) = identity.unwrap();
    let (user, password) = login.unwrap();
    assert_eq!((endpoints, user), (vec!["https://etcd:2379".into()], "user".into()));
    let secrets = [authority.unwrap(), certificate, key, password];
    assert_eq!(secrets.map(|bytes| bytes.to_vec()).join(&b' '), b"authority certificate key word");

    let access = replica(&[server.url()], 0).access;
    let token = Token::parse(include_bytes!("../../fixtures/replica-token-1.txt")).unwrap();
    let invitation = token.fetch(&Cluster::new(&access), PREFIX).await.unwrap();
    assert!(invitation.key == old.key && invitation.address.host() == "second");
    Replica { access, ..old }.save(&file).unwrap();
    assert_eq!(read(server.dir.path()).await.unwrap(), suite::fixture_records());
}
