//! Which channel speaks for each datapath.
//!
//! Controllers cope badly with two connections for one datapath, so when a switch returns, its
//! stale connection is closed before its new FEATURES_REPLY goes through.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anchor_protocol::{Dpid, Refusal};
use anchor_system::lock;
use tokio::sync::watch;

use crate::relay::Hold;

/// A channel has one; the bound is for a switch that lies.
const MAX_CLAIMS: usize = 256;
const CLOSE_WAIT: Duration = Duration::from_secs(1);

/// A datapath ID and an auxiliary ID.
type Connection = (Dpid, u8);
/// True tells its channel to end. It has no receiver once that channel's plain leg is closed.
type Replace = Arc<watch::Sender<bool>>;

#[derive(Default)]
pub struct Datapaths(Mutex<HashMap<Connection, Replace>>);

impl Datapaths {
    pub fn occupant(&self) -> Occupant<'_> {
        let (replace, replaced) = watch::channel(false);
        Occupant { datapaths: self, replace: Arc::new(replace), replaced, claims: Mutex::default() }
    }
}

/// One channel. Drop it once its plain leg is closed.
pub struct Occupant<'a> {
    datapaths: &'a Datapaths,
    replace: Replace,
    replaced: watch::Receiver<bool>,
    claims: Mutex<Vec<Connection>>,
}

impl Occupant<'_> {
    /// Returns what to wait for, if another channel had the datapath.
    pub fn claim(&self, dpid: Dpid, auxiliary: u8) -> Result<Option<Hold>, Refusal> {
        let (connection, mut claims) = ((dpid, auxiliary), lock(&self.claims));
        if claims.contains(&connection) {
            return Ok(None);
        }
        if claims.len() == MAX_CLAIMS {
            return Err(Refusal::Overloaded);
        }
        claims.push(connection);
        let stale = lock(&self.datapaths.0).insert(connection, self.replace.clone());
        Ok(stale.map(|stale| -> Hold {
            stale.send_replace(true);
            Box::pin(async move { drop(tokio::time::timeout(CLOSE_WAIT, stale.closed()).await) })
        }))
    }

    pub async fn replaced(&self) -> Refusal {
        let _ = self.replaced.clone().wait_for(|replaced| *replaced).await;
        Refusal::Replaced
    }
}

impl Drop for Occupant<'_> {
    fn drop(&mut self) {
        let claims = std::mem::take(&mut *lock(&self.claims));
        let mut datapaths = lock(&self.datapaths.0);
        for connection in claims {
            if datapaths.get(&connection).is_some_and(|holder| Arc::ptr_eq(holder, &self.replace)) {
                datapaths.remove(&connection);
            }
        }
    }
}
