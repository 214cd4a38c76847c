//! Random choices. All come from fastrand's generator of this thread, which the seed has set.

use std::ops::RangeInclusive;
use std::time::Duration;

/// No task is stalled, and no message delayed, for longer than this.
pub(super) const LONGEST_DELAY: Duration = Duration::from_millis(400);

/// One in so many; by default, never.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Odds(pub(super) u64);

impl Odds {
    pub(super) const NEVER: u64 = 0;

    pub(super) fn hit(self) -> bool {
        self.0 != Self::NEVER && one_in(self.0)
    }
}

pub(super) fn one_in(count: u64) -> bool {
    fastrand::u64(..count) == 0
}

pub(super) fn pick<T: Clone>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())].clone()
}

pub(super) fn millis(range: RangeInclusive<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

/// Mostly short, and sometimes long enough to span a few ticks.
pub(super) fn some_delay() -> Duration {
    millis(1..=pick(&[5, 30, 30, LONGEST_DELAY.as_millis() as u64]))
}
