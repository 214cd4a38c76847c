//! The cluster's status over time, and the state of the console's own connection.

use std::collections::VecDeque;
use std::time::Duration;

use asof_client::{Epoch, Memory, NodeStatus, Status, WallTime};
use asof_commands::{Result, Session};

use crate::remote::{Outbox, Question, Remote, Reply};
use crate::text::{Line, Tone};

/// How long a node may take before its figures are called stale.
const PATIENCE: Duration = Duration::from_millis(2_500);
/// How many seconds the charts remember.
const SAMPLES: usize = 240;

#[derive(Clone, PartialEq)]
pub(crate) struct GetStatus;

impl Question for GetStatus {
    type Answer = Status;

    async fn ask(self, session: Session) -> Result<Status> {
        Ok(session.client.status().await?)
    }
}

pub(crate) enum Link {
    Connecting,
    Up,
    /// `age` is that of the last answer, if there ever was one.
    Lost {
        age: Option<Duration>,
        why: String,
    },
}

/// One second in the life of the cluster.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    pub tick: Duration,
    pub reads: u64,
    pub writes: u64,
    pub p50: Duration,
    pub p99: Duration,
    /// That of the node which is nearest to its limit.
    pub memory: Memory,
}

pub(crate) struct Pulse {
    /// Where the console was told to look.
    pub endpoint: String,
    /// Newest first.
    pub samples: VecDeque<Sample>,
    /// When the present write-time was first seen.
    pub ticked: WallTime,
    status: Remote<GetStatus>,
    heard: Option<WallTime>,
    /// Since when an answer has been due.
    waiting: WallTime,
    /// The counters that the next sample is measured from.
    counted: Option<(WallTime, Vec<NodeStatus>)>,
}

impl Pulse {
    pub(super) fn new(endpoint: String) -> Self {
        Self {
            endpoint,
            samples: VecDeque::new(),
            ticked: WallTime(0),
            status: Remote::default(),
            heard: None,
            waiting: WallTime(0),
            counted: None,
        }
    }

    pub(super) fn status(&self) -> Option<&Status> {
        self.status.answer()
    }

    /// When the status last came, which tells one from the next.
    pub(crate) fn heard(&self) -> Option<WallTime> {
        self.heard
    }

    pub(crate) fn link(&self, now: WallTime) -> Link {
        let overdue = self.status.is_pending() && now.since(self.waiting) >= PATIENCE;
        let why = self.status.failure().or(overdue.then(|| "the node does not answer".into()));
        match (why, self.heard) {
            (Some(why), heard) => Link::Lost { age: heard.map(|heard| now.since(heard)), why },
            (None, Some(_)) => Link::Up,
            (None, None) => Link::Connecting,
        }
    }

    pub(super) fn sync(&mut self, stamp: u64, out: &mut Outbox) {
        if !self.status.is_pending() {
            self.waiting = out.now;
        }
        self.status.want(GetStatus, stamp, out);
    }

    /// Takes a status, and returns news if the console has lost its node or found it again.
    pub(super) fn accept(&mut self, reply: &mut Reply, now: WallTime) -> Option<Line> {
        let was_lost = matches!(self.link(now), Link::Lost { age: Some(_), .. });
        let before = self.status().map(|status| (status.node.clone(), status.write_time));
        if !self.status.accept(reply, now) || self.status.failure().is_some() {
            return None;
        }
        self.heard = Some(now);
        self.sample(now);
        let status = self.status.answer()?;
        if before.as_ref().map_or(Epoch(0), |(_, epoch)| *epoch) != status.write_time {
            self.ticked = now;
        }
        match before? {
            (old, _) if old != status.node => Some(
                Tone::Warning.on("▲ ")
                    + format!("Lost {old}; carrying on through {}.", status.node),
            ),
            _ => was_lost.then(|| Line::success(format!("{} answers again.", status.node))),
        }
    }

    fn sample(&mut self, now: WallTime) {
        let Some(status) = self.status.answer() else { return };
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
            self.samples.truncate(SAMPLES);
        }
        self.counted = Some((now, status.nodes.clone()));
    }
}
