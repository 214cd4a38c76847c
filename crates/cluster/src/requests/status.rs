//! Gathers the nodes' reports into a status. It needs no quorum.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Group, MemberState, Roster};
use asof_core::{Cache, NodeId, NodeStatus, ShardId, ShardStatus, Status, TickStep, Topology};
use asof_format::peer::{ArchiveUsage, AskReport, ReplicaReport, Report};
use tokio::time::Instant;

use super::diagnosis::Diagnosis;
use super::survey::NodeReports;
use crate::env::Env;
use crate::memory::MemoryBudget;
use crate::routing::MetaClient;

/// A node that takes longer to report counts as down.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
/// The maximum age of the cached peer reports that an overview uses.
const REPORT_TTL: Duration = Duration::from_secs(5);

type Reports = Vec<(NodeId, Report)>;

/// Reports the cluster's status and topology.
pub struct StatusReporter {
    env: Arc<Env>,
    meta: Arc<MetaClient>,
    budget: Arc<MemoryBudget>,
    /// The cached peer reports for overviews, and when they were requested.
    recent: tokio::sync::Mutex<Option<(Instant, Reports)>>,
}

/// A status built from cached reports, and the key counts of each live cache.
pub struct Overview {
    pub status: Status,
    pub caches: Vec<KeyCount>,
}

/// The key counts of one cache.
pub struct KeyCount {
    pub cache: String,
    pub keys: u64,
    /// How many of them expire.
    pub expiring: u64,
    /// The mean time to live of those that expire.
    pub mean_ttl: Duration,
}

impl StatusReporter {
    pub(crate) fn new(env: Arc<Env>, meta: Arc<MetaClient>, budget: Arc<MemoryBudget>) -> Self {
        Self { env, meta, budget, recent: Default::default() }
    }

    /// Answers within about a second, with or without a quorum.
    pub async fn status(&self) -> Status {
        self.status_from(self.survey()).await.0
    }

    /// The status, and the live caches as this node knows them.
    pub async fn status_and_caches(&self) -> (Status, Vec<Cache>) {
        let (status, survey) = self.status_from(self.survey()).await;
        let meta = self.meta.read();
        (status, meta.catalog.live_caches().filter_map(|(id, _)| survey.cache(&meta, id)).collect())
    }

    /// Combines this node's current figures with peer reports up to a few seconds old.
    pub async fn overview(&self) -> Overview {
        let (status, survey) = self.status_from(self.recent_survey()).await;
        let (meta, now) = (self.meta.read(), self.env.now());
        let mut counts = BTreeMap::<_, (u64, u64, Duration)>::new();
        for shard in self.env.shards() {
            let mut copies = survey.replicas(shard);
            let own =
                copies.find(|(node, copy)| *node == self.env.id && copy.raft.voters.contains(node));
            let copy = own.map(|(_, copy)| copy).or_else(|| survey.most_advanced(shard));
            for (cache, usage) in copy.into_iter().flat_map(|copy| &copy.usage) {
                let (keys, expiring, ttl) = counts.entry(*cache).or_default();
                (*keys, *expiring) = (*keys + usage.keys, *expiring + usage.expiring);
                // A running mean, since the sum could overflow.
                let share = usage.expiring as f64 / (*expiring).max(1) as f64;
                *ttl = ttl.mul_f64(1.0 - share) + usage.mean_expiry.since(now).mul_f64(share);
            }
        }
        let caches = meta.catalog.live_caches().map(|(id, cache)| {
            let (keys, expiring, mean_ttl) = counts.get(&id).copied().unwrap_or_default();
            KeyCount { cache: cache.name.clone(), keys, expiring, mean_ttl }
        });
        Overview { status, caches: caches.collect() }
    }

