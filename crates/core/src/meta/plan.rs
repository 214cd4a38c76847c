//! Spreads replicas and leaders evenly over the nodes, with few moves.

use std::collections::{BTreeMap, VecDeque};

use crate::NodeId;

/// Assigns `copies` nodes to each group (or all nodes, if there are fewer), with the leader first.
/// Afterwards the nodes' replica counts differ by at most one, and leaders are as even as that
/// placement allows.
pub(super) fn spread(groups: &mut [Vec<NodeId>], nodes: &[NodeId], copies: usize) {
    let copies = copies.min(nodes.len());
    let mut load: BTreeMap<NodeId, usize> = nodes.iter().map(|&node| (node, 0)).collect();
    for group in groups.iter_mut() {
        group.retain(|node| nodes.contains(node));
        group.truncate(copies);
        group.iter().for_each(|&node| *load.entry(node).or_default() += 1);
    }
    for group in groups.iter_mut() {
        while group.len() < copies {
            let free = load.iter_mut().filter(|(node, _)| !group.contains(node));
            let Some((node, count)) = free.min_by_key(|(_, count)| **count) else { break };
            *count += 1;
            group.push(*node);
        }
    }
    while move_a_copy(groups, &mut load) {}
    while move_a_leader(groups, nodes) {}
}

fn move_a_copy(groups: &mut [Vec<NodeId>], load: &mut BTreeMap<NodeId, usize>) -> bool {
    let by_load = load.iter().map(|(&node, &count)| (count, node));
    let (Some((least, to)), Some((most, from))) = (by_load.clone().min(), by_load.max()) else {
        return false;
    };
    if most < least + 2 {
        return false;
    }
    let candidates = groups.iter_mut().filter(|group| !group.contains(&to));
    let places = candidates.flat_map(|group| group.iter_mut().enumerate());
    // Moving a follower's copy needs no election, so it is preferred.
    let Some((_, place)) = places.filter(|(_, node)| **node == from).max_by_key(|(rank, _)| *rank)
    else {
        return false;
    };
    *place = to;
    load.extend([(from, most - 1), (to, least + 1)]);
    true
}

/// Moves one leadership from a node to another that leads at least two fewer groups. If they share
/// no group, a breadth-first search finds a chain of hand-overs: A to B in one group, then B to C
/// in another.
fn move_a_leader(groups: &mut [Vec<NodeId>], nodes: &[NodeId]) -> bool {
    let leads = |node: NodeId| groups.iter().filter(|group| group.first() == Some(&node)).count();
    let leads: BTreeMap<NodeId, usize> = nodes.iter().map(|&node| (node, leads(node))).collect();
    for &busy in nodes {
        // For each node reached, the hand-overs (group, new leader's index) that lead to it.
        let mut paths = BTreeMap::from([(busy, Vec::new())]);
        let mut queue = VecDeque::from([busy]);
        while let Some(node) = queue.pop_front() {
            let path: Vec<(usize, usize)> = paths[&node].clone();
            if leads[&node] + 2 <= leads[&busy] {
                path.into_iter().for_each(|(group, place)| groups[group].swap(0, place));
                return true;
            }
            for (at, group) in groups.iter().enumerate().filter(|(_, g)| g.first() == Some(&node)) {
                for (place, &follower) in group.iter().enumerate() {
                    paths.entry(follower).or_insert_with(|| {
                        queue.push_back(follower);
                        [path.as_slice(), &[(at, place)]].concat()
                    });
                }
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gap(nodes: &[NodeId], count: impl Fn(&NodeId) -> usize) -> usize {
        nodes.iter().map(&count).max().unwrap() - nodes.iter().map(&count).min().unwrap()
    }

    #[test]
    fn copies_and_leaders_stay_even_as_nodes_come_and_go() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let copies = random.usize(1..=5);
            let mut nodes = vec![NodeId(0)];
            let mut groups = vec![nodes.clone(); random.usize(1..=16)];
            for _ in 0..12 {
                if nodes.len() > 1 && random.u8(..3) == 0 {
                    nodes.swap_remove(random.usize(..nodes.len()));
                } else {
                    nodes.push(NodeId(random.u64(..)));
                }
                spread(&mut groups, &nodes, copies);

                for group in &groups {
                    let distinct = nodes.iter().filter(|node| group.contains(node)).count();
                    assert_eq!((group.len(), distinct), (copies.min(nodes.len()), group.len()));
                }
                let held = |node: &NodeId| groups.iter().filter(|g| g.contains(node)).count();
                let led = |node: &NodeId| groups.iter().filter(|g| g[0] == *node).count();
                assert!(gap(&nodes, held) <= 1 && gap(&nodes, led) <= 1, "seed {seed}: {groups:?}");
            }
        }
    }

    #[test]
    fn a_new_node_takes_its_share_and_nothing_else_moves() {
        let nodes: Vec<_> = (1..=4).map(NodeId).collect();
        let mut groups = vec![Vec::new(); 8];
        spread(&mut groups, &nodes[..3], 3);
        spread(&mut groups, &nodes, 3);
        assert_eq!(groups.iter().filter(|group| group.contains(&nodes[3])).count(), 6);

        let settled = groups.clone();
        spread(&mut groups, &nodes, 3);
        assert_eq!(groups, settled);
    }
}
