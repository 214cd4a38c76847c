//! Moves the groups that this node leads to their target placement in meta, one step at a time.
//!
//! To replace C by D: add D as a learner, wait until it has caught up, make it a voter in place of
//! C, remove C, and tell meta. Only then does C delete its replica. Each step is derived from the
//! group's current membership, so a new leader can continue the move.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asof_core::NodeId;
use asof_core::meta::{Command, Group, Placement};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout_at};

use crate::consensus::{Followers, RaftGroup};
use crate::env::{Env, Phase};
use crate::replica::Replicas;
use crate::routing::MetaClient;
use crate::rpc::{Contact, Peers};

/// A follower that is at most this many entries behind has caught up.
const MAX_CAUGHT_UP_LAG: u64 = 32;
/// A node gets its leaderships back only when it has been up this long, in case it is flapping.
const MIN_UPTIME: Duration = Duration::from_secs(1);
const BUSY_INTERVAL: Duration = Duration::from_millis(20);
const IDLE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug)]
enum Step {
    AddLearners(Vec<NodeId>),
    SetVoters(Vec<NodeId>),
    RemoveLearners(Vec<NodeId>),
    HandOver(NodeId),
    Report(u64),
    /// A replica has yet to catch up, or a membership change to commit.
    Wait,
}

pub(crate) struct Placer {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) peers: Arc<Peers>,
}

