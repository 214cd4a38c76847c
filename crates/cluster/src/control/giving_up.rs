//! Gives up history for which there is no room, in memory or on disk. The cache that holds the most
//! pays, with its oldest. A `forever` cache never does: `memory::history` refuses its writes.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Shortage};
use asof_core::{CacheId, Epoch, FormatVersion, Result};
use tokio::time::{sleep, timeout};

use super::archiving::Archiver;
use crate::env::Env;
use crate::memory::{HistoryUsage, WriteAdmission, with_slack};
use crate::routing::MetaClient;

/// Giving up aims for this share of `max_memory`, in percent.
const MEMORY_TARGET_PERCENT: u64 = 80;
/// It starts at the first of these shares of `max_disk`, and aims for the second.
const DISK_PERCENTS: [u64; 2] = [90, 85];
const STEP_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct GivingUp {
    env: Arc<Env>,
    meta: Arc<MetaClient>,
    admission: Arc<WriteAdmission>,
    archiver: Arc<Archiver>,
    /// The bytes of data when a cache last gave up all that it could with no write meanwhile.
    /// Trying again is useless until they change.
    exhausted_at: Option<u64>,
}

impl GivingUp {
    pub(super) fn new(
        meta: Arc<MetaClient>,
        admission: Arc<WriteAdmission>,
        archiver: Arc<Archiver>,
    ) -> Self {
        Self { env: admission.env.clone(), meta, admission, archiver, exhausted_at: None }
    }

    /// Raises a horizon if the archive is near its limit.
    pub(super) async fn free_disk(&self, history: &HistoryUsage) {
        let [start, target] = DISK_PERCENTS.map(|percent| history.disk.limit / 100 * percent);
        if history.disk.bytes <= start {
            return;
        }
        let (mut kept, mut slices) = (history.disk.bytes, Vec::new());
        for slice in self.admission.replicas.archive.all() {
            let (cache, through) = (slice.summary.id.cache, slice.span().through);
            let meta = self.meta.read();
            let complete_after = meta.retention.caches.get(&cache).map(|it| it.complete_after());
            if complete_after.is_some_and(|epoch| epoch < through) {
                slices.push((cache, through, slice.bytes));
            } else if slice.summary.complete_after < through || complete_after.is_none() {
                // It is about to be thinned or removed.
                kept = kept.saturating_sub(slice.bytes);
            }
        }
        let bytes_of = |id| slices.iter().filter(|slice| slice.0 == id).map(|slice| slice.2).sum();
        if kept > start
            && let Some((cache, _)) = self.largest(history, bytes_of)
        {
            slices.retain(|slice| slice.0 == cache);
            slices.sort_unstable();
            let mut oldest = slices.iter().map(|&(_, through, bytes)| {
                kept = kept.saturating_sub(bytes);
                (through, kept)
            });
            let enough = oldest.find(|&(_, kept)| kept <= target).map(|(through, _)| through);
            let to = enough.or(slices.last().map(|slice| slice.1)).unwrap_or_default();
            _ = timeout(STEP_TIMEOUT, self.raise(cache, to, Shortage::Disk(self.env.id))).await;
        }
        self.archiver.wake_thinning.notify_one();
    }

    /// Raises a horizon by about enough to make room for `wanted` bytes, and waits for the sweep.
    /// Returns whether another try may free more.
    pub(super) async fn free_memory(&mut self, history: &HistoryUsage, wanted: u64) -> bool {
        let budget = self.admission.budget.clone();
        let mortal = history.caches.values().filter(|cache| !cache.is_forever);
        let (data, total) = (budget.data(), mortal.map(|cache| cache.in_memory).sum::<u64>());
        let Some((cache, bytes)) = self.largest(history, |id| history.caches[&id].in_memory) else {
            return false;
        };
        if total <= budget.share(1) / 2 || self.exhausted_at == Some(data) {
            return false;
        }
        let range = || {
            let meta = self.meta.read();
            (meta.catalog.cache(cache).map_or(Epoch(0), |it| it.horizon), meta.timeline.read_time())
        };
        let (horizon, read_time) = range();
        let excess = (budget.used() + wanted).saturating_sub(budget.share(MEMORY_TARGET_PERCENT));
        // Writes come in bursts, so even a small excess skips at least 1/16 of the kept epochs.
        let part = (excess as f64 / bytes as f64).clamp(1.0 / 16.0, 1.0);
        let step = ((read_time.0.saturating_sub(horizon.0)) as f64 * part).ceil() as u64;
        let to_the_end = horizon.0 + step >= read_time.0;
        let raise = async {
            if to_the_end {
                // Versions superseded in the open epoch can be freed only once it has closed.
                budget.shedding.await_tick(self.meta.tick(), STEP_TIMEOUT / 2).await;
            }
            let to = if to_the_end { range().1 } else { Epoch(horizon.0 + step) };
            self.raise(cache, to, Shortage::Memory(self.env.id)).await
        };
        _ = timeout(STEP_TIMEOUT, raise).await;
        let has_moved = range().0 > horizon;
        self.exhausted_at = (to_the_end && has_moved && budget.data() == data).then_some(data);
        has_moved && self.exhausted_at.is_none()
    }

    /// The last resort: gives up the undo of a load, if a write would be refused and that makes room
    /// for it. Returns whether it has.
    pub(super) async fn free_undo(&self, history: &HistoryUsage, wanted: u64) -> bool {
        let needed = self.admission.budget.used() + wanted;
        let Some(excess @ 1..) = needed.checked_sub(self.env.options.max_memory) else {
            return false;
        };
        let undos =
            history.caches.iter().filter(|(id, _)| self.meta.read().catalog.pins_undo(**id));
        let largest = undos.max_by_key(|(_, cache)| cache.pinned);
        let Some((&cache, _)) = largest.filter(|(_, cache)| with_slack(cache.pinned) >= excess)
        else {
            return false;
        };
        let command = Command::GiveUpUndo { cache, shortage: Shortage::Memory(self.env.id) };
        matches!(timeout(STEP_TIMEOUT, self.commit_and_sweep(command)).await, Ok(Ok(())))
    }

    async fn raise(&self, cache: CacheId, to: Epoch, shortage: Shortage) -> Result<()> {
        let command = match self.env.version() {
            FormatVersion::V1 => Command::Shed { node: self.env.id, to },
            _ => Command::GiveUp { cache, to, shortage },
        };
        self.commit_and_sweep(command).await
    }

    /// Commits a change of retention, and waits until this node's replicas have swept up to it.
    async fn commit_and_sweep(&self, command: Command) -> Result<()> {
        self.meta.commit(self.env.name(), command).await?;
        let (index, replicas) = (self.meta.read().urgent, &self.admission.replicas);
        while replicas.all().iter().any(|replica| replica.swept.lock().retention < index) {
            sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }

    /// The cache that may give up history and has the most `bytes` of it, if it has any.
    fn largest(
        &self,
        history: &HistoryUsage,
        bytes: impl Fn(CacheId) -> u64,
    ) -> Option<(CacheId, u64)> {
        let catalog = &self.meta.read().catalog;
        let free = history.caches.keys().filter(|&&id| catalog.may_give_up_to(id).is_some());
        let sized = free.map(|&id| (id, bytes(id))).filter(|&(_, bytes)| bytes > 0);
        sized.max_by_key(|&(_, bytes)| bytes)
    }
}
