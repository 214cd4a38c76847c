//! Joint writes: the fast path for an atomic write to several shards, when this node is the only
//! member of each. It avoids two-phase commit.
//!
//! It accepts only writes that cannot be refused if their keys are unlocked. It blocks the shards'
//! other proposals, checks the locks, and gives each shard an entry with the same floor, so that
//! all land in one epoch. The entries reach the disk in one batch of the shared log, and a `Fence`
//! blocks reads of the shards that have yet to apply theirs. An in-memory node bypasses the log,
//! and applies the entries with all the shards locked.

use std::sync::Arc;

use asof_core::meta::Group;
use asof_core::shard::{Command, Entry, Ops, Reply, Shard};
use asof_format::peer::Refusal;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::proposer::{Proposer, count_ops};
use super::recall::recall;
use super::running::Replica;
use crate::env::Env;
use crate::state::Fence;
use crate::storage::LogWriter;

/// A shard, and the writes for it. Parts must be sorted by shard, which is the lock order.
pub(crate) type Part = (Arc<Replica>, Vec<Ops>);

pub(crate) struct JointWriter {
    env: Arc<Env>,
    proposer: Arc<Proposer>,
    log: Option<Arc<LogWriter>>,
    /// Serializes logged joint writes: each locks many shards concurrently, so two could deadlock.
    one_at_a_time: tokio::sync::Mutex<()>,
}

impl JointWriter {
    pub(crate) fn new(env: Arc<Env>, proposer: Arc<Proposer>, log: Option<Arc<LogWriter>>) -> Self {
        Self { env, proposer, log, one_at_a_time: Default::default() }
    }

    pub(crate) fn can_write(&self, replica: &Replica) -> bool {
        if self.log.is_some() { replica.is_sole() } else { replica.cell.is_direct() }
    }

    /// Returns each part's replies, or `None` if nothing was written and two-phase commit is
    /// needed.
    ///
    /// With a log, this is not cancel-safe: it must be polled to completion unless the node stops.
    pub(crate) async fn write(&self, parts: Vec<Part>) -> Option<Result<Vec<Vec<Reply>>, Refusal>> {
        match &self.log {
            Some(log) => Box::pin(self.write_logged(log, parts)).await,
            None => self.write_directly(parts).await.map(Ok),
        }
    }

    async fn write_directly(&self, parts: Vec<Part>) -> Option<Vec<Vec<Reply>>> {
        let began = self.proposer.meter.is_due_for_timing().then(Instant::now);
        let (replicas, writes): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        let mut shards = Vec::with_capacity(replicas.len());
        for (replica, writes) in replicas.iter().zip(&writes) {
            let shard = replica.cell.lock().await;
            (replica.cell.is_direct() && accepts(&shard, writes)).then(|| shards.push(shard))?;
        }
        let stamp = self.proposer.stamp();
        let replies = shards.iter_mut().zip(writes).map(|(shard, writes)| {
            let entry = stamp(commands(writes));
            self.proposer.meter.wrote(count_ops(&entry), began);
            shard.apply(&entry)
        });
        Some(replies.collect())
    }

    async fn write_logged(
        &self,
        log: &LogWriter,
        parts: Vec<Part>,
    ) -> Option<Result<Vec<Vec<Reply>>, Refusal>> {
        let since = Instant::now();
        let (replicas, writes): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        let _alone = self.one_at_a_time.lock().await;
        let mut idle = join_all(replicas.iter().map(|replica| replica.proposal_lock.lock())).await;
        for ((replica, writes), is_applied) in replicas.iter().zip(&writes).zip(&idle) {
            if !**is_applied || !replica.is_sole() || !accepts(&*replica.cell.lock().await, writes)
            {
                return None;
            }
        }
        let mut entries = Vec::with_capacity(replicas.len());
        for (replica, commands) in replicas.iter().zip(writes.into_iter().map(commands)) {
            let (recalled, is_complete) =
                recall(&self.proposer.archive, &replica.cell, &commands).await;
            is_complete.then(|| entries.push((commands, recalled)))?;
        }
        let fence = Fence::default();
        for replica in &replicas {
            replica.cell.lock().await.set_fence(fence.clone());
        }

        let stamp = self.proposer.stamp();
        log.write_next_together(replicas.iter().map(|replica| Group::Shard(replica.cell.id)));
        let commits =
            replicas.iter().zip(entries).zip(&mut idle).map(|((replica, entry), is_applied)| {
                let entry = Entry { recalled: entry.1, ..stamp(entry.0) };
                async move {
                    let committed = self.proposer.commit(&replica.raft, entry, since).await;
                    **is_applied = committed.is_ok();
                    if committed.is_err() && log.awaits(replica.raft.group) {
                        // The other entries cannot be withdrawn, and must never be written without
                        // this one.
                        self.env.life.fail(format!(
                            "{} did not take its part of a write",
                            replica.raft.group
                        ));
                    }
                    committed
                }
            });
        Some(join_all(commits.collect::<Vec<_>>()).await.into_iter().collect())
    }
}

fn accepts(shard: &Shard, writes: &[Ops]) -> bool {
    writes.iter().all(|ops| shard.accepts(ops))
}

fn commands(writes: Vec<Ops>) -> Vec<Command> {
    writes.into_iter().map(Command::Write).collect()
}
