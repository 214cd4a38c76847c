//! Admission control: admits a write to the log, makes it wait for free memory, or refuses it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use asof_core::meta::Group;
use asof_core::shard::{KeyedVersion, Ops};
use asof_core::{Action, CacheId, Error, Op, Result, ShardId, collection_json, limits};
use tokio::time::timeout_at;

use super::budget::{MemoryBudget, Reservation, SHED_AT_PERCENT, with_slack};
use crate::env::{Env, Wait, give_up_at, waiting};
use crate::replica::Replicas;
use crate::rpc::Peers;
use crate::storage::DiskSpace;

/// The memory overhead of a version, in addition to its key and value.
const VERSION_BYTES: usize = 32;
/// A larger write reserves its memory on admission, so that concurrent writes cannot all count on
/// the same free bytes.
const LARGE_BYTES: u64 = 256 << 10;
const MEMBER_BYTES: usize = 200;
/// Staged deletes are admitted up to this share of the limit.
const DELETES_PERCENT: u64 = 200;

pub(crate) struct WriteAdmission {
    pub(crate) env: Arc<Env>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) budget: Arc<MemoryBudget>,
    pub(crate) disk: Arc<DiskSpace>,
}

fn copies_its_value(op: &Op) -> bool {
    matches!(op.action, Action::Append(_))
}

fn can_grow(op: &Op) -> bool {
    match &op.action {
        Action::Members(_, op) => op.can_grow(),
        action => {
            !matches!(action, Action::Delete | Action::Read | Action::Retract | Action::Release(_))
        }
    }
}

/// The bytes that an operation stores. Each member of a large collection is a row, and in an index.
fn size(op: &Op) -> usize {
    let members = match &op.action {
        Action::PutCollection(_, json, _) if json.len() as u64 > LARGE_BYTES => {
            collection_json::count(json)
        }
        Action::Patch(patch, _) => patch.changes.len(),
        _ => 0,
    };
    op.size() + members * MEMBER_BYTES
}

fn cost(sizes: impl Iterator<Item = usize>) -> u64 {
    sizes.map(|size| (size + VERSION_BYTES) as u64).sum()
}

impl WriteAdmission {
    /// Admits operations to the log of a shard that this node leads, or returns why it cannot. Hold
    /// the reservation until they are applied.
    pub(crate) async fn admit(&self, shard: ShardId, ops: &Ops) -> Result<Option<Reservation>> {
        let copies = ops.ops.iter().any(copies_its_value);
        let copied = if copies { Box::pin(self.copied_by(ops)).await } else { None };
        let growing = ops.ops.iter().filter(|op| can_grow(op));
        self.admit_bytes(shard, ops.cache, cost(growing.map(size).chain(copied))).await
    }

    /// The same for the rows of a staged load. Deletes take memory too until they are published, but
    /// may go past the limit, since they are how a full cache gets room again.
    pub(crate) async fn admit_staged(
        &self,
        shard: ShardId,
        ops: &Ops,
    ) -> Result<Option<Reservation>> {
        let only_deletes = !ops.ops.iter().any(can_grow);
        if only_deletes && self.budget.used() < self.budget.share(DELETES_PERCENT) {
            return self.admit(shard, ops).await;
        }
        let sizes = ops.ops.iter().map(|op| size(op) + VERSION_BYTES);
        self.admit_bytes(shard, ops.cache, cost(sizes)).await
    }

    /// The same for versions from a backup.
    pub(crate) async fn admit_versions(
        &self,
        shard: ShardId,
        cache: CacheId,
        versions: &[KeyedVersion],
    ) -> Result<Option<Reservation>> {
        self.admit_bytes(shard, cache, cost(versions.iter().map(KeyedVersion::size))).await
    }

    #[inline]
    async fn admit_bytes(
        &self,
        shard: ShardId,
        cache: CacheId,
        stored: u64,
    ) -> Result<Option<Reservation>> {
        self.disk.check_not_full()?;
        if let Some(why) = self.budget.shedding.full_caches.reason(cache).filter(|_| stored > 0) {
            return Err(Error::Full(why));
        }
        let bytes = if stored > LARGE_BYTES { with_slack(stored) } else { stored };
        if !self.has_room(bytes) {
            waiting(Wait::Memory, Box::pin(self.wait_for_room(shard, bytes))).await?;
        }
        Ok((stored > LARGE_BYTES).then(|| self.budget.reserve(bytes)))
    }

    /// The bytes of stored values that `ops` would write again, if there are any.
    async fn copied_by(&self, ops: &Ops) -> Option<usize> {
        let (mut copied, now) = (None, self.env.now());
        for Op { key, .. } in ops.ops.iter().filter(|op| copies_its_value(op)) {
            let replica = self.replicas.get(self.replicas.meta.shard_of(key))?;
            if let Ok(Some(value)) = replica.cell.lock().await.value(ops.cache, key, now) {
                *copied.get_or_insert(0) += value.len();
            }
        }
        copied.map(|bytes: usize| bytes.min(limits::REWRITTEN_BYTES))
    }

    /// Whether versions with keys and values of these sizes fit without shedding any memory.
    pub(crate) fn has_room_for(&self, cache: CacheId, sizes: impl Iterator<Item = usize>) -> bool {
        self.budget.shedding.full_caches.reason(cache).is_none() && self.has_room(cost(sizes))
    }

    fn has_room(&self, bytes: u64) -> bool {
        if bytes == 0 {
            return true;
        }
        let (used, shedding) = (self.budget.used() + bytes, &self.budget.shedding);
        if used > shedding.wake_at.load(Relaxed) {
            shedding.wake_at.store(u64::MAX, Relaxed);
            shedding.wake.notify_one();
        }
        used <= self.budget.share(SHED_AT_PERCENT)
            && !shedding.a_peer_is_full.load(Relaxed)
            && !self.disk.is_low()
    }

    async fn wait_for_room(&self, shard: ShardId, bytes: u64) -> Result<()> {
        if !self.replicas.leaders.is_me(Group::Shard(shard)) {
            return Ok(());
        }
        if let Some(problem) = self.disk.problem().or_else(|| self.full_follower(shard)) {
            return Err(Error::Full(problem));
        }
        let (budget, shedding, deadline) = (&self.budget, &self.budget.shedding, give_up_at());
        // Give up only after two shedding rounds in a row free nothing: the first may have begun
        // before this write registered its size.
        let mut fruitless = 0;
        while budget.used() + bytes > self.env.options.max_memory {
            let round_ended = shedding.round_ended.notified();
            shedding.wanted.fetch_max(bytes, Relaxed);
            shedding.wake.notify_one();
            if fruitless == 2 || timeout_at(deadline, round_ended).await.is_err() {
                shedding.is_full.store(budget.used() > budget.share(SHED_AT_PERCENT), Relaxed);
                return Err(Error::Full(budget.describe_full(Some(bytes))));
            }
            fruitless = if shedding.can_free_more.load(Relaxed) { 0 } else { fruitless + 1 };
        }
        shedding.wake.notify_one();
        Ok(())
    }

    /// The reason why a reachable follower of the shard accepts no more data, if there is one.
    pub(crate) fn full_follower(&self, shard: ShardId) -> Option<String> {
        let roster = &self.replicas.meta.read().roster;
        let others = roster.placements.get(&Group::Shard(shard))?.target.iter();
        let mut others = others.filter(|&&id| id != self.env.id && self.peers.is_up(id));
        others.find_map(|id| roster.members.get(id)?.full.clone())
    }
}
