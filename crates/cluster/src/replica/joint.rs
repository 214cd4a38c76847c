//! Joint writes: the fast path for an atomic write to several shards, when this node is the only
//! member of each. It avoids two-phase commit.
//!
//! It accepts only writes that cannot be refused if their keys are unlocked. It blocks the shards'
//! other proposals, checks the locks, and gives each shard an entry with the same floor, so that
//! all land in one epoch. The entries reach the disk in one batch of the shared log, and a `Fence`
//! blocks reads of the shards that have yet to apply theirs. An in-memory node bypasses the log,
//! and applies the writes with all the shards locked.

use std::iter::zip;
use std::sync::Arc;

use asof_core::Committed;
use asof_core::meta::Group;
use asof_core::shard::{Allowance, Command, Entry, Ops, Reply, Shard};
use asof_format::peer::Refusal;
use futures_util::future::join_all;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::proposer::Proposer;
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

    /// Applies a batch without the log. `places` has the index in `replicas`, which are sorted by
    /// shard, of each operation's. Returns `None` if nothing was written.
    pub(crate) async fn write_directly(
        &self,
        replicas: &[Arc<Replica>],
        ops: &Ops,
        places: &[u8],
    ) -> Option<Committed> {
        let began = self.proposer.meter.is_due_for_timing().then(Instant::now);
        let mut shards = SmallVec::<[_; 8]>::new();
        for (place, replica) in (0..=u8::MAX).zip(replicas) {
            let shard = replica.cell.lock().await;
            let keys = zip(&ops.ops, places).filter(|it| *it.1 == place).map(|it| &it.0.key);
            (replica.cell.is_direct() && shard.accepts(ops.cache, keys)).then_some(())?;
            shards.push((shard, Allowance::default()));
        }
        let (shards, entry) = (&mut shards[..], self.proposer.stamp()(Vec::new()));
        let mut outcomes = Vec::with_capacity(if ops.return_outcomes { ops.ops.len() } else { 0 });
        for (group, places) in ops.ops.chunks(Shard::WARMED).zip(places.chunks(Shard::WARMED)) {
            let keys =
                zip(group, places).map(|(op, &at)| (&*shards[usize::from(at)].0, &op.key[..]));
            Shard::warm(ops.cache, keys);
            for (op, &place) in zip(group, places) {
                let (shard, allowance) = &mut shards[usize::from(place)];
                let wanted = ops.return_outcomes.then_some(&mut outcomes);
                shard.write(ops.cache, op, &entry, wanted, allowance);
            }
        }
        self.proposer.meter.wrote(ops.ops.len(), began);
        Some(Committed { epoch: shards.first()?.0.write_time(), outcomes, changeset: None })
    }

    /// Returns each part's replies, or `None` if nothing was written and two-phase commit is
    /// needed. This is not cancel-safe: it must be polled to completion unless the node stops.
    pub(crate) async fn write_logged(
        &self,
        parts: Vec<Part>,
    ) -> Option<Result<Vec<Vec<Reply>>, Refusal>> {
        let log = self.log.as_ref()?;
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
    writes.iter().all(|ops| shard.accepts(ops.cache, ops.ops.iter().map(|op| &op.key)))
}

fn commands(writes: Vec<Ops>) -> Vec<Command> {
    writes.into_iter().map(Command::Write).collect()
}
