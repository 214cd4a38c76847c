//! Moments, times and spans, as people type and read them.
//!
//! A time without an offset is in the local zone. The exception is a business time: it is part of
//! the data, so it is in UTC and means the same on every machine.

use std::time::Duration;

use asof_client::moment as grammar;
pub use asof_client::span::{parse_interval, parse_keep, parse_span};
use asof_client::{Keep, Moment, WallTime, calendar};
use jiff::Timestamp;
use jiff::civil::Time;
use jiff::tz::TimeZone;

/// The wall clock of this machine.
pub fn now() -> WallTime {
    WallTime(Timestamp::now().as_millisecond())
}

/// Reads `now`, `read-time`, an epoch, a snapshot's name or a local time.
pub fn parse_moment(text: &str) -> Result<Moment, String> {
    grammar::parse_moment(text, Some(&TimeZone::system()))
}

/// Reads a business time, which is in UTC unless it has an offset.
pub fn parse_business_time(text: &str) -> Result<WallTime, String> {
    grammar::parse_time(text, Some(&TimeZone::UTC))
}

/// Reads an ISO 8601 date in a file, which is in UTC unless it has an offset.
pub(crate) fn parse_iso(text: &str) -> Option<WallTime> {
    grammar::parse_iso(text, Some(&TimeZone::UTC))
}

/// The local date and time: `2026-03-25 16:30:00`.
pub fn local(time: WallTime) -> String {
    match Timestamp::from_millisecond(time.0) {
        Ok(time) => TimeZone::system().to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string(),
        Err(_) => format!("{time} ms after 1970"),
    }
}

/// The local time, with its date unless that is the date of `now`.
pub fn local_brief(time: WallTime, now: WallTime) -> String {
    let (time, now) = (local(time), local(now));
    match (time.split_once(' '), now.split_once(' ')) {
        (Some((date, clock)), Some((today, _))) if date == today => clock.to_owned(),
        _ => time,
    }
}

/// A business time: the bare date at midnight, and otherwise RFC 3339 in UTC.
pub fn business(time: WallTime) -> String {
    match calendar::utc(time) {
        Some(civil) if civil.time() == Time::midnight() => civil.date().to_string(),
        Some(civil) => format!("{civil}Z"),
        None => local(time),
    }
}

/// A span, exact to the millisecond, that [`parse_span`] reads back: `1h30m`.
pub fn span(span: Duration) -> String {
    Keep::For(span).to_string()
}

/// How far back every moment of a cache can be read.
pub fn held(cache: &asof_client::Cache, now: WallTime) -> String {
    cache.kept_since.map_or_else(String::new, |since| roughly(now.since(since)))
}

/// A span in its one largest unit, rounded down: `41 min`.
pub fn roughly(span: Duration) -> String {
    match span.as_secs() {
        0 => format!("{} ms", span.as_millis()),
        seconds @ 1..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// A moment as it can be typed.
pub fn moment(moment: &Moment) -> String {
    match moment {
        Moment::Now => "now".into(),
        Moment::ReadTime => "read-time".into(),
        Moment::Epoch(epoch) => epoch.to_string(),
        Moment::Snapshot(name) => name.clone(),
        Moment::Time(time) => local(*time),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_moments_times_and_spans() {
        let samples = "2026-03-25|2026-03-25 16:30|2026-03-25T16:30:00.25-05:00[UTC]|9:05:07|\
                       2 days 5m ago|1h30m|250ms|PT1.5S|forever|read-time|48212|close";
        asof_fuzz::fuzz(&samples.split('|').collect::<Vec<_>>(), 3_000, |input| {
            let text = String::from_utf8_lossy(input);
            let (time, kept, at) =
                (parse_business_time(&text), parse_keep(&text), parse_moment(&text));
            if let Ok(time) = time {
                assert_eq!(parse_business_time(&business(time)), Ok(time));
            }
            if let Ok(Keep::For(length)) = kept {
                assert_eq!(parse_span(&span(length)).unwrap().as_millis(), length.as_millis());
            }
            match &at {
                Ok(Moment::Time(_)) | Err(_) => {}
                Ok(named) => assert_eq!(parse_moment(&moment(named)), at),
            }
            time.is_ok() || kept.is_ok() || at.is_ok()
        });
    }

    #[test]
    fn spans_come_back_as_they_were_typed() {
        for text in ["0s", "250ms", "1m30s", "24h", "30d", "2d1h"] {
            assert_eq!(span(parse_span(text).unwrap()), text);
        }
        for text in ["30", "-5s", "5m ago", "1 month", "9999999999999s", ""] {
            assert!(parse_span(text).is_err(), "{text}");
        }
    }
}
