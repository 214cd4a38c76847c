//! Finds the node that can answer for a group, or says why there is none.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Group, Roster};
use asof_core::{Error, NodeId, Result};
use asof_format::peer::{Call, Refusal};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::env::{Env, Wait, give_up_at, waiting};
use crate::replica::Replicas;
use crate::rpc::{Lane, Peers, Undelivered};

/// A live peer answers a forwarded write within this time, with a result or an error.
const WRITE_TIMEOUT: Duration = Duration::from_secs(45);
const BROADCAST_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Locator {
    pub(crate) env: Arc<Env>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) peers: Arc<Peers>,
}

pub(crate) struct Search<'a> {
    locator: &'a Locator,
    group: Group,
    /// Whether a follower may answer.
    any_replica: bool,
    tries: u32,
    deadline: Option<Instant>,
    /// The leader, according to the last node that was tried.
    hint: Option<NodeId>,
    /// The node that was taken for the leader at the last try.
    leader: Option<NodeId>,
    /// The refusal of a node that had no room, and may not be the leader.
    full: Option<Error>,
}

impl Search<'_> {
    pub(crate) fn target(&mut self) -> NodeId {
        let (Locator { env, replicas, peers }, group) = (self.locator, self.group);
        if self.any_replica && self.tries == 0 && replicas.raft(group).is_some() {
            return env.id;
        }
        let leader = self.hint.take().or(replicas.leaders.of(group));
        self.leader = leader;
        // Alternate tries cycle through the replicas, which learn of a new leader first.
        if let Some(leader) = leader.filter(|&id| self.tries.is_multiple_of(2) && peers.is_up(id)) {
            return leader;
        }
        let holders = self.locator.reachable_holders(group);
        let turn = (self.tries / 2) as usize % holders.len().max(1);
        holders.get(turn).copied().or(leader).unwrap_or(env.id)
    }

    /// Backs off before a retry. Fails on a final error, at the deadline, or if the node stops.
    pub(crate) async fn again(&mut self, tried: NodeId, refusal: Refusal) -> Result<()> {
        let Locator { env, peers, .. } = self.locator;
        self.hint = match refusal {
            // A follower with no room says so before it would name the leader.
            Refusal::Failed(full @ Error::Full(_))
                if self.leader != Some(tried) && self.locator.works_without(self.group, tried) =>
            {
                self.full = Some(full);
                None
            }
            Refusal::Failed(error) => return Err(error),
            Refusal::Elsewhere(hint) => hint.filter(|&hint| hint != tried && peers.is_up(hint)),
        };
        let deadline = *self.deadline.get_or_insert_with(give_up_at);
        if Instant::now() >= deadline || env.life.stopped.is_cancelled() {
            let unavailable = || Error::Unavailable(self.locator.why_unavailable(self.group));
            return Err(self.full.take().unwrap_or_else(unavailable));
        }
        self.tries += 1;
        if self.hint.is_some() {
            self.tries += self.tries % 2;
        }
        if self.tries > 2 {
            waiting(Wait::Leader, pin!(sleep(Duration::from_millis(self.tries.min(20).into()))))
                .await;
        }
        Ok(())
    }
}

