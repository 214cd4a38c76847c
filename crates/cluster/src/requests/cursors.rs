//! The places at which scans go on. Clients take a cursor for a number, so it cannot hold the key.
//!
//! A pool sends each page on any of its connections, and a load balancer to any node. So a node that
//! does not know a cursor asks the others. A scan keeps two: the one that it was last given, and the
//! one that it last sent, in case it sends that again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_format::peer::FindCursor;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::rpc::Peers;

/// The oldest cursors are forgotten when all of them take more than this.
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

    /// A new cursor just past the key `after`, for the page that follows that of `previous`.
    pub fn open(&self, previous: u64, after: &[u8]) -> u64 {
        self.own.lock().open(previous, after)
    }

    /// The key that a cursor of any node stands just past.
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
    /// Numbers start at random, so that they differ from those of another node or an earlier life,
    /// and below 2^52, so that they stay exact in a client whose numbers are doubles.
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
