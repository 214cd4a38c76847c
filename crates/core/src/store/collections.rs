//! A table's spread collections: writing their rows, indexing them, and reaping those that are left
//! over.

use std::borrow::Cow;

use asof_format::collection::{Change, Collection, Generation, Head, Member, RowKey, Spread, Step};
use bytes::Bytes;

use super::{Form, KeyId, Kind, Lookup, Stamp, Table, Value, VersionRef};
use crate::{Cause, Epoch, Version};

/// Added to the version of a row that is reaped, which puts it after that of any head.
const REAPED: u64 = 1 << 48;

impl Table {
    /// The members of the collection that `key` holds now. `value` is that of its head.
    pub(crate) fn members(&self, key: &[u8], head: &Head, value: &[u8]) -> Cow<'_, Collection> {
        match head.generation().map(|generation| self.collections.get(key, generation)) {
            Some(Some(indexed)) => Cow::Borrowed(indexed),
            Some(None) => Cow::Owned(Collection::new(head.kind, Vec::new())),
            None => Cow::Owned(Collection::unpack(head.kind, &Bytes::copy_from_slice(value))),
        }
    }

    /// [`Table::write`] for a collection. If its rows are yet to be written, they go first.
    #[cold]
    pub(super) fn write_collection(&mut self, key: &[u8], lookup: Lookup, seen: &VersionRef) {
        let (value, head) = (seen.value.bytes(), seen.head());
        let Some((head, spread)) =
            head.zip(head.and_then(|it| it.spread)).filter(|(_, it)| it.is_draft)
        else {
            return self.write_and_mark(key, lookup, seen);
        };
        let changed =
            Head::steps(value).filter(|step| step.is_change).map(|step| Step { row: None, ..step });
        let stored =
            Head { spread: Some(Spread { is_draft: false, ..spread }), ..head }.with_steps(changed);
        let stored = VersionRef { value: Value::Inline(&stored), ..*seen };
        self.marked(key, &seen.stamp, |table| {
            table.store(key, lookup, &stored);
            for Step { id, row, .. } in Head::steps(value) {
                let row_key = RowKey { owner: key, generation: spread.generation, id };
                table.write_row(row_key, row, seen.stamp);
            }
        });
    }

    /// Writes a row, or with `None` removes it. It gets the number and the epoch of `stamp`.
    fn write_row(
        &mut self,
        key: RowKey,
        row: Option<&[u8]>,
        Stamp { version, arrived_at, cause, .. }: Stamp,
    ) {
        let key = key.to_vec();
        let (lookup, last) = self.lookup(&key);
        let last = last.map(|last| last.stamp);
        let (kind, form) = match row {
            Some(_) => (Kind::Value, Form::Member),
            None if last.is_some_and(|last| last.is_value()) => (Kind::Tombstone, Form::String),
            None => return,
        };
        let (version, arrived_at) = last.map_or((version, arrived_at), |last| {
            (version.max(Version(last.version.0 + 1)), arrived_at.max(last.arrived_at))
        });
        let stamp = Stamp { kind, form, version, arrived_at, cause, ..Stamp::default() };
        let value = Value::Inline(row.unwrap_or_default());
        self.store(&key, lookup, &VersionRef { stamp, value, origin: None });
    }

    /// The keys of the rows whose collections are gone.
    pub(crate) fn orphaned_rows(&self) -> impl Iterator<Item = Bytes> {
        self.collections.orphans.iter().flat_map(|(owner, generation)| {
            let members =
                self.collections.get(owner, *generation).into_iter().flat_map(Collection::iter);
            members.map(|member| {
                RowKey { owner, generation: *generation, id: member.id }.to_vec().into()
            })
        })
    }

    /// Removes a row, if its collection is gone.
    pub(crate) fn reap(&mut self, row: RowKey, arrived_at: Epoch) {
        if self.generation_of(row.owner) != Some(row.generation) {
            let (version, cause) = (Version(REAPED), Some(Cause::Expired));
            self.write_row(row, None, Stamp { version, arrived_at, cause, ..Stamp::default() });
        }
    }

    fn generation_of(&self, key: &[u8]) -> Option<Generation> {
        self.latest(self.keys.find(key)?)?.head()?.generation()
    }

    /// What the index has of a key's latest version.
    #[cold]
    pub(super) fn indexed(&self, id: KeyId) -> Indexed {
        let Some(latest) =
            self.latest(id).filter(|it| it.stamp.is_value() && !self.retention.dropped)
        else {
            return Indexed::default();
        };
        let row = RowKey::parse(self.keys.get(id)).filter(|_| latest.stamp.form == Form::Member);
        let member = row.and_then(|row| {
            Member::from_row(row.id, latest.value.first(latest.value.bytes().len()))
        });
        Indexed { member, generation: latest.head().and_then(|head| head.generation()) }
    }

    /// Brings the index up to date, after a key has gone from `before` to `after`.
    #[cold]
    pub(super) fn reindex(&mut self, id: KeyId, before: Indexed, after: Indexed) {
        let key = self.keys.get(id);
        if let Some(row) =
            RowKey::parse(key).filter(|_| before.member.is_some() || after.member.is_some())
        {
            let change = Change { id: row.id, before: before.member, after: after.member };
            let is_new = self.collections.get(row.owner, row.generation).is_none();
            let is_live = is_new && self.generation_of(row.owner) == Some(row.generation);
            self.collections.apply(row, &change, is_live);
        } else if before.generation != after.generation {
            let name = |generation| (Bytes::copy_from_slice(key), generation);
            let left = before.generation.filter(|&old| self.collections.get(key, old).is_some());
            self.collections.orphans.extend(left.map(name));
            after.generation.map(|new| self.collections.orphans.remove(&name(new)));
        }
    }
}

/// A row's member, or the generation of a head.
#[derive(Default)]
pub(super) struct Indexed {
    member: Option<std::sync::Arc<Member>>,
    generation: Option<Generation>,
}
