//! The wall clock, by which keys expire and epochs close.
//!
//! An expiry cannot be undone, so a node whose clock is far ahead of the cluster's uses the
//! cluster's time instead. Between pings that time is extrapolated with the monotonic clock, so a
//! jump of the local clock is detected immediately.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use asof_core::WallTime;
use tokio::time::Instant;

use super::platform::SystemClock;

/// The tolerated skew between wall clocks, in milliseconds.
pub(crate) const SKEW_MS: i64 = 2_000;
const NO_PEERS: i64 = i64::MIN;

/// This machine's clock, set forward by `offset_ms`.
#[expect(clippy::disallowed_methods, reason = "this is the one place")]
pub(crate) fn system_clock(offset_ms: i64) -> SystemClock {
    Arc::new(move || WallTime(offset_ms).plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()))
}

pub(crate) struct WallClock {
    system: SystemClock,
    origin: Instant,
    /// The cluster's wall time at `origin`.
    cluster_origin: AtomicI64,
}

impl WallClock {
    pub(crate) fn new(system: SystemClock) -> Self {
        Self { system, origin: Instant::now(), cluster_origin: NO_PEERS.into() }
    }

    /// This machine's wall time, uncorrected.
    pub(crate) fn own(&self) -> WallTime {
        (self.system)()
    }

    pub(crate) fn now(&self) -> WallTime {
        let own = self.own();
        self.cluster_if_far_behind(own).unwrap_or(own)
    }

    pub(crate) fn is_far_ahead(&self) -> bool {
        self.cluster_if_far_behind(self.own()).is_some()
    }

    fn cluster_if_far_behind(&self, own: WallTime) -> Option<WallTime> {
        let origin =
            Some(self.cluster_origin.load(Relaxed)).filter(|&origin| origin != NO_PEERS)?;
        let cluster = WallTime(origin).plus(self.origin.elapsed());
        (own.0.saturating_sub(cluster.0) > SKEW_MS).then_some(cluster)
    }

    /// Updates the cluster's time from each peer's last clock reading and when it was taken. It is
    /// the median of all nodes, assuming that this one is furthest ahead; with two nodes, it is the
    /// earlier clock.
    pub(crate) fn follow(&self, peers: impl Iterator<Item = (WallTime, Instant)>) {
        let origins = peers.map(|(time, at)| time.minus(at.saturating_duration_since(self.origin)));
        let mut origins: Vec<_> = origins.collect();
        origins.sort_unstable();
        let median = origins.get(origins.len() / 2).map_or(NO_PEERS, |origin| origin.0);
        self.cluster_origin.store(median, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    fn is_corrected(peer_offsets: &[i64]) -> bool {
        let clock = WallClock::new(system_clock(0));
        let peer = |offset| (WallTime(clock.own().0 + offset), Instant::now());
        clock.follow(peer_offsets.iter().copied().map(peer));
        assert_eq!(clock.is_far_ahead(), clock.now().0 < clock.own().0 - HOUR / 2);
        clock.is_far_ahead()
    }

    #[test]
    fn only_a_clock_that_is_ahead_of_at_least_half_of_the_nodes_is_corrected() {
        assert!(is_corrected(&[-HOUR]) && is_corrected(&[-HOUR, -HOUR]));
        assert!(!is_corrected(&[]) && !is_corrected(&[HOUR, HOUR]) && !is_corrected(&[-HOUR, 0]));
    }
}
