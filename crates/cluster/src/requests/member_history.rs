//! A collection's history, member by member: what each version changed, blame, and undoing.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_core::collection::{Change, Member, MemberUndo, identity};
use asof_core::{
    BlamedField, CollectionType, Epoch, Error, MemberChange, Record, Result, Version, rows,
};
use bytes::Bytes;

use super::collections::{
    Collections, changed_ids, forget_stored, head_of, is_large, shared_generation,
};
use super::older::OlderVersions;

/// A page of a history ends once its members have this many bytes.
const PAGE_BYTES: usize = 4 << 20;

pub(super) fn described(change: &Change, value_limit: Option<u32>) -> MemberChange {
    let cut =
        |value: Bytes| value.slice(..value.len().min(value_limit.unwrap_or(u32::MAX) as usize));
    let [before, after] =
        [&change.before, &change.after].map(|side| side.as_ref().map(|it| it.pair()));
    let member =
        after.as_ref().or(before.as_ref()).map(|(name, _)| name.clone()).unwrap_or_default();
    MemberChange {
        member: cut(member),
        before: before.map(|it| cut(it.1)),
        after: after.map(|it| cut(it.1)),
        place: change.id,
    }
}

impl Collections {
    /// Gives a record its changes and, if it is packed or has none and is not large, its JSON. `older` saves a
    /// read if it is the version before.
    pub(super) async fn describe(
        &self,
        record: &mut Record,
        older: Option<&Record>,
        value_limit: Option<u32>,
    ) -> Result<()> {
        let Some(head) = head_of(record) else { return Ok(()) };
        let older = match older.filter(|older| older.version.0 + 1 == record.version.0) {
            Some(older) => Some(older.clone()),
            None => self.older(record).await?,
        };
        let changes = match older.filter(|older| older.collection_type() == Some(head.kind)) {
            Some(older) => match self.changes(Some(&older), record).await {
                Err(Error::TooOld(_) | Error::OverLimit(_)) => None,
                changes => Some(changes?),
            },
            None => None,
        };
        let is_left_out = changes.is_some() || value_limit.is_none() && is_large(record);
        if !is_left_out || head.spread.is_none() {
            self.fill(record, None, value_limit).await?;
        }
        forget_stored(record);
        let changes = changes.map(|all| all.iter().map(|it| described(it, value_limit)).collect());
        record
            .collection
            .iter_mut()
            .zip([changes])
            .for_each(|(info, changes)| info.changes = changes);
        Ok(())
    }

    /// Describes a page of versions, newest first. Returns whether it had to be cut short.
    pub(super) async fn describe_all(
        &self,
        records: &mut Vec<Record>,
        value_limit: Option<u32>,
    ) -> Result<bool> {
        let mut bytes = 0;
        for place in 0..records.len() {
            if bytes >= PAGE_BYTES {
                records.truncate(place);
                return Ok(true);
            }
            if let [record, older @ ..] = &mut records[place..]
                && record.collection.is_some()
            {
                self.describe(record, older.first(), value_limit).await?;
                bytes += record.size();
            }
        }
        Ok(false)
    }

    /// For each member, the version that last changed it. An element of a list is named by its index.
    pub(super) async fn blame(&self, record: &Record) -> Result<Vec<BlamedField>> {
        let members = self.members(record, None).await?;
        let kind = members.kind;
        let blamed = |(rank, member): (usize, &Arc<Member>)| {
            let name = String::from_utf8_lossy(member.name()).into();
            let field = Some(if kind == CollectionType::List { rank.to_string() } else { name });
            BlamedField { field, value: member.pair().1, ..BlamedField::default() }
        };
        let mut fields = Vec::from_iter(members.iter().enumerate().map(blamed));
        let by_id = BTreeMap::from_iter(members.iter().map(|it| (it.id, identity(kind, it))));
        let mut open = BTreeMap::from_iter(members.iter().map(|it| identity(kind, it)).zip(0..));

        let mut versions =
            OlderVersions::new(&self.shards, (self.cache, &record.key), Some(record.version));
        let (mut newer, mut or_earlier) = (record.clone(), false);
        while !open.is_empty() && newer.version > Version(1) {
            let Some(older) =
                versions.next().await?.filter(|it| it.version.0 + 1 == newer.version.0)
            else {
                or_earlier = true;
                break;
            };
            let changed = if older.collection_type() != Some(kind) {
                break;
            } else if shared_generation(&older, record)
                .and(shared_generation(&newer, record))
                .is_some()
            {
                changed_ids(&newer).iter().filter_map(|id| by_id.get(id).cloned()).collect()
            } else {
                let changes = self.changes(Some(&older), &newer).await?;
                Vec::from_iter(
                    changes.iter().filter_map(|it| Some(identity(kind, it.after.as_ref()?))),
                )
            };
            for place in changed.iter().filter_map(|member| open.remove(member)) {
                fields[place].record = rows::without_data(&newer);
            }
            newer = older;
        }
        newer.origin.take_if(|_| or_earlier);
        for place in open.into_values() {
            (fields[place].record, fields[place].or_earlier) =
                (rows::without_data(&newer), or_earlier);
        }
        Ok(fields)
    }

    /// What the unwanted writes after the epoch `from` have done to the members of `present`, and still
    /// stands. Returns `None` if no other writer has touched it since, or nothing is left to undo.
    pub(super) async fn damage(
        &self,
        present: &Record,
        from: Epoch,
        is_unwanted: impl Fn(&Record) -> bool,
    ) -> Result<Option<Vec<Change>>> {
        let Some(kind) = present.collection_type() else { return Ok(None) };
        let mut undo = MemberUndo::new(kind);
        let mut versions =
            OlderVersions::new(&self.shards, (self.cache, &present.key), Some(present.version));
        let (mut next, mut has_other_writers) = (Some(present.clone()), false);
        while let Some(newer) = next.filter(|newer| newer.arrived_at > from) {
            let (older, unwanted) = (versions.next().await?, is_unwanted(&newer));
            has_other_writers |= !unwanted && !newer.is_automatic();
            let fits = |it: &Record| it.is_deleted() || it.collection_type() == Some(kind);
            let follows = older.as_ref().map_or(0, |older| older.version.0) + 1 == newer.version.0;
            // Ids tell the elements of a list apart only for as long as the list lives.
            let ends_a_life = newer.is_deleted() && (!unwanted || kind == CollectionType::List);
            if ends_a_life || !follows || !older.as_ref().is_none_or(fits) {
                break;
            }
            undo.take(&self.changes(older.as_ref(), &newer).await?, unwanted);
            next = older;
        }
        Ok(undo.finish().filter(|_| has_other_writers))
    }
}
