//! Gathers the nodes' reports into a status. It needs no quorum.

use std::collections::BTreeMap;
use std::time::Duration;

use asof_core::meta::{Group, Roster, Standing};
use asof_core::{NodeId, NodeStatus, ShardId, ShardStatus, Status, TickStep, Topology};
use futures_util::future::join_all;

use super::{Host, Node};
use crate::peer::{Lane, ReplicaReport, Report, Request};

/// A node that takes longer to report counts as down.
const REPORTING: Duration = Duration::from_secs(1);
/// How long a call from another cluster stays a problem.
const STRANGERS: Duration = Duration::from_secs(5);

/// The reports of the nodes that answered.
pub(super) struct Survey(pub(super) BTreeMap<NodeId, Report>);

impl Survey {
    pub(super) fn is_up(&self, node: NodeId) -> bool {
        self.0.contains_key(&node)
    }

    pub(super) fn replicas(
        &self,
        shard: ShardId,
    ) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        self.0.iter().filter_map(move |(&node, report)| {
            Some((node, report.shards.iter().find(|replica| replica.shard == shard)?))
        })
    }

    /// The node that leads a group with a quorum behind it.
    pub(super) fn leader(&self, group: Group) -> Option<NodeId> {
        let seats: Vec<_> = match group {
            Group::Meta => self.0.iter().map(|(&node, report)| (node, &report.meta)).collect(),
            Group::Shard(shard) => self.replicas(shard).map(|(node, r)| (node, &r.seat)).collect(),
        };
        let leading = seats.into_iter().filter(|(_, seat)| seat.leading);
        leading.max_by_key(|(_, seat)| seat.term).map(|(node, _)| node)
    }

    /// The leader's replica, or else the one that is furthest ahead.
    pub(super) fn foremost(&self, shard: ShardId) -> Option<&ReplicaReport> {
        let replicas = self.replicas(shard).map(|(_, replica)| replica);
        replicas.max_by_key(|r| (r.seat.leading, r.seat.term, r.seat.applied))
    }
}

impl Node {
    /// Answers within about a second, with or without a quorum.
    pub async fn status(&self) -> Status {
        let host = &self.host;
        // Read first, so that no shard is shown behind a read-time that it has reached.
        let (timeline, horizon, roster) = {
            let meta = host.meta.read();
            let times = (meta.timeline.write_time(), meta.timeline.published());
            (times, meta.catalog.horizon(), meta.roster.clone())
        };
        let (write_time, published) = timeline;
        let clock_lag = host.clock.lag();
        let survey = host.survey().await;

        let clock = survey.leader(Group::Meta);
        let (tick, last_tick) = (clock.and_then(|node| survey.0.get(&node)?.clock))
            .unwrap_or((host.options.tick, Default::default()));
        let shards: Vec<_> = host.shards().map(|id| shard_status(id, &survey, &roster)).collect();
        let step = match write_time.previous() {
            closing if closing == published.epoch => TickStep::Published,
            closing if shards.iter().any(|shard| shard.closed < closing) => TickStep::Advancing,
            _ => TickStep::Publishing,
        };
        let mut nodes: Vec<_> = (roster.members.iter())
            .map(|(id, member)| {
                let report = survey.0.get(id);
                NodeStatus {
                    name: member.name.clone(),
                    address: member.address.clone(),
                    up: report.is_some(),
                    draining: member.standing != Standing::Active,
                    durable: member.durable,
                    skew_ms: host.peers.contact(*id).map_or(0, |contact| contact.skew_ms),
                    memory: report.map(|report| report.memory).unwrap_or_default(),
                    traffic: report.map(|report| report.traffic).unwrap_or_default(),
                }
            })
            .collect();
        nodes.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));

        let mut status = Status {
            node: self.name(),
            write_time,
            read_time: published.epoch,
            read_time_closed_at: published.closed_at,
            horizon,
            clock: clock.map(|node| roster.name(node)),
            tick,
            last_tick,
            step,
            clock_lag,
            problems: Vec::new(),
            notes: Vec::new(),
            nodes,
            shards,
        };
        (status.problems, status.notes) = host.diagnose(&status, &survey, &roster);
        status
    }

    /// What a client needs in order to go straight to leaders.
    pub fn topology(&self) -> Topology {
        let meta = self.host.meta.read();
        let members = &meta.roster.members;
        let leader = |shard| {
            let leader = self.host.leadership(Group::Shard(shard)).leader?;
            Some(members.get(&leader).filter(|_| self.host.peers.is_up(leader))?.address.clone())
        };
        let staying = members.values().filter(|member| member.standing != Standing::Leaving);
        Topology {
            addresses: staying.map(|member| member.address.clone()).collect(),
            leaders: self.host.shards().map(leader).collect(),
        }
    }
}

fn shard_status(id: ShardId, survey: &Survey, roster: &Roster) -> ShardStatus {
    let names = |nodes: &[NodeId]| {
        let mut names: Vec<_> = nodes.iter().map(|&node| roster.name(node)).collect();
        names.sort();
        names
    };
    let placement = roster.placements.get(&Group::Shard(id)).cloned().unwrap_or_default();
    let leader = survey.leader(Group::Shard(id));
    let foremost = survey.foremost(id).cloned().unwrap_or_default();
    let voters = if leader.is_some() { foremost.seat.voters } else { placement.placed };
    let joining: Vec<_> = placement.target.into_iter().filter(|n| !voters.contains(n)).collect();
    let applied = survey.replicas(id).filter(|(node, _)| voters.contains(node));
    let slowest = applied.map(|(_, replica)| replica.seat.applied).min().unwrap_or(u64::MAX);
    let usage = || foremost.usage.iter().map(|(_, usage)| usage);
    ShardStatus {
        id,
        leader: leader.map(|node| roster.name(node)),
        replicas: names(&voters),
        joining: names(&joining),
        write_time: foremost.write_time,
        closed: foremost.closed,
        lag: foremost.seat.applied.saturating_sub(slowest),
        keys: usage().map(|usage| usage.keys).sum(),
        versions: usage().map(|usage| usage.versions).sum(),
        bytes: usage().map(|usage| usage.bytes()).sum(),
    }
}

impl Host {
    pub(super) async fn survey(&self) -> Survey {
        let members: Vec<_> = self.meta.read().roster.members.keys().copied().collect();
        let reports = members.into_iter().filter(|&id| id != self.id).map(|id| async move {
            Some((id, self.peers.call(id, Lane::Control, &Request::Report, REPORTING).await.ok()?))
        });
        let own = (self.id, self.report());
        Survey(join_all(reports).await.into_iter().flatten().chain([own]).collect())
    }

    pub(super) fn report(&self) -> Report {
        let shards = self.held_replicas().into_iter().map(|replica| {
            let summary = replica.cell.summary();
            ReplicaReport {
                shard: replica.cell.id,
                seat: replica.raft.seat(),
                write_time: summary.write_time,
                closed: replica.cell.progress().closed,
                usage: summary.usage,
            }
        });
        let stranger = self.stranger.lock().clone().filter(|(_, at)| at.elapsed() < STRANGERS);
        let stranger = stranger.map(|(address, _)| self.stranger_problem(&address));
        Report {
            memory: self.memory(),
            traffic: self.commons.meter.traffic(),
            meta: self.meta_raft.seat(),
            shards: shards.collect(),
            clock: self.leads(Group::Meta).then(|| (self.options.tick, self.clock.last_tick())),
            problems: [self.memory_problem(), self.disk_problem(), stranger]
                .into_iter()
                .flatten()
                .collect(),
        }
    }
}

/// A number of bytes, for a person.
pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}
