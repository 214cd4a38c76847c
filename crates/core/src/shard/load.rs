//! Builds a shard from a checkpoint, and validates every invariant that the engine relies on.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::collection::RowKey;
use asof_format::shard::{Item, Raw, StagedRow};
use asof_format::{Decode, Decoder, FormatVersion};
use bytes::Bytes;

use super::batches::Prepared;
use super::rules::Draft;
use super::{BatchId, Shard};
use crate::store::{
    Fold, Form, KeyId, Kind, MAX_VERSION, Rows, Stage, Stamp, Table, Value, VersionRef,
};
use crate::{CacheId, Cause, LeaseId, ShardId, Version, WallTime, limits};

/// Builds a shard from the chunks of a checkpoint.
pub struct Loader {
    shard: Shard,
    section: Section,
    items: u64,
    /// The caches whose sections have begun.
    caches: usize,
}

enum Section {
    Start,
    Head,
    /// A cache, its keys by number, and how many of those have no version yet.
    Cache {
        id: CacheId,
        keys: Vec<KeyId>,
        bare: usize,
    },
    /// A staged load of a cache or, without an id, its published one.
    Load {
        cache: CacheId,
        id: Option<LeaseId>,
    },
    /// A prepared batch, and the last version that it stages for each key.
    Batch {
        id: BatchId,
        versions: BTreeMap<Bytes, Version>,
    },
    Settled,
    End,
    Failed,
}

/// Why a checkpoint is invalid.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

pub(super) fn check(holds: bool, otherwise: &str) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed(otherwise.into())) }
}

fn misplaced() -> Malformed {
    Malformed("an item is out of place".into())
}

impl Loader {
    /// See [`Shard::new`].
    pub fn new(id: ShardId, seed: u64) -> Self {
        Self { shard: Shard::new(id, seed), section: Section::Start, items: 0, caches: 0 }
    }

    /// Takes the next chunk.
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Malformed> {
        self.read(chunk).inspect_err(|_| self.section = Section::Failed)
    }

    /// The memory that it has taken so far.
    pub fn bytes(&self) -> u64 {
        let tables = self.shard.tables.values();
        tables.map(|table| table.usage().bytes() + table.stages.bytes()).sum()
    }

    /// The shard, if every chunk has come.
    pub fn finish(self) -> Result<Shard, Malformed> {
        check(matches!(self.section, Section::End), "the checkpoint is not complete")?;
        Ok(self.shard)
    }

    fn read(&mut self, chunk: &[u8]) -> Result<(), Malformed> {
        let (&format, rest) = chunk.split_first().ok_or(Malformed("a chunk is empty".into()))?;
        let version = FormatVersion(format.into()).known();
        let version = version.map_err(|error| Malformed(error.to_string()))?;
        let mut decoder = Decoder::new(version, rest);
        while !decoder.rest.is_empty() {
            let item = Item::decode(&mut decoder)
                .map_err(|error| Malformed(format!("item {} is damaged: {error}", self.items)))?;
            self.take(item)?;
            self.items += 1;
        }
        Ok(())
    }

