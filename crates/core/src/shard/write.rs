//! Applies a list of operations to a table atomically.
//!
//! Most lists cannot fail after their first write, so they write directly to the table. The others,
//! and all prepared batches, write to a *scratch*, which later operations in the list can read,
//! and which is copied to the table on commit.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included};
use std::sync::Arc;

use asof_format::collection::{Collection, Head, RowKey};
use bytes::Bytes;
use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::collection_rules::{Allowance, MemberEffects};
use super::notices::{self, Events, Notices};
use super::rules::{Clock, Draft, KeyState, can_fail, is_row_local};
use super::walk::Walk;
use super::{Ops, Recalled, Reply};
use crate::store::{END, KeyId, Lookup, Stamp, Table, Tombstone, Value, VersionRef};
use crate::{
    Action, Cause, Epoch, Op, Origin, Outcome, Record, Verdict, Version, WallTime, limits,
};

/// Versions that are computed but not yet stored, in the order of their operations.
pub(super) type Writes = Vec<(Bytes, Draft<'static>, Events)>;

pub(super) struct Scratch<'o> {
    writes: Writes,
    /// The last write to each key.
    keys: HashMap<&'o [u8], usize, FixedState>,
    /// In a bitemporal cache, the last write to each row.
    rows: BTreeMap<(&'o [u8], WallTime), usize>,
    /// The members of each collection that it has changed.
    collections: BTreeMap<&'o [u8], Collection>,
}

impl<'o> Scratch<'o> {
    fn push(&mut self, key: &'o Bytes, draft: Draft, events: Events) {
        self.keys.insert(key, self.writes.len());
        self.rows.extend(draft.stamp.valid_from.map(|row| ((&key[..], row), self.writes.len())));
        self.writes.push((key.clone(), draft.into_owned(), events));
    }

    fn latest(&self, key: &[u8]) -> Option<VersionRef<'_>> {
        self.keys.get(key).map(|&index| self.writes[index].1.seen())
    }

    /// The key's last row up to `end`, and its last write.
    fn row(&self, key: &[u8], end: Bound<WallTime>) -> Option<(WallTime, VersionRef<'_>)> {
        let rows = (Included((key, WallTime(i64::MIN))), end.map(|row| (key, row)));
        let (&(_, row), &index) = self.rows.range(rows).next_back()?;
        Some((row, self.writes[index].1.seen()))
    }
}

impl Allowance {
    fn record(&mut self, op: &Op, seen: &VersionRef) -> Record {
        if seen.stamp.is_collection() {
            return seen.record(op.key.clone(), Some(0));
        }
        let length = Some(seen.value.bytes().len()).filter(|&length| length > limits::SHORT_BYTES);
        let left = self.returned.checked_sub(length.unwrap_or(0));
        self.returned = left.unwrap_or(self.returned);
        seen.record(op.key.clone(), left.is_none().then_some(0))
    }
}

pub(super) struct Writer<'t> {
    pub table: &'t mut Table,
    pub clock: Clock,
    /// The entry's look-up in the archive, if that is valid for this table.
    pub recalled: Option<&'t Recalled>,
    pub records_causes: bool,
    pub notices: &'t mut Notices,
}

