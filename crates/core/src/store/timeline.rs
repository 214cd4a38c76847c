//! The index of a bitemporal table. A *row* is one business time of a key, and only a version of
//! the same row supersedes another.

use std::collections::BTreeSet;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::cells::Column;
use super::{KeyId, tree_bytes};
use crate::{Version, WallTime};

type Item = (KeyId, WallTime, Version);

const FIRST: Version = Version(0);
const LAST: Version = Version(u64::MAX);

/// A key's last row that is not retracted.
#[derive(Clone, Copy)]
pub(super) struct LastRow {
    pub valid_from: WallTime,
    pub is_value: bool,
}

#[derive(Default)]
pub(super) struct Timeline {
    items: BTreeSet<Item>,
    pub last_rows: Column<Option<LastRow>>,
}

impl Timeline {
    pub(super) fn insert(&mut self, key: KeyId, row: WallTime, version: Version) {
        self.items.insert((key, row, version));
    }

    pub(super) fn remove(&mut self, key: KeyId, row: WallTime, version: Version) {
        self.items.remove(&(key, row, version));
    }

    /// The row's greatest version that is at most `limit`.
    pub(super) fn at_most(&self, key: KeyId, row: WallTime, limit: Version) -> Option<Version> {
        self.items.range((key, row, FIRST)..=(key, row, limit)).next_back().map(|item| item.2)
    }

    /// The row's least version above `version`.
    pub(super) fn above(&self, key: KeyId, row: WallTime, version: Version) -> Option<Version> {
        let range = (Excluded((key, row, version)), Included((key, row, LAST)));
        self.items.range(range).next().map(|item| item.2)
    }

    /// The key's first row from `start` on, or in `reverse` its last row up to `start`.
    pub(super) fn row(
        &self,
        key: KeyId,
        start: Bound<WallTime>,
        reverse: bool,
    ) -> Option<WallTime> {
        let (near, far, edge) =
            if reverse { (LAST, FIRST, i64::MAX) } else { (FIRST, LAST, i64::MIN) };
        let start = match start {
            Included(row) => Included((key, row, near)),
            Excluded(row) => Excluded((key, row, far)),
            Unbounded => Included((key, WallTime(edge), near)),
        };
        let item = if reverse {
            self.items.range((Unbounded, start)).next_back()
        } else {
            self.items.range((start, Unbounded)).next()
        };
        item.filter(|item| item.0 == key).map(|item| item.1)
    }

    pub(super) fn bytes(&self) -> usize {
        tree_bytes::<Item>(self.items.len()) + self.last_rows.bytes()
    }
}
