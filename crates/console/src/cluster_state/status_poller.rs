//! Polls the cluster's status, keeps samples of it for the charts, and tracks whether the console's
//! node still answers.

use std::collections::VecDeque;
use std::time::Duration;

use asof_client::{Epoch, Memory, NodeStatus, Status, WallTime};
use asof_commands::{Result, Session};

use crate::request::{Outbox, RemoteData, Reply, Request};
use crate::text::{StyledLine, Tone};

/// How long a status request may take before the data on the screen is called stale.
const STALE_AFTER: Duration = Duration::from_millis(2_500);
/// How many one-second samples the charts keep.
const MAX_SAMPLES: usize = 240;

#[derive(Clone, PartialEq)]
pub(crate) struct GetStatus;

impl Request for GetStatus {
    type Response = Status;

    async fn send(self, session: Session) -> Result<Status> {
        Ok(session.client.status().await?)
    }
}

pub(crate) enum Connection {
    Connecting,
    Up,
    /// `age` is the time since the last status, if there ever was one.
    Lost {
        age: Option<Duration>,
        why: String,
    },
}

/// The cluster's load during one second.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    pub tick: Duration,
    pub reads: u64,
    pub writes: u64,
    pub p50: Duration,
    pub p99: Duration,
    /// The memory of the node that is nearest to its limit.
    pub memory: Memory,
}

pub(crate) struct StatusPoller {
    /// The address that the console was started with.
    pub endpoint: String,
    /// Newest first.
    pub samples: VecDeque<Sample>,
    /// When the current write-time was first seen.
    pub tick_seen_at: WallTime,
    status: RemoteData<GetStatus>,
    received_at: Option<WallTime>,
    /// When the pending request was sent.
    waiting: WallTime,
    /// The counters that the next sample is measured from.
    counted: Option<(WallTime, Vec<NodeStatus>)>,
}

impl StatusPoller {
    pub(super) fn new(endpoint: String) -> Self {
        Self {
            endpoint,
            samples: VecDeque::new(),
            tick_seen_at: WallTime(0),
            status: RemoteData::default(),
            received_at: None,
            waiting: WallTime(0),
            counted: None,
        }
    }

    pub(super) fn status(&self) -> Option<&Status> {
        self.status.response()
    }

    /// When the last status arrived. Screens compare this to notice a new status.
    pub(crate) fn received_at(&self) -> Option<WallTime> {
        self.received_at
    }

    pub(crate) fn connection(&self, now: WallTime) -> Connection {
        let overdue = self.status.is_pending() && now.since(self.waiting) >= STALE_AFTER;
        let why = self.status.failure().or(overdue.then(|| "the node does not answer".into()));
        match (why, self.received_at) {
            (Some(why), received_at) => {
                Connection::Lost { age: received_at.map(|received_at| now.since(received_at)), why }
            }
            (None, Some(_)) => Connection::Up,
            (None, None) => Connection::Connecting,
        }
    }

    pub(super) fn sync(&mut self, generation: u64, out: &mut Outbox) {
        if !self.status.is_pending() {
            self.waiting = out.now;
        }
        self.status.keep_fresh(GetStatus, generation, out);
    }

    /// Takes a status reply. Returns a notice if the console has changed nodes or reconnected.
    pub(super) fn accept(&mut self, reply: &mut Reply, now: WallTime) -> Option<StyledLine> {
        let was_lost = matches!(self.connection(now), Connection::Lost { age: Some(_), .. });
        let before = self.status().map(|status| (status.node.clone(), status.write_time));
        if !self.status.accept(reply, now) || self.status.failure().is_some() {
            return None;
        }
        self.received_at = Some(now);
        self.sample(now);
        let status = self.status.response()?;
        if before.as_ref().map_or(Epoch(0), |(_, epoch)| *epoch) != status.write_time {
            self.tick_seen_at = now;
        }
        match before? {
            (old, _) if old != status.node => Some(
                Tone::Warning.on("▲ ")
                    + format!("Lost {old}; carrying on through {}.", status.node),
            ),
            _ => was_lost.then(|| StyledLine::success(format!("{} answers again.", status.node))),
        }
    }

    fn sample(&mut self, now: WallTime) {
        let Some(status) = self.status.response() else { return };
        if let Some((then, before)) = self.counted.as_ref().filter(|(then, _)| *then <= now) {
            let elapsed = now.since(*then).as_secs_f64();
            if elapsed < 0.9 {
                return;
            }
            // A node that was down or has restarted has counters that cannot be compared.
            let rate = |counter: fn(&NodeStatus) -> u64| {
                let grown = status.nodes.iter().filter_map(|node| {
                    let old = before.iter().find(|old| old.up && old.name == node.name)?;
                    counter(node).checked_sub(counter(old))
                });
                (grown.sum::<u64>() as f64 / elapsed).round() as u64
            };
            let nodes = || status.nodes.iter();
            let fullness = |memory: &Memory| memory.used() as f64 / memory.limit.max(1) as f64;
            let fullest =
                nodes().map(|n| n.memory).max_by(|a, b| fullness(a).total_cmp(&fullness(b)));
            self.samples.push_front(Sample {
                tick: status.last_tick.iter().sum(),
                reads: rate(|node| node.traffic.reads),
                writes: rate(|node| node.traffic.writes),
                p50: nodes().map(|node| node.traffic.write_p50).max().unwrap_or_default(),
                p99: nodes().map(|node| node.traffic.write_p99).max().unwrap_or_default(),
                memory: fullest.unwrap_or_default(),
            });
            self.samples.truncate(MAX_SAMPLES);
        }
        self.counted = Some((now, status.nodes.clone()));
    }
}
