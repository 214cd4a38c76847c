//! Says in plain words what is wrong with a cluster, and what that means for its users.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use asof_core::meta::{CacheEntry, Group, MemberState, Roster};
use asof_core::{Error, FormatVersion, Keep, NodeId, Status};

use super::survey::NodeReports;
use crate::env::{Env, LinkError, Phase, SKEW_MS};
use crate::routing::{MetaClient, list, why_no_leader};

/// Read-time is stuck once a tick is this late.
const CLOCK_STUCK_AFTER: Duration = Duration::from_secs(2);
/// History that was given up is a problem for this long, and then a note.
const RECENT_SHED: Duration = Duration::from_secs(300);

/// `shard 3 has`, or `shards 3 and 5 have`.
fn shards_have(ids: &[impl ToString]) -> String {
    let named = list(ids.iter().map(ToString::to_string));
    if ids.len() == 1 { format!("shard {named} has") } else { format!("shards {named} have") }
}

pub(super) struct Diagnosis<'a> {
    pub(super) env: &'a Env,
    pub(super) meta: &'a MetaClient,
    pub(super) status: &'a Status,
    pub(super) survey: &'a NodeReports,
    pub(super) roster: &'a Roster,
}

impl Diagnosis<'_> {
    pub(super) fn problems(&self) -> Vec<String> {
        let Self { status, survey, roster, .. } = *self;
        let mut problems = Vec::new();
        if self.env.life.phase() == Phase::Starting {
            let name = &status.node;
            problems
                .push(format!("{name} is starting and has no quorum yet; its figures may be old"));
        }
        problems.extend(time_problems(status, survey, roster));
        if let Some(way) = self.meta.locator.way_out() {
            // A small screen shows only the first problems.
            problems.insert(problems.len().min(1), format!("the quorum is lost. {way}"));
        }
        problems.extend(self.node_problems());
        problems.extend(self.meta.read().catalog.check_not_restoring().err().map(
            |why| match why {
                Error::Unavailable(why) => why,
                other => other.to_string(),
            },
        ));
        problems.extend(survey.0.values().flat_map(|report| report.problems.clone()));
        problems.extend(skew_problems(status));
        problems.extend(self.short_histories(true));
        problems.extend(self.unerased(false).map(|names| {
            format!("an erasure is pending on {names}, whose files still hold the keys")
        }));
        problems
    }

    /// The names of the members that have yet to confirm an erasure, and are up or else are down.
    fn unerased(&self, are_up: bool) -> Option<String> {
        let meta = self.meta.read();
        let owing = meta.yet_to_erase(u64::MAX).filter(|&id| self.survey.is_up(id) == are_up);
        let names = BTreeSet::from_iter(owing.map(|id| self.roster.name(id)));
        (!names.is_empty()).then(|| list(names))
    }

    /// The caches that hold less history than they were promised: those that have given some up
    /// lately, or else the others.
    fn short_histories(&self, lately: bool) -> Vec<String> {
        let (meta, now) = (self.meta.read(), self.env.now());
        let describe = |(_, cache): (_, &CacheEntry)| {
            let given_up = cache.given_up.filter(|it| it.horizon == cache.horizon)?;
            let Keep::For(_) = cache.settings.history else { return None };
            let held = now.since(meta.timeline.closed(cache.horizon)?.closed_at);
            let held = Keep::For(Duration::from_secs(held.as_secs()));
            let (name, promised, horizon) = (&cache.name, cache.settings.history, cache.horizon);
            let short =
                format!("{name} holds {held} of history, from epoch {horizon}, and not {promised}");
            let why = self.roster.describe(given_up.shortage);
            let cause = if lately { why } else { "the rest was given up for lack of room".into() };
            ((now.since(given_up.at) < RECENT_SHED) == lately).then(|| format!("{short}: {cause}"))
        };
        meta.catalog.live_caches().filter_map(describe).collect()
    }

    fn node_problems(&self) -> Vec<String> {
        let Self { survey, roster, .. } = *self;
        let down = roster.members.iter().filter(|(id, _)| !survey.is_up(**id));
        let describe = |(id, member): (&NodeId, &asof_core::meta::Member)| {
            let state = match self.meta.locator.peers.contact(*id) {
                Err(LinkError::Refused(why)) => {
                    format!("is gone: the node at its address says {why}")
                }
                _ => "is down or cut off".into(),
            };
            let held = roster.placements.iter().filter_map(|(group, placement)| match group {
                Group::Shard(shard) if placement.placed.contains(id) => Some(shard),
                _ => None,
            });
            let held: Vec<_> = held.collect();
            let meaning = match (held.is_empty(), member.standing) {
                (true, _) => "it holds no data".into(),
                (_, MemberState::Leaving) => "its copies are being made again elsewhere".into(),
                _ => format!("{} one copy fewer until it is back or removed", shards_have(&held)),
            };
            format!("{} ({}) {state}; {meaning}", member.name, member.address)
        };
        let mut problems: Vec<_> = down.map(describe).collect();
        problems.sort();
        problems
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let Self { status, roster, .. } = *self;
        let mut notes = self.short_histories(false);
        notes
            .extend(self.unerased(true).map(|names| format!("an erasure is under way on {names}")));
        let shed = self.meta.read().shed.filter(|&(_, at)| self.env.now().since(at) < RECENT_SHED);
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
        let version = self.env.version();
        if version < FormatVersion::NEWEST {
            let is_older = |id| {
                self.meta
                    .locator
                    .peers
                    .version_of(id)
                    .is_some_and(|its| its < FormatVersion::NEWEST)
            };
            let older = roster
                .members
                .iter()
                .filter(|(id, _)| is_older(**id))
                .map(|(_, member)| &member.name);
            let older = Some(list(older)).filter(|names| !names.is_empty());
            let waiting =
                older.map_or(String::new(), |names| format!("; still to upgrade: {names}"));
            notes.push(format!(
                "the cluster keeps format {version} until every member is up and runs this release{waiting}"
            ));
        }
        notes
    }
}

/// What keeps read-time from moving, or soon will.
fn time_problems(status: &Status, survey: &NodeReports, roster: &Roster) -> Vec<String> {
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
    if status.clock_lag > status.tick + CLOCK_STUCK_AFTER {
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

/// Reports the nodes whose wall clocks are far from the median.
fn skew_problems(status: &Status) -> Vec<String> {
    let up = || status.nodes.iter().filter(|node| node.up);
    let mut skews: Vec<_> = up().map(|node| node.skew_ms).collect();
    skews.sort_unstable();
    let middle = skews.get(skews.len().saturating_sub(1) / 2).copied().unwrap_or_default();
    let skewed =
        up().filter(|node| node.skew_ms.abs_diff(middle) > SKEW_MS.unsigned_abs()).map(|node| {
            let seconds = (node.skew_ms.abs_diff(middle) + 500) / 1000;
            let (way, effect) = match node.skew_ms > middle {
                true => ("ahead of", "it goes by theirs, and hands over what it leads"),
                false => ("behind", "expiry and closing times can be off by as much"),
            };
            format!("the wall clock of {} is {seconds} s {way} the others; {effect}", node.name)
        });
    skewed.collect()
}
