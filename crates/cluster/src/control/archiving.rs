//! Writes the slices that the log orders, thins and merges them, and removes those of tables that
//! are gone. `overflow` decides when history is ordered into the archive.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use asof_core::archive::{
    ArchiveError, KeepRule, Put, Slice, SliceId, Span, next_merge, next_to_thin, rewrite,
};
use asof_core::meta::Group;
use asof_core::shard::ArchiveProgress;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, sleep_until, timeout_at};

use crate::env::{Env, Phase, run_at_low_priority, spawn_blocking};
use crate::replica::{Replica, Replicas};
use crate::storage::{Archive, DiskSpace, TableId};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// History leaves the disk a slice at a time, so each table's share of `max_disk` is kept in at
/// least this many slices.
const MIN_SLICES: u64 = 16;
/// No merge makes a larger slice, since a transfer that is interrupted starts its slice again.
const MAX_SLICE_BYTES: u64 = 512 << 20;

pub(crate) struct Archiver {
    env: Arc<Env>,
    replicas: Arc<Replicas>,
    disk: Arc<DiskSpace>,
    /// One slice is written from memory at a time, which bounds the memory and the cores it takes.
    flushing: Mutex<()>,
    pub(super) wake_thinning: Notify,
}

/// Which of a table's slices to rewrite next.
type Choice<'a> = &'a (dyn Fn(&[Arc<Slice>], &KeepRule) -> Option<Range<usize>> + Sync);

impl Archiver {
    pub(crate) fn new(env: Arc<Env>, replicas: Arc<Replicas>, disk: Arc<DiskSpace>) -> Self {
        Self { env, replicas, disk, flushing: Mutex::default(), wake_thinning: Notify::new() }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        tokio::join!(self.keep_thinning(), self.keep_merging());
    }

    pub(super) async fn follow_orders(&self, replica: &Replica) {
        loop {
            let (before, mut failures) = (replica.cell.progress(), Vec::new());
            for (table, progress) in replica.archives().await {
                if let Err(error) = self.catch_up(replica, table, progress).await {
                    let name = self.env.name();
                    failures.push((table, format!("{name} cannot move history to disk: {error}")));
                }
            }
            let has_failed = !failures.is_empty();
            {
                let unwritable = &mut self.replicas.archive.health.lock().unwritable;
                let new = failures.iter().filter(|(table, _)| !unwritable.contains_key(table));
                new.for_each(|(_, why)| tracing::warn!("{why}"));
                unwritable.retain(|&(shard, _), _| shard != replica.cell.id);
                unwritable.extend(failures);
            }
            if has_failed {
                sleep(POLL_INTERVAL).await;
            } else {
                let before = (before.ordered, before.archived);
                replica.cell.until(|now| (now.ordered, now.archived) != before).await;
            }
        }
    }

    /// Takes one step towards what the log has ordered. After a restart the slices are mostly there.
    async fn catch_up(
        &self,
        replica: &Replica,
        table @ (_, cache): TableId,
        progress @ ArchiveProgress { ordered, archived }: ArchiveProgress,
    ) -> Result<(), ArchiveError> {
        if archived >= ordered {
            return Ok(());
        }
        let (archive, due) = (&self.replicas.archive, Span { after: archived, through: ordered });
        let gap = archive.gaps(table, ordered).into_iter().find_map(|gap| gap.overlap(due));
        let Some(span) = gap.filter(|gap| gap.after == archived) else {
            replica.cell.lock().await.note_archived(cache, gap.map_or(ordered, |gap| gap.after));
            return Ok(());
        };
        let alone = self.flushing.lock().await;
        let Some(flush) = replica.cell.lock().await.flush(cache, span) else { return Ok(()) };
        let (earlier, writing) = (archive.surviving_slices(table, archived), archive.clone());
        let write = async move { writing.write(flush.id, |put| flush.write(&earlier, put)) };
        match spawn_blocking(write).await.map_err(io::Error::from)? {
            Err(ArchiveError::Unwritable(error)) if error.kind() == io::ErrorKind::Interrupted => {
                // Keys have been erased since the copy was taken.
                drop(alone);
                return Box::pin(self.catch_up(replica, table, progress)).await;
            }
            written => written?,
        }
        // A repair may have put a slice into the same span meanwhile, which makes this one void.
        if archive.gaps(table, span.through).iter().any(|gap| gap.overlap(span).is_some()) {
            return Err(io::Error::other("another slice is in its place").into());
        }
        replica.cell.lock().await.note_archived(cache, span.through);
        Ok(())
    }

