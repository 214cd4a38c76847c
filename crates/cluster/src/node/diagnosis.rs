//! Says in plain words what is wrong with a cluster, and what that means for its users.

use std::collections::BTreeMap;
use std::time::Duration;

use asof_core::meta::{Group, Roster, Standing};
use asof_core::{NodeId, Status};

use super::status::Survey;
use super::{Host, Phase};
use crate::peer::NoLink;

/// Read-time is stuck once a tick is this late.
const STUCK: Duration = Duration::from_secs(2);
/// Wall clocks that differ by more than this show in expiry and in closing times.
const SKEW_MS: u64 = 2_000;
/// For how long the status tells that history was cut short.
const SHEDDING: Duration = Duration::from_secs(60);

/// `a`, `a and b`, or `a, b and c`.
fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    match items.split_last() {
        Some((last, [])) => last.clone(),
        Some((last, others)) => format!("{} and {last}", others.join(", ")),
        None => String::new(),
    }
}

/// `shard 3 has`, or `shards 3 and 5 have`.
fn shards_have(ids: &[impl ToString]) -> String {
    let named = list(ids.iter().map(ToString::to_string));
    if ids.len() == 1 { format!("shard {named} has") } else { format!("shards {named} have") }
}

/// Why a group has no leader, given which nodes answer.
fn why_no_leader(roster: &Roster, group: Group, is_up: impl Fn(NodeId) -> bool) -> String {
    let voters = roster.placements.get(&group).map_or(&[][..], |placement| &placement.placed);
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

impl Host {
    /// Why a request found nobody to answer for a group.
    pub(super) fn why_unavailable(&self, group: Group) -> String {
        if self.stopped.is_cancelled() {
            return format!("{} is stopping", self.admission.name);
        }
        let why = why_no_leader(&self.meta.read().roster, group, |id| self.peers.is_up(id));
        format!("{group} has no leader: {why}")
    }

    /// Why the clock does not tick, from what this node knows without asking.
    pub(super) fn why_stuck(&self) -> String {
        let roster = self.meta.read().roster.clone();
        let lacks_quorum = |&group: &Group| {
            let voters =
                roster.placements.get(&group).map_or(&[][..], |placement| &placement.placed);
            voters.iter().filter(|&&id| self.peers.is_up(id)).count() * 2 <= voters.len()
        };
        let leaderless = [Group::Meta].into_iter().chain(self.groups()).find(lacks_quorum);
        (leaderless.map(|group| self.why_unavailable(group)).or_else(|| self.disk_problem()))
            .unwrap_or_else(|| "a shard has not closed its epoch; `asof status` says which".into())
    }

    /// The problems and the notes of a status.
    pub(super) fn diagnose(
        &self,
        status: &Status,
        survey: &Survey,
        roster: &Roster,
    ) -> (Vec<String>, Vec<String>) {
        let mut problems = Vec::new();
        if self.phase() == Phase::Starting {
            let name = &status.node;
            problems
                .push(format!("{name} is starting and has no quorum yet; its figures may be old"));
        }
        problems.extend(time_problems(status, survey, roster));
        problems.extend(self.node_problems(survey, roster));
        problems.extend(survey.0.values().flat_map(|report| report.problems.clone()));
        problems.extend(skew_problems(status));
        (problems, self.notes(status, roster))
    }

    fn node_problems(&self, survey: &Survey, roster: &Roster) -> Vec<String> {
        let down = roster.members.iter().filter(|(id, _)| !survey.is_up(**id));
        let describe = |(id, member): (&NodeId, &asof_core::meta::Member)| {
            let state = match self.peers.contact(*id) {
                Err(NoLink::Refused(why)) => format!("is gone: the node at its address says {why}"),
                _ => "is down or cut off".into(),
            };
            let held = roster.placements.iter().filter_map(|(group, placement)| match group {
                Group::Shard(shard) if placement.placed.contains(id) => Some(shard),
                _ => None,
            });
            let held: Vec<_> = held.collect();
            let meaning = match (held.is_empty(), member.standing) {
                (true, _) => "it holds no data".into(),
                (_, Standing::Leaving) => "its copies are being made again elsewhere".into(),
                _ => format!("{} one copy fewer until it is back or removed", shards_have(&held)),
            };
            format!("{} ({}) {state}; {meaning}", member.name, member.address)
        };
        let mut problems: Vec<_> = down.map(describe).collect();
        problems.sort();
        problems
    }

    fn notes(&self, status: &Status, roster: &Roster) -> Vec<String> {
        let mut notes = Vec::new();
        let shed = self.meta.read().shed.filter(|&(_, at)| self.now().since(at) < SHEDDING);
        if let Some((node, _)) = shed {
            notes.push(format!(
                "{} is near its memory limit, so history is being given up early; it now starts at epoch {}",
                roster.name(node),
                status.horizon
            ));
        }
        let moving: Vec<_> =
            status.shards.iter().filter(|s| !s.joining.is_empty()).map(|s| s.id).collect();
        if !moving.is_empty() {
            notes.push(format!("{} a copy on its way to another node", shards_have(&moving)));
        }
        for node in status.nodes.iter().filter(|node| node.draining && node.up) {
            notes.push(format!(
                "{} is drained, or being drained; `cluster rebalance` puts it back",
                node.name
            ));
        }
        notes
    }
}

/// What keeps read-time from moving, or soon will.
fn time_problems(status: &Status, survey: &Survey, roster: &Roster) -> Vec<String> {
    let why = |group| why_no_leader(roster, group, |id| survey.is_up(id));
    let mut leaderless = BTreeMap::<_, Vec<_>>::new();
    for shard in status.shards.iter().filter(|shard| shard.leader.is_none()) {
        leaderless.entry(why(Group::Shard(shard.id))).or_default().push(shard.id);
    }
    let mut problems: Vec<_> = (leaderless.into_iter())
        .map(|(why, ids)| {
            format!("{} no leader: {why}; writes and latest reads fail there", shards_have(&ids))
        })
        .collect();
    if status.clock.is_none() {
        problems.insert(0, format!("no node runs the clock: {}", why(Group::Meta)));
    }
    if status.clock_lag > status.tick + STUCK {
        let open = status.shards.iter().filter(|shard| shard.closed <= status.read_time);
        let open: Vec<_> = open.map(|shard| shard.id).collect();
        let cause = match problems.is_empty() {
            false => problems.remove(0),
            true if open.is_empty() => "meta has not published the tick".into(),
            true => format!("{} not closed epoch {}", shards_have(&open), status.read_time.next()),
        };
        let seconds = status.clock_lag.as_secs();
        problems.insert(0, format!("read-time is stuck for {seconds} s: {cause}"));
    }
    problems
}

/// The nodes whose wall clocks are far from the middle one.
fn skew_problems(status: &Status) -> Vec<String> {
    let up = || status.nodes.iter().filter(|node| node.up);
    let mut skews: Vec<_> = up().map(|node| node.skew_ms).collect();
    skews.sort_unstable();
    let middle = skews.get(skews.len() / 2).copied().unwrap_or_default();
    let skewed = up().filter(|node| node.skew_ms.abs_diff(middle) > SKEW_MS).map(|node| {
        let seconds = (node.skew_ms.abs_diff(middle) + 500) / 1000;
        let way = if node.skew_ms > middle { "ahead of" } else { "behind" };
        format!(
            "the wall clock of {} is {seconds} s {way} the others; expiry and closing times can \
             be off by as much",
            node.name
        )
    });
    skewed.collect()
}
