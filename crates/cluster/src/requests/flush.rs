//! Deletes every key of a cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use asof_core::batch::BatchResult;
use asof_core::{Batch, ChangesetKind, Epoch, Error, FormatVersion, Op, Result, Scan, limits};
use futures_util::TryStreamExt;
use tokio::sync::oneshot;

use super::read::Reader;
use super::undo::Undos;
use super::write::{Rejected, Requester, Writer, unexpected, until_no_collision};
use crate::env::{give_up_at, with_deadline};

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
        let (cache, keys) = (self.writer.meta.live_cache(name).await?, &AtomicU64::new(0));
        self.writer.meta.tick().await?;
        let origin = &self.writer.open_changeset(who, ChangesetKind::Flush, what, None).await?;
        let attempt = |_| async move {
            let origin = origin.clone();
            let (two_phase, (ended, result)) =
                (self.writer.batches.two_phase.clone(), oneshot::channel());
            let flush = async move { _ = ended.send(two_phase.flush(cache, origin).await) };
            self.writer.env.life.spawn(with_deadline(give_up_at(), flush));
            let stopping =
                |_| (BatchResult::Failed(Error::Unknown("the node is stopping".into())), 0);
            let (result, flushed) = result.await.unwrap_or_else(stopping);
            keys.store(flushed, Relaxed);
            result
        };
        let epoch = until_no_collision(attempt).await?.map_err(|_| unexpected())?.epoch;
        let keys = keys.load(Relaxed);
        if keys > 0 {
            let changeset = origin.as_ref().and_then(|origin| origin.changeset_id());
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