    #[inline]
    fn take(&mut self, item: Item) -> Result<(), Malformed> {
        let shard = &mut self.shard;
        match (item, &mut self.section) {
            (Item::Key(Raw(key)), Section::Cache { id, keys, bare }) => {
                let table = shard.tables.get_mut(id).ok_or_else(misplaced)?;
                check(key.len() <= RowKey::LONGEST, "a key is too long")?;
                check(table.keys.last() < Some(key), "the keys are not in order")?;
                keys.push(table.keys.insert(key));
                *bare += 1;
                Ok(())
            }
            (
                Item::Version { key, stamp, value: Raw(value), origin },
                Section::Cache { id, keys, bare },
            ) => {
                let table = shard.tables.get_mut(id).ok_or_else(misplaced)?;
                let &key = keys.get(key as usize).ok_or_else(misplaced)?;
                let last = table.latest(key).map(|entry| entry.stamp);
                check_version(table, &stamp, value, &last.unwrap_or_default())?;
                check(stamp.arrived_at <= shard.write_time, "a version lies beyond write-time")?;
                *bare -= usize::from(last.is_none());
                let (value, origin) = (Value::Inline(value), origin.as_ref());
                table.append(key, &VersionRef { stamp, value, origin });
                Ok(())
            }
            (Item::SameValue { key, stamp, origin }, Section::Cache { id, keys, .. }) => {
                let (table, id) = (shard.tables.get(id), keys.get(key as usize));
                let last = table.zip(id).and_then(|(table, &id)| table.latest(id));
                let value = last.ok_or_else(misplaced)?.value;
                let value = value.first(value.bytes().len());
                self.take(Item::Version { key, stamp, value: Raw(&value), origin })
            }
            (Item::Archive { archive_to, archived }, Section::Cache { id, .. }) => {
                let table = shard.tables.get_mut(id).ok_or_else(misplaced)?;
                (table.archive_to, table.archived) = (archive_to, archived);
                let is_in_order = archived <= archive_to && archive_to < shard.write_time;
                check(is_in_order, "an archive lies beyond write-time")
            }
            (Item::Changeset(part), Section::Cache { id, .. }) => {
                let table = shard.tables.get_mut(id).ok_or_else(misplaced)?;
                check(table.changesets.add(part), "the changesets are not in order")
            }
            (Item::Row(row), Section::Load { cache, id }) => {
                let table = shard.tables.get_mut(cache).ok_or_else(misplaced)?;
                check_row(table, &row)?;
                let rows = match id {
                    Some(id) => table.stages.all.get_mut(id).map(|stage| &mut stage.rows),
                    None => table.stages.fold.as_mut().map(|fold| &mut fold.rows),
                };
                rows.map(|rows| rows.put(&row)).ok_or_else(misplaced)
            }
            (Item::Lock(Raw(key)), Section::Batch { id, .. }) => {
                let prepared = shard.batches.prepared.get_mut(id).ok_or_else(misplaced)?;
                let key = Bytes::copy_from_slice(key);
                if let Some(table) = shard.tables.get_mut(&prepared.header.cache) {
                    table.locks.insert(key.clone());
                }
                Arc::make_mut(prepared).locks.push(key);
                Ok(())
            }
            (
                Item::Staged { key: Raw(key), stamp, value: Raw(value), origin },
                Section::Batch { id, versions },
            ) => {
                let prepared = shard.batches.prepared.get_mut(id).ok_or_else(misplaced)?;
                let key = Bytes::copy_from_slice(key);
                let staged = versions.insert(key.clone(), stamp.version);
                let table = shard.tables.get(&prepared.header.cache);
                if let Some(table) = table.filter(|table| !table.retention.dropped) {
                    let mut last =
                        table.lookup(&key).1.map(|entry| entry.stamp).unwrap_or_default();
                    last.version = staged.unwrap_or(last.version);
                    check_version(table, &stamp, value, &last)?;
                    let fits = key.len() <= limits::KEY_BYTES
                        && table.is_locked(&key)
                        && stamp.arrived_at == prepared.header.earliest;
                    check(fits, "a staged version does not fit its batch")?;
                }
                let draft = Draft::owned(stamp, Bytes::copy_from_slice(value), origin);
                Arc::make_mut(prepared).writes.push((key, draft, Default::default()));
                Ok(())
            }
            (_, Section::Cache { bare: 1.., .. }) => Err(Malformed("a key has no version".into())),
            (_, Section::End | Section::Failed) => Err(misplaced()),
            (item, _) => self.open(item).map(|section| self.section = section),
        }
    }