impl Locator {
    pub(crate) fn search(&self, group: Group, any_replica: bool) -> Search<'_> {
        let (deadline, hint, leader, full) = (None, None, None, None);
        Search { locator: self, group, any_replica, tries: 0, deadline, hint, leader, full }
    }

    /// Whether the other voters of a group are a majority that can take writes.
    fn works_without(&self, group: Group, node: NodeId) -> bool {
        let voters = voters(&self.replicas.meta.read().roster, group).to_vec();
        let is_fit = |id| {
            id == self.env.id || self.peers.contact(id).is_ok_and(|contact| contact.pong.can_lead)
        };
        voters.iter().filter(|&&id| id != node && is_fit(id)).count() * 2 > voters.len()
    }

    pub(crate) fn reachable_holders(&self, group: Group) -> Vec<NodeId> {
        let meta = self.replicas.meta.read();
        let holders = meta.roster.placements.get(&group).into_iter().flat_map(|p| &p.holders);
        holders.copied().filter(|&id| self.peers.is_up(id)).collect()
    }

    /// Calls each other member that is answering, unless `call` has nothing for it. Returns the replies
    /// that come in time.
    pub(crate) async fn ask_others<C: Call>(
        &self,
        call: impl Fn(NodeId) -> Option<C>,
    ) -> Vec<C::Reply> {
        let mut others = Vec::from_iter(self.replicas.meta.read().roster.members.keys().copied());
        others.retain(|&id| id != self.env.id && self.peers.is_responsive(id));
        let ask = |id| Some(self.peers.call(id, Lane::Requests, call(id)?, BROADCAST_TIMEOUT));
        join_all(Vec::from_iter(others.into_iter().filter_map(ask)))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// The leader of a group, if one is known and can be reached.
    pub(crate) fn reachable_leader(&self, group: Group) -> Option<NodeId> {
        self.replicas.leaders.of(group).filter(|&id| self.peers.is_up(id))
    }

    pub(crate) fn reaches_meta(&self) -> bool {
        self.reachable_leader(Group::Meta)
            .is_some_and(|leader| leader != self.env.id || self.replicas.meta_raft.status().leading)
    }

    /// Makes a call without side effects, which is safe to retry if it gets no reply.
    pub(crate) async fn read_call<C: Call>(
        &self,
        to: NodeId,
        call: C,
        time_limit: Duration,
    ) -> Result<C::Reply, Refusal> {
        waiting(Wait::Peer, pin!(self.peers.call(to, Lane::Requests, call, time_limit)))
            .await
            .map_err(|_| Refusal::Elsewhere(None))
    }

    pub(crate) async fn write_call<C: Call>(
        &self,
        to: NodeId,
        call: C,
    ) -> Result<C::Reply, Refusal> {
        waiting(Wait::Peer, pin!(self.peers.call(to, Lane::Requests, call, WRITE_TIMEOUT)))
            .await
            .map_err(|undelivered| {
                if undelivered == Undelivered::NotSent {
                    return Refusal::Elsewhere(None);
                }
                let name = self.replicas.meta.read().roster.name(to);
                Error::Unknown(format!("{name} took it, and then stopped answering")).into()
            })
    }

    /// Why no node could answer for a group.
    pub(crate) fn why_unavailable(&self, group: Group) -> String {
        if self.env.life.stopped.is_cancelled() {
            return format!("{} is stopping", self.env.name());
        }
        let why =
            why_no_leader(&self.replicas.meta.read().roster, group, |id| self.peers.is_up(id));
        let way_out = self.way_out().map(|way| format!(". {way}")).unwrap_or_default();
        format!("{group} has no leader: {why}{way_out}")
    }

    /// What can be done if the members that a quorum lacks never come back.
    pub(crate) fn way_out(&self) -> Option<String> {
        self.group_without_quorum().filter(|_| self.replicas.meta.read().is_founded())?;
        Some(match self.env.options.data_dir {
            Some(_) => format!(
                "If that is for good, stop {} and run `asof recover` on its folder",
                self.env.name()
            ),
            None => "If that is for good, `asof backup create` can still save what is here".into(),
        })
    }

    /// The first group, starting with meta, whose quorum is unreachable from this node.
    pub(crate) fn group_without_quorum(&self) -> Option<Group> {
        let meta = self.replicas.meta.read();
        [Group::Meta].into_iter().chain(self.env.groups()).find(|&group| {
            let voters = voters(&meta.roster, group);
            voters.iter().filter(|&&id| self.peers.is_up(id)).count() * 2 <= voters.len()
        })
    }
}

fn voters(roster: &Roster, group: Group) -> &[NodeId] {
    roster.placements.get(&group).map_or(&[], |placement| &placement.placed)
}

/// Why a group has no leader, given which nodes answer.
pub(crate) fn why_no_leader(
    roster: &Roster,
    group: Group,
    is_up: impl Fn(NodeId) -> bool,
) -> String {
    let voters = voters(roster, group);
    let mut down: Vec<_> =
        voters.iter().filter(|&&id| !is_up(id)).map(|&id| roster.name(id)).collect();
    down.sort();
    match down.len() {
        lost if lost * 2 < voters.len() => "an election is under way".into(),
        0 => "this node has not heard from its cluster yet".into(),
        1 => format!("{} is down or cut off", list(down)),
        _ => format!("{} are down or cut off", list(down)),
    }
}

/// `a`, `a and b`, or `a, b and c`.
pub(crate) fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    match items.split_last() {
        Some((last, [])) => last.clone(),
        Some((last, others)) => format!("{} and {last}", others.join(", ")),
        None => String::new(),
    }
}
