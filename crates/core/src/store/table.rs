//! One cache's part of a shard, and how a version is added to it.

use std::collections::BTreeSet;

use asof_format::collection::is_row;
use asof_format::shard::{Erasures, RestoreProgress, Usage};
use bytes::Bytes;
use foldhash::fast::FixedState;
use hashbrown::HashSet;

use super::arena::VersionArena;
use super::changes::{Changes, LONG_AGO};
use super::changesets::Changesets;
use super::keys::Keys;
use super::layout::Histories;
use super::member_index::MemberIndex;
use super::recency::Recency;
use super::stages::Stages;
use super::timeline::{LastRow, Timeline};
use super::{END, Entry, Form, KeyId, Kind, Stamp, VersionRef, tree_bytes};
use crate::{CacheRetention, Epoch, Eviction, WallTime};

/// A shorter value takes less memory as a copy than as a shared allocation.
const SHARED_BYTES: usize = 64;
/// The memory of a tombstone, with its place in the layout.
const TOMBSTONE_BYTES: u64 = 15;

pub(crate) struct Table {
    pub keys: Keys,
    pub arena: VersionArena,
    pub changes: Changes,
    pub changesets: Changesets,
    /// The keys of prepared batches.
    pub locks: HashSet<Bytes, FixedState>,
    /// Whether a prepared batch has locked every key, present or not.
    pub is_wholly_locked: bool,
    pub stages: Stages,
    pub erasures: Erasures,
    pub retention: CacheRetention,
    /// A source version set at or before this time is past its race window. This never goes back,
    /// even if the window is widened, since another replica may already have forgotten those keys.
    pub races_over: WallTime,
    /// The log has ordered the history up to this epoch into the archive. It is the same on every
    /// replica, so it can decide what a write does.
    pub archive_to: Epoch,
    /// The epoch up to which this replica has done so. It decides only where a read looks.
    pub archived: Epoch,
    pub restored: RestoreProgress,
    pub(super) histories: Histories,
    pub(super) collections: MemberIndex,
    pub(super) timeline: Option<Timeline>,
    /// The keys whose latest version expires.
    pub(super) expiries: BTreeSet<(WallTime, KeyId)>,
    pub(super) recency: Option<Recency>,
    /// Deleted keys that are kept until their race window ends, ordered by when it began.
    pub(super) racing: BTreeSet<(WallTime, KeyId)>,
    /// Bitemporal keys that may be forgotten when the horizon reaches this epoch, whose changes
    /// have left the change index for the archive.
    pub(super) lingering: BTreeSet<(Epoch, KeyId)>,
    /// Segments to sweep again, because a dropped pin may have kept entries in them.
    pub(super) unpinned: BTreeSet<u32>,
    pub(super) counts: Counts,
}

#[derive(Default)]
pub(super) struct Counts {
    pub live_keys: u64,
    /// Versions other than stubs.
    pub versions: u64,
    /// The estimated bytes of the superseded versions. A shared value counts once, when the last
    /// version that has it is superseded.
    pub replaced: u64,
    /// The estimated bytes of the versions that the sweep kept only for a pin.
    pub pinned: u64,
    /// The sum of the times in the expiry index, for computing their mean.
    pub expiries: i128,
}

/// The result of looking up a key before a write.
#[derive(Clone, Copy)]
pub(crate) enum Lookup {
    Missing,
    /// Forgotten by the keep rule, though not swept yet.
    Forgotten(KeyId),
    /// Deleted, and ordered into the archive. Other replicas may no longer have it in memory.
    Archived(KeyId),
    Known(KeyId),
}

impl Lookup {
    pub(crate) fn known(self) -> Option<KeyId> {
        if let Self::Known(id) = self { Some(id) } else { None }
    }
}

