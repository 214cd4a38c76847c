//! Who wrote what: the log of changesets, the totals of each writer, and blame.

use std::collections::BTreeMap;

use asof_core::rows::{Blamer, WriterTally};
use asof_core::shard::{Answer, ChangesetPart, Query};
use asof_core::{
    Authors, Authorship, Blame, BlamedField, CacheId, ChangesetId, Epoch, Error, Get, Log,
    LogEntry, LogPage, Moment, Origin, Result, ShardId, Thing, WallTime, limits,
};
use asof_format::peer::{Read, ReadConsistency};
use futures_util::future::try_join_all;

use super::collections::Collections;
use super::older::OlderVersions;
use super::pages::unexpected;
use super::read::Reader;

const LOG_ENTRIES: u32 = 1_000;

impl Reader {
    /// A page of a cache's changesets, newest first.
    pub async fn log(&self, cache: &str, log: Log) -> Result<LogPage> {
        self.env.check_upgraded("changesets")?;
        self.meta.on_cache(cache, || self.log_once(cache, &log)).await
    }

    async fn log_once(&self, name: &str, log: &Log) -> Result<LogPage> {
        let Log { since, until, by, before, limit } = log;
        // A time is compared with each changeset's own, since closing times go with the history.
        let time =
            |moment: &Moment| if let Moment::Time(time) = moment { Some(*time) } else { None };
        let times = (since.as_ref().and_then(time), time(until));
        let after = match since {
            None | Some(Moment::Time(_)) => Epoch(0),
            Some(moment) => self.epoch_of(moment).await?,
        };
        let last = self.epoch_of(if times.1.is_some() { &Moment::Now } else { until }).await?;
        let cache = self.meta.live_cache(name).await?;
        let limit = limit.unwrap_or(LOG_ENTRIES).min(LOG_ENTRIES);
        let (mut entries, mut next) = (Vec::new(), before.or(Some(ChangesetId(u64::MAX))));
        while let Some(before) = next.filter(|_| entries.len() < limit as usize) {
            let query = Query::Log { after, last, by: by.clone(), before, limit };
            let merged;
            (merged, next) =
                merge(self.ask_all(cache, ReadConsistency::Closed(last), query).await?)?;
            entries
                .extend(merged.into_iter().filter(|entry| is_within(entry.changeset.time, times)));
        }
        let more = next.is_some() || entries.len() > limit as usize;
        entries.truncate(limit as usize);
        Ok(LogPage { entries, more })
    }

    /// The epoch that a moment names, even if that can no longer be read.
    async fn epoch_of(&self, moment: &Moment) -> Result<Epoch> {
        match (self.moments.resolve(moment).await, moment) {
            (Err(Error::TooOld(_)), Moment::Epoch(epoch)) => Ok(*epoch),
            (Err(Error::TooOld(_)), _) => Ok(Epoch(0)),
            (closed, _) => Ok(closed?.epoch),
        }
    }

    /// How much each writer has written.
    pub async fn authors(&self, cache: &str, authors: Authors) -> Result<Authorship> {
        self.env.check_upgraded("authors")?;
        let count = || async {
            let after = match &authors.since {
                Some(moment) => self.epoch_of(moment).await?,
                None => Epoch(0),
            };
            let last = self.moments.resolve(&Moment::Now).await?.epoch;
            let cache = self.meta.live_cache(cache).await?;
            let query = Query::Writers { after, last, prefix: authors.prefix.clone(), done: None };
            let counts =
                self.env.shards().map(|shard| self.count_writers(shard, cache, last, &query));
            let (mut tally, mut after) = (WriterTally::default(), after);
            for (counted_after, part) in try_join_all(counts).await? {
                after = after.max(counted_after);
                tally.merge(part.finish());
            }
            Ok(Authorship { after, epoch: last, writers: tally.finish() })
        };
        self.meta.on_cache(cache, count).await
    }

    /// Also returns the epoch after which the count began.
    async fn count_writers(
        &self,
        shard: ShardId,
        cache: CacheId,
        last: Epoch,
        query: &Query,
    ) -> Result<(Epoch, WriterTally)> {
        let (mut tally, mut first, mut rest) = (WriterTally::default(), None, Some(query.clone()));
        while let Some(query) = rest {
            let read = Read { shard, cache, consistency: ReadConsistency::Closed(last), query };
            let Answer::Writers { writers, after, next } = Box::pin(self.shards.read(read)).await?
            else {
                return Err(unexpected());
            };
            tally.merge(writers);
            if tally.writers() > limits::GROUPS {
                let why = "there are over 100,000 writers; ask for a shorter time or a prefix";
                return Err(Error::OverLimit(why.into()));
            }
            (first, rest) = (first.or(Some(after)), next.map(|next| *next));
        }
        Ok((first.unwrap_or_default(), tally))
    }

    /// For each field of a key's value, the version that last changed it.
    pub async fn blame(&self, cache: &str, Blame { key, at }: Blame) -> Result<Vec<BlamedField>> {
        // This closes the epoch of the latest version, so that it has a time.
        let at = at.unwrap_or(Moment::Now);
        let record = self.find(cache, Get { key: key.clone(), at: Some(at), ..Get::default() });
        let missing = || Error::NotFound(Thing::Key, String::from_utf8_lossy(&key).into());
        let (record, cache, _) = Box::pin(record).await?.ok_or_else(missing)?;
        let mut fields = if record.collection.is_some() {
            Box::pin(Collections::new(&self.shards, cache).blame(&record)).await?
        } else {
            let mut blamer = Blamer::new(&record);
            let mut versions =
                OlderVersions::new(&self.shards, (cache, &key), Some(record.version));
            while blamer.needs_older()
                && let Some(older) = versions.next().await?
            {
                blamer.take(&older);
            }
            blamer.finish()
        };
        let epochs: Vec<_> = fields.iter().map(|field| field.record.arrived_at).collect();
        for (field, time) in fields.iter_mut().zip(self.moments.closing_times(&epochs)) {
            field.time = time.or(field.record.changeset().map(|changeset| changeset.time));
        }
        Ok(fields)
    }
}

fn is_within(time: WallTime, (since, until): (Option<WallTime>, Option<WallTime>)) -> bool {
    Some(time) > since && until.is_none_or(|until| time <= until)
}

/// Adds up the shards' parts of each changeset. Returns those of which no part can be missing,
/// newest first, and the id below which there may be more.
fn merge(answers: Vec<Answer>) -> Result<(Vec<LogEntry>, Option<ChangesetId>)> {
    let (mut entries, mut end) = (BTreeMap::<_, LogEntry>::new(), None);
    let (mut horizon, mut whole_from) = (Epoch(0), ChangesetId(0));
    for answer in answers {
        let Answer::Log { parts, next, complete_after, kept_from } = answer else {
            return Err(unexpected());
        };
        (end, horizon) = (end.max(next), horizon.max(complete_after));
        whole_from = whole_from.max(kept_from);
        for part in parts {
            let entry = entries.entry(part.id()).or_insert_with(|| empty_entry(&part));
            entry.added += part.added;
            entry.changed += part.changed;
            entry.removed += part.removed;
        }
    }
    entries.retain(|&id, entry| Some(id) >= end && (entry.epoch > horizon || id >= whole_from));
    Ok((entries.into_values().rev().collect(), end))
}

fn empty_entry(part: &ChangesetPart) -> LogEntry {
    let Origin { author, client, changeset } = Origin::clone(&part.origin);
    let (changeset, epoch) = (changeset.unwrap_or_default(), part.epoch);
    LogEntry { author, client, changeset, epoch, ..LogEntry::default() }
}
