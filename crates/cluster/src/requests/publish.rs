//! Publishes a staged load: a two-phase commit of one small record in each shard.
//!
//! The shards remember that a load is published for as long as meta lists it, so a second attempt
//! finds what the first has done, and finishes it.

use asof_core::meta::{Command, StageEntry};
use asof_core::shard::{StagePart, WholeChange};
use asof_core::{
    Aggregate, ChangesetId, Checks, Epoch, Error, LeaseId, Publish, Published, Result, RowCounts,
    Selection, Thing, Validity,
};

use super::read::Reader;
use super::staging::Stager;
use super::write::Requester;

/// How many of the spared keys are named.
const SPARED_KEYS: usize = 10_000;

impl Stager {
    /// `cache` is the name of the load's cache.
    pub async fn publish(
        &self,
        (id, cache): (LeaseId, &str),
        publish: Publish,
        who: &Requester,
    ) -> Result<Published> {
        let (Reader { meta, moments, .. }, entry) = (&*self.reader, self.entry(id)?);
        let hold = self.undos.prepare(cache, 0, "").await;
        let published = async {
            let (epoch, changeset, part) = self.commit((id, cache), &entry, publish, who).await?;
            // The rows are in, whether or not the clock can tick or the undo can be kept.
            _ = meta.tick().await;
            let changeset = Some(changeset).filter(|_| part.counts.writes() > 0);
            let mut is_final = false;
            if changeset.is_some() {
                self.record((cache, &entry), (epoch, changeset), who).await;
                let kept = self.undos.keep(cache, epoch.previous(), epoch).await;
                is_final = matches!(kept, Err(Error::TooOld(_)));
            }
            if entry.name.is_some() {
                _ = meta.commit("", Command::DropStage { id, is_published: true }).await;
            }
            let StagePart { counts, mut spared, .. } = part;
            spared.sort_unstable();
            spared.dedup();
            spared.truncate(SPARED_KEYS);
            Ok(Published { epoch, changeset, counts, spared, is_final })
        };
        let published = published.await;
        hold.iter().for_each(|hold| moments.release_soon(hold.id));
        published
    }

    async fn commit(
        &self,
        (id, cache): (LeaseId, &str),
        entry: &StageEntry,
        Publish { checks, message }: Publish,
        who: &Requester,
    ) -> Result<(Epoch, ChangesetId, StagePart)> {
        let (writer, before) = (&self.reader.writer, self.account(entry.cache, id).await?);
        if let Some((epoch, changeset)) = before.published {
            return Ok((epoch, changeset, before));
        }
        let present = if checks.has_shares() { self.count_rows(cache, checks).await? } else { 0 };
        // A load that is bound to fail its checks need not lock the cache.
        checks.judge(before.counts, present)?;
        let message = message.or(entry.message.clone());
        let origin = writer.open_changeset(who, entry.kind, &entry.subject, message).await?;
        let changeset = origin.as_ref().and_then(|it| it.changeset_id()).unwrap_or_default();
        writer.meta.tick().await?;

        let change = WholeChange { cache: entry.cache, stage: Some(id), origin };
        match writer.change_whole(&change, (checks, present)).await {
            Ok((epoch, counts @ RowCounts { skipped: 0, .. })) => {
                Ok((epoch, changeset, StagePart { counts, ..StagePart::default() }))
            }
            Ok((epoch, counts)) => {
                let part = self.account(entry.cache, id).await.unwrap_or(before);
                Ok((epoch, changeset, StagePart { counts, ..part }))
            }
            // Another attempt has published it meanwhile, or it has been dropped.
            Err(Error::NotFound(Thing::Stage, _)) => {
                let part = self.account(entry.cache, id).await?;
                let gone = || Error::NotFound(Thing::Stage, entry.name.clone().unwrap_or_default());
                let (epoch, changeset) = part.published.ok_or_else(gone)?;
                Ok((epoch, changeset, part))
            }
            Err(error) => Err(error),
        }
    }

    async fn count_rows(&self, cache: &str, checks: Checks) -> Result<u64> {
        let validity = if checks.of_timeline { Validity::Timeline } else { Validity::Current };
        let selection = Selection { validity, ..Selection::default() };
        let totals =
            self.reader.aggregate(cache, Aggregate { selection, ..Aggregate::default() }, "");
        Ok(totals.await?.groups.iter().map(|group| group.count).sum())
    }

    /// Enters a changeset in the audit log, unless an earlier attempt has.
    async fn record(
        &self,
        (cache, entry): (&str, &StageEntry),
        written @ (_, changeset): (Epoch, Option<ChangesetId>),
        who: &Requester,
    ) {
        if self.reader.meta.read().audit.iter().rev().any(|event| event.changeset == changeset) {
            return;
        }
        let staged =
            entry.name.as_ref().map(|name| format!(", staged as {name} by {}", entry.author));
        let note = format!("{}{}", entry.subject, staged.unwrap_or_default());
        self.reader.writer.audit(who, &note, cache, written).await;
    }
}
