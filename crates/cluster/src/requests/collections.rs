//! Finds the members of any kept version of a collection, and gives a record its JSON.
//!
//! A shard returns only what it stores under the key. If that is a head, the members come from the
//! index in this node's replica while the version is the latest there, and otherwise from their rows.

use std::sync::Arc;

use asof_core::collection::{
    Change, Collection, Generation, Head, Member, RowKey, changes_between,
};
use asof_core::shard::{Answer, Query, View};
use asof_core::{
    CacheId, Closed, CollectionType, Epoch, Error, NodeId, Record, Result, Selection, Version,
    WallTime, limits,
};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::pages::unexpected;
use crate::routing::ShardClient;

const PAGE_ROWS: u32 = 2_000;
const CONCURRENT_ROWS: usize = 32;

/// The collections of one cache.
#[derive(Clone)]
pub(super) struct Collections {
    pub(super) shards: Arc<ShardClient>,
    pub(super) cache: CacheId,
    /// The only replica to ask, when replicas are compared.
    pub(super) replica: Option<NodeId>,
}

/// `None` unless the record is of a collection, and still as its shard has returned it.
pub(super) fn head_of(record: &Record) -> Option<Head> {
    Head::of(&record.collection.as_ref()?.stored)
}

/// Whether it is of a collection whose JSON is longer than any string. That is sent only where it is needed.
pub(super) fn is_large(record: &Record) -> bool {
    head_of(record).is_some_and(|head| head.bytes + 4 * head.length > limits::VALUE_BYTES as u64)
}

fn stored(record: &Record) -> Bytes {
    record.collection.as_ref().map(|it| it.stored.clone()).unwrap_or_default()
}

/// Makes these members the record's value, cut to `value_limit`.
pub(super) fn show(record: &mut Record, members: &Collection, value_limit: Option<u32>) {
    let limit = value_limit
        .map_or(limits::COLLECTION_BYTES, |it| limits::COLLECTION_BYTES.min(it as usize));
    let mut json = members.json(limit);
    if json.len() <= limit {
        record.omitted = 0;
    } else {
        json.truncate(if value_limit.is_some() { limit } else { 0 });
        record.omitted = record.omitted.saturating_sub(json.len() as u32).max(1);
    }
    record.value = Some(json.into());
    forget_stored(record);
}

pub(super) fn forget_stored(record: &mut Record) {
    record.collection.iter_mut().for_each(|it| it.stored = Bytes::new());
}

impl Collections {
    pub(super) fn new(shards: &Arc<ShardClient>, cache: CacheId) -> Self {
        Self { shards: shards.clone(), cache, replica: None }
    }

    /// Gives the record its JSON, if it is of a collection. `at` is a closed epoch at which it is visible.
    pub(super) async fn fill(
        &self,
        record: &mut Record,
        at: Option<Closed>,
        value_limit: Option<u32>,
    ) -> Result<()> {
        let Some(head) = head_of(record) else { return Ok(()) };
        // The first rows are the first members, except in a sorted set.
        let enough = value_limit.filter(|_| head.kind != CollectionType::SortedSet);
        let is_wanted_whole =
            value_limit.is_none() && head.bytes <= limits::COLLECTION_BYTES as u64;
        if enough.is_some() || is_wanted_whole || !is_large(record) {
            match Box::pin(self.first(record, at, enough.map_or(u64::MAX, u64::from))).await {
                Ok(members) => show(record, &members, value_limit),
                // Only a pin below the horizon keeps this version, and it is not known which.
                Err(Error::TooOld(_)) if at.is_none() => {}
                Err(error) => return Err(error),
            }
        }
        forget_stored(record);
        Ok(())
    }

    /// All members of a record's collection.
    pub(super) async fn members(&self, record: &Record, at: Option<Closed>) -> Result<Collection> {
        Box::pin(self.first(record, at, u64::MAX)).await
    }

    /// At least so many members that they take over `enough` bytes.
    async fn first(&self, record: &Record, at: Option<Closed>, enough: u64) -> Result<Collection> {
        let head = head_of(record).ok_or_else(unexpected)?;
        let Some(generation) = head.generation() else {
            return Ok(Collection::unpack(head.kind, &stored(record)));
        };
        if let Some(members) = self.indexed_here(record).await {
            return Ok(members);
        }
        if enough.min(head.bytes) > limits::SELECTED_BYTES as u64 {
            let why = "a collection of over 128 MiB can be read only at its latest version";
            return Err(Error::OverLimit(why.into()));
        }
        let prefix = RowKey::prefix(&record.key, generation).into();
        let selection = Selection { prefix, ..Selection::default() };
        let (view, consistency) = match at.or_else(|| self.closed_since(record.arrived_at)) {
            Some(at) => (View::At(at), ReadConsistency::Closed(at.epoch)),
            None => (View::Latest(WallTime(0)), ReadConsistency::Latest),
        };
        let (mut members, mut bytes, mut cursor) = (Vec::new(), 0, Some(None));
        while let Some(after) = cursor.filter(|_| bytes <= enough) {
            let query = Query::Scan {
                view,
                selection: selection.clone(),
                after,
                reverse: false,
                limit: enough.saturating_add(1).min(PAGE_ROWS.into()) as u32,
                value_limit: None,
                with_deleted: at.is_none(),
                staged: None,
            };
            let Answer::Rows { rows, next } = self.ask(&record.key, consistency, query).await?
            else {
                return Err(unexpected());
            };
            let is_own =
                |row: &Record| RowKey::parse(&row.key).is_some_and(|it| it.owner == record.key);
            let as_it_was = async |row: Record| match row.version <= record.version {
                true => Ok(member_in(&row)),
                false => Ok(self.row_versions(record, row.key).await?.first().and_then(member_in)),
            };
            let rows = stream::iter(Vec::from_iter(rows.into_iter().filter(is_own).map(as_it_was)));
            let found: Result<Vec<_>> = rows.buffered(CONCURRENT_ROWS).try_collect().await;
            for member in found?.into_iter().flatten() {
                bytes += member.size() + 1;
                members.push(member);
            }
            cursor = next.map(Some);
        }
        if bytes <= enough && members.len() as u64 != head.length {
            let why = "a collection's history was given up or erased while it was read; ask again";
            return Err(Error::Unavailable(why.into()));
        }
        Ok(Collection::new(head.kind, members))
    }

