use std::sync::atomic::Ordering::SeqCst;

use etcd_client::{AlarmAction, AlarmOptions, AlarmType, CompactionOptions, PutOptions};

use super::server::Relay;
use super::*;
use crate::store::etcd::format::{CANDIDATES, DATA, HEAD, PIECE_LEN};

#[tokio::test]
async fn a_leader_that_has_not_heard_of_its_loss_can_neither_write_nor_grant() {
    let deployment = Deployment::new(&Plain::new()).await;
    let store = Store::open(deployment.path()).await.unwrap();
    for writes in [true, false] {
        assert!(store.lead(|_| ()).await.unwrap().is_empty());
        deployment.delete(CANDIDATES).await;
        let refusal = match writes {
            true => store.commit(vec![put("late", b"")]).await,
            false => store.fence().await,
        };
        assert!(matches!(refusal, Err(StoreError::Deposed)));
        assert!(matches!(store.deposed().await, StoreError::Deposed));
    }
}

#[tokio::test]
async fn moving_the_leaders_key_to_a_standbys_lease_makes_no_second_leader() {
    let deployment = Deployment::new(&Plain::new()).await;
    let keyspace = Arc::new(Keyspace::new(replica(&[deployment.etcd.url()], 1)));
    let leader = Candidacy::begin(&keyspace).await.unwrap();
    let standby = Candidacy::begin(&keyspace).await.unwrap();
    let [first, second] = &keyspace.view().await.unwrap().candidates[..] else { panic!("not two") };
    let moved = Some(PutOptions::new().with_lease(second.lease()));
    deployment.etcd.client().await.put(first.key(), "", moved).await.unwrap();
    let view = keyspace.view().await.unwrap();
    assert!(leader.is_leader(&view) && !standby.is_leader(&view));
}

#[tokio::test]
async fn an_anchor_does_not_serve_from_a_head_that_it_has_seen_replaced() {
    let deployment = Deployment::new(&Plain::new()).await;
    let (store, _) = suite::lead(deployment.path()).await;
    let earlier = deployment.stored(HEAD).await.remove(0);
    store.commit(vec![put("token", b"spent")]).await.unwrap();
    let later = deployment.stored(HEAD).await.remove(0);
    let mut etcd = deployment.etcd.client().await;
    etcd.put(earlier.key(), earlier.value(), None).await.unwrap();

    let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
    let mut leading = std::pin::pin!(store.lead(|why| drop(tell.send(why.to_owned()))));
    tokio::select! {
        _ = &mut leading => panic!("it did not wait"),
        why = told.recv() => assert!(why.unwrap().contains("has gone back")),
    }
    etcd.put(later.key(), later.value(), None).await.unwrap();
    assert_eq!(plain(leading.await.unwrap())["token"], b"spent");
}