impl Placer {
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            let meta_changed = self.meta.cell().next_change();
            let busy = join_all(self.env.groups().map(|group| self.advance(group))).await;
            if busy.contains(&true) {
                sleep(BUSY_INTERVAL).await;
            } else {
                _ = timeout_at(self.env.beat(IDLE_INTERVAL), meta_changed).await;
            }
        }
    }

    /// Takes one step for a group, and returns whether there may be more.
    async fn advance(&self, group: Group) -> bool {
        let Some(raft) = self.replicas.raft(group) else { return false };
        let Some(step) = self.choose(&raft).await else { return false };
        if !matches!(step, Step::Wait) {
            tracing::debug!("{group}: {step:?}");
        }
        if let Err(error) = self.take(&raft, step).await {
            tracing::debug!("{group} could not take that step: {error}");
        }
        true
    }

    async fn choose(&self, raft: &RaftGroup) -> Option<Step> {
        let followers = raft.followers();
        // First, because the steps below catch up on meta, which an unfit leader may fail to do.
        if let Some(successor) =
            followers.as_ref().and_then(|all| self.successor_if_unfit(raft.group, all))
        {
            return Some(Step::HandOver(successor));
        }
        let founded = self.meta.read().is_founded();
        if let Group::Shard(shard) = raft.group
            && founded
            && !self.replicas.may_hold(raft.group)
        {
            if self.meta.catch_up().await.is_ok()
                && let Err(error) = self.replicas.remove_replica(shard).await
            {
                self.env.life.fail(error.to_string());
            }
            return None;
        }
        if let Step::Wait = self.next_step(raft, &followers?)? {
            return Some(Step::Wait);
        }
        // Acting on a stale placement could undo a move that another leader has finished.
        self.meta.catch_up().await.ok()?;
        self.next_step(raft, &raft.followers()?)
    }

    fn next_step(&self, raft: &RaftGroup, followers: &Followers) -> Option<Step> {
        let (Placement { target, generation, settled, .. }, members) = {
            let roster = &self.meta.read().roster;
            // Every member follows meta, as a learner if it has no vote.
            let placement = roster.placements.get(&raft.group)?;
            let all = || roster.members.keys().copied().collect();
            (
                placement.clone(),
                if raft.group == Group::Meta { all() } else { placement.target.clone() },
            )
        };
        if !followers.committed {
            return Some(Step::Wait);
        }
        let known = |id: &NodeId| *id == self.env.id || followers.matched.contains_key(id);
        let missing: Vec<_> = members.iter().copied().filter(|id| !known(id)).collect();
        if !missing.is_empty() {
            return Some(Step::AddLearners(missing));
        }
        if !target.contains(&self.env.id)
            && let Some(successor) = self.successor(followers, &target)
        {
            return Some(Step::HandOver(successor));
        }
        if followers.joint || followers.voters != target.iter().copied().collect() {
            return Some(self.voters_step(followers, target));
        }
        let surplus: Vec<_> =
            followers.matched.keys().copied().filter(|id| !members.contains(id)).collect();
        if !surplus.is_empty() {
            return Some(Step::RemoveLearners(surplus));
        }
        if !settled {
            return Some(Step::Report(generation));
        }

        let Group::Shard(shard) = raft.group else { return None };
        self.replicas.get(shard)?.stop_growing();
        let steady =
            |id: &NodeId| self.peers.contact(*id).is_ok_and(|c| c.since.elapsed() > MIN_UPTIME);
        let preferred: Vec<_> = target
            .into_iter()
            .take(1)
            .filter(steady)
            .filter(|&id| self.has_sane_clock(id))
            .collect();
        self.successor(followers, &preferred).map(Step::HandOver)
    }

    fn voters_step(&self, followers: &Followers, mut target: Vec<NodeId>) -> Step {
        let ready =
            |id: &NodeId| followers.voters.contains(id) || self.is_caught_up(followers, *id);
        if !target.iter().all(ready) {
            return Step::Wait;
        }
        // An outgoing leader stays a voter until one of the new voters can take over.
        if !target.contains(&self.env.id) {
            target.push(self.env.id);
            if !followers.joint && followers.voters == target.iter().copied().collect() {
                return Step::Wait;
            }
        }
        Step::SetVoters(target)
    }

    fn is_caught_up(&self, followers: &Followers, id: NodeId) -> bool {
        let close =
            |&matched: &u64| matched > 0 && matched + MAX_CAUGHT_UP_LAG >= followers.applied;
        self.peers.is_up(id) && followers.matched.get(&id).is_some_and(close)
    }

    /// The first of `candidates` that is a caught-up voter, able to lead, and linked both ways.
    fn successor(&self, followers: &Followers, candidates: &[NodeId]) -> Option<NodeId> {
        candidates.iter().copied().find(|&id| {
            followers.voters.contains(&id)
                && self.is_caught_up(followers, id)
                && self
                    .peers
                    .contact(id)
                    .is_ok_and(|contact| contact.pong.can_lead && contact.pong.linked)
        })
    }

    fn has_sane_clock(&self, id: NodeId) -> bool {
        self.peers.contact(id).is_ok_and(|contact| !contact.pong.clock_is_ahead)
    }

    /// The node to transfer leadership to if this leader, though it has a quorum, has a full disk,
    /// a wall clock that is far ahead, or no follower that can connect to it.
    fn successor_if_unfit(&self, group: Group, followers: &Followers) -> Option<NodeId> {
        if self.meta.disk.is_full() {
            return self.successor(followers, &Vec::from_iter(followers.voters.iter().copied()));
        }
        if self.env.wall.is_far_ahead() {
            let mut wanted = self.meta.read().roster.placements.get(&group)?.target.clone();
            wanted.retain(|&id| self.has_sane_clock(id));
            return self.successor(followers, &wanted);
        }
        let contacts =
            followers.voters.iter().filter_map(|&id| Some((id, self.peers.contact(id).ok()?)));
        let deaf =
            |contact: &Contact| !contact.pong.linked && contact.since.elapsed() > 2 * MIN_UPTIME;
        let mut fit =
            contacts.clone().filter(|(id, c)| c.pong.can_lead && self.is_caught_up(followers, *id));
        fit.next().map(|(id, _)| id).filter(|_| contacts.clone().all(|(_, contact)| deaf(&contact)))
    }

    async fn take(&self, raft: &RaftGroup, step: Step) -> io::Result<()> {
        match step {
            Step::AddLearners(nodes) => {
                if let Group::Shard(shard) = raft.group {
                    self.replicas
                        .get(shard)
                        .ok_or(io::ErrorKind::NotFound)?
                        .prepare_to_grow()
                        .await?;
                }
                raft.add_learners(&nodes).await
            }
            Step::SetVoters(nodes) => raft.set_voters(&nodes).await,
            Step::RemoveLearners(nodes) => raft.remove_learners(&nodes).await,
            Step::HandOver(to) => raft.hand_over(to).await,
            Step::Report(generation) => {
                let placed = Command::Placed { group: raft.group, generation };
                self.meta.commit("", placed).await.map(drop).map_err(io::Error::other)
            }
            Step::Wait => Ok(()),
        }
    }

    /// Transfers leadership to another voter before this node stops, and disables elections here so
    /// that it cannot win the group back.
    pub(crate) async fn step_down(&self, group: Group) {
        debug_assert_ne!(self.env.life.phase(), Phase::Serving);
        let Some(raft) = self.replicas.raft(group) else { return };
        raft.set_elections_enabled(false);
        let deadline = Instant::now() + 3 * MIN_UPTIME;
        while let Some(followers) = raft.followers().filter(|_| Instant::now() < deadline) {
            let mut others: Vec<_> =
                followers.voters.iter().copied().filter(|&id| id != self.env.id).collect();
            others.retain(|&id| self.peers.is_up(id));
            if others.is_empty() {
                return;
            }
            fastrand::shuffle(&mut others);
            match self.successor(&followers, &others) {
                Some(successor) => _ = raft.hand_over(successor).await,
                None => sleep(BUSY_INTERVAL).await,
            }
        }
    }
}
