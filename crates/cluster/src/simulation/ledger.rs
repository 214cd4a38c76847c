//! What the replicas claim has happened: each state of meta, and every version of every key, noted
//! as its epoch first closed. All that anybody is told must bear this out.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use asof_core::meta::Meta;
use asof_core::{CacheId, Closed, Epoch, Record, ShardId, WallTime};
use bytes::Bytes;

use super::scenario::SHARDS;

/// The value that brings a key's small version near its wrap, and how often it is written.
pub(super) const FILLER: (&str, u64) = ("fill", 65_534);

#[derive(Default)]
pub(super) struct Ledger {
    /// By the number of entries applied.
    pub(super) metas: BTreeMap<u64, Meta>,
    pub(super) closing_times: BTreeMap<Epoch, WallTime>,
    /// No name is used for two caches.
    pub(super) caches: BTreeMap<String, CacheId>,
    /// The newest epoch that any replica of each shard has closed.
    pub(super) closed: [Epoch; SHARDS as usize],
    /// No wall clock had passed this when the shard closed the epoch.
    pub(super) latest_walls: BTreeMap<(ShardId, Epoch), WallTime>,
    pub(super) versions: BTreeMap<(CacheId, Bytes), Vec<Record>>,
}

/// Whether a version is a filler other than the last. The ledger leaves those out.
pub(super) fn is_filler(record: &Record) -> bool {
    record.version.0 < FILLER.1 && record.value.as_deref() == Some(FILLER.0.as_bytes())
}

impl Ledger {
    pub(super) fn meta(&self) -> &Meta {
        static UNFOUNDED: LazyLock<Meta> = LazyLock::new(Meta::default);
        self.metas.values().next_back().unwrap_or(&UNFOUNDED)
    }

    pub(super) fn at(&self, epoch: Epoch) -> Closed {
        Closed { epoch, closed_at: self.closing_times[&epoch] }
    }

    pub(super) fn versions(&self, cache: CacheId, key: &Bytes) -> &[Record] {
        self.versions.get(&(cache, key.clone())).map_or(&[], Vec::as_slice)
    }

    pub(super) fn visible(&self, cache: CacheId, key: &Bytes, epoch: Epoch) -> Option<&Record> {
        self.versions(cache, key).iter().rfind(|version| version.arrived_at <= epoch)
    }

    /// P1: a read of `keys` at a closed epoch shows what that epoch holds, in the order of the keys.
    pub(super) fn check_rows(
        &self,
        cache: CacheId,
        keys: &[Bytes],
        epoch: Epoch,
        shown: &[Record],
    ) {
        let closed_at = self.at(epoch).closed_at;
        let visible = keys.iter().filter_map(|key| self.visible(cache, key, epoch));
        let is_live =
            |row: &&Record| !row.is_deleted() && row.expires_at.is_none_or(|at| at > closed_at);
        let mut expected: Vec<_> = visible.filter(is_live).collect();
        expected.sort_by_key(|row| &row.key);
        assert_eq!(Vec::from_iter(shown), expected, "P1: epoch {epoch} of cache {cache}");
    }

    /// P1: a list of the writes to `keys` in some closed epochs is whole, and in order for each key.
    pub(super) fn check_changes(
        &self,
        cache: CacheId,
        keys: &[Bytes],
        (after, last): (Epoch, Epoch),
        shown: &[Record],
    ) {
        for key in keys {
            let is_wanted =
                |version: &&Record| after < version.arrived_at && version.arrived_at <= last;
            let expected: Vec<_> = self.versions(cache, key).iter().filter(is_wanted).collect();
            let shown: Vec<_> =
                shown.iter().filter(|row| row.key == key && !is_filler(row)).collect();
            assert_eq!(
                shown, expected,
                "P1: the writes to cache {cache} after epoch {after} up to {last}"
            );
        }
    }
}
