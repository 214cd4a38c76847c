//! Fetches ahead of use.
//!
//! Reaching a version takes four reads from memory, each of which waits for the one before. For a
//! group of keys, making all the first reads, then all the second, lets the processor overlap
//! them. The reads are thrown away; what counts is that they leave their lines in its cache.

use std::hint::black_box;

use super::{KeyId, Table};

impl Table {
    /// How many keys are fetched together.
    pub(crate) const GROUP: usize = 16;

    /// Fetches what looking up the first [`Table::GROUP`] of these keys will read.
    pub(crate) fn warm_keys<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        let mut hashes = [None; Self::GROUP];
        hashes.iter_mut().zip(keys).for_each(|(hash, key)| *hash = Some(self.keys.hash(key)));
        black_box(hashes.map(|hash| hash.map(|hash| self.keys.peek(hash))));
        self.warm(hashes.map(|hash| self.keys.guess(hash?)));
    }

    /// The same ids, with their keys and latest versions fetched a group at a time.
    pub(crate) fn warmed(
        &self,
        mut ids: impl Iterator<Item = KeyId>,
    ) -> impl Iterator<Item = KeyId> {
        let groups = std::iter::from_fn(move || {
            let group: [_; Self::GROUP] = std::array::from_fn(|_| ids.next());
            self.warm(group);
            group[0].map(|_| group)
        });
        groups.flatten().flatten()
    }

    fn warm(&self, ids: [Option<KeyId>; Self::GROUP]) {
        black_box(
            ids.map(|id| {
                id.map(|id| (self.keys.get(id).first().copied(), self.histories.peek(id)))
            }),
        );
        let places = ids.map(|id| self.histories.latest(id?));
        black_box(places.map(|place| place.map(|place| self.journal.peek(place))));
    }
}
