//! Wall times as dates and times of day.
//!
//! These count from 1970 on the calendar. A `jiff::Timestamp` ends a day before the calendar does,
//! and so cannot hold `9999-12-31`, which many tables use for "no end".

use asof_types::WallTime;
use jiff::SignedDuration;
use jiff::civil::{DateTime, date};
use jiff::tz::Offset;

const START: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);

/// The date and time in UTC, unless its year has more than four digits.
pub fn utc(time: WallTime) -> Option<DateTime> {
    START.checked_add(SignedDuration::from_millis(time.0)).ok()
}

/// The wall time at which clocks at this offset show `civil`, if [`utc`] can show it.
pub fn at_offset(civil: DateTime, offset: Offset) -> Option<WallTime> {
    let since = civil.duration_since(START) - SignedDuration::from_secs(offset.seconds().into());
    let time = WallTime(since.as_millis().try_into().ok()?);
    utc(time).map(|_| time)
}
