//! Requests that many commands share.

use std::collections::HashMap;

use asof_client::{
    Batch, By, Cache, ChangesetId, ChangesetKind, Diff, Difference, Epoch, Error, Log, LogEntry,
    Moment, Op, Outcome, Pin, Record, Scan, Selection, Thing, Validity, WallTime,
};
use bytes::Bytes;

use crate::cursor::Cursor;
use crate::{Failure, Result, Session, time};

impl Session {
    /// Pins a moment in the session's cache.
    pub(crate) async fn pin(&self, moment: Moment) -> Result<Pin> {
        Ok(self.client.pin(moment, vec![self.cache.clone()]).await?)
    }

    /// The cache of this name, now or at an epoch.
    pub(crate) async fn find_cache(&self, name: &str, at: Option<Epoch>) -> Result<Option<Cache>> {
        Ok(self.client.caches(at).await?.into_iter().find(|cache| cache.name == name))
    }

    pub(crate) async fn cache(&self, name: &str, at: Option<Epoch>) -> Result<Cache> {
        let found = self.find_cache(name, at).await?;
        found.ok_or_else(|| Error::NotFound(Thing::Cache, name.into()).into())
    }

    /// A changeset of the session's cache. If another cache has it, the failure says which.
    pub(crate) async fn changeset(&self, id: ChangesetId) -> Result<LogEntry> {
        let find = async |cache: &str| {
            let log = Log { by: Some(By::Changeset(id)), ..Log::default() };
            self.client.log(cache, log).await.map(|mut page| page.entries.pop())
        };
        if let Some(entry) = find(&self.cache).await? {
            return Ok(entry);
        }
        let missing = Failure::from(Error::NotFound(Thing::Changeset, id.to_string()));
        for Cache { name, .. } in self.client.caches(None).await? {
            if name != self.cache && matches!(find(&name).await, Ok(Some(_))) {
                return Err(missing.advise(format!("it is in another cache; give --cache {name}")));
            }
        }
        Err(missing
            .advise(format!("`log{}` lists those that are kept", Self::cache_flag(&self.cache))))
    }

    /// Applies one operation as a changeset. A refusal or a fault is an error.
    pub async fn write_changeset(
        &self,
        op: Op,
        kind: ChangesetKind,
        message: Option<String>,
    ) -> Result<Outcome> {
        let (ops, kind) = (vec![op], Some(kind));
        let batch = Batch { ops, return_outcomes: true, kind, message, ..Batch::default() };
        let outcome = self.client.batch(&self.cache, batch).await?.outcomes.pop();
        Ok(outcome.ok_or_else(|| Error::Unknown("the node gave no outcome".into()))?)
    }

    /// The rows of the session's cache that were written between two epochs.
    pub(crate) async fn writes_between(
        &self,
        epochs: (Epoch, Epoch),
        prefix: &Bytes,
    ) -> Result<Cursor<Difference>> {
        Ok(Cursor::new(self.client.diff(&self.cache, every_write(epochs, prefix)).await?))
    }

    /// Every row of a cache at an epoch. For a bitemporal cache, that includes every business time.
    pub(crate) async fn timeline(
        &self,
        cache: &str,
        at: Epoch,
        prefix: Bytes,
    ) -> Result<Cursor<Record>> {
        let selection = Selection { prefix, validity: Validity::Timeline, ..Selection::default() };
        let scan =
            Scan { at: Some(Moment::Epoch(at)), selection, omit_origins: true, ..Scan::default() };
        Ok(Cursor::new(self.client.scan(cache, scan).await?))
    }

    /// Whether a cache has no row at present, at any business time.
    pub(crate) async fn is_empty(&self, cache: &str) -> Result<bool> {
        let selection = Selection { validity: Validity::Timeline, ..Selection::default() };
        let scan = Scan { selection, value_limit: Some(0), ..Scan::default() };
        let mut rows = Cursor::new(self.client.scan(cache, scan).await?);
        while rows.next_if(|row| row.retracted).await?.is_some() {}
        Ok(rows.next().await?.is_none())
    }

    /// The closing times of some epochs. They are only for display, so on an error they are left
    /// out.
    pub(crate) async fn stamps(&self, mut epochs: Vec<Epoch>) -> Stamps {
        epochs.sort_unstable();
        epochs.dedup();
        let times = self.client.closing_times(epochs.clone()).await.unwrap_or_default();
        Stamps(epochs.into_iter().zip(times).filter_map(|(e, time)| Some((e, time?))).collect())
    }
}

/// When some epochs closed.
pub(crate) struct Stamps(HashMap<Epoch, WallTime>);

impl Stamps {
    /// The epoch, and beside it the local time at which it closed.
    pub(crate) fn show(&self, epoch: Epoch) -> String {
        self.0.get(&epoch).map_or_else(|| epoch.to_string(), |&closed| stamped(epoch, closed))
    }
}

pub(crate) fn stamped(epoch: Epoch, time: WallTime) -> String {
    format!("{epoch} ({})", time::local_brief(time, time::now()))
}

pub(crate) fn every_write((from, to): (Epoch, Epoch), prefix: &Bytes) -> Diff {
    let (from, to, prefix) = (Moment::Epoch(from), Moment::Epoch(to), prefix.clone());
    Diff { from, to, prefix, by_version: true, ..Diff::default() }
}
