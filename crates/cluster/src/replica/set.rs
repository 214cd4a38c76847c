//! The replicas that a node holds: starting, finding and removing them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use asof_core::ShardId;
use asof_core::archive::Span;
use asof_core::meta::Group;
use futures_util::future::join_all;
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::mpsc;

use super::leaders::Leaders;
use super::proposer::Proposer;
use super::running::Replica;
use super::steps::StepLimiter;
use crate::consensus::{RaftGroup, State};
use crate::env::{Env, spawn, spawn_blocking};
use crate::rpc::Peers;
use crate::state::{MetaCell, ShardCell};
use crate::storage::{Archive, Folder, Recovered, TableId};

/// The archive's block cache takes at most one byte in this many of `max_memory`.
const MEMORY_PER_CACHED_BYTE: u64 = 16;

pub(crate) struct Replicas {
    env: Arc<Env>,
    folder: Option<Arc<Folder>>,
    peers: Arc<Peers>,
    pub(crate) archive: Arc<Archive>,
    pub(crate) meta: Arc<MetaCell>,
    pub(crate) meta_raft: Arc<RaftGroup>,
    pub(crate) leaders: Arc<Leaders>,
    pub(crate) proposer: Arc<Proposer>,
    pub(crate) steps: StepLimiter,
    /// Indexed by shard id.
    slots: Vec<RwLock<Option<Arc<Replica>>>>,
    /// The logs of the shards that are not running here. Locked while a replica starts or is
    /// removed.
    dormant: tokio::sync::Mutex<BTreeMap<Group, Recovered>>,
    started: mpsc::UnboundedSender<Arc<Replica>>,
}

impl Replicas {
    /// Starts meta. Each shard's replica is sent to `started` as it starts.
    pub(crate) async fn open(
        env: Arc<Env>,
        folder: Option<Arc<Folder>>,
        mut logs: BTreeMap<Group, Recovered>,
        peers: Arc<Peers>,
        started: mpsc::UnboundedSender<Arc<Replica>>,
    ) -> io::Result<Arc<Self>> {
        let archive = Arc::new(match folder.clone() {
            Some(folder) => {
                let cache_bytes = env.options.max_memory / MEMORY_PER_CACHED_BYTE;
                spawn_blocking(async move { Archive::open(&folder, cache_bytes) }).await??
            }
            None => Archive::default(),
        });
        let (meta, found) =
            (Arc::<MetaCell>::default(), logs.remove(&Group::Meta).unwrap_or_default());
        let meta_raft =
            RaftGroup::open(&env, State::Meta(meta.clone()), folder.as_deref(), found, &peers);
        let meta_raft = Arc::new(meta_raft.await?);
        let leaders = Arc::new(Leaders::new(env.clone()));
        leaders.follow(meta_raft.clone());
        let proposer = Arc::new(Proposer::new(env.clone(), archive.clone()));
        let rounds = proposer.clone();
        env.life.spawn(async move { rounds.group_commit.run().await });
        let (slots, steps) =
            (env.shards().map(|_| RwLock::default()).collect(), StepLimiter::default());
        let dormant = logs.into();
        Ok(Arc::new(Self {
            env,
            folder,
            peers,
            archive,
            meta,
            meta_raft,
            leaders,
            proposer,
            steps,
            slots,
            dormant,
            started,
        }))
    }

    /// Starts the shards that have a log in the folder, or every shard if `all` is set.
    pub(crate) async fn start_shards(self: &Arc<Self>, all: bool) -> io::Result<()> {
        let mut dormant = self.dormant.lock().await;
        let starts = self.env.shards().filter_map(|shard| {
            let group = Group::Shard(shard);
            let held = all || dormant.get(&group)?.has_log();
            let found = held.then(|| dormant.remove(&group).unwrap_or_default())?;
            let replicas = self.clone();
            // Each replays its log on a task of its own, so that a restart uses every core.
            Some(spawn(async move { replicas.start(shard, found).await }))
        });
        join_all(starts.collect::<Vec<_>>()).await.into_iter().try_for_each(|started| started?)
    }

