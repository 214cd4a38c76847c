//! The keys of a table: each stored once, found by hash, and listed in byte order.

use std::hash::{BuildHasher, Hasher};

use foldhash::quality::FixedState;

use super::KeyId;
use super::cells::Cells;
use super::hash::HashIndex;
use super::order::{Cursor, Order};

pub(crate) struct Keys {
    cells: Cells,
    index: HashIndex,
    order: Order,
    hasher: FixedState,
}

#[inline]
fn hash(state: &FixedState, key: &[u8]) -> u64 {
    let mut hasher = state.build_hasher();
    hasher.write(key);
    hasher.finish()
}

impl Keys {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            cells: Cells::default(),
            index: HashIndex::new(),
            order: Order::default(),
            hasher: FixedState::with_seed(seed),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    #[inline]
    pub(crate) fn get(&self, id: KeyId) -> &[u8] {
        self.cells.get(id)
    }

    #[inline]
    pub(crate) fn find(&self, key: &[u8]) -> Option<KeyId> {
        self.index.find(self.hash(key), |id| self.cells.get(id) == key)
    }

    #[inline]
    pub(super) fn hash(&self, key: &[u8]) -> u64 {
        hash(&self.hasher, key)
    }

    /// Prefetches what [`Keys::guess`] reads first.
    #[inline]
    pub(super) fn peek(&self, hash: u64) -> u8 {
        self.index.peek(hash)
    }

    /// The id that probably has this hash. It does not compare keys, so it can be wrong.
    #[inline]
    pub(super) fn guess(&self, hash: u64) -> Option<KeyId> {
        self.index.find(hash, |_| true)
    }

    /// The greatest key.
    pub(crate) fn last(&self) -> Option<&[u8]> {
        self.order.last().map(|id| self.get(id))
    }

    /// Iterates from a split point in key order. `before` must be true for exactly the keys before
    /// that point. Yields the ids after it or, in `reverse`, the ids before it.
    pub(crate) fn walk(
        &self,
        before: impl Fn(&[u8]) -> bool,
        reverse: bool,
    ) -> impl Iterator<Item = KeyId> {
        let mut cursor = self.order.seek(&self.cells, before);
        std::iter::from_fn(move || self.order.step(&mut cursor, reverse)).fuse()
    }

    /// A key picked at random, but always the same one for the same `draw`.
    pub(super) fn pick(&self, draw: u64) -> Option<KeyId> {
        self.order.pick(self.hasher.hash_one(draw))
    }

    /// Adds a key, which must not be present.
    pub(crate) fn insert(&mut self, key: &[u8]) -> KeyId {
        let Self { cells, index, order, hasher } = self;
        let id = cells.allocate(key.len());
        cells.get_mut(id).copy_from_slice(key);
        index.insert(hash(hasher, key), id, |id| hash(hasher, cells.get(id)));
        order.insert(cells, id);
        id
    }

    /// Removes a key from both indexes, if it is still in them, but keeps its id allocated.
    pub(super) fn unlist(&mut self, id: KeyId) {
        let Self { cells, index, order, hasher } = self;
        let hash_of = |id| hash(hasher, cells.get(id));
        if index.remove(hash_of(id), id, hash_of) {
            order.remove(cells, id);
        }
    }

    /// Unlists a key, and overwrites its bytes.
    pub(super) fn wipe(&mut self, id: KeyId) {
        self.unlist(id);
        self.cells.get_mut(id).fill(0);
    }

    /// Removes a key, and returns whether that emptied its page.
    pub(super) fn remove(&mut self, id: KeyId) -> bool {
        self.unlist(id);
        self.cells.free(id)
    }

    pub(crate) fn freeze(&self) -> FrozenKeys {
        FrozenKeys {
            cells: self.cells.clone(),
            order: self.order.clone(),
            cursor: Cursor::default(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.cells.bytes() + self.index.bytes() + self.order.bytes()
    }
}

/// A point-in-time, copy-on-write copy of the keys.
pub(crate) struct FrozenKeys {
    cells: Cells,
    order: Order,
    cursor: Cursor,
}

impl FrozenKeys {
    pub(crate) fn get(&self, id: KeyId) -> &[u8] {
        self.cells.get(id)
    }

    /// All the ids, in the order of their keys.
    pub(crate) fn ids(&self) -> impl Iterator<Item = KeyId> {
        let mut cursor = Cursor::default();
        std::iter::from_fn(move || self.order.step(&mut cursor, false))
    }

    /// The next key in byte order.
    pub(crate) fn next_key(&mut self) -> Option<(KeyId, &[u8])> {
        self.order.step(&mut self.cursor, false).map(|id| (id, self.cells.get(id)))
    }
}