    async fn keep_thinning(&self) {
        loop {
            _ = timeout_at(self.env.beat(POLL_INTERVAL), self.wake_thinning.notified()).await;
            self.remove_unneeded().await;
            for job in self.jobs(&next_to_thin).await {
                let thinned = spawn_blocking(async move { job.run() }).await;
                self.note_rewritten(
                    thinned.unwrap_or_else(|error| Err(io::Error::from(error).into())),
                );
            }
        }
    }

    async fn keep_merging(&self) {
        loop {
            let shards = u64::from(self.env.admission.shards);
            let limit = self.disk.for_archive(self.replicas.archive.bytes()).limit;
            let largest =
                (limit / MIN_SLICES / shards).min(MAX_SLICE_BYTES).min(self.disk.spare() / 2);
            let jobs = self.jobs(&|slices, rule| next_merge(slices, rule, largest)).await;
            // The table with the most slices has the slowest look-ups.
            let Some(job) = jobs.into_iter().max_by_key(|job| job.all.len()) else {
                sleep_until(self.env.beat(POLL_INTERVAL)).await;
                continue;
            };
            let merged = run_at_low_priority(move || job.run()).await;
            if !self.note_rewritten(merged) {
                sleep(POLL_INTERVAL).await;
            }
        }
    }

    fn note_rewritten(&self, result: Result<(), ArchiveError>) -> bool {
        let warn = |error: &_| tracing::debug!("could not rewrite a part of the archive: {error}");
        result.inspect_err(warn).is_ok()
    }

    async fn jobs(&self, choose: Choice<'_>) -> Vec<Rewrite> {
        let (archive, mut jobs) = (&self.replicas.archive, Vec::new());
        for replica in self.replicas.all() {
            for (table @ (_, cache), _) in replica.archives().await {
                let Some(rule) = replica.cell.lock().await.keep_rule(cache) else { continue };
                let slices = archive.sound_slices(table, rule.archived);
                let Some(places) = choose(&slices, &rule) else { continue };
                let (inputs, all) =
                    (slices[places].to_vec(), archive.surviving_slices(table, rule.archived));
                jobs.push(Rewrite {
                    archive: archive.clone(),
                    env: self.env.clone(),
                    inputs,
                    all,
                    rule,
                });
            }
        }
        jobs
    }

    /// Removes the slices of dropped caches, and of the replicas that have moved away.
    async fn remove_unneeded(&self) {
        let Replicas { archive, meta, .. } = &*self.replicas;
        archive
            .health
            .lock()
            .unwritable
            .retain(|&(shard, _), _| self.replicas.get(shard).is_some());
        for table @ (shard, cache) in archive.tables() {
            let is_unneeded = match self.replicas.get(shard) {
                Some(replica) => {
                    let is_gone = meta.read().catalog.is_gone(cache);
                    is_gone && replica.cell.lock().await.keep_rule(cache).is_none()
                }
                None => {
                    self.env.life.phase() == Phase::Serving
                        && !self.replicas.may_hold(Group::Shard(shard))
                }
            };
            if is_unneeded {
                let archive = archive.clone();
                _ = spawn_blocking(async move { archive.remove(table) }).await;
            }
        }
    }
}

/// Adjacent slices that are to become one.
struct Rewrite {
    archive: Arc<Archive>,
    env: Arc<Env>,
    inputs: Vec<Arc<Slice>>,
    all: Vec<Arc<Slice>>,
    rule: KeepRule,
}

impl Rewrite {
    fn run(self) -> Result<(), ArchiveError> {
        let (Some(first), Some(last)) = (self.inputs.first(), self.inputs.last()) else {
            return Ok(());
        };
        let span = Span { through: last.span().through, ..first.span() };
        let id = SliceId { span, ..first.summary.id };
        self.archive.write(id, |put: Put| {
            let mut put = |key: &[u8], value: &[u8]| match self.env.life.phase() {
                Phase::Stopped => Err(io::ErrorKind::Interrupted.into()),
                _ => put(key, value),
            };
            rewrite(id, &self.inputs, &self.all, &self.rule, &mut put)
        })
    }
}