    /// Starts a replica from its recovered log, which may be empty.
    async fn start(&self, shard: ShardId, found: Recovered) -> io::Result<()> {
        let slot = self.slots.get(usize::from(shard.0)).ok_or(io::ErrorKind::InvalidData)?;
        let cell = Arc::new(ShardCell::new(shard, self.proposer.totals.clone()));
        let (state, folder) = (State::Shard(cell.clone()), self.folder.as_deref());
        let raft = RaftGroup::open(&self.env, state, folder, found, &self.peers).await?;
        let replica =
            Replica::start(raft, cell, self.proposer.clone(), self.env.life.stopped.child_token());
        *slot.write() = Some(replica.clone());
        self.leaders.follow(replica.raft.clone());
        _ = self.started.send(replica);
        Ok(())
    }

    /// Borrows a shard's replica, without the cost of cloning its `Arc`.
    pub(crate) fn borrow(
        &self,
        shard: ShardId,
    ) -> Option<RwLockReadGuard<'_, Option<Arc<Replica>>>> {
        self.slots.get(usize::from(shard.0)).map(RwLock::read)
    }

    pub(crate) fn get(&self, shard: ShardId) -> Option<Arc<Replica>> {
        self.borrow(shard)?.clone()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Replica>> {
        self.env.shards().filter_map(|shard| self.get(shard)).collect()
    }

    pub(crate) fn raft(&self, group: Group) -> Option<Arc<RaftGroup>> {
        match group {
            Group::Meta => Some(self.meta_raft.clone()),
            Group::Shard(shard) => Some(self.get(shard)?.raft.clone()),
        }
    }

    pub(crate) fn rafts(&self) -> Vec<Arc<RaftGroup>> {
        self.env.groups().filter_map(|group| self.raft(group)).collect()
    }

    /// Finds the group for a peer's call. Starts the replica if meta has placed the shard here.
    pub(crate) async fn raft_for_peer(&self, group: Group) -> Option<Arc<RaftGroup>> {
        let (None, Group::Shard(shard)) = (self.raft(group), group) else {
            return self.raft(group);
        };
        let mut dormant = self.dormant.lock().await;
        if self.raft(group).is_none()
            && self.may_hold(group)
            && !self.env.life.stopped.is_cancelled()
        {
            match self.start(shard, dormant.remove(&group).unwrap_or_default()).await {
                Ok(()) => tracing::info!("taking a copy of {group}"),
                Err(error) => self.env.life.fail(error.to_string()),
            }
        }
        self.raft(group)
    }

    pub(crate) fn may_hold(&self, group: Group) -> bool {
        let meta = self.meta.read();
        meta.roster.placements.get(&group).is_some_and(|place| place.holders.contains(&self.env.id))
    }

    /// Says which history this node cannot read, and names the file.
    pub(crate) fn describe_gap(&self, table @ (shard, cache): TableId, span: Span) -> String {
        let (meta, why) = (self.meta.read(), self.archive.describe_gap(table, span));
        let (node, cache) = (self.env.name(), meta.catalog.cache(cache).map_or("", |it| &it.name));
        format!("{node} cannot read the history of {cache} in shard {shard} for {span}: {why}")
    }

    /// Deletes this node's replica of a shard, if the placement no longer lists this node.
    pub(crate) async fn remove_replica(&self, shard: ShardId) -> io::Result<()> {
        let (group, mut dormant) = (Group::Shard(shard), self.dormant.lock().await);
        let slot = self.slots.get(usize::from(shard.0)).filter(|_| !self.may_hold(group));
        let Some(replica) = slot.and_then(|slot| slot.write().take()) else { return Ok(()) };
        replica.stopped.cancel();
        let state = replica.raft.retire().await?;
        dormant.insert(group, Recovered { state, ..Recovered::default() });
        tracing::info!("gave up the copy of {group}");
        Ok(())
    }

    /// Deletes the checkpoints left behind by an interrupted [`Self::remove_replica`].
    pub(crate) async fn clear_removed(&self) {
        let Some(folder) = &self.folder else { return };
        let _no_new_replicas = self.dormant.lock().await;
        for group in self.env.groups().filter(|&g| self.raft(g).is_none() && !self.may_hold(g)) {
            if let Err(error) = folder.checkpoint(group).retire() {
                tracing::warn!("could not delete the checkpoint of {group}: {error}");
            }
        }
    }

    /// Stops every group, and closes the folder.
    pub(crate) async fn stop(&self) {
        let _no_new_replicas = self.dormant.lock().await;
        join_all(self.rafts().iter().map(|raft| raft.stop())).await;
        self.slots.iter().for_each(|slot| drop(slot.write().take()));
        if let Some(folder) = &self.folder {
            self.archive.close();
            folder.close().await;
        }
    }
}
