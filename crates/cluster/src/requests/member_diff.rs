//! Fills in a row of a diff that has a collection.
//!
//! Each side gets its JSON. Where that is large, or the diff is for an undo, the later side also gets the
//! members that differ, and a large side is left out.

use asof_core::collection::{Change, Collection, Generation, RowKey, changes_between};
use asof_core::shard::{Answer, Query};
use asof_core::{Closed, Difference, Error, Record, Result, Version, limits};
use asof_format::peer::ReadConsistency;
use bytes::Bytes;

use super::collections::{
    Collections, forget_stored, head_of, is_large, member_in, shared_generation, show,
};
use super::member_history::described;
use super::pages::unexpected;

/// Gives a record these changes, and returns whether they fit.
fn attach(record: &mut Record, changes: &[Change]) -> bool {
    let changes = Vec::from_iter(changes.iter().map(|change| described(change, None)));
    let fits = changes.iter().map(|it| it.size()).sum::<usize>() <= limits::COLLECTION_BYTES;
    if let Some(info) = record.collection.as_mut().filter(|_| fits) {
        info.changes = Some(changes);
    }
    fits
}

impl Collections {
    /// `epochs` are those at which the sides are visible, if that is known.
    pub(super) async fn fill_difference(
        &self,
        Difference { before, after, .. }: &mut Difference,
        epochs: Option<[Closed; 2]>,
        is_undo: bool,
    ) -> Result<()> {
        let mut has_changes = false;
        if let (Some(before), Some(after)) = (&*before, &mut *after)
            && head_of(before).zip(head_of(after)).is_some_and(|(old, new)| old.kind == new.kind)
            && (is_undo || is_large(before) || is_large(after))
        {
            match self.between([before, after], epochs).await {
                Err(Error::TooOld(_) | Error::OverLimit(_)) => {}
                changes => has_changes = attach(after, &changes?),
            }
        }
        let mut room = limits::BATCH_BYTES;
        for (side, record) in [before, after].into_iter().enumerate() {
            let Some(record) = record.as_mut().filter(|record| head_of(record).is_some()) else {
                continue;
            };
            if is_large(record) && (has_changes || record.omitted as usize > room) {
                forget_stored(record);
                continue;
            }
            self.fill(record, epochs.map(|epochs| epochs[side]), None).await?;
            room = room.saturating_sub(record.size());
        }
        Ok(())
    }

    /// The members that differ between two versions of one type.
    async fn between(
        &self,
        sides: [&Record; 2],
        epochs: Option<[Closed; 2]>,
    ) -> Result<Vec<Change>> {
        let [before, after] = match shared_generation(sides[0], sides[1]).zip(epochs) {
            Some((generation, epochs)) => self.differing_rows(sides[1], generation, epochs).await?,
            None => [
                self.members(sides[0], epochs.map(|it| it[0])).await?,
                self.members(sides[1], epochs.map(|it| it[1])).await?,
            ],
        };
        Ok(changes_between(Some(&before), Some(&after)))
    }

    /// For each of two epochs, the members whose rows are not the same at the other.
    async fn differing_rows(
        &self,
        owner: &Record,
        generation: Generation,
        [from, to]: [Closed; 2],
    ) -> Result<[Collection; 2]> {
        let kind = owner.collection_type().ok_or_else(unexpected)?;
        let prefix = Bytes::from(RowKey::prefix(&owner.key, generation));
        let consistency = ReadConsistency::Closed(from.epoch.max(to.epoch));
        let (mut sides, mut bytes, mut cursor) = ([Vec::new(), Vec::new()], 0, Some(None));
        while let Some(after) = cursor {
            let prefix = prefix.clone();
            let query = Query::Diff { from, to, prefix, by_version: false, after, staged: None };
            let Answer::Differences { rows, next } =
                self.ask(&owner.key, consistency, query).await?
            else {
                return Err(unexpected());
            };
            let is_own = |row: &Difference| {
                RowKey::parse(&row.position.key).is_some_and(|it| it.owner == owner.key)
            };
            for Difference { before, after, .. } in rows.into_iter().filter(is_own) {
                for (members, row) in sides.iter_mut().zip([before, after]) {
                    members.extend(
                        row.as_ref().and_then(member_in).inspect(|it| bytes += it.size() + 1),
                    );
                }
            }
            if bytes > limits::COLLECTION_BYTES as u64 {
                return Err(Error::OverLimit("over 60 MiB of members differ".into()));
            }
            cursor = next.map(Some);
        }
        Ok(sides.map(|members| Collection::new(kind, members)))
    }

    /// The sides for undoing `damage` to the members of `present`: without it, and with it.
    pub(super) async fn without(
        &self,
        mut present: Record,
        damage: &[Change],
    ) -> Result<[Record; 2]> {
        // No stored version has these members.
        let mut undone = Record { version: Version::NONE, ..present.clone() };
        let count = |side: fn(&Change) -> bool| damage.iter().filter(|it| side(it)).count() as u64;
        let length =
            head_of(&present).ok_or_else(unexpected)?.length + count(|it| it.before.is_some());
        let length = length.saturating_sub(count(|it| it.after.is_some()));
        undone.collection.iter_mut().for_each(|info| info.length = length);
        let has_changes = attach(&mut present, damage);
        if is_large(&present)
            && (has_changes || present.omitted as usize > limits::COLLECTION_BYTES)
        {
            [&mut undone, &mut present].into_iter().for_each(forget_stored);
        } else {
            let mut members = self.members(&present, None).await?;
            match has_changes {
                true => show(&mut present, &members, None),
                false => forget_stored(&mut present),
            }
            for Change { id, before, after } in damage.iter().cloned() {
                members.apply(&Change { id, before: after, after: before });
            }
            show(&mut undone, &members, None);
        }
        if length == 0 {
            undone =
                Record { value: None, collection: None, omitted: 0, expires_at: None, ..undone };
        }
        Ok([undone, present])
    }
}
