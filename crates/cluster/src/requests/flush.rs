//! Deletes every key of a cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use asof_core::batch::BatchResult;
use asof_core::{Batch, Epoch, Error, FormatVersion, Op, Result, Scan, limits};
use futures_util::TryStreamExt;
use tokio::sync::oneshot;

use super::read::Reader;
use super::undo::Undos;
use super::write::{Rejected, Writer, unexpected, until_no_collision};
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
    /// It ticks before and after, so that reverting its epoch undoes few other writes.
    pub async fn flush(&self, cache: &str, what: &str, actor: &str) -> Result<u64> {
        self.writer.env.life.check_serving()?;
        let note = |keys| format!("{what} of {keys} {}", if keys == 1 { "key" } else { "keys" });
        if self.writer.env.version() == FormatVersion::V1 {
            let keys = self.delete_listed_keys(cache, note, actor).await?;
            _ = self.writer.meta.tick().await;
            return Ok(keys);
        }
        let hold = self.undos.prepare(cache, 0, "").await;
        let flushed =
            self.writer.meta.on_cache(cache, || self.flush_whole(cache, note, actor)).await;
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
        note: impl Fn(u64) -> String,
        actor: &str,
    ) -> Result<(u64, Epoch)> {
        let (cache, keys) = (self.writer.meta.live_cache(name).await?, &AtomicU64::new(0));
        self.writer.meta.tick().await?;
        let attempt = |_| async move {
            let (two_phase, (ended, result)) =
                (self.writer.batches.two_phase.clone(), oneshot::channel());
            let flush = async move { _ = ended.send(two_phase.flush(cache).await) };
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
            self.writer.audit(actor, &note(keys), name, epoch).await;
        }
        Ok((keys, epoch))
    }

    /// Format 1 has no flush command, so until the cluster is upgraded this deletes in batches.
    async fn delete_listed_keys(
        &self,
        cache: &str,
        note: impl Fn(u64) -> String,
        actor: &str,
    ) -> Result<u64> {
        let mut pages = self
            .reader
            .scan(cache, Scan { value_limit: Some(0), ..Scan::default() }, actor)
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
                let batch = Batch { ops, return_outcomes: false, note: Some(note(keys)) };
                self.writer.batch(cache, batch, &[], actor).await?.map_err(Rejected::into_error)?;
                deleted += keys;
            }
        }
        Ok(deleted)
    }
}
