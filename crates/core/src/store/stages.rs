//! A table's staged loads, and the published one that is not folded into it yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use asof_format::shard::{KeySet, StagePart};
use bytes::Bytes;

use super::staged_rows::{Row, Rows};
use crate::{CacheRetention, Epoch, LeaseId, Origin, RowCounts, WallTime};

/// A load names the keys that have given way until they take this much memory.
const SPARED_BYTES: usize = 512 << 10;
/// How many pages of a dropped load one step of the sweep frees.
const FREED_PAGES: usize = 16;

#[derive(Default)]
pub(crate) struct Stages {
    pub all: BTreeMap<LeaseId, Stage>,
    pub fold: Option<Fold>,
    /// The load that a prepared batch will publish. It stays, even if the retention drops it.
    pub prepared: Option<LeaseId>,
    /// The shard's last closing time, which is the business time of a row that names none.
    pub closed_at: WallTime,
    /// The pages of dropped loads, which the sweep frees.
    discarded: Vec<Arc<VecDeque<Row>>>,
}

#[derive(Clone, Default)]
pub(crate) struct Stage {
    pub holds: Option<Bytes>,
    /// The number of its last chunk.
    pub chunk: u64,
    pub rows: Rows,
    /// Until it is published, its rows have the counts of what is written.
    pub(super) part: StagePart,
    spared_bytes: usize,
}

/// The rows of a published load that are not in the table yet.
#[derive(Clone)]
pub(crate) struct Fold {
    pub rows: Rows,
    pub epoch: Epoch,
    /// The business time of the rows that name none.
    pub valid_from: WallTime,
    pub origin: Option<Arc<Origin>>,
}

impl Stages {
    /// Opens the loads that are new in a retention, and drops those that have left it.
    pub(crate) fn retain(&mut self, retention: &CacheRetention) {
        let is_gone = |id: &LeaseId, _: &mut Stage| {
            !retention.stages.contains_key(id) && self.prepared != Some(*id)
        };
        let gone = self.all.extract_if(.., is_gone);
        self.discarded.extend(gone.flat_map(|(_, stage)| stage.rows.into_pages()));
        for (&id, holds) in &retention.stages {
            self.all
                .entry(id)
                .or_insert_with(|| Stage { holds: holds.clone(), ..Stage::default() });
        }
    }

    /// A load that has not been published.
    pub(crate) fn waiting(&self, id: LeaseId) -> Option<&Stage> {
        self.all.get(&id).filter(|stage| stage.part.published.is_none())
    }

    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        if self.all.is_empty() && self.fold.is_none() {
            return 0;
        }
        let rows =
            self.all.values().map(|stage| &stage.rows).chain(self.fold.iter().map(|it| &it.rows));
        rows.map(|rows| rows.bytes() as u64).sum()
    }

    /// Frees a few rows of dropped loads, and returns whether there were any.
    pub(super) fn free_some(&mut self) -> bool {
        let before = self.discarded.len();
        self.discarded.truncate(before.saturating_sub(FREED_PAGES));
        before > 0
    }

    pub(super) fn erase(&mut self, keys: &KeySet) {
        for Stage { part, spared_bytes, .. } in self.all.values_mut() {
            let erased = part.spared.extract_if(.., |key| keys.contains(key));
            *spared_bytes -= erased.map(|key| name_bytes(&key)).sum::<usize>();
        }
        let staged = self.all.values_mut().map(|stage| &mut stage.rows);
        for rows in staged.chain(self.fold.iter_mut().map(|fold| &mut fold.rows)) {
            let mut erase_from =
                |start| while rows.pop_from(start, |it| keys.contains(it)).is_some() {};
            match keys {
                KeySet::Listed(listed) => listed.iter().for_each(|key| erase_from(key)),
                KeySet::Prefix(prefix) => erase_from(prefix),
            }
        }
        self.fold.take_if(|fold| fold.rows.len() == 0);
    }
}

impl Stage {
    /// A load from a checkpoint, still without its rows.
    pub(crate) fn loaded(holds: Option<Bytes>, chunk: u64, mut part: StagePart) -> Self {
        if part.published.is_none() {
            part.counts = RowCounts { skipped: part.counts.skipped, ..RowCounts::default() };
        }
        let spared_bytes = part.spared.iter().map(|key| name_bytes(key)).sum();
        Self { holds, chunk, rows: Rows::default(), part, spared_bytes }
    }

    pub(crate) fn counts(&self) -> RowCounts {
        self.part.counts.plus(self.rows.counts())
    }

    pub(crate) fn part(&self) -> StagePart {
        StagePart { counts: self.counts(), bytes: self.rows.bytes() as u64, ..self.part.clone() }
    }

    /// Leaves a row out, because somebody else has written it.
    pub(crate) fn spare(&mut self, key: &[u8], row: Option<WallTime>) {
        self.rows.remove((key, row));
        self.part.counts.skipped = self.part.counts.skipped.saturating_add(1);
        if self.spared_bytes < SPARED_BYTES {
            self.spared_bytes += name_bytes(key);
            self.part.spared.push(Bytes::copy_from_slice(key));
        }
    }
}

fn name_bytes(key: &[u8]) -> usize {
    size_of::<Bytes>() + key.len()
}
