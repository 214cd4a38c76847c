//! Deletes every key of a cache.

use std::sync::Arc;

use asof_core::shard::WholeChange;
use asof_core::{Batch, ChangesetKind, Epoch, FormatVersion, Op, Result, RowCounts, Scan, limits};
use futures_util::TryStreamExt;

use super::read::Reader;
use super::undo::Undos;
use super::write::{Rejected, Requester, Writer};

/// The approximate limit on key bytes in one batch, when a flush must list its keys (format 1).
const LISTED_BYTES: usize = 32 << 20;

/// Empties caches.
pub struct Flusher {
    pub(crate) reader: Arc<Reader>,
    pub(crate) writer: Arc<Writer>,
    pub(crate) undos: Arc<Undos>,
}

impl Flusher {
    /// Deletes all keys atomically and returns their count. The audit log records it as `what`.
    ///
    /// It is one changeset. It ticks before and after, so that the two epochs that are kept for its
    /// undo differ by little else.
    pub async fn flush(&self, cache: &str, what: &str, who: &Requester) -> Result<u64> {
        self.writer.env.life.check_serving()?;
        let note = |keys| format!("{what} of {keys} {}", if keys == 1 { "key" } else { "keys" });
        if self.writer.env.version() == FormatVersion::V1 {
            let keys = self.delete_listed_keys(cache, note, who).await?;
            _ = self.writer.meta.tick().await;
            return Ok(keys);
        }
        let hold = self.undos.prepare(cache, 0, "").await;
        let flushed =
            self.writer.meta.on_cache(cache, || self.flush_whole(cache, what, note, who)).await;
        if let Ok((1.., epoch)) = flushed {
            // The keys are gone, whether or not the clock can tick or the undo can be kept.
            _ = self.writer.meta.tick().await;
            _ = self.undos.keep(cache, epoch.previous(), epoch).await;
        }
        hold.iter().for_each(|hold| self.reader.moments.release_soon(hold.id));
        flushed.map(|(keys, _)| keys)
    }

    async fn flush_whole(
        &self,
        name: &str,
        what: &str,
        note: impl Fn(u64) -> String,
        who: &Requester,
    ) -> Result<(u64, Epoch)> {
        let cache = self.writer.meta.live_cache(name).await?;
        self.writer.meta.tick().await?;
        let origin = self.writer.open_changeset(who, ChangesetKind::Flush, what, None).await?;
        let change = WholeChange { cache, stage: None, origin };
        let (epoch, RowCounts { removed: keys, .. }) =
            self.writer.change_whole(&change, Default::default()).await?;
        if keys > 0 {
            let changeset = change.origin.and_then(|origin| origin.changeset_id());
            self.writer.audit(who, &note(keys), name, (epoch, changeset)).await;
        }
        Ok((keys, epoch))
    }

    /// Format 1 has no flush command, so until the cluster is upgraded this deletes in batches.
    async fn delete_listed_keys(
        &self,
        cache: &str,
        note: impl Fn(u64) -> String,
        who: &Requester,
    ) -> Result<u64> {
        let mut pages = self
            .reader
            .scan(cache, Scan { value_limit: Some(0), ..Scan::default() }, &who.actor)
            .await?;
        let (mut listed, mut deleted, mut more) = (Vec::new(), 0, true);
        while more || !listed.is_empty() {
            while more
                && listed.len() < limits::BATCH_OPS
                && listed.iter().map(Op::size).sum::<usize>() < LISTED_BYTES
            {
                let page = pages.try_next().await?;
                more = page.is_some();
                listed.extend(
                    page.into_iter().flat_map(|page| page.rows).map(|row| Op::delete(row.key)),
                );
            }
            let ops: Vec<_> = listed.drain(..listed.len().min(limits::BATCH_OPS)).collect();
            if let keys @ 1.. = ops.len() as u64 {
                self.writer.meta.tick().await?;
                let batch = Batch { ops, note: Some(note(keys)), ..Batch::default() };
                self.writer.batch(cache, batch, &[], who).await?.map_err(Rejected::into_error)?;
                deleted += keys;
            }
        }
        Ok(deleted)
    }
}
