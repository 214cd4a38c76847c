//! Maps Redis `SCAN` cursors to the keys at which the scans resume. Clients parse a cursor as an
//! integer, so it cannot contain the key.
//!
//! A connection pool or a load balancer may send each page's request to a different node, so a node
//! that does not know a cursor asks its peers. Two cursors are kept for each scan: the last one
//! returned, and the last one received, in case the client retries.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_format::peer::FindCursor;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::rpc::Peers;

/// The oldest cursors are evicted when the table exceeds this size.
const MAX_BYTES: usize = 8 << 20;
const OVERHEAD: usize = 128;

const PEER_TIMEOUT: Duration = Duration::from_secs(1);

/// The open cursors of the Redis protocol's `SCAN`.
pub struct Cursors {
    peers: Arc<Peers>,
    own: Mutex<Table>,
}

impl Cursors {
    pub(crate) fn new(peers: Arc<Peers>) -> Self {
        Self { peers, own: Table::new().into() }
    }

    /// Creates a cursor that resumes after the key `after`. `previous` is the scan's last cursor.
    pub fn open(&self, previous: u64, after: &[u8]) -> u64 {
        self.own.lock().open(previous, after)
    }

    /// The key after which a cursor resumes. Asks the peers if this node does not know the cursor.
    pub async fn follow(&self, cursor: u64) -> Option<Bytes> {
        if let Some(after) = self.follow_own(cursor) {
            return Some(after);
        }
        self.peers
            .call_all(|| FindCursor(cursor), PEER_TIMEOUT)
            .await
            .into_iter()
            .find_map(|(_, after)| after)
    }

    pub(crate) fn follow_own(&self, cursor: u64) -> Option<Bytes> {
        self.own.lock().follow(cursor)
    }
}

struct Table {
    places: BTreeMap<u64, Place>,
    last: u64,
    bytes: usize,
}

struct Place {
    after: Bytes,
    /// The cursor of the page before.
    previous: u64,
}

impl Table {
    /// Cursor numbers start at random, so that they differ between nodes and across restarts, and
    /// below 2^52, so that they stay exact in a client whose numbers are doubles.
    fn new() -> Self {
        Self { places: BTreeMap::new(), last: fastrand::u64(..1 << 52), bytes: 0 }
    }

    fn follow(&mut self, cursor: u64) -> Option<Bytes> {
        let Place { after, previous } = self.places.get(&cursor)?;
        let after = after.clone();
        self.forget(*previous);
        Some(after)
    }

    fn open(&mut self, previous: u64, after: &[u8]) -> u64 {
        self.last += 1;
        self.bytes += OVERHEAD + after.len();
        self.places.insert(self.last, Place { after: Bytes::copy_from_slice(after), previous });
        while self.bytes > MAX_BYTES
            && let Some((&oldest, _)) = self.places.first_key_value()
        {
            self.forget(oldest);
        }
        self.last
    }

    fn forget(&mut self, cursor: u64) {
        self.bytes -= self.places.remove(&cursor).map_or(0, |place| OVERHEAD + place.after.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_scan_does_not_push_out_a_slow_one() {
        let mut cursors = Table::new();
        let (slow, mut fast) = (cursors.open(0, b"slow"), cursors.open(0, b"fast"));
        for _ in 0..2 * MAX_BYTES / 8192 {
            cursors.follow(fast).unwrap();
            let next = cursors.open(fast, &[0; 8192]);
            assert!(cursors.follow(fast).is_some(), "a page can be asked for again");
            fast = next;
        }
        assert_eq!(cursors.follow(slow).unwrap(), "slow");
        assert!(fast < 1 << 53);
    }

    #[test]
    fn abandoned_scans_are_forgotten_oldest_first() {
        let mut cursors = Table::new();
        let opened: Vec<_> =
            (0..2 * MAX_BYTES / 8192).map(|_| cursors.open(0, &[0; 8192])).collect();
        assert!(cursors.places.len() <= MAX_BYTES / 8192);
        assert!(cursors.follow(opened[0]).is_none());
        assert!(cursors.follow(opened[opened.len() - 1]).is_some());
    }
}
