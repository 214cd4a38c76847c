//! Chooses the version that a read sees of a key, from memory or from the archive.

use super::overlay::{Load, Overlay};
use super::walk::Stop;
use crate::archive::Visible;
use crate::store::{END, Table, VersionRef};
use crate::{Closed, Epoch, Validity, WallTime};

/// The epoch, wall time and business time at which a read is evaluated.
#[derive(Clone, Copy)]
pub(super) struct ReadView {
    pub epoch: Epoch,
    /// The time against which expiries are compared.
    pub now: WallTime,
    pub valid_at: WallTime,
    /// The load whose rows hide those of the table.
    pub load: Option<Load>,
}

impl ReadView {
    /// The view for a read of the latest state. Writes default to the last closing time as their
    /// business time, so the read uses at least that, even if this node's wall clock is behind.
    #[inline]
    pub(super) fn latest(now: WallTime, closed_at: WallTime) -> Self {
        Self { epoch: END, now, valid_at: now.max(closed_at), load: None }
    }

    pub(super) fn at(at: Closed) -> Self {
        Self { epoch: at.epoch, now: at.closed_at, valid_at: at.closed_at, load: None }
    }

    pub(super) fn with(self, validity: Validity) -> Self {
        if let Validity::At(valid_at) = validity { Self { valid_at, ..self } } else { self }
    }

    pub(super) fn overlay(self, table: &Table) -> Option<Overlay<'_>> {
        Overlay::of(table, self.load?, self.epoch, self.now)
    }

    /// The value or tombstone of the stop's row, or of the row in force if it names none.
    #[inline(always)]
    pub(super) fn read<'a>(self, table: &'a Table, stop: Stop<'a>) -> Option<VersionRef<'a>> {
        if self.load.is_some() {
            self.read_overlaid(table, stop)
        } else {
            self.read_stored(table, stop)
        }
    }

    #[cold]
    fn read_overlaid<'a>(self, table: &'a Table, stop: Stop<'a>) -> Option<VersionRef<'a>> {
        let stored = |valid_at| Self { valid_at, ..self }.read_stored(table, stop);
        let Some(overlay) = self.overlay(table) else { return stored(self.valid_at) };
        if table.is_bitemporal() && stop.row.is_none() {
            return overlay.in_force(stop.key, self.valid_at, stored);
        }
        match overlay.in_row(stop.key, stop.row) {
            Some(seen) => (seen.stamp.is_row() && !seen.stamp.expired_by(self.now)).then_some(seen),
            None => stored(self.valid_at),
        }
    }

    #[inline(always)]
    fn read_stored<'a>(self, table: &'a Table, stop: Stop<'a>) -> Option<VersionRef<'a>> {
        let held = stop.id.and_then(|id| match stop.row {
            Some(_) => table.in_row(id, stop.row, self.epoch),
            None => table.in_force(id, self.epoch, self.valid_at),
        });
        let seen = match held {
            Some(held) if held.stamp.is_value() && stop.archived.is_empty() => held.seen,
            _ => self.choose(table, stop, held.map(|held| held.seen))?,
        };
        (!seen.stamp.expired_by(self.now)).then_some(seen)
    }

    fn choose<'a>(
        self,
        table: &'a Table,
        stop: Stop<'a>,
        held: Option<VersionRef<'a>>,
    ) -> Option<VersionRef<'a>> {
        let (seen, is_shown) = self.kept(table, stop, held)?;
        (is_shown || self.shows_old_rows(table, stop)).then_some(seen)
    }

    /// The version that is kept for this view, given what memory has, and whether it is shown.
    pub(super) fn kept<'a>(
        self,
        table: &'a Table,
        stop: Stop<'a>,
        held: Option<VersionRef<'a>>,
    ) -> Option<(VersionRef<'a>, bool)> {
        // The archive answers for the tombstones that it has, whether or not they are swept yet.
        let held = held.filter(|held| !table.leaves_by(&held.stamp, table.archived));
        let is_later = |archived: &&Visible| {
            held.is_none_or(|held| held.stamp.valid_from < archived.version.header.stamp.valid_from)
        };
        let (seen, is_shown) = match self.archived(stop).filter(is_later) {
            Some(Visible { version, is_lasting, .. }) => {
                let is_last = stop.id.is_none_or(|id| !table.is_resident(id));
                let is_recent = version.header.stamp.arrived_at > table.complete_after();
                (version.seen(), is_recent || *is_lasting && is_last)
            }
            None => {
                let (held, id) = held.zip(stop.id)?;
                (held, held.stamp.is_value() || table.shows_tombstone(id, &held.stamp))
            }
        };
        Some((seen, seen.stamp.is_value() || is_shown))
    }

    pub(super) fn archived(self, stop: Stop<'_>) -> Option<&Visible> {
        let place = |it: &Visible| (it.at, it.version.header.stamp.valid_from);
        let last = (self.epoch, stop.row.or(Some(self.valid_at)));
        let found =
            stop.archived[..stop.archived.partition_point(|it| place(it) <= last)].last()?;
        (found.at == self.epoch && (stop.row.is_none() || place(found) == last)).then_some(found)
    }

    /// Whether the tombstones of a bitemporal key are shown, even if they are older than the
    /// horizon. They are data, but a pin keeps them only as long as it sees a value of the key.
    fn shows_old_rows(self, table: &Table, stop: Stop) -> bool {
        let Some(id) = stop.id.filter(|_| table.is_bitemporal()) else { return false };
        let is_value = |it: &Visible| it.at == self.epoch && it.version.header.stamp.is_value();
        if self.epoch >= table.complete_after() {
            return !table.is_forgotten(id);
        }
        stop.archived.iter().any(is_value) || table.has_value_at(id, self.epoch)
    }
}
