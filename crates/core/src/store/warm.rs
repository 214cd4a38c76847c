//! Prefetches keys and versions into the CPU cache.
//!
//! Reaching a version takes four dependent memory reads. For a group of keys, doing all the first
//! reads, then all the second and so on, lets the CPU overlap the cache misses. The values read are
//! discarded.

use std::hint::black_box;

use super::{KeyId, Table};

impl Table {
    /// How many keys are fetched together.
    pub(crate) const GROUP: usize = 16;

    /// Fetches what looking up the first [`Table::GROUP`] of these keys will read.
    pub(crate) fn warm_keys<'a>(keys: impl Iterator<Item = (&'a Self, &'a [u8])>) {
        let mut hashes = [None; Self::GROUP];
        for (hash, (table, key)) in hashes.iter_mut().zip(keys) {
            *hash = Some((table, table.keys.hash(key)));
        }
        let buckets = hashes.iter().flatten().map(|&(table, hash)| table.keys.peek(hash));
        black_box(buckets.fold(0, |all, read| all ^ read));
        warm(
            hashes
                .map(|hash| hash.and_then(|(table, hash)| Some((table, table.keys.guess(hash)?)))),
        );
    }

    /// The same ids, with their keys and latest versions fetched a group at a time.
    pub(crate) fn warmed(
        &self,
        mut ids: impl Iterator<Item = KeyId>,
    ) -> impl Iterator<Item = KeyId> {
        let groups = std::iter::from_fn(move || {
            let group: [_; Self::GROUP] = std::array::from_fn(|_| ids.next());
            warm(group.map(|id| Some((self, id?))));
            group[0].map(|_| group)
        });
        groups.flatten().flatten()
    }
}

fn warm(ids: [Option<(&Table, KeyId)>; Table::GROUP]) {
    let (mut read, mut places) = (0, [None; Table::GROUP]);
    for &(table, id) in ids.iter().flatten() {
        read ^= table.keys.get(id).first().unwrap_or(&0) ^ table.histories.peek(id);
    }
    for (place, &(table, id)) in places.iter_mut().zip(ids.iter().flatten()) {
        *place = table.histories.latest(id).map(|place| (table, place));
    }
    for &(table, place) in places.iter().flatten() {
        read ^= table.arena.peek(place);
    }
    black_box(read);
}
