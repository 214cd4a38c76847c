//! Conversions between openraft's types and those that are stored and sent.

use asof_format::log::{Coverage, Entry, LogId, Membership, Payload, Vote};
use openraft::EntryPayload;
use openraft::impls::EmptyNode;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};

use super::types::Types;

type RaftMembership = openraft::Membership<u64, EmptyNode>;

/// Like `Into`, which the orphan rule forbids between two types of other crates.
pub(crate) trait Convert<T> {
    fn convert(self) -> T;
}

impl<A: Convert<B>, B> Convert<Option<B>> for Option<A> {
    fn convert(self) -> Option<B> {
        self.map(A::convert)
    }
}

impl Convert<LogId> for LogIdOf<Types> {
    fn convert(self) -> LogId {
        LogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }
}

impl Convert<LogIdOf<Types>> for LogId {
    fn convert(self) -> LogIdOf<Types> {
        LogIdOf::<Types>::new(LeaderId { term: self.term, node_id: self.leader }, self.index)
    }
}

impl Convert<Vote> for VoteOf<Types> {
    fn convert(self) -> Vote {
        Vote { term: self.leader_id.term, node: self.leader_id.node_id, committed: self.committed }
    }
}

impl Convert<VoteOf<Types>> for Vote {
    fn convert(self) -> VoteOf<Types> {
        let Self { term, node, committed } = self;
        VoteOf::<Types> { leader_id: LeaderId { term, node_id: node }, committed }
    }
}

impl Convert<Membership> for &RaftMembership {
    fn convert(self) -> Membership {
        let voters = self.get_joint_config().clone();
        Membership { voters, learners: self.non_write_voter_ids().collect() }
    }
}

impl Convert<RaftMembership> for Membership {
    fn convert(self) -> RaftMembership {
        RaftMembership::new_with_defaults(self.voters, self.learners)
    }
}

impl Convert<Entry> for EntryOf<Types> {
    fn convert(self) -> Entry {
        let payload = match self.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(proposal) => Payload::Proposal(proposal),
            EntryPayload::Membership(membership) => Payload::Membership(membership.convert()),
        };
        Entry { id: self.log_id.convert(), payload }
    }
}

impl Convert<EntryOf<Types>> for Entry {
    fn convert(self) -> EntryOf<Types> {
        let payload = match self.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Proposal(proposal) => EntryPayload::Normal(proposal),
            Payload::Membership(membership) => EntryPayload::Membership(membership.convert()),
        };
        EntryOf::<Types> { log_id: self.id.convert(), payload }
    }
}

impl Convert<Coverage> for &SnapshotMetaOf<Types> {
    fn convert(self) -> Coverage {
        Coverage {
            applied: self.last_log_id.convert(),
            membership_at: (*self.last_membership.log_id()).convert(),
            membership: self.last_membership.membership().convert(),
        }
    }
}

impl Convert<SnapshotMetaOf<Types>> for Coverage {
    fn convert(self) -> SnapshotMetaOf<Types> {
        let (at, membership) = (self.membership_at.convert(), self.membership.convert());
        SnapshotMetaOf::<Types> {
            last_log_id: self.applied.convert(),
            last_membership: StoredMembershipOf::<Types>::new(at, membership),
        }
    }
}
