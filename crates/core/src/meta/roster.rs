//! The members of a cluster, and which of them should hold each group.
//!
//! Meta records only the desired placement. Each group's leader moves toward it with Raft
//! membership changes and then reports `Placed`, so a move resumes after any interruption.

use std::collections::BTreeMap;

use asof_format::meta::{Group, Member, MemberState, Placement, Shortage};

use super::plan;
use crate::{Error, NodeId, Reshape, Result, ShardId, Thing, check_node_name, limits};

/// Meta has at least this many voters, if there are enough nodes, even when shards have fewer
/// replicas.
const META_VOTERS: usize = 3;

/// The members, and the placement of every group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub members: BTreeMap<NodeId, Member>,
    pub placements: BTreeMap<Group, Placement>,
    /// The desired number of replicas of each shard.
    pub replicas: u16,
}

impl Roster {
    /// How many shards the cluster has.
    pub fn shards(&self) -> u16 {
        self.placements.len().saturating_sub(1) as u16
    }

    /// The name of a member; for one that is gone, its id.
    pub fn name(&self, id: NodeId) -> String {
        self.members.get(&id).map_or_else(|| format!("node {:016x}", id.0), |m| m.name.clone())
    }

    pub fn describe(&self, shortage: Shortage) -> String {
        match shortage {
            Shortage::Memory(node) => format!("{} is at its max_memory", self.name(node)),
            Shortage::Disk(node) => format!("{} has no more disk space for it", self.name(node)),
        }
    }

    /// The member with this name. While a node is being replaced by one of the same name, returns
    /// the replacement.
    pub fn find(&self, name: &str) -> Result<NodeId> {
        let named = self.members.iter().filter(|(_, member)| member.name == name);
        let found = named.min_by_key(|(_, member)| member.standing == MemberState::Leaving);
        found.map(|(id, _)| *id).ok_or_else(|| Error::NotFound(Thing::Node, name.into()))
    }

    pub(super) fn found(
        id: NodeId,
        mut member: Member,
        shards: u16,
        replicas: u16,
    ) -> Result<Self> {
        limits::check_shards(shards)?;
        member.name = Self::default().name_for(member.name)?;
        let only = vec![id];
        let placement = Placement {
            target: only.clone(),
            generation: 0,
            holders: only.clone(),
            placed: only,
            settled: true,
        };
        let groups = (0..shards).map(|shard| Group::Shard(ShardId(shard))).chain([Group::Meta]);
        let placements = groups.map(|group| (group, placement.clone())).collect();
        Ok(Self { members: [(id, member)].into(), placements, replicas })
    }

    fn name_for(&self, wanted: String) -> Result<String> {
        if !wanted.is_empty() {
            return check_node_name(&wanted).map(|()| wanted);
        }
        let mut names = (1..).map(|number| format!("node-{number}"));
        Ok(names.find(|name| self.find(name).is_err()).unwrap_or_default())
    }

    pub(super) fn join(
        &mut self,
        id: NodeId,
        mut member: Member,
        replaces: &[NodeId],
    ) -> Result<()> {
        if let Some(other) = self.members.values().find(|other| other.durable != member.durable) {
            let kind = if other.durable { "keep their data on disk" } else { "run in memory" };
            return Err(Error::Invalid(format!(
                "the nodes of this cluster {kind}, and so must it"
            )));
        }
        let predecessor = replaces.iter().find_map(|old| self.members.get(old));
        member.name = match predecessor {
            Some(old) if member.name.is_empty() => old.name.clone(),
            _ => self.name_for(member.name)?,
        };
        let mut staying = (self.members.iter())
            .filter(|(id, other)| !replaces.contains(id) && other.standing != MemberState::Leaving);
        if staying.any(|(_, other)| other.name == member.name) {
            return Err(Error::Exists(Thing::Node, member.name));
        }
        for (_, old) in self.members.iter_mut().filter(|(id, _)| replaces.contains(id)) {
            old.standing = MemberState::Leaving;
            old.full = None;
        }
        self.members.insert(id, member);
        self.plan();
        Ok(())
    }

