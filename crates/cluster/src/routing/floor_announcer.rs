//! Delays replies in a new epoch until every reachable node has been sent the new floor.
//!
//! A Redis client carries no floor. Behind a load balancer it could write in epoch 9 through one
//! node, and then in epoch 8 through another that has not heard of the tick.

use std::sync::Arc;
use std::time::Duration;

use asof_format::peer::RaiseFloor;

use crate::rpc::Peers;
use crate::state::{Floor, Totals};

/// How long to wait for a peer. One that takes longer is most likely frozen.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_millis(250);

pub(crate) struct FloorAnnouncer {
    totals: Arc<Totals>,
    peers: Arc<Peers>,
    announced: Floor,
    one_at_a_time: tokio::sync::Mutex<()>,
}

impl FloorAnnouncer {
    pub(crate) fn new(totals: Arc<Totals>, peers: Arc<Peers>) -> Self {
        Self { totals, peers, announced: Floor::default(), one_at_a_time: Default::default() }
    }

    /// Returns once each peer has acknowledged the current floor or timed out.
    pub(crate) async fn announce(&self) {
        let needed = self.totals.floor.get();
        if needed <= self.announced.get() {
            return;
        }
        let _alone = Box::pin(self.one_at_a_time.lock()).await;
        if needed > self.announced.get() {
            let floor = self.totals.floor.get();
            Box::pin(self.peers.call_all(|| RaiseFloor(floor), ANNOUNCE_TIMEOUT)).await;
            self.announced.raise(floor);
        }
    }
}
