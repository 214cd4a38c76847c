//! What a node is made of, and the replicas that it holds.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::time::Instant;

use asof_core::meta::Group;
use asof_core::shard::BatchId;
use asof_core::{NodeId, ShardId, WallTime};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, SetOnce};
use tokio_util::sync::CancellationToken;

use crate::Options;
use crate::cell::{MetaCell, ShardCell};
use crate::disk::{Admission, Folder, Recovered};
use crate::duties::{self, ClockDesk, Governor};
use crate::peer::Peers;
use crate::raft::{Leadership, RaftGroup};
use crate::replica::{Commons, Replica};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// It has not learned its floor, and answers only its peers and `status`.
    Starting,
    Serving,
    /// It still serves, but wants no leadership.
    Leaving,
    Stopped,
}

pub(crate) struct Host {
    pub(crate) id: NodeId,
    pub(crate) admission: Admission,
    pub(crate) options: Options,
    pub(crate) commons: Arc<Commons>,
    pub(crate) folder: Option<Folder>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) meta: Arc<MetaCell>,
    pub(crate) meta_raft: Arc<RaftGroup>,
    pub(crate) clock: ClockDesk,
    pub(crate) governor: Governor,
    /// The batches that this node is coordinating.
    pub(crate) batches: Mutex<BTreeSet<BatchId>>,
    /// Signalled when the leader of a group that this node holds changes.
    pub(crate) leaders_changed: Notify,
    /// Whether its peers have told it that it is no longer a member.
    pub(crate) removed: AtomicBool,
    pub(crate) failure: SetOnce<String>,
    pub(crate) stopped: CancellationToken,
    /// The last node of another cluster that took this one for its peer, and when.
    pub(super) stranger: Mutex<Option<(String, Instant)>>,
    pub(super) phase: AtomicU8,
    /// By shard.
    pub(super) replicas: Vec<RwLock<Option<Arc<Replica>>>>,
    /// The newest leadership that is known of each shard, and last of meta.
    pub(super) leaders: Vec<Mutex<Leadership>>,
    /// The logs of the shards that are not running here. Held while a replica starts or is given up.
    pub(super) dormant: tokio::sync::Mutex<BTreeMap<Group, Recovered>>,
}

impl Host {
    pub(crate) fn now(&self) -> WallTime {
        self.commons.wall.now()
    }

    pub(crate) fn phase(&self) -> Phase {
        [Phase::Starting, Phase::Serving, Phase::Leaving, Phase::Stopped]
            [usize::from(self.phase.load(SeqCst))]
    }

