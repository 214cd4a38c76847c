//! When each key was last used, for LRU eviction. This is local to one replica: it is not
//! checkpointed and affects no query. Other replicas see only the resulting deletes in the log.

use std::collections::BTreeMap;

use super::KeyId;
use super::cells::Column;
use crate::WallTime;

#[derive(Default)]
pub(super) struct Recency {
    /// The tick of each key's last use.
    pub(super) used_at: Column<u32>,
    pub(super) tick: u32,
    /// The uses since the tick began.
    pub(super) uses: usize,
    /// How many keys have been sampled, which seeds the next sample.
    pub(super) draws: u64,
    /// The keys chosen for eviction whose deletes are not applied yet, and when each was chosen.
    pub(super) offered: BTreeMap<KeyId, WallTime>,
}

impl Recency {
    pub(super) fn withdraw(&mut self, id: KeyId) {
        self.offered.remove(&id);
    }

    pub(super) fn forget(&mut self, id: KeyId, emptied: bool) {
        self.used_at.clear(id, emptied);
    }

    pub(super) fn bytes(&self) -> usize {
        self.used_at.bytes()
    }
}
