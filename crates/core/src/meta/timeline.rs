//! Write-time, read-time, and when each epoch closed.

use asof_format::FormatError;
use asof_format::meta::{self as stored, ClosingTimes};

use crate::{Closed, Epoch, WallTime};

/// The closing times from the lowest horizon up to the epoch before write-time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timeline {
    read_time: Epoch,
    first: Epoch,
    /// Never empty, and sorted in ascending order.
    closing: ClosingTimes,
}

/// Validates a stored timeline, and rejects one that the clock could not have produced.
impl TryFrom<stored::Timeline> for Timeline {
    type Error = FormatError;

    fn try_from(stored: stored::Timeline) -> Result<Self, FormatError> {
        let stored::Timeline { read_time, first, closing } = stored;
        let unpublished = (read_time.0.checked_sub(first.0))
            .and_then(|published| (closing.len() as u64).checked_sub(published));
        let is_sound = matches!(unpublished, Some(1 | 2))
            && i64::try_from(read_time.0).is_ok()
            && closing.from(0).is_sorted();
        let timeline = is_sound.then_some(Self { read_time, first, closing });
        timeline.ok_or(FormatError::Invalid("the timeline is damaged"))
    }
}

impl From<Timeline> for stored::Timeline {
    fn from(Timeline { read_time, first, closing }: Timeline) -> Self {
        Self { read_time, first, closing }
    }
}

impl Default for Timeline {
    fn default() -> Self {
        Self::starting(WallTime(0))
    }
}

impl Timeline {
    /// Epoch 0, which is empty, closed at `now`; epoch 1 is open.
    pub(super) fn starting(now: WallTime) -> Self {
        Self::after(Closed { epoch: Epoch(0), closed_at: now })
    }

    /// It knows only that this epoch is published.
    pub(super) fn after(Closed { epoch, closed_at }: Closed) -> Self {
        Self { read_time: epoch, first: epoch, closing: [closed_at].into_iter().collect() }
    }

    /// Puts the closing times of a backup in place of its own, up to an epoch that is published.
    /// Later ones are delayed where they would be earlier than those.
    pub(super) fn with_past(
        &self,
        first: Epoch,
        mut closing: ClosingTimes,
    ) -> Result<Self, FormatError> {
        let last = closing.from(closing.len().saturating_sub(1)).next().unwrap_or_default();
        for epoch in (first.0 + closing.len() as u64..self.write_time().0).map(Epoch) {
            closing
                .push(self.closed(epoch.max(self.first)).map_or(last, |it| it.closed_at.max(last)));
        }
        stored::Timeline { read_time: self.read_time, first, closing }.try_into()
    }

    /// The closing times of `epoch` and those after it. It must not be before the first.
    pub fn times_from(&self, epoch: Epoch) -> impl Iterator<Item = WallTime> {
        self.closing.from(epoch.0.saturating_sub(self.first.0) as usize)
    }

    /// The open epoch.
    pub fn write_time(&self) -> Epoch {
        Epoch(self.first.0 + self.closing.len() as u64)
    }

    /// The newest epoch that every shard has closed.
    pub fn read_time(&self) -> Epoch {
        self.read_time
    }

    /// The oldest epoch whose closing time is kept.
    pub fn first(&self) -> Epoch {
        self.first
    }

    /// The epoch before write-time. It is read-time, unless a tick is under way.
    pub fn last_closed(&self) -> Closed {
        self.closed(self.write_time().previous()).unwrap_or_default()
    }

    /// Read-time, with its closing time.
    pub fn published(&self) -> Closed {
        self.closed(self.read_time).unwrap_or_default()
    }

    /// `epoch` with its closing time, if it has one and that is kept.
    pub fn closed(&self, epoch: Epoch) -> Option<Closed> {
        let place = usize::try_from(epoch.0.checked_sub(self.first.0)?).ok()?;
        Some(Closed { epoch, closed_at: self.closing.from(place).next()? })
    }

    /// The last kept epoch whose closing time is not after `time`.
    pub fn closed_by(&self, time: WallTime) -> Option<Epoch> {
        let count = self.closing.count_by(time);
        Some(Epoch(self.first.0 + count.checked_sub(1)? as u64))
    }

    /// The memory of the closing times.
    pub fn bytes(&self) -> u64 {
        self.closing.bytes() as u64
    }

    pub(super) fn open(&mut self, epoch: Epoch, now: WallTime) {
        if epoch == self.write_time() && epoch == self.read_time.next() {
            self.closing.push(now.max(self.last_closed().closed_at));
        }
    }

    pub(super) fn publish(&mut self, epoch: Epoch) {
        if epoch < self.write_time() {
            self.read_time = self.read_time.max(epoch);
        }
    }

    pub(super) fn forget_below(&mut self, horizon: Epoch) {
        let horizon = horizon.min(self.read_time).max(self.first);
        self.closing.remove_first((horizon.0 - self.first.0) as usize);
        self.first = horizon;
    }
}
