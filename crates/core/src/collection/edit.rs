//! The changes that one operation makes to a collection, and the value that records them.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::collection::{
    Change, Collection, Generation, Head, Member, MemberId, Spread, Step,
};
use bytes::Bytes;

use crate::{Epoch, Version, limits};

/// A change copies all of a packed collection, so one is spread once a change leaves it with more
/// members or bytes than this.
const PACKED: (u64, u64) = (32, 512);
/// The same for one that is written in a single step. Many never change again.
const PACKED_AT_FIRST: (u64, u64) = (64, 8 << 10);

pub(crate) struct Edit<'a> {
    pub(super) before: &'a Collection,
    /// `None` if the key has no collection yet.
    head: Option<Head>,
    pub(super) next_id: MemberId,
    changes: BTreeMap<MemberId, Change>,
    /// The ids of the names that it has added.
    added: BTreeMap<Bytes, MemberId>,
    /// Whether it counts as a write even if no member changes.
    pub(super) is_forced: bool,
}

impl<'a> Edit<'a> {
    pub(crate) fn new(before: &'a Collection, head: Option<Head>) -> Self {
        let (next_id, changes, added) =
            (head.map_or(0, |it| it.next_id), BTreeMap::new(), BTreeMap::new());
        Self { before, head, next_id, changes, added, is_forced: false }
    }

    /// The member of this name, with the changes so far.
    pub(super) fn get(&self, name: &[u8]) -> Option<&Arc<Member>> {
        let stored = self.before.get(name);
        let id = self.added.get(name).copied().or(stored.map(|member| member.id))?;
        self.changes.get(&id).map_or(stored, |change| change.after.as_ref())
    }

    /// `before` is what the collection has under this id.
    pub(super) fn set(
        &mut self,
        id: MemberId,
        before: Option<&Arc<Member>>,
        after: Option<Arc<Member>>,
    ) {
        let change = self.changes.entry(id).or_insert_with(|| Change {
            id,
            before: before.cloned(),
            after: None,
        });
        change.after = after;
        if change.before == change.after {
            self.changes.remove(&id);
        }
    }

    pub(super) fn put(&mut self, name: &Bytes, value: &[u8]) {
        let stored = self.before.get(name);
        let id = stored.map(|member| member.id).unwrap_or_else(|| {
            *self.added.entry(name.clone()).or_insert_with(|| {
                self.next_id = self.next_id.wrapping_add(1);
                self.next_id.wrapping_sub(1)
            })
        });
        self.set(id, stored, Some(Member::new(id, name, value)));
    }

    /// `member` is one of the collection's.
    pub(super) fn remove(&mut self, member: &Arc<Member>) {
        self.set(member.id, Some(member), None);
    }

    pub(crate) fn writes(&self) -> bool {
        self.is_forced || !self.changes.is_empty()
    }

    /// Whether each member that it writes can be a row.
    pub(crate) fn has_short_members(&self) -> bool {
        let mut written = self.changes.values().filter_map(|change| change.after.as_ref());
        written.all(|member| member.row().len() <= limits::VALUE_BYTES)
    }

    pub(crate) fn into_changes(self) -> Vec<Change> {
        self.changes.into_values().collect()
    }

    /// The value of the version with these changes, or `None` if no member is left.
    pub(crate) fn value(&self, epoch: Epoch, version: Version) -> Option<Bytes> {
        let (kind, changes) = (self.before.kind, self.changes.values());
        let totals = |side: fn(&Change) -> &Option<Arc<Member>>| {
            let members = changes.clone().filter_map(|change| side(change).as_ref());
            members.fold((0, 0), |(count, bytes), member| (count + 1, bytes + member.size()))
        };
        let ((removed, replaced), (added, written)) =
            (totals(|it| &it.before), totals(|it| &it.after));
        let length = Some(self.before.len() as u64 + added - removed).filter(|&left| left > 0)?;
        let bytes = (self.before.bytes() + written).saturating_sub(replaced);
        let made_at = self.head.map_or(epoch, |head| head.made_at);
        let head = |generation| {
            let spread = Some(Spread { generation, replaced, is_draft: true });
            Head { kind, length, bytes, next_id: self.next_id, made_at, spread }
        };
        let steps = changes.clone().map(|Change { id, after, .. }| Step {
            id: *id,
            row: after.as_ref().map(|member| member.row()),
            is_change: self.head.is_some(),
        });
        if let Some(generation) = self.head.and_then(|head| head.generation()) {
            return Some(head(generation).with_steps(steps));
        }
        let (most_members, most_bytes) = if self.head.is_none() { PACKED_AT_FIRST } else { PACKED };
        let kept = self.before.iter().filter(|member| !self.changes.contains_key(&member.id));
        if length <= most_members && bytes <= most_bytes {
            let members = kept.chain(changes.filter_map(|change| change.after.as_ref()));
            let mut members = Vec::from_iter(members);
            members.sort_by_key(|member| member.id);
            let head = Head { kind, length, bytes, next_id: self.next_id, made_at, spread: None };
            return Some(head.with_steps(members.into_iter().map(|member| Step::of(member, true))));
        }
        let moved = kept.map(|member| Step::of(member, false));
        Some(head(Generation::new(kind, epoch, version)).with_steps(moved.chain(steps)))
    }
}
