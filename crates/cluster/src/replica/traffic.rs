//! Counts the reads and writes of a node's shards, and samples write latency.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asof_core::Traffic;
use parking_lot::Mutex;
use tokio::time::Instant;

const SAMPLES: usize = 512;
const TIME_ONE_IN: u64 = 64;
const RECENT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct TrafficMeter {
    reads: AtomicU64,
    writes: AtomicU64,
    next_timed: AtomicU64,
    /// When each of the last writes began, and how long it took.
    samples: Mutex<VecDeque<(Instant, Duration)>>,
}

impl TrafficMeter {
    pub(crate) fn read(&self, keys: usize) {
        self.reads.fetch_add(keys as u64, Relaxed);
    }

    /// Whether to time the next write. Writes that bypass the log are only sampled, since they are
    /// so fast that timing each would add measurable cost.
    pub(crate) fn is_due_for_timing(&self) -> bool {
        self.writes.load(Relaxed) >= self.next_timed.load(Relaxed)
    }

    /// Counts written operations, and records their latency if they were timed.
    pub(crate) fn wrote(&self, ops: usize, began: Option<Instant>) {
        if ops == 0 {
            return;
        }
        let before = self.writes.fetch_add(ops as u64, Relaxed);
        let Some(began) = began else { return };
        self.next_timed.store(before + TIME_ONE_IN, Relaxed);
        let mut samples = self.samples.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back((began, began.elapsed()));
    }

    /// The reads and the writes so far.
    pub(crate) fn served(&self) -> u64 {
        self.reads.load(Relaxed) + self.writes.load(Relaxed)
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let now = Instant::now();
        let samples = self.samples.lock().clone();
        let recent = samples.into_iter().filter(|(began, _)| now - *began < RECENT);
        let mut times: Vec<_> = recent.map(|(_, took)| took).collect();
        times.sort_unstable();
        let at = |percent| times.get(times.len() * percent / 100).copied().unwrap_or_default();
        let (reads, writes) = (self.reads.load(Relaxed), self.writes.load(Relaxed));
        Traffic { reads, writes, write_p50: at(50), write_p99: at(99) }
    }
}
