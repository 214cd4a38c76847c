//! Lays the rows of a load over the table: those of a staged one for a preview, and those of a
//! published one until they are folded.

use std::sync::Arc;

use asof_format::shard::{RowEffect, StagedRow};

use crate::store::{Kind, Row, Rows, Stamp, Table, Value, VersionRef};
use crate::{Epoch, LeaseId, Origin, WallTime};

/// Which load a read lays over the table.
#[derive(Clone, Copy)]
pub(super) enum Load {
    Staged(LeaseId),
    Published,
}

#[derive(Clone, Copy)]
pub(super) struct Overlay<'a> {
    pub rows: &'a Rows,
    epoch: Epoch,
    /// The business time of the rows that name none.
    valid_from: WallTime,
    origin: Option<&'a Arc<Origin>>,
}

impl<'a> Overlay<'a> {
    /// A staged load is shown as if it had arrived in `epoch`, which closed at `closed_at`.
    pub(super) fn of(
        table: &'a Table,
        load: Load,
        epoch: Epoch,
        closed_at: WallTime,
    ) -> Option<Self> {
        Some(match load {
            Load::Staged(id) => {
                let rows = &table.stages.waiting(id)?.rows;
                Self { rows, epoch, valid_from: closed_at, origin: None }
            }
            Load::Published => {
                let fold = table.stages.fold.as_ref()?;
                let (rows, origin) = (&fold.rows, fold.origin.as_ref());
                Self { rows, epoch: fold.epoch, valid_from: fold.valid_from, origin }
            }
        })
    }

    /// The business times at which it has rows of a key.
    pub(super) fn times_of(self, key: &[u8]) -> impl Iterator<Item = WallTime> {
        self.rows.of(key).map(move |row| row.read().stamp.valid_from.unwrap_or(self.valid_from))
    }

    fn version(self, row: &'a Row, valid_from: Option<WallTime>) -> Option<VersionRef<'a>> {
        let StagedRow { stamp, effect, value, .. } = row.read();
        let valid_from = stamp.valid_from.or(valid_from);
        let stamp = Stamp { arrived_at: self.epoch, valid_from, ..stamp };
        let seen = VersionRef { stamp, value: Value::Inline(value.0), origin: self.origin };
        (effect != RowEffect::Nothing).then_some(seen)
    }

    /// What it writes to one row, if anything.
    pub(super) fn in_row(self, key: &[u8], row: Option<WallTime>) -> Option<VersionRef<'a>> {
        let untimed = || self.rows.get((key, None)).filter(|_| row == Some(self.valid_from));
        self.version(self.rows.get((key, row)).or_else(untimed)?, row)
    }

    /// What a bitemporal key shows at a business time. `stored` says that for the table alone.
    pub(super) fn in_force(
        self,
        key: &[u8],
        mut valid_at: WallTime,
        stored: impl Fn(WallTime) -> Option<VersionRef<'a>>,
    ) -> Option<VersionRef<'a>> {
        loop {
            let timed =
                self.rows.back_from((key, Some(valid_at))).find_map(|row| self.version(row, None));
            let untimed =
                self.in_row(key, Some(self.valid_from)).filter(|_| self.valid_from <= valid_at);
            let timed = timed.filter(|seen| seen.stamp.valid_from.is_some());
            // Of equals, the last one wins.
            let all = [stored(valid_at), timed, untimed].into_iter().flatten();
            let last = all.max_by_key(|seen| seen.stamp.valid_from)?;
            if last.stamp.kind != Kind::Retraction {
                return Some(last);
            }
            valid_at = WallTime(last.stamp.valid_from?.0.checked_sub(1)?);
        }
    }
}
