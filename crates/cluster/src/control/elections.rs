//! Watches the leaders of all groups through the pings between nodes, so that a quiet group sends
//! nothing of its own.
//!
//! A follower trusts its leader for as long as that node answers pings, and lists the group in its
//! answers. Otherwise it ends the leader's lease and campaigns. It wins only if a quorum has lost the
//! leader too, since the others refuse to vote during their leases.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::{FormatVersion, NodeId};
use asof_format::log::Vote;
use tokio::time::{Instant, timeout_at};

use crate::consensus::{RaftGroup, Role};
use crate::env::Env;
use crate::replica::Replicas;
use crate::rpc::{PING_INTERVAL, Peers};

/// The followers of release 0.1.0 go by heartbeats alone, and get one this often.
const V1_HEARTBEAT: Duration = Duration::from_millis(125);
/// A leader renews its lease with a heartbeat after this long. The clock's ticks usually come sooner.
const QUIET: Duration = Duration::from_millis(1500);
/// A peer that has been linked for less than this gets heartbeats at once, since it may have missed news.
const NEWLY_LINKED: Duration = Duration::from_millis(600);
/// The voters campaign in turn, this far apart.
const TURN: Duration = Duration::from_millis(50);
/// How long an election that is under way gets to finish.
const ELECTION: Duration = Duration::from_millis(300);
/// The pause between campaigns doubles from the first of these to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(150), Duration::from_millis(600)];

pub(crate) struct Elections {
    pub(crate) env: Arc<Env>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) peers: Arc<Peers>,
}

/// Why a replica has no leader to trust.
#[derive(Clone, Copy, PartialEq)]
enum Trouble {
    /// The leader's node is down or silent.
    Lost,
    /// The node answers, but does not say that it leads the group, or cannot call this node.
    Unclaimed,
    Undecided,
}

struct Campaign {
    cause: (Vote, Trouble),
    /// When to end the leader's lease.
    begins: Instant,
    next: Instant,
    pause: Duration,
}

impl Elections {
    pub(crate) async fn run(self) {
        let mut campaigns = BTreeMap::new();
        loop {
            self.check(&mut campaigns).await;
            let due = campaigns.values().map(|campaign| campaign.next);
            let period =
                if self.env.version() == FormatVersion::V1 { V1_HEARTBEAT } else { PING_INTERVAL };
            let wake_at = due.fold(self.env.beat(period), Instant::min);
            _ = timeout_at(wake_at, self.peers.lost.notified()).await;
        }
    }

    async fn check(&self, campaigns: &mut BTreeMap<Group, Campaign>) {
        let contacts = self.peers.contacts();
        let is_brisk = self.env.version() == FormatVersion::V1
            || contacts.values().any(|contact| contact.since.elapsed() < NEWLY_LINKED);
        let linked = contacts.iter().filter(|(_, contact)| contact.pong.linked);
        let claims: BTreeSet<_> = linked
            .flat_map(|(&node, it)| {
                it.pong.leads.iter().map(move |lead| (lead.0, lead.1.term, node))
            })
            .collect();

        let mut before = std::mem::take(campaigns);
        for raft in self.replicas.rafts() {
            let cause = match raft.role() {
                Role::Leader => {
                    raft.heartbeat_after(if is_brisk { Duration::ZERO } else { QUIET }).await;
                    continue;
                }
                Role::Follower(vote) => match NodeId(vote.node) {
                    node if !self.peers.is_responsive(node) => (vote, Trouble::Lost),
                    node if claims.contains(&(raft.group, vote.term, node)) => continue,
                    _ => (vote, Trouble::Unclaimed),
                },
                Role::Undecided(vote) => (vote, Trouble::Undecided),
            };
            let under_way = before.remove(&raft.group).filter(|campaign| campaign.cause == cause);
            let mut campaign = under_way.unwrap_or_else(|| self.plan(&raft, cause));
            let now = Instant::now();
            if now >= campaign.begins {
                raft.end_lease(cause.0).await;
            }
            if now >= campaign.next {
                raft.campaign().await;
                campaign.next = now + campaign.pause.mul_f64(1.0 + fastrand::f64() / 2.0);
                campaign.pause = (campaign.pause * 2).min(PAUSES[1]);
            }
            campaigns.insert(raft.group, campaign);
        }
    }

    fn plan(&self, raft: &RaftGroup, cause @ (vote, trouble): (Vote, Trouble)) -> Campaign {
        let begins = Instant::now()
            + match trouble {
                Trouble::Lost => Duration::ZERO,
                // A new leader's claim comes only with its next answer to a ping.
                Trouble::Unclaimed => 3 * PING_INTERVAL,
                Trouble::Undecided => ELECTION,
            };
        // The turns differ by group and term, which spreads the lost node's groups over the others.
        let voters = raft.responsive_voters();
        let place = voters.iter().position(|&id| id == self.env.id).unwrap_or_default() as u64;
        let shard = if let Group::Shard(shard) = raft.group { shard.0.into() } else { 0 };
        let turn = (place + shard).wrapping_add(vote.term) % voters.len().max(1) as u64;
        // Even the first waits a little, for the others to end their leases.
        Campaign { cause, begins, next: begins + TURN / 5 + TURN * turn as u32, pause: PAUSES[0] }
    }
}
