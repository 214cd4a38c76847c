//! The keep rule, for archived versions. A slice may hold more until it is thinned, so every read
//! applies the rule too.

use asof_format::archive::{Header, Summary};
use asof_format::shard::Erasures;

use crate::store::{Kind, Stamp, Table};
use crate::{CacheRetention, Epoch, WallTime};

/// What decides which of a table's archived versions are kept.
#[derive(Clone, Debug)]
pub struct KeepRule {
    pub(super) retention: CacheRetention,
    races_over: WallTime,
    /// How far the table is archived. Anything filed later is still in memory, and is ignored.
    pub archived: Epoch,
    pub erasures: Erasures,
}

/// Whether a version is a tombstone that deletes its whole key, and not one business time.
pub(super) fn deletes_key(stamp: &Stamp) -> bool {
    stamp.kind == Kind::Tombstone && stamp.valid_from.is_none()
}

impl KeepRule {
    pub(crate) fn of(table: &Table) -> Self {
        let Table { races_over, archived, .. } = *table;
        Self {
            retention: table.retention.clone(),
            races_over,
            archived,
            erasures: table.erasures.clone(),
        }
    }

    /// The rule that keeps all that a slice has.
    pub fn keeping_all_of(slice: &Summary) -> Self {
        let (retention, races_over, erasures) = Default::default();
        Self { retention, races_over, archived: slice.id.span.through, erasures }
    }

    /// Whether `pin` is one now, or may become one when this replica has caught up.
    pub(super) fn may_pin(&self, pin: Epoch) -> bool {
        self.retention.covers(pin)
    }

    pub(super) fn complete_after(&self) -> Epoch {
        self.retention.complete_after()
    }

    pub(super) fn is_bitemporal(&self) -> bool {
        self.retention.settings.bitemporal
    }

    pub(super) fn pins_before(&self, epoch: Epoch) -> &[Epoch] {
        let pins = &self.retention.pins;
        &pins[..pins.partition_point(|&pin| pin < epoch)]
    }

    /// Whether a version is kept. The last tombstone of a key may be kept even if this says no.
    pub(super) fn keeps(&self, header: &Header) -> bool {
        let last_pin = self.pins_before(header.filed_at()).last();
        header.filed_at() > self.complete_after()
            || last_pin.is_some_and(|&pin| pin >= header.stamp.arrived_at)
    }

    /// Whether nothing in a slice can be kept, so that it need not even be readable.
    pub fn has_expired(&self, slice: &Summary) -> bool {
        let through = slice.id.span.through;
        through <= self.complete_after()
            && self.pins_before(through).is_empty()
            && !self.is_racing(slice.last_race)
    }

    pub(super) fn is_racing(&self, source_set_at: Option<WallTime>) -> bool {
        !self.retention.dropped && source_set_at.is_some_and(|at| at > self.races_over)
    }
}
