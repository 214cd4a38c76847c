//! The places at which scans go on. Clients take a cursor for a number, so it cannot hold the key.
//!
//! They belong to the node, since a pool sends each page on any of its connections. A scan keeps
//! two: the one that it was last given, and the one that it last sent, in case it sends that again.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;

/// The oldest cursors are forgotten when all of them take more than this.
const BYTES: usize = 8 << 20;
const OVERHEAD: usize = 128;

pub(super) struct Cursors {
    places: BTreeMap<u64, Place>,
    last: u64,
    bytes: usize,
}

struct Place {
    after: Bytes,
    /// The cursor of the page before.
    previous: u64,
}

impl Cursors {
    /// Numbers start at random, so that those of another node or an earlier life are unknown, and
    /// below 2^52, so that they stay exact in a client whose numbers are doubles.
    pub(super) fn new() -> Self {
        Self { places: BTreeMap::new(), last: RandomState::new().hash_one(()) >> 12, bytes: 0 }
    }

    /// The key that a cursor stands just past.
    pub(super) fn follow(&mut self, cursor: u64) -> Option<Bytes> {
        let Place { after, previous } = self.places.get(&cursor)?;
        let after = after.clone();
        self.forget(*previous);
        Some(after)
    }

    /// A new cursor, for the page after that of `previous`.
    pub(super) fn open(&mut self, previous: u64, after: &[u8]) -> u64 {
        self.last += 1;
        self.bytes += OVERHEAD + after.len();
        self.places.insert(self.last, Place { after: Bytes::copy_from_slice(after), previous });
        while self.bytes > BYTES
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
        let mut cursors = Cursors::new();
        let (slow, mut fast) = (cursors.open(0, b"slow"), cursors.open(0, b"fast"));
        for _ in 0..2 * BYTES / 8192 {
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
        let mut cursors = Cursors::new();
        let opened: Vec<_> = (0..2 * BYTES / 8192).map(|_| cursors.open(0, &[0; 8192])).collect();
        assert!(cursors.places.len() <= BYTES / 8192);
        assert!(cursors.follow(opened[0]).is_none());
        assert!(cursors.follow(opened[opened.len() - 1]).is_some());
    }
}