    async fn status_from(
        &self,
        survey: impl Future<Output = NodeReports>,
    ) -> (Status, NodeReports) {
        let Self { env, meta, .. } = self;
        let peers = &meta.locator.peers;
        // Read first, so that no shard is shown behind a read-time that it has reached.
        let (timeline, horizon, roster) = {
            let meta = meta.read();
            let times = (meta.timeline.write_time(), meta.timeline.published());
            (times, meta.catalog.horizon(), meta.roster.clone())
        };
        let (write_time, published) = timeline;
        let last_backup = meta.read().last_backup;
        let clock_lag = meta.clock.lag();
        let survey = survey.await;

        let clock = survey.leader(Group::Meta);
        let (tick, last_tick) = (clock.and_then(|node| survey.0.get(&node)?.clock))
            .unwrap_or((env.options.tick, Default::default()));
        let shards: Vec<_> = env.shards().map(|id| shard_status(id, &survey, &roster)).collect();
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
                    draining: member.standing != MemberState::Active,
                    durable: member.durable,
                    skew_ms: peers.contact(*id).map_or(0, |contact| contact.skew_ms),
                    memory: report.map(|report| report.memory).unwrap_or_default(),
                    traffic: report.map(|report| report.traffic).unwrap_or_default(),
                    archive: report.map(|report| report.archive).unwrap_or_default(),
                }
            })
            .collect();
        nodes.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));

        let mut status = Status {
            node: env.name().into(),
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
            last_backup,
            last_backup_age: last_backup.map(|at| env.now().since(at.closed_at)),
        };
        (status.problems, status.notes) = {
            let diagnosis =
                Diagnosis { env, meta, status: &status, survey: &survey, roster: &roster };
            (diagnosis.problems(), diagnosis.notes())
        };
        (status, survey)
    }

    /// What a client needs in order to go straight to leaders.
    pub fn topology(&self) -> Topology {
        let meta = self.meta.read();
        let members = &meta.roster.members;
        let leader = |shard| {
            Some(
                members
                    .get(&self.meta.locator.reachable_leader(Group::Shard(shard))?)?
                    .address
                    .clone(),
            )
        };
        let staying = members.values().filter(|member| member.standing != MemberState::Leaving);
        Topology {
            addresses: staying.map(|member| member.address.clone()).collect(),
            leaders: self.env.shards().map(leader).collect(),
        }
    }

    pub(super) async fn survey(&self) -> NodeReports {
        self.with_own_report(self.meta.locator.peers.call_all(|| AskReport, REPORT_TIMEOUT).await)
    }

    async fn recent_survey(&self) -> NodeReports {
        let (peers, mut recent) = (&self.meta.locator.peers, self.recent.lock().await);
        let reports = match recent.take().filter(|(asked, _)| asked.elapsed() < REPORT_TTL) {
            Some(reports) => reports,
            None => (Instant::now(), peers.call_all(|| AskReport, REPORT_TIMEOUT).await),
        };
        let reports = recent.insert(reports).1.iter().filter(|(id, _)| peers.is_up(*id));
        self.with_own_report(reports.cloned().collect())
    }

    fn with_own_report(&self, mut reports: Reports) -> NodeReports {
        reports.retain(|(id, _)| self.meta.read().roster.members.contains_key(id));
        NodeReports(reports.into_iter().chain([(self.env.id, self.report())]).collect())
    }

    pub(crate) fn report(&self) -> Report {
        let (meta, replicas) = (&self.meta, &self.meta.locator.replicas);
        let mut archived = BTreeMap::<_, BTreeMap<_, ArchiveUsage>>::new();
        for slice in replicas.archive.all() {
            let id = slice.summary.id;
            let usage = archived.entry(id.shard).or_default().entry(id.cache).or_default();
            usage.versions += slice.summary.versions;
            usage.bytes += slice.bytes;
        }
        let shards = replicas.all().into_iter().map(|replica| {
            let summary = replica.cell.summary();
            ReplicaReport {
                shard: replica.cell.id,
                raft: replica.raft.status(),
                write_time: summary.write_time,
                closed: replica.cell.progress().closed,
                usage: summary.usage,
                archived: archived.remove(&replica.cell.id).into_iter().flatten().collect(),
            }
        });
        let problems =
            [self.budget.problem(), meta.disk.problem(), self.env.life.foreign_call_problem()];
        let full = self.budget.shedding.full_caches.own().into_iter().map(|(_, why)| why);
        Report {
            memory: self.budget.memory(),
            traffic: replicas.proposer.meter.traffic(),
            meta: replicas.meta_raft.status(),
            shards: shards.collect(),
            clock: replicas
                .leaders
                .is_me(Group::Meta)
                .then(|| (self.env.options.tick, meta.clock.last_tick())),
            problems: problems
                .into_iter()
                .flatten()
                .chain(full)
                .chain(replicas.archive.problems())
                .collect(),
            archive: meta.disk.for_archive(replicas.archive.bytes()),
        }
    }
}

fn shard_status(id: ShardId, survey: &NodeReports, roster: &Roster) -> ShardStatus {
    let names = |nodes: &[NodeId]| {
        let mut names: Vec<_> = nodes.iter().map(|&node| roster.name(node)).collect();
        names.sort();
        names
    };
    let placement = roster.placements.get(&Group::Shard(id)).cloned().unwrap_or_default();
    let leader = survey.leader(Group::Shard(id));
    let foremost = survey.most_advanced(id).cloned().unwrap_or_default();
    let voters = if leader.is_some() { foremost.raft.voters } else { placement.placed };
    let joining: Vec<_> = placement.target.into_iter().filter(|n| !voters.contains(n)).collect();
    let applied = survey.replicas(id).filter(|(node, _)| voters.contains(node));
    let slowest = applied.map(|(_, replica)| replica.raft.applied).min().unwrap_or(u64::MAX);
    let usage = || foremost.usage.iter().map(|(_, usage)| usage);
    ShardStatus {
        id,
        leader: leader.map(|node| roster.name(node)),
        replicas: names(&voters),
        joining: names(&joining),
        write_time: foremost.write_time,
        closed: foremost.closed,
        lag: foremost.raft.applied.saturating_sub(slowest),
        keys: usage().map(|usage| usage.keys).sum(),
        versions: usage()
            .map(|usage| usage.versions)
            .chain(foremost.archived.iter().map(|(_, it)| it.versions))
            .sum(),
        bytes: usage().map(|usage| usage.bytes()).sum(),
    }
}
