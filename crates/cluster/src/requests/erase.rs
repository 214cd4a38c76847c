//! Erases keys with all their versions. Each node's `Scrubber` then takes them out of its files.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{self, Erasure, Meta};
use asof_core::shard::{Answer, Command, KeySet, Query, Reply};
use asof_core::{
    CacheId, Confirmations, Epoch, Erase, Error, HistoryPage, Receipt, Record, Result, Scan,
    Selection, ShardId, Thing, Validity, Version,
};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::pages::unexpected;
use super::read::Reader;
use super::write::Requester;
use crate::env::give_up_at;

/// How many keys have their versions counted at a time.
const CONCURRENT_KEYS: usize = 32;
/// The longest that one request waits for the nodes to confirm.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);

/// Erases keys.
pub struct Eraser {
    pub(crate) reader: Arc<Reader>,
}

impl Eraser {
    /// Erases keys from the cache `name`, and from the dropped ones of that name that a pin keeps.
    pub async fn erase(&self, name: &str, erase: Erase, who: &Requester) -> Result<Receipt> {
        let Reader { env, meta, shards, .. } = &*self.reader;
        env.life.check_serving()?;
        env.check_upgraded("erasures")?;
        meta.catch_up().await?;
        meta.read().catalog.check_not_restoring()?;
        let caches = meta.read().catalog.called(name);
        if caches.is_empty() {
            return Err(Error::NotFound(Thing::Cache, name.into()));
        }
        let (keys, holders): (_, BTreeSet<ShardId>) = match erase.prefix.is_empty() {
            true => {
                let holders = erase.keys.iter().map(|key| meta.cell().shard_of(key)).collect();
                (KeySet::Listed(erase.keys.into_iter().collect()), holders)
            }
            false => (KeySet::Prefix(erase.prefix), env.shards().collect()),
        };
        let receipt = self.count(name, &keys).await?;
        if erase.dry_run {
            return Ok(receipt);
        }

        // The audit log comes first, so that nothing is erased without a trace.
        let why = erase.message.map(|message| format!(": {message}")).unwrap_or_default();
        let [keys_said, versions_said] = [(receipt.keys, "key"), (receipt.versions, "version")]
            .map(|(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" }));
        let action = format!("erase {keys_said} with {versions_said} (cache {name}){why}");
        meta.commit(&who.actor, meta::Command::Record { action, epoch: None, changeset: None })
            .await?;

        let (keys, caches) = (&Arc::new(keys), &caches);
        let submit = async |shard| {
            let keys = match &**keys {
                KeySet::Listed(listed) => {
                    let own = listed.iter().filter(|key| meta.cell().shard_of(key) == shard);
                    KeySet::Listed(own.cloned().collect()).into()
                }
                KeySet::Prefix(_) => keys.clone(),
            };
            match shards.submit(shard, Command::Erase { caches: caches.clone(), keys }).await? {
                Reply::Erased { write_time, number } => Ok((shard, write_time, number)),
                _ => Err(unexpected()),
            }
        };
        let finish = async {
            let erased = try_join_all(holders.into_iter().map(submit)).await?;
            let through = erased.iter().map(|&(_, write_time, _)| write_time).max();
            let erasure =
                Erasure::new(name.into(), through.unwrap_or(Epoch(0)), keys, fastrand::u128(..));
            let shards =
                BTreeMap::from_iter(erased.into_iter().map(|(shard, _, own)| (shard, own)));
            match meta.commit("", meta::Command::Erased { erasure: erasure.into(), shards }).await?
            {
                meta::Reply::Erasure(number) => Ok(number),
                _ => Err(unexpected()),
            }
        };
        let erasure = finish.await.map_err(|error| match error {
            unknown @ Error::Unknown(_) => unknown,
            other => Error::Unknown(other.to_string()),
        })?;
        // A key that is written again then arrives in a later epoch than any that was erased.
        _ = meta.tick().await;
        Ok(Receipt { erasure, confirmations: self.confirmed(&meta.read(), erasure), ..receipt })
    }

    /// Which nodes have confirmed an erasure. It waits a few seconds for those that are at work.
    pub async fn confirmations(&self, erasure: u64) -> Result<Confirmations> {
        let meta = &self.reader.meta;
        self.reader.env.life.check_serving()?;
        meta.catch_up().await?;
        if !(1..=meta.read().last_erasure()).contains(&erasure) {
            return Err(Error::NotFound(Thing::Erasure, erasure.to_string()));
        }
        let deadline = give_up_at().min(Instant::now() + CONFIRM_TIMEOUT);
        _ = timeout_at(deadline, meta.cell().until(|it| !self.confirmed(it, erasure).is_under_way))
            .await;
        Ok(self.confirmed(&meta.read(), erasure))
    }

    fn confirmed(&self, meta: &Meta, erasure: u64) -> Confirmations {
        let owing: Vec<_> = meta.yet_to_erase(erasure).collect();
        let mut pending: Vec<_> = owing.iter().map(|&id| meta.roster.name(id)).collect();
        pending.sort();
        Confirmations {
            replicas: (meta.roster.members.len() - owing.len()) as u32,
            pending,
            is_under_way: owing.iter().any(|&id| self.reader.meta.locator.peers.is_up(id)),
        }
    }

    /// Counts the keys that the live cache has a version of, and those versions.
    async fn count(&self, name: &str, keys: &KeySet) -> Result<Receipt> {
        let mut receipt = Receipt::default();
        let Ok(cache) = self.reader.meta.read().catalog.live(name) else { return Ok(receipt) };
        let mut add = |versions: u64| {
            receipt.keys += u64::from(versions > 0);
            receipt.versions += versions;
        };
        let prefix = match keys {
            KeySet::Prefix(prefix) => prefix.clone(),
            KeySet::Listed(keys) => {
                self.count_each(cache, keys.iter().cloned().collect())
                    .await?
                    .into_iter()
                    .for_each(add);
                return Ok(receipt);
            }
        };
        let selection = Selection { prefix, validity: Validity::Timeline, ..Selection::default() };
        let scan = Scan { selection, value_limit: Some(0), with_deleted: true, ..Scan::default() };
        let (mut pages, mut last) = (self.reader.scan(name, scan, "").await?, None);
        while let Some(mut page) = pages.try_next().await? {
            page.rows
                .retain(|row| last.replace(row.key.clone()).is_none_or(|last| last != row.key));
            let is_only = |row: &mut Record| row.version == Version(1) && row.valid_from.is_none();
            page.rows.extract_if(.., is_only).for_each(|_| add(1));
            let others = page.rows.into_iter().map(|row| row.key).collect();
            self.count_each(cache, others).await?.into_iter().for_each(&mut add);
        }
        Ok(receipt)
    }

    async fn count_each(&self, cache: CacheId, keys: Vec<Bytes>) -> Result<Vec<u64>> {
        let counts: Vec<_> = keys.into_iter().map(|key| self.count_versions(cache, key)).collect();
        stream::iter(counts).buffer_unordered(CONCURRENT_KEYS).try_collect().await
    }

    async fn count_versions(&self, cache: CacheId, key: Bytes) -> Result<u64> {
        let Reader { env, meta, shards, .. } = &*self.reader;
        let (shard, mut before, mut count) = (meta.cell().shard_of(&key), None, 0);
        loop {
            let (key, now, value_limit) = (key.clone(), env.now(), Some(0));
            let query = Query::History { key, now, before, limit: 10_000, value_limit };
            let read = Read { shard, cache, consistency: ReadConsistency::Latest, query };
            let Answer::History(HistoryPage { records, more }) = shards.read(read).await? else {
                return Err(unexpected());
            };
            count += records.len() as u64;
            before = records.last().map(|oldest| oldest.version).filter(|_| more);
            if before.is_none() {
                return Ok(count);
            }
        }
    }
}