#[tokio::test]
async fn a_large_commit_that_is_cut_short_leaves_no_trace() {
    let mut expected = import(2);
    let deployment = Deployment::new(&expected).await;
    let relay = Relay::to(&deployment.etcd).await;
    let (cut_off, _) =
        suite::lead(&deployment.another("cut", std::slice::from_ref(&relay.url))).await;
    relay.allowance.store(10 * PIECE_LEN as i64, SeqCst);
    assert!(cut_off.commit(puts(&import(10_000))).await.is_err());
    assert!(matches!(cut_off.deposed().await, StoreError::EtcdUnavailable(_)));
    assert!(cut_off.fence().await.is_err());
    assert!(deployment.stored(DATA).await.len() > 5);

    let (next, records) = suite::lead(deployment.path()).await;
    assert!(records == expected);
    next.commit(vec![put("next", b"1")]).await.unwrap();
    expected.insert("next".into(), b"1".into());
    drop(next);
    relay.allowance.store(i64::MAX, SeqCst);
    assert!(plain(cut_off.lead(|_| ()).await.unwrap()) == expected);
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_settled_through_another_member() {
    let deployment = Deployment::new(&Plain::new()).await;
    let relay = Relay::to(&deployment.etcd).await;
    let dir = deployment.another("deaf", &[relay.url.clone(), deployment.etcd.url()]);
    let (store, _) = suite::lead(&dir).await;
    relay.loses_answers.store(true, SeqCst);
    store.commit(vec![put("a", b"1")]).await.unwrap();
    store.commit(vec![put("b", b"2")]).await.unwrap();
    let versions: Vec<_> = deployment.stored(DATA).await.iter().map(KeyValue::version).collect();
    assert_eq!(versions, [1, 1]);
    drop(store);
    assert_eq!(read(deployment.path()).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_full_etcd_refuses_commits_and_takes_them_again_once_it_has_room() {
    let etcd = Server::start("http", &["--quota-backend-bytes=2000000"]);
    let deployment = Deployment::on(etcd, &Plain::new()).await;
    let (store, _) = suite::lead(deployment.path()).await;
    let mut etcd = deployment.etcd.client().await;
    while etcd.put("ballast", vec![0; 9000], None).await.is_ok() {}
    assert!(matches!(store.commit(vec![put("lost", b"")]).await, Err(StoreError::EtcdFull)));
    store.fence().await.unwrap();

    let deleted = etcd.delete("ballast", Some(DeleteOptions::new().with_prefix())).await.unwrap();
    let now = deleted.header().unwrap().revision();
    etcd.compact(now, Some(CompactionOptions::new().with_physical())).await.unwrap();
    etcd.defragment().await.unwrap();
    let mut member = AlarmOptions::new();
    member.with_member(etcd.status().await.unwrap().header().unwrap().member_id());
    etcd.alarm(AlarmAction::Deactivate, AlarmType::Nospace, Some(member)).await.unwrap();
    store.commit(vec![put("kept", b"")]).await.unwrap();
    assert_eq!(plain(store.lead(|_| ()).await.unwrap()), Plain::from([("kept".into(), vec![])]));
}

#[tokio::test]
async fn whatever_is_changed_in_etcd_is_noticed_and_named() {
    let deployment = Deployment::new(&import(2)).await;
    let dir = deployment.path();
    let mut etcd = deployment.etcd.client().await;
    let head = format!("{PREFIX}/{HEAD}");
    let empty_head = deployment.stored(HEAD).await.remove(0);
    // Two histories, whose logs have genuine pieces of the same name.
    suite::lead(dir).await.0.commit(vec![put("s1", b"allowed")]).await.unwrap();
    let other_history = deployment.stored(DATA).await.remove(0);
    etcd.put(&*head, empty_head.value(), None).await.unwrap();
    suite::lead(dir).await.0.commit(vec![put("s1", b"revoked")]).await.unwrap();

    let pieces = deployment.stored(DATA).await;
    for piece in &pieces {
        let flipped: Vec<u8> = piece.value().iter().map(|byte| byte ^ 1).collect();
        let others = pieces.iter().map(KeyValue::value).filter(|value| *value != piece.value());
        for wrong in others.chain([other_history.value(), &flipped, b""]) {
            etcd.put(piece.key(), wrong, None).await.unwrap();
            assert!(matches!(read(dir).await, Err(StoreError::Damaged { .. })));
        }
        etcd.delete(piece.key(), None).await.unwrap();
        assert!(matches!(read(dir).await, Err(StoreError::Damaged { .. })));
        etcd.put(piece.key(), piece.value(), None).await.unwrap();
    }
    assert_eq!(read(dir).await.unwrap()["s1"], b"revoked");

    for (wrong, cause) in [
        (&b""[..], "is damaged"),
        (b"\x03\0\0\0\0", "newer release"),
        (&empty_head.value()[..60], "does not open"),
    ] {
        etcd.put(&*head, wrong, None).await.unwrap();
        assert!(read(dir).await.unwrap_err().to_string().contains(cause));
    }
    deployment.delete(HEAD).await;
    assert!(matches!(read(dir).await, Err(StoreError::Vacant(_))));
}
