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
        let (mut hashes, mut ids) = ([0; Self::GROUP], [None; Self::GROUP]);
        let mut len = 0;
        for (hash, key) in hashes.iter_mut().zip(keys) {
            *hash = self.keys.hash(key);
            len += 1;
        }
        black_box(hashes[..len].iter().fold(0, |read, &hash| read ^ self.keys.peek(hash)));
        for (id, &hash) in ids.iter_mut().zip(&hashes[..len]) {
            *id = self.keys.guess(hash);
        }
        self.warm(&ids[..len]);
    }

    /// The same ids, with their keys and latest versions fetched a group at a time.
    pub(crate) fn warmed(
        &self,
        mut ids: impl Iterator<Item = KeyId>,
    ) -> impl Iterator<Item = KeyId> {
        let groups = std::iter::from_fn(move || {
            let group: [_; Self::GROUP] = std::array::from_fn(|_| ids.next());
            self.warm(&group);
            group[0].map(|_| group)
        });
        groups.flatten().flatten()
    }

    fn warm(&self, ids: &[Option<KeyId>]) {
        let (mut read, mut places) = (0, [None; Self::GROUP]);
        for &id in ids.iter().flatten() {
            read ^= self.keys.get(id).first().unwrap_or(&0) ^ self.histories.peek(id);
        }
        for (place, &id) in places.iter_mut().zip(ids.iter().flatten()) {
            *place = self.histories.latest(id);
        }
        for &place in places.iter().flatten() {
            read ^= self.journal.peek(place);
        }
        black_box(read);
    }
}
