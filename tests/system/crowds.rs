//! Claims that share a write.

use std::fs;

use crate::support::*;

#[test]
fn of_a_crowd_that_claims_one_token_at_once_one_joins() {
    let net = Deployment::start();
    net.enrol("switch", "s1", "--dpid 0x1");
    let token = fs::read(net.site.path("s1.token")).unwrap();
    let mut bearers: Vec<_> = (0..8)
        .map(|number| {
            fs::write(net.site.path(&format!("{number}.token")), &token).unwrap();
            net.site.spawn(&format!("join {number}.token --state bearer{number}"))
        })
        .collect();
    assert_eq!(bearers.iter_mut().map(Daemon::wait).filter(|end| end.success()).count(), 1);
}
