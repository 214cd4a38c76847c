//! State shared with the clock loop (`control/clock.rs`): tick requests and tick timings.

use std::time::Duration;

use asof_core::Epoch;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

pub(crate) struct ClockHandle {
    pub(crate) demanded: watch::Sender<Epoch>,
    /// The durations of the last tick's Open, Advance and Publish steps.
    pub(crate) steps: Mutex<[Duration; 3]>,
    moved_at: Mutex<Instant>,
}

impl Default for ClockHandle {
    fn default() -> Self {
        let (demanded, steps) = Default::default();
        Self { demanded, steps, moved_at: Instant::now().into() }
    }
}

impl ClockHandle {
    /// Requests ticks until `epoch` is published.
    pub(crate) fn demand(&self, epoch: Epoch) {
        self.demanded
            .send_if_modified(|demanded| std::mem::replace(demanded, epoch.max(*demanded)) < epoch);
    }

    pub(crate) fn last_tick(&self) -> [Duration; 3] {
        *self.steps.lock()
    }

    /// How long ago this node saw read-time move.
    pub(crate) fn lag(&self) -> Duration {
        self.moved_at.lock().elapsed()
    }

    pub(crate) fn note_moved(&self) {
        *self.moved_at.lock() = Instant::now();
    }
}