impl Writer<'_> {
    pub(super) fn write(mut self, ops: &Ops) -> Reply {
        let bitemporal = self.table.is_bitemporal();
        if !ops.ops.iter().skip(1).any(|op| !op.optional && can_fail(op, bitemporal)) {
            return self.run_all(ops, None);
        }
        let (reply, writes) = self.draft(ops);
        commit(self.table, &writes, self.clock.epoch, self.notices);
        reply
    }

    /// Writes a value with no expiry. Returns `false` and writes nothing if the general path is
    /// needed.
    pub(super) fn put(self, key: &[u8], value: &[u8], origin: Option<&Arc<Origin>>) -> bool {
        if self.table.stages.fold.is_some()
            || self.notices.listening == notices::Listening::ForEvents
        {
            return false;
        }
        let (lookup, latest) = self.table.lookup(key);
        let old = latest.map_or(Stamp { version: Version::NONE, ..Stamp::default() }, |l| l.stamp);
        if old.expired_by(self.clock.now)
            || self.table.is_bitemporal()
            || self.table.is_locked(key)
            || latest.is_none() && self.table.has_archived_keys()
        {
            return false;
        }
        let (version, arrived_at) = (Version(old.version.0 + 1), self.clock.epoch);
        let stamp = Stamp { version, arrived_at, source: old.source, ..Stamp::default() };
        self.table.write(key, lookup, &VersionRef { stamp, value: Value::Inline(value), origin });
        true
    }

    /// Computes what `ops` would write. The list is empty unless the reply is `Done`.
    pub(super) fn draft(&mut self, ops: &Ops) -> (Reply, Writes) {
        let (count, hasher) = (ops.ops.len(), self.table.locks.hasher().clone());
        let (writes, keys) =
            (Writes::with_capacity(count), HashMap::with_capacity_and_hasher(count, hasher));
        let mut scratch =
            Scratch { writes, keys, rows: BTreeMap::new(), collections: BTreeMap::new() };
        match self.run_all(ops, Some(&mut scratch)) {
            done @ Reply::Done { .. } => (done, scratch.writes),
            failed => (failed, Writes::new()),
        }
    }

    /// Deletes every key, in the order of keys.
    pub(super) fn delete_all(&mut self, origin: &Option<Arc<Origin>>) {
        let mut cursor = Some(None);
        while let Some(after) = cursor {
            let mut deletes = Vec::new();
            let walk = Walk { by_row: false, ..Walk::rows(self.table, &[], after.as_ref()) };
            let next =
                walk.visit(|stop, _| deletes.push(Op::delete(Bytes::copy_from_slice(stop.key))));
            for mut delete in deletes {
                delete.origin.clone_from(origin);
                self.run(&delete, None, None, &mut Allowance::default());
            }
            cursor = next.map(Some);
        }
    }

    /// Deletes a key's value if it passes the test and is not locked.
    pub(super) fn delete_if(&mut self, key: &[u8], cause: Cause, test: impl Fn(&Stamp) -> bool) {
        self.table.fold_key(key);
        if let (lookup, Some(latest)) = self.table.lookup(key)
            && latest.stamp.is_value()
            && test(&latest.stamp)
            && !self.table.is_locked(key)
            && !self.table.is_bitemporal()
        {
            let tombstone = Draft::removal(
                &latest.stamp,
                self.clock.epoch,
                self.records_causes.then_some(cause),
            );
            self.table.write(key, lookup, &tombstone.seen());
            self.notices.note(key, &tombstone.stamp, || notices::of_removal(cause));
        }
    }

    /// Deletes a key that has expired, or the row of a collection that is gone.
    pub(super) fn expire(&mut self, key: &[u8]) {
        let Clock { now, epoch, .. } = self.clock;
        match RowKey::parse(key) {
            Some(row) => self.table.reap(row, epoch),
            None => self.delete_if(key, Cause::Expired, |old| old.expired_by(now)),
        }
    }

    #[inline]
    fn run_all<'o>(&mut self, ops: &'o Ops, mut scratch: Option<&mut Scratch<'o>>) -> Reply {
        if ops.ops.iter().any(|op| self.table.is_locked(&op.key)) {
            return Reply::Locked;
        }
        if self.table.stages.fold.is_some() {
            ops.ops.iter().for_each(|op| self.table.fold_key(&op.key));
        }
        if self.recalled.is_none() && ops.ops.iter().any(|op| self.table.must_recall(&op.key)) {
            return Reply::NotRecalled;
        }
        let mut outcomes = Vec::with_capacity(if ops.return_outcomes { ops.ops.len() } else { 0 });
        let mut allowance = Allowance::default();
        for (index, op) in ops.ops.iter().enumerate() {
            if index % Table::GROUP == 0 && ops.ops.len() - index > 1 {
                Table::warm_keys(ops.ops[index..].iter().map(|op| (&*self.table, &op.key[..])));
            }
            let wanted = ops.return_outcomes.then_some(&mut outcomes);
            let verdict = self.run(op, scratch.as_deref_mut(), wanted, &mut allowance);
            if matches!(verdict, Verdict::Refused | Verdict::Fault(_)) && !op.optional {
                // The drafts are discarded, so report the stored version.
                let read = Op::new(op.key.clone(), Action::Read).valid_from(op.valid_from);
                let (_, stored) = self.key_state(&read, None);
                let record = stored.current.map(|current| current.record(op.key.clone(), None));
                let outcome = Box::new(Outcome::new(verdict, record));
                return Reply::Rejected { index: index as u32, outcome };
            }
        }
        Reply::Done { write_time: self.clock.epoch, outcomes }
    }

    #[inline]
    pub(super) fn run<'o>(
        &mut self,
        op: &'o Op,
        mut scratch: Option<&mut Scratch<'o>>,
        outcomes: Option<&mut Vec<Outcome>>,
        allowance: &mut Allowance,
    ) -> Verdict {
        let Clock { now, epoch, .. } = self.clock;
        let (lookup, state) = self.key_state(op, scratch.as_deref());
        if let Some(expired) = state.current.filter(|current| current.stamp.expired_by(now)) {
            // Delete the expired value directly, so that the delete persists even if the list is
            // rejected. If the list itself wrote that value, draft the delete instead.
            let cause = self.records_causes.then_some(Cause::Expired);
            let tombstone = Draft::removal(&expired.stamp, epoch, cause);
            let events = notices::of_removal(Cause::Expired);
            match scratch.as_deref_mut().filter(|scratch| scratch.latest(&op.key).is_some()) {
                Some(scratch) => scratch.push(&op.key, tombstone, events),
                None => {
                    self.table.write(&op.key, lookup, &tombstone.seen());
                    self.notices.note(&op.key, &tombstone.stamp, || events);
                }
            }
            return self.run(op, scratch, outcomes, allowance);
        }

        let mut effects = MemberEffects::default();
        let decision = if state.concerns_collection(op) {
            let members = |head: &Head| self.members(&op.key, (head, &state), scratch.as_deref());
            state.decide_on_collection(op, members, (allowance, scratch.is_some()), &mut effects)
        } else {
            state.decide(op, allowance.rewritten)
        };
        let copied = decision.as_ref().map_or(0, Draft::copied);
        allowance.rewritten = allowance.rewritten.saturating_sub(copied);
        let verdict = decision.as_ref().map_or_else(|&verdict| verdict, |_| Verdict::Written);
        if let Some(outcomes) = outcomes {
            let written = decision.as_ref().ok().map(Draft::seen);
            let shown = written.or(state.current).filter(|_| effects.selected.is_none());
            let record = shown.map(|seen| allowance.record(op, &seen));
            let previous = state.current.filter(|_| op.return_previous && written.is_some());
            let superseded_at = state.is_own_row().then_some(epoch);
            let previous = previous
                .map(|seen| Box::new(Record { superseded_at, ..allowance.record(op, &seen) }));
            outcomes.push(Outcome { verdict, record, previous, selected: effects.selected.take() });
        }
        let was_live = state.live().is_some();
        match (decision, scratch, lookup.known()) {
            (Ok(draft), Some(scratch), _) => {
                scratch.collections.extend(effects.members().map(|members| (&op.key[..], members)));
                let events = notices::of_write(op, &draft.stamp, was_live);
                scratch.push(&op.key, draft, events);
            }
            (Ok(draft), None, _) => {
                self.table.write(&op.key, lookup, &draft.seen());
                self.notices
                    .note(&op.key, &draft.stamp, || notices::of_write(op, &draft.stamp, was_live));
            }
            (Err(_), _, Some(id)) => self.table.touch(id),
            (Err(_), _, None) => {}
        }
        verdict
    }

    /// The members of a key's collection, with the changes that have been drafted.
    fn members<'a>(
        &'a self,
        key: &[u8],
        (head, state): (&Head, &KeyState),
        scratch: Option<&'a Scratch>,
    ) -> Cow<'a, Collection> {
        match scratch.and_then(|scratch| scratch.collections.get(key)) {
            Some(drafted) => Cow::Borrowed(drafted),
            None => self.table.members(key, head, state.live().unwrap_or_default()),
        }
    }

    #[inline(always)]
    pub(super) fn key_state<'a>(
        &'a self,
        op: &Op,
        scratch: Option<&'a Scratch>,
    ) -> (Lookup, KeyState<'a>) {
        let (lookup, stored) = self.table.lookup(&op.key);
        let latest = scratch.and_then(|scratch| scratch.latest(&op.key)).or(stored.map(|e| e.seen));
        let latest = latest.or_else(|| self.recall(&op.key));
        let row = self.table.is_bitemporal().then(|| op.valid_from.unwrap_or(self.clock.closed_at));
        let state = KeyState {
            current: row.map_or(latest, |row| self.in_force(op, lookup.known(), row, scratch)),
            last: latest.map_or(Version::NONE, |latest| latest.stamp.version),
            row,
            race_window: self.table.retention.settings.race_window,
            clock: self.clock,
        };
        (lookup, state)
    }

    /// The tombstone of a key that has left memory, unless it has been forgotten since the look-up.
    fn recall(&self, key: &[u8]) -> Option<VersionRef<'_>> {
        let Tombstone { stamp, origin } = self.recalled?.tombstones.get(key)?;
        self.table.may_keep_known(stamp).then(|| VersionRef::without_value(*stamp, origin.as_ref()))
    }

    /// The version in force at a business time, where drafted rows hide stored ones.
    fn in_force<'a>(
        &'a self,
        op: &Op,
        id: Option<KeyId>,
        valid_at: WallTime,
        scratch: Option<&'a Scratch>,
    ) -> Option<VersionRef<'a>> {
        let (key, mut end) = (&op.key[..], Included(valid_at));
        if is_row_local(op) {
            // Looking further back could mean stepping over a long range of retracted rows.
            let drafted =
                scratch.and_then(|scratch| scratch.row(key, end)).filter(|s| s.0 == valid_at);
            let stored = || Some(self.table.in_row(id?, Some(valid_at), END)?.seen);
            return drafted.map(|s| s.1).or_else(stored).filter(|seen| seen.stamp.is_row());
        }
        loop {
            let stored = id.and_then(|id| self.table.in_force_up_to(id, END, end));
            let stored = stored.map(|entry| entry.seen);
            let stored_row = stored.and_then(|seen| seen.stamp.valid_from);
            loop {
                match scratch.and_then(|scratch| scratch.row(key, end)) {
                    Some((row, drafted)) if Some(row) >= stored_row => {
                        if drafted.stamp.is_row() {
                            return Some(drafted);
                        }
                        end = Excluded(row);
                        if Some(row) == stored_row {
                            break;
                        }
                    }
                    _ => return stored,
                }
            }
        }
    }
}

/// Stores drafts as arriving in `epoch`.
pub(super) fn commit(table: &mut Table, writes: &Writes, epoch: Epoch, notices: &mut Notices) {
    for (index, (key, draft, events)) in writes.iter().enumerate() {
        if index % Table::GROUP == 0 && writes.len() - index > 1 {
            Table::warm_keys(writes[index..].iter().map(|(key, ..)| (&*table, &key[..])));
        }
        // The horizon may have risen since they were drafted, so look the key up again: it may be
        // forgotten by now.
        let (lookup, _) = table.lookup(key);
        let mut seen = draft.seen();
        seen.stamp.arrived_at = epoch;
        table.write(key, lookup, &seen);
        notices.note(key, &seen.stamp, || *events);
    }
}