    async fn indexed_here(&self, record: &Record) -> Option<Collection> {
        let replicas = &self.shards.local.replicas;
        let replica =
            replicas.get(replicas.meta.shard_of(&record.key)).filter(|_| self.replica.is_none())?;
        let query =
            Query::Latest { key: record.key.clone(), now: WallTime(0), ignores_locks: true };
        let Ok(Answer::Latest(Some(latest))) = replica.cell.lock().await.query(self.cache, &query)
        else {
            return None;
        };
        let is_same =
            (latest.stamp.version, latest.stamp.arrived_at) == (record.version, record.arrived_at);
        latest.members.filter(|_| is_same)
    }

    /// The first readable epoch from `epoch` on, if that has closed.
    fn closed_since(&self, epoch: Epoch) -> Option<Closed> {
        let meta = self.shards.local.meta.read();
        let epoch = epoch.max(meta.catalog.cache(self.cache)?.horizon);
        meta.timeline.closed(epoch).filter(|_| epoch <= meta.timeline.read_time())
    }

    pub(super) async fn ask(
        &self,
        owner: &[u8],
        consistency: ReadConsistency,
        query: Query,
    ) -> Result<Answer> {
        let shard = self.shards.local.replicas.meta.shard_of(owner);
        let read = Read { shard, cache: self.cache, consistency, query };
        match self.replica {
            Some(node) => Box::pin(self.shards.read_only_from(node, &read)).await,
            None => Box::pin(self.shards.read(read)).await,
        }
    }

    /// Any replica can answer for a version whose epoch has closed.
    async fn ask_about(&self, record: &Record, query: Query) -> Result<Answer> {
        let closed =
            self.closed_since(record.arrived_at).map(|at| ReadConsistency::Closed(at.epoch));
        self.ask(&record.key, closed.unwrap_or(ReadConsistency::Latest), query).await
    }

    /// A row's last two versions as of a version of its collection, newest first.
    async fn row_versions(&self, record: &Record, key: Bytes) -> Result<Vec<Record>> {
        let (now, before) = (WallTime(0), Some(Version(record.version.0 + 1)));
        let mut found = Vec::new();
        for _ in 0..2 {
            let before = found.last().map(|newer: &Record| newer.version).or(before);
            let query =
                Query::History { key: key.clone(), now, before, limit: 2, value_limit: None };
            let Answer::History(page) = self.ask_about(record, query).await? else {
                return Err(unexpected());
            };
            found.extend(page.records);
            if found.len() >= 2 || !page.more {
                break;
            }
        }
        Ok(found)
    }

    /// The version before a record's, if that is kept.
    pub(super) async fn older(&self, record: &Record) -> Result<Option<Record>> {
        let Some(version @ 1..) = record.version.0.checked_sub(1) else { return Ok(None) };
        match self
            .ask_about(
                record,
                Query::Version { key: record.key.clone(), version: Version(version) },
            )
            .await?
        {
            Answer::Record(older) => Ok(older),
            _ => Err(unexpected()),
        }
    }

    /// How a version differs from the one before it. A side that is no collection counts as empty.
    pub(super) async fn changes(
        &self,
        older: Option<&Record>,
        newer: &Record,
    ) -> Result<Vec<Change>> {
        let Some(generation) = older.and_then(|older| shared_generation(older, newer)) else {
            let mut sides = [None, None];
            for (side, record) in sides.iter_mut().zip([older, Some(newer)]) {
                if let Some(record) = record.filter(|record| head_of(record).is_some()) {
                    *side = Some(self.members(record, None).await?);
                }
            }
            return Ok(changes_between(sides[0].as_ref(), sides[1].as_ref()));
        };
        let change = async |id| {
            let key = RowKey { owner: &newer.key, generation, id }.to_vec().into();
            let rows = self.row_versions(newer, key).await?;
            let [after, before] = [0, 1].map(|place| rows.get(place).and_then(member_in));
            Ok(Change { id, before, after })
        };
        let changes = Vec::from_iter(changed_ids(newer).into_iter().map(change));
        stream::iter(changes).buffered(CONCURRENT_ROWS).try_collect().await
    }
}

/// The generation of two versions whose members are in the same rows.
pub(super) fn shared_generation(older: &Record, newer: &Record) -> Option<Generation> {
    let [older, newer] = [older, newer].map(|record| head_of(record)?.generation());
    older.filter(|_| older == newer)
}

/// The members that a version with a head has changed.
pub(super) fn changed_ids(record: &Record) -> Vec<i64> {
    Head::steps(&stored(record)).map(|step| step.id).collect()
}

pub(super) fn member_in(row: &Record) -> Option<Arc<Member>> {
    Member::from_row(RowKey::parse(&row.key)?.id, row.value.clone()?)
}