impl Table {
    pub(crate) fn new(retention: &CacheRetention, seed: u64) -> Self {
        let settings = retention.settings;
        let mut table = Self {
            keys: Keys::new(seed),
            arena: VersionArena::default(),
            changes: Changes::default(),
            changesets: Changesets::default(),
            locks: HashSet::with_hasher(FixedState::with_seed(seed)),
            is_wholly_locked: false,
            stages: Stages::default(),
            erasures: Erasures::default(),
            retention: retention.clone(),
            races_over: WallTime(i64::MIN),
            archive_to: Epoch(0),
            archived: Epoch(0),
            restored: RestoreProgress::default(),
            histories: Histories::new(settings.layout),
            collections: MemberIndex::new(seed),
            timeline: settings.bitemporal.then(Timeline::default),
            expiries: BTreeSet::new(),
            recency: None,
            racing: BTreeSet::new(),
            lingering: BTreeSet::new(),
            unpinned: BTreeSet::new(),
            counts: Counts::default(),
        };
        table.retain(retention);
        table
    }

    /// Switches to a newer retention.
    pub(crate) fn retain(&mut self, retention: &CacheRetention) {
        self.stages.retain(retention);
        let old = std::mem::replace(&mut self.retention, retention.clone());
        let lost = old.pins.iter().find(|pin| retention.pins.binary_search(pin).is_err());
        if retention.dropped && (lost.is_some() || !old.dropped) {
            self.unpinned.extend(self.arena.segments().map(|(number, _)| number));
        } else if let Some(&pin) = lost.filter(|&&pin| pin < old.horizon) {
            let held = self.arena.segments().filter(|(_, segment)| segment.pinned_until > pin);
            self.unpinned.extend(held.map(|(number, _)| number));
        }
        if retention.dropped {
            self.collections.clear();
        }
        let evicts = retention.settings.eviction == Eviction::Lru
            && retention.takes_writes()
            && !self.is_bitemporal();
        self.recency = evicts.then(|| self.recency.take().unwrap_or_default());
    }

    /// Orders the history up to a closed epoch into the archive.
    pub(crate) fn order_archive(&mut self, through: Epoch) {
        let through =
            if self.retention.restoring { through.min(self.restored.complete) } else { through };
        let through = self.folding_by(through).map_or(through, |fold| fold.epoch.previous());
        if through <= self.archive_to || self.retention.dropped {
            return;
        }
        if self.pin_before(through) {
            // This makes the keep rule more cautious. Keys that it has already forgotten must be
            // gone by then, or they would come back on those replicas that had not swept them.
            while self.sweep() {}
        }
        self.archive_to = through;
    }

    /// Notes that the archive has the history up to `through`, so that the sweep can free it.
    pub(crate) fn note_archived(&mut self, through: Epoch) {
        let through = through.min(self.archive_to);
        if through > self.archived {
            self.archived = through;
            let pinned = self.arena.segments().filter(|(_, s)| s.pinned_until > Epoch(0));
            self.unpinned.extend(pinned.map(|(number, _)| number));
        }
    }

    /// Ends the race windows that are over by the shard's last closing time.
    pub(crate) fn note_closing(&mut self, closed_at: WallTime) {
        self.stages.closed_at = closed_at;
        self.races_over = self.races_over.max(closed_at.minus(self.retention.settings.race_window));
    }

    pub(crate) fn is_bitemporal(&self) -> bool {
        self.timeline.is_some()
    }

    #[inline]
    pub(crate) fn is_locked(&self, key: &[u8]) -> bool {
        self.is_wholly_locked || !self.locks.is_empty() && self.locks.contains(key)
    }

