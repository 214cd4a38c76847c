//! When each key was last used. This is one replica's own view: it is in no checkpoint and no
//! answer, and reaches the other replicas only as logged deletes.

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
    /// The keys whose deletes are on their way, and since when.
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