    /// Starts the section whose header is `item`.
    fn open(&mut self, item: Item) -> Result<Section, Malformed> {
        let shard = &mut self.shard;
        let has_caches = self.caches == shard.tables.len();
        match (item, &self.section) {
            (Item::Shard { id, write_time, closed_at, retention, erasures }, Section::Start) => {
                if id != shard.id {
                    return Err(Malformed(format!("it is of shard {id}, not shard {}", shard.id)));
                }
                let in_order = retention.caches.values().all(|cache| cache.pins.is_sorted());
                check(in_order, "the pins are not in order")?;
                shard.raise(write_time);
                (shard.closed_at, shard.erasures) = (closed_at, erasures);
                shard.adopt(retention);
                Ok(Section::Head)
            }
            (_, Section::Start) => Err(misplaced()),
            (Item::Cache { id, races_over, restored, erasures }, _) => {
                let next =
                    shard.tables.iter_mut().nth(self.caches).filter(|(next, _)| **next == id);
                let (_, table) = next.ok_or_else(misplaced)?;
                (table.races_over, table.restored, table.erasures) =
                    (races_over, restored, erasures);
                self.caches += 1;
                Ok(Section::Cache { id, keys: Vec::new(), bare: 0 })
            }
            (
                Item::Stage { id, holds, chunk, part },
                &(Section::Cache { id: cache, .. } | Section::Load { cache, .. }),
            ) => {
                let table = shard.tables.get_mut(&cache).ok_or_else(misplaced)?;
                table.stages.all.insert(id, Stage::loaded(holds, chunk, part));
                Ok(Section::Load { cache, id: Some(id) })
            }
            (
                Item::Fold { epoch, valid_from, origin },
                &(Section::Cache { id: cache, .. } | Section::Load { cache, .. }),
            ) => {
                let table = shard.tables.get_mut(&cache).ok_or_else(misplaced)?;
                let is_in_time = table.archive_to < epoch && epoch <= shard.write_time;
                check(is_in_time, "a load is out of the order of epochs")?;
                table.stages.fold = Some(Fold { rows: Rows::default(), epoch, valid_from, origin });
                Ok(Section::Load { cache, id: None })
            }
            (Item::Prepared { batch, header, origin }, _) if has_caches => {
                check(header.earliest <= shard.write_time, "a batch lies beyond write-time")?;
                check(header.is_whole || header.stage.is_none(), "a load is published unlocked")?;
                if let Some(table) = shard.tables.get_mut(&header.cache).filter(|_| header.is_whole)
                {
                    check(!table.is_wholly_locked, "a cache is locked twice")?;
                    (table.is_wholly_locked, table.stages.prepared) = (true, header.stage);
                }
                let prepared = Prepared::empty(header, origin);
                let repeated = shard.batches.prepared.insert(batch, prepared);
                check(repeated.is_none(), "a batch is prepared twice")?;
                Ok(Section::Batch { id: batch, versions: BTreeMap::new() })
            }
            (Item::Settled { batch, decision }, _) if has_caches => {
                shard.batches.settled.insert(batch, decision);
                Ok(Section::Settled)
            }
            (Item::End { items }, _) if has_caches => {
                check(items == self.items, "part of the checkpoint is missing")?;
                Ok(Section::End)
            }
            _ => Err(misplaced()),
        }
    }
}

fn check_row(table: &Table, row: &StagedRow) -> Result<(), Malformed> {
    let untimed = table.is_bitemporal().then_some(WallTime::default());
    let stamp = Stamp { valid_from: row.stamp.valid_from.or(untimed), ..row.stamp };
    let fits_cache = stamp.is_row() || stamp.kind == Kind::Retraction && table.is_bitemporal();
    check(fits_cache && row.key.0.len() <= limits::KEY_BYTES, "a row does not fit its cache")?;
    check_version(table, &stamp, row.value.0, &Stamp::default())
}

#[inline]
pub(super) fn check_version(
    table: &Table,
    stamp: &Stamp,
    value: &[u8],
    last: &Stamp,
) -> Result<(), Malformed> {
    let follows = last.version < stamp.version && last.arrived_at <= stamp.arrived_at;
    check(follows && stamp.version <= MAX_VERSION, "the versions of a key are not in order")?;
    let fits_cache = match stamp.valid_from {
        Some(_) => {
            table.is_bitemporal()
                && stamp.form == Form::String
                && stamp.expires_at.is_none()
                && stamp.source.is_none()
        }
        None => !table.is_bitemporal(),
    };
    let has_sound_cause = stamp.cause.is_none_or(|it| it != Cause::Deleted && !stamp.is_value());
    check(has_sound_cause, "a version has a cause that it cannot have")?;
    check(fits_cache && value.len() <= stamp.longest_value(), "a version does not fit its cache")
}