    /// Phases only move forward.
    pub(super) fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, SeqCst);
    }

    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Says that the node must stop.
    pub(crate) fn fail(&self, why: String) {
        if !self.stopped.is_cancelled() {
            _ = self.failure.set(why);
        }
    }

    pub(crate) fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.admission.shards).map(ShardId)
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        self.shards().map(Group::Shard).chain([Group::Meta])
    }

    pub(crate) fn replica(&self, shard: ShardId) -> Option<Arc<Replica>> {
        self.replicas.get(usize::from(shard.0))?.read().clone()
    }

    pub(crate) fn held_replicas(&self) -> Vec<Arc<Replica>> {
        self.shards().filter_map(|shard| self.replica(shard)).collect()
    }

    pub(crate) fn raft(&self, group: Group) -> Option<Arc<RaftGroup>> {
        match group {
            Group::Meta => Some(self.meta_raft.clone()),
            Group::Shard(shard) => Some(self.replica(shard)?.raft.clone()),
        }
    }

    fn leadership_slot(&self, group: Group) -> Option<&Mutex<Leadership>> {
        let (meta, shards) = self.leaders.split_last()?;
        match group {
            Group::Meta => Some(meta),
            Group::Shard(shard) => shards.get(usize::from(shard.0)),
        }
    }

    /// Who leads a group, as far as this node has heard.
    pub(crate) fn leadership(&self, group: Group) -> Leadership {
        self.leadership_slot(group).map(|slot| *slot.lock()).unwrap_or_default()
    }

    pub(crate) fn leads(&self, group: Group) -> bool {
        self.leadership(group).leader == Some(self.id)
    }

    /// Takes news of a leader, unless it is older than what is known.
    pub(crate) fn note_leadership(&self, group: Group, news: Leadership) {
        if let Some(mut known) = self.leadership_slot(group).map(Mutex::lock)
            && news.term >= known.term
        {
            *known = news;
        }
    }

    pub(super) fn reaches_meta(&self) -> bool {
        match self.leadership(Group::Meta).leader {
            Some(leader) if leader == self.id => self.meta_raft.seat().leading,
            Some(leader) => self.peers.is_up(leader),
            None => false,
        }
    }

    /// Keeps what is known of a group's leader current, for as long as its replica runs.
    pub(super) fn follow(self: &Arc<Self>, raft: Arc<RaftGroup>) {
        let host = self.clone();
        self.spawn(async move {
            let group = raft.group;
            let mut last = Leadership::default();
            let changed = |news: Leadership| {
                if news != last && news.leader == Some(host.id) {
                    tracing::info!("{} leads {group} in term {}", host.admission.name, news.term);
                }
                last = news;
                host.note_leadership(group, news);
                host.leaders_changed.notify_waiters();
            };
            if let Some(why) = raft.follow(changed).await {
                host.fail(why);
            }
        });
    }

    /// Starts a replica from what the folder has of it, which may be nothing.
    pub(super) async fn start_replica(
        self: &Arc<Self>,
        shard: ShardId,
        found: Recovered,
    ) -> io::Result<Arc<Replica>> {
        let slot = self.replicas.get(usize::from(shard.0)).ok_or(io::ErrorKind::InvalidData)?;
        let cell = Arc::new(ShardCell::new(shard, self.commons.bytes.clone()));
        let raft = RaftGroup::open_shard(cell.clone(), self.folder.as_ref(), found, &self.peers);
        let (commons, stopped) = (self.commons.clone(), self.stopped.child_token());
        let replica = Arc::new(Replica::start(raft.await?, cell, commons, stopped.clone()));
        *slot.write() = Some(replica.clone());
        self.follow(replica.raft.clone());
        tokio::spawn(
            stopped.run_until_cancelled_owned(duties::tend(self.clone(), replica.clone())),
        );
        Ok(replica)
    }

    /// The group that a peer calls. A shard that meta has placed here is started if need be.
    pub(crate) async fn raft_for_peer(self: &Arc<Self>, group: Group) -> Option<Arc<RaftGroup>> {
        let (None, Group::Shard(shard)) = (self.raft(group), group) else {
            return self.raft(group);
        };
        let mut dormant = self.dormant.lock().await;
        if self.raft(group).is_none() && self.may_hold(group) && !self.stopped.is_cancelled() {
            let found = dormant.remove(&group).unwrap_or_default();
            match self.start_replica(shard, found).await {
                Ok(_) => tracing::info!("taking a copy of {group}"),
                Err(error) => self.fail(error.to_string()),
            }
        }
        self.raft(group)
    }

    pub(crate) fn may_hold(&self, group: Group) -> bool {
        let meta = self.meta.read();
        meta.roster.placements.get(&group).is_some_and(|place| place.holders.contains(&self.id))
    }

    /// Deletes the copy of a shard, if that has settled elsewhere.
    pub(crate) async fn give_up(&self, shard: ShardId) -> io::Result<()> {
        let (group, mut dormant) = (Group::Shard(shard), self.dormant.lock().await);
        let slot = self.replicas.get(usize::from(shard.0)).filter(|_| !self.may_hold(group));
        let Some(replica) = slot.and_then(|slot| slot.write().take()) else { return Ok(()) };
        replica.stopped.cancel();
        let state = replica.raft.retire().await?;
        dormant.insert(group, Recovered { state, ..Recovered::default() });
        tracing::info!("gave up the copy of {group}");
        Ok(())
    }

    /// Deletes the checkpoints that a stop in the middle of [`Host::give_up`] has left behind.
    pub(super) async fn clear_given_up(&self) {
        let Some(folder) = &self.folder else { return };
        let _no_new_replicas = self.dormant.lock().await;
        for group in self.groups().filter(|&g| self.raft(g).is_none() && !self.may_hold(g)) {
            if let Err(error) = folder.checkpoint(group).retire() {
                tracing::warn!("could not delete the checkpoint of {group}: {error}");
            }
        }
    }

    pub(crate) fn note_stranger(&self, address: &str) {
        if self.stranger.lock().replace((address.into(), Instant::now())).is_none() {
            tracing::warn!("{}", self.stranger_problem(address));
        }
    }

    pub(super) fn stranger_problem(&self, address: &str) -> String {
        let address = address.escape_debug();
        format!(
            "the node at {address} takes {} for a member of its cluster, but this is another \
             cluster; if this node lost its data, stop it, empty its folder, and start it with \
             --join {address}",
            self.admission.name
        )
    }
}
