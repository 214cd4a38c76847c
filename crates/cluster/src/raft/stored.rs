//! Raft's bookkeeping as we store and send it, so that an upgrade of openraft changes no format.

use std::collections::BTreeSet;

use openraft::EntryPayload;
use openraft::impls::EmptyNode;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use serde::{Deserialize, Serialize};

use super::{ENTRY_BYTES, Proposal, Types};

/// Names a log entry. The order of the fields is the order of recency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct LogId {
    pub(crate) term: u64,
    pub(crate) leader: u64,
    pub(crate) index: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Vote {
    term: u64,
    node: u64,
    committed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// One set of voters, or two while they change.
    voters: Vec<BTreeSet<u64>>,
    learners: Vec<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) id: LogId,
    pub(crate) payload: Payload,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Payload {
    Blank,
    Membership(Membership),
    Proposal(Proposal),
}

/// What a group keeps beside its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GroupState {
    pub(crate) vote: Option<Vote>,
    pub(crate) committed: Option<LogId>,
    pub(crate) purged: Option<LogId>,
    /// The last entry of a copy that this node once gave up. It still votes for nobody who lacks
    /// that entry, or a lagging replica could win with the vote of an empty one.
    pub(crate) retired_at: Option<LogId>,
}

/// How much of the log a checkpoint stands for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Coverage {
    pub(crate) applied: Option<LogId>,
    membership_at: Option<LogId>,
    membership: Membership,
}

impl Entry {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        match &self.payload {
            Payload::Proposal(proposal) => proposal.weight(),
            _ => ENTRY_BYTES,
        }
    }
}

/// The index after `id`: how many entries there have been up to it.
pub(crate) fn end(id: Option<LogId>) -> u64 {
    id.map_or(0, |id| id.index.saturating_add(1))
}

impl From<LogIdOf<Types>> for LogId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for LogIdOf<Types> {
    fn from(id: LogId) -> Self {
        Self::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
    }
}

impl From<VoteOf<Types>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, node: vote.leader_id.node_id, committed: vote.committed }
    }
}

impl From<Vote> for VoteOf<Types> {
    fn from(Vote { term, node, committed }: Vote) -> Self {
        Self { leader_id: LeaderId { term, node_id: node }, committed }
    }
}

impl From<&openraft::Membership<u64, EmptyNode>> for Membership {
    fn from(membership: &openraft::Membership<u64, EmptyNode>) -> Self {
        let voters = membership.get_joint_config().clone();
        Self { voters, learners: membership.non_write_voter_ids().collect() }
    }
}

impl From<Membership> for openraft::Membership<u64, EmptyNode> {
    fn from(membership: Membership) -> Self {
        Self::new_with_defaults(membership.voters, membership.learners)
    }
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(proposal) => Payload::Proposal(proposal),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

impl From<Entry> for EntryOf<Types> {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Proposal(proposal) => EntryPayload::Normal(proposal),
            Payload::Membership(membership) => EntryPayload::Membership(membership.into()),
        };
        Self { log_id: entry.id.into(), payload }
    }
}

impl From<&SnapshotMetaOf<Types>> for Coverage {
    fn from(meta: &SnapshotMetaOf<Types>) -> Self {
        Self {
            applied: meta.last_log_id.map(Into::into),
            membership_at: meta.last_membership.log_id().map(Into::into),
            membership: meta.last_membership.membership().into(),
        }
    }
}

impl From<Coverage> for SnapshotMetaOf<Types> {
    fn from(coverage: Coverage) -> Self {
        let at = coverage.membership_at.map(Into::into);
        Self {
            last_log_id: coverage.applied.map(Into::into),
            last_membership: StoredMembershipOf::<Types>::new(at, coverage.membership.into()),
        }
    }
}