    pub(super) fn reshape(&mut self, reshape: &Reshape, down: &[NodeId]) -> Result<()> {
        let mut next = self.clone();
        let (name, standing) = match reshape {
            Reshape::Drain(name) => (name, MemberState::Draining),
            Reshape::Remove(name) => (name, MemberState::Leaving),
            Reshape::Rebalance => {
                for member in
                    next.members.values_mut().filter(|m| m.standing == MemberState::Draining)
                {
                    member.standing = MemberState::Active;
                }
                return self.adopt(next, down);
            }
        };
        let id = self.find(name)?;
        if let Some(member) =
            next.members.get_mut(&id).filter(|m| m.standing != MemberState::Leaving)
        {
            member.standing = standing;
            member.full = None;
        }
        if next.active().is_empty() {
            let text = format!("{name} holds the last copy of the data; join another node first");
            return Err(Error::Invalid(text));
        }
        self.adopt(next, down)
    }

    /// Plans the placements of `next` and switches to it, unless a group would lose its quorum
    /// during the move.
    fn adopt(&mut self, mut next: Self, down: &[NodeId]) -> Result<()> {
        next.plan();
        for (group, placement) in next.placements.iter().filter(|(_, p)| !p.settled) {
            for voters in [&placement.placed, &placement.target] {
                let lost: Vec<_> = voters.iter().filter(|id| down.contains(id)).collect();
                if lost.len() * 2 >= voters.len() {
                    let names: Vec<_> = lost.into_iter().map(|&id| self.name(id)).collect();
                    return Err(Error::Invalid(format!(
                        "that would leave {group} without a quorum while {} cannot be reached; \
                         bring back or remove what is down first",
                        names.join(" and ")
                    )));
                }
            }
        }
        *self = next;
        Ok(())
    }

    pub(super) fn placed(&mut self, group: Group, generation: u64) {
        let current = self.placements.get_mut(&group).filter(|p| p.generation == generation);
        if let Some(placement) = current {
            placement.settled = true;
            placement.holders.clone_from(&placement.target);
            placement.placed.clone_from(&placement.target);
            self.remove_departed();
        }
    }

    /// Removes the leaving members that no longer hold a replica.
    fn remove_departed(&mut self) {
        let holds = |id: &NodeId| self.placements.values().any(|p| p.holders.contains(id));
        self.members.retain(|id, member| member.standing != MemberState::Leaving || holds(id));
    }

    fn active(&self) -> Vec<NodeId> {
        let active =
            self.members.iter().filter(|(_, member)| member.standing == MemberState::Active);
        active.map(|(id, _)| *id).collect()
    }

    pub(super) fn plan(&mut self) {
        let nodes = self.active();
        let replicas = usize::from(self.replicas);
        let (meta, shards): (Vec<_>, Vec<_>) =
            self.placements.iter_mut().partition(|(group, _)| **group == Group::Meta);
        for (groups, copies) in [(meta, replicas.max(META_VOTERS)), (shards, replicas)] {
            let mut targets: Vec<_> = groups.iter().map(|(_, p)| p.target.clone()).collect();
            plan::spread(&mut targets, &nodes, copies);
            for ((_, placement), target) in groups.into_iter().zip(targets) {
                retarget(placement, target);
            }
        }
        self.remove_departed();
    }
}

fn retarget(placement: &mut Placement, target: Vec<NodeId>) {
    let Placement { target: old, generation, holders, settled, .. } = placement;
    if target.len() != old.len() || target.iter().any(|id| !old.contains(id)) {
        *generation = generation.wrapping_add(1);
        *settled = false;
        let new: Vec<_> = target.iter().filter(|id| !holders.contains(id)).collect();
        holders.extend(new);
    }
    *old = target;
}