    /// The version of a key that was written last.
    #[inline(always)]
    pub(crate) fn latest(&self, id: KeyId) -> Option<Entry<'_>> {
        Some(self.arena.get(self.histories.latest(id)?))
    }

    /// Finds a key with the keep rule applied, and its last-written version.
    #[inline(always)]
    pub(crate) fn lookup(&self, key: &[u8]) -> (Lookup, Option<Entry<'_>>) {
        let Some(id) = self.keys.find(key) else { return (Lookup::Missing, None) };
        match self.latest(id) {
            Some(latest) if latest.stamp.is_value() => (Lookup::Known(id), Some(latest)),
            _ if self.is_forgotten(id) => (Lookup::Forgotten(id), None),
            Some(latest) if self.leaves_by(&latest.stamp, self.archive_to) => {
                (Lookup::Archived(id), None)
            }
            latest => (Lookup::Known(id), latest),
        }
    }

    /// Whether deleted keys may have left memory, on any replica.
    #[inline]
    pub(crate) fn has_archived_keys(&self) -> bool {
        self.archive_to > Epoch(0) && !self.is_bitemporal()
    }

    /// Whether only the archive can say what a write to this key follows.
    #[inline]
    pub(crate) fn must_recall(&self, key: &[u8]) -> bool {
        self.has_archived_keys() && self.lookup(key).1.is_none()
    }

    /// Adds a version to a key that has just been looked up.
    #[inline]
    pub(crate) fn write(&mut self, key: &[u8], lookup: Lookup, seen: &VersionRef) {
        match self.stages.all.is_empty() {
            _ if seen.stamp.form == Form::Collection => self.write_collection(key, lookup, seen),
            true => self.store(key, lookup, seen),
            false => self.write_and_mark(key, lookup, seen),
        }
    }

    #[inline]
    pub(super) fn store(&mut self, key: &[u8], lookup: Lookup, seen: &VersionRef) {
        let follows = |id| self.latest(id).is_some_and(|l| l.stamp.version < seen.stamp.version);
        let id = match lookup {
            Lookup::Known(id) => id,
            Lookup::Archived(id) if follows(id) => id,
            Lookup::Missing => self.keys.insert(key),
            Lookup::Forgotten(id) | Lookup::Archived(id) => {
                // The old versions may be many, so they are left to the sweep, under the old id.
                self.keys.unlist(id);
                self.keys.insert(key)
            }
        };
        let was_value = self.append(id, seen);
        // Of what the horizon has passed, a restore brings only some versions. A load that is being
        // folded was counted when it was published.
        if let Some(origin) = seen.origin.filter(|origin| origin.changeset.is_some())
            && seen.stamp.arrived_at > self.complete_after()
            && self.stages.fold.as_ref().is_none_or(|fold| fold.origin.as_ref() != Some(origin))
        {
            self.changesets.note(origin, &seen.stamp, was_value);
        }
        if let Some(recency) = &mut self.recency {
            recency.withdraw(id);
        }
        self.touch(id);
    }

    /// Appends a version. Its number must be higher than the key's last, and its arrival no
    /// earlier. If it changes only the expiry, it shares the value of the version before it.
    /// Returns whether it replaced a value.
    #[inline]
    pub(crate) fn append(&mut self, id: KeyId, seen: &VersionRef) -> bool {
        let stamp = &seen.stamp;
        let replaced = self.last_in_row(id, stamp.valid_from, END);
        let replaced = replaced.filter(|old| old.stamp.kind != Kind::Stub);
        let (size, was_value, expiry) = replaced.map_or((0, false, None), |old| {
            (old.held_bytes(), old.stamp.is_value(), old.stamp.expires_at)
        });
        let has_members = stamp.form != Form::String
            || replaced.is_some_and(|old| old.stamp.form != Form::String);
        let indexed = has_members.then(|| self.indexed(id));
        let value = seen.value.bytes();
        let is_same = expiry != stamp.expires_at
            && value.len() >= SHARED_BYTES
            && replaced
                .map(|old| old.value.bytes())
                .is_some_and(|old| std::ptr::eq(old, value) || old == value);
        let (place, is_shared) = match is_same.then(|| self.histories.latest(id)).flatten() {
            Some(previous) => self.arena.append_same(id, seen, previous),
            None => (self.arena.append(id, seen), false),
        };
        self.counts.replaced += size - if is_shared { value.len() as u64 } else { 0 };
        self.counts.versions += u64::from(stamp.kind != Kind::Stub);
        // A stub loaded from a checkpoint still carries the expiry of its former value.
        let expires_at = stamp.expires_at.filter(|_| stamp.is_value());
        if expiry != expires_at {
            expiry.map(|at| self.expiries.remove(&(at, id)));
            self.expiries.extend(expires_at.map(|at| (at, id)));
            let [old, new] = [expiry, expires_at].map(|at| at.map_or(0, |at| i128::from(at.0)));
            self.counts.expiries += new - old;
        }

        self.histories.push(id, place);
        let is_old = stamp.arrived_at <= self.in_memory_after();
        self.changes.note(if is_old { LONG_AGO } else { stamp.arrived_at }, place);
        if let Some(before) = indexed {
            self.reindex(id, before, self.indexed(id));
        }
        let (was_live, is_live) = match stamp.valid_from {
            None if has_members && is_row(self.keys.get(id)) => (false, false),
            None => (was_value, stamp.is_value()),
            Some(row) => self.index_row(id, row, stamp),
        };
        self.counts.live_keys = self.counts.live_keys + u64::from(is_live) - u64::from(was_live);
        was_value
    }

    /// Adds a version to the timeline. Returns whether the key's last row held a value before, and
    /// whether it does now.
    fn index_row(&mut self, id: KeyId, row: WallTime, stamp: &Stamp) -> (bool, bool) {
        let Some(timeline) = &mut self.timeline else { return (false, false) };
        timeline.insert(id, row, stamp.version);
        let before = timeline.last_rows.get(id);
        let after = match before {
            Some(last) if row < last.valid_from => before,
            _ if stamp.is_row() => Some(LastRow { valid_from: row, is_value: stamp.is_value() }),
            _ => self.in_force(id, END, row).and_then(|entry| {
                let is_value = entry.stamp.is_value();
                entry.stamp.valid_from.map(|valid_from| LastRow { valid_from, is_value })
            }),
        };
        if let Some(timeline) = &mut self.timeline {
            timeline.last_rows.set(id, after);
        }
        (before.is_some_and(|last| last.is_value), after.is_some_and(|last| last.is_value))
    }

    /// The keys that have expired by `now` and are not locked, earliest first.
    pub(crate) fn expired(&self, now: WallTime) -> impl Iterator<Item = &[u8]> {
        let due =
            self.expiries.iter().take_while(move |(at, _)| *at <= now && !self.is_wholly_locked);
        due.map(|&(_, id)| self.keys.get(id)).filter(|key| !self.is_locked(key))
    }

    /// The estimated memory of the deleted keys, which only history or a pin keeps.
    fn deleted_bytes(&self) -> u64 {
        let keys = self.keys.len() as u64;
        match keys.saturating_sub(self.counts.live_keys + self.collections.members) {
            deleted @ 1.. if !self.is_bitemporal() => {
                deleted * (self.keys.bytes() as u64 / keys + TOMBSTONE_BYTES)
            }
            _ => 0,
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        let allocated = self.keys.bytes()
            + self.histories.bytes()
            + self.arena.bytes()
            + self.changes.bytes()
            + self.changesets.bytes()
            + self.collections.bytes
            + self.timeline.as_ref().map_or(0, Timeline::bytes)
            + self.recency.as_ref().map_or(0, Recency::bytes)
            + tree_bytes::<(WallTime, KeyId)>(
                self.expiries.len() + self.racing.len() + self.lingering.len(),
            );
        let allocated = allocated as u64;
        let Counts { live_keys, versions, replaced, pinned, expiries } = self.counts;
        if self.retention.dropped {
            return Usage { versions, pinned: allocated, ..Usage::default() };
        }
        let indexes = self.changes.bytes() + self.changesets.history_bytes();
        let past = (replaced + indexes as u64 + self.deleted_bytes()).min(allocated);
        let (pinned, expiring) = (pinned.min(past), self.expiries.len() as u64);
        let mean = expiries.checked_div(expiring.into()).unwrap_or_default();
        let unfolded = self.stages.fold.as_ref().filter(|_| !self.is_bitemporal());
        let unfolded = unfolded.map(|fold| fold.rows.counts()).unwrap_or_default();
        Usage {
            keys: (live_keys + unfolded.added).saturating_sub(unfolded.removed),
            versions,
            latest: allocated - past,
            history: past - pinned,
            pinned,
            expiring,
            mean_expiry: WallTime(mean as i64),
        }
    }
}
