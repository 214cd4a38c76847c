//! Moments, times and spans, as people type and read them.
//!
//! A time without an offset is in the local zone, except for a business time: that is a fact about
//! the data, so it is in UTC and means the same on every desk.

use std::time::Duration;

pub use asof_client::span::{parse_keep, parse_span};
use asof_client::{Epoch, Keep, Moment, WallTime, calendar, check_snapshot_name};
use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, Timestamp, ZonedDateTime};

const TIMES: &str = r#""5m ago", 16:30, 2026-03-25, "2026-03-25 16:30" or RFC 3339"#;

/// The wall clock of this machine.
pub fn now() -> WallTime {
    wall(Timestamp::now())
}

/// Reads `now`, `read-time`, an epoch, a snapshot's name or a local time.
pub fn parse_moment(text: &str) -> Result<Moment, String> {
    let text = text.trim();
    match text.to_ascii_lowercase().as_str() {
        "now" | "live" | "latest" => return Ok(Moment::Now),
        "read-time" => return Ok(Moment::ReadTime),
        _ => {}
    }
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        let epoch = text.parse().map_err(|_| format!("{text} is too large for an epoch"))?;
        return Ok(Moment::Epoch(Epoch(epoch)));
    }
    if check_snapshot_name(text).is_ok() {
        return Ok(Moment::Snapshot(text.into()));
    }
    parse_in(text, &ZonedDateTime::now()).map(Moment::Time).ok_or_else(|| {
        format!("{text:?} is no moment; give now, read-time, an epoch, a snapshot, {TIMES}")
    })
}

/// Reads a span that must not be over at once: a lifetime or a timeout.
pub fn parse_interval(text: &str) -> Result<Duration, String> {
    Some(parse_span(text)?)
        .filter(|span| span.as_millis() > 0)
        .ok_or_else(|| "the span must be at least 1ms".into())
}

/// Reads a business time, which is in UTC unless it has an offset.
pub fn parse_business_time(text: &str) -> Result<WallTime, String> {
    parse_in(text.trim(), &Timestamp::now().to_zoned_datetime(TimeZone::UTC))
        .ok_or_else(|| format!("{text:?} is no time; give {TIMES}"))
}

fn parse_in(text: &str, now: &ZonedDateTime) -> Option<WallTime> {
    if text.eq_ignore_ascii_case("now") {
        return Some(wall(now.timestamp()));
    }
    if let Some(span) = text.strip_suffix("ago") {
        let span: Span = span.trim().parse().ok().filter(|span: &Span| !span.is_negative())?;
        return Some(wall(now.checked_sub(span).ok()?.timestamp()));
    }
    let zone = now.time_zone();
    let clock = match text.find(':') {
        Some(1) => format!("0{text}"),
        Some(2) => text.to_owned(),
        _ => return parse_iso(text, zone),
    };
    // An offset after a bare time of day would be dropped in silence.
    if !clock.bytes().all(|byte| byte.is_ascii_digit() || b":.".contains(&byte)) {
        return None;
    }
    let time: Time = clock.parse().ok()?;
    zone.to_timestamp(now.date().to_datetime(time)).ok().map(wall)
}

/// Reads an ISO 8601 date, with or without a time and an offset.
pub(crate) fn parse_iso(text: &str, zone: &TimeZone) -> Option<WallTime> {
    let pieces = Pieces::parse(text).ok()?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = match pieces.to_numeric_offset() {
        Some(offset) => offset,
        None => {
            let zone = pieces.to_time_zone().ok()?.unwrap_or_else(|| zone.clone());
            match zone.to_ambiguous_timestamp(civil).offset() {
                AmbiguousOffset::Unambiguous { offset } => offset,
                AmbiguousOffset::Gap { before, .. } | AmbiguousOffset::Fold { before, .. } => {
                    before
                }
            }
        }
    };
    calendar::at_offset(civil, offset)
}

fn wall(time: Timestamp) -> WallTime {
    WallTime(time.as_millisecond())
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
    let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
    let mut left = span.as_millis();
    // One day reads better as the 24h that people type.
    let units = &units[usize::from(left < 2 * 86_400_000)..];
    let mut text = String::new();
    for (name, length) in units {
        if left >= *length {
            text += &format!("{}{name}", left / length);
            left %= length;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

/// How long history is kept, as [`parse_keep`] reads it.
pub fn keep(keep: Keep) -> String {
    match keep {
        Keep::For(length) => span(length),
        Keep::Forever => "forever".into(),
    }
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

    fn two_hours_east(text: &str) -> Option<String> {
        let now: Timestamp = "2026-03-25T15:00:00Z".parse().unwrap();
        parse_in(text, &now.to_zoned_datetime(TimeZone::fixed(jiff::tz::offset(2)))).map(business)
    }

    #[test]
    fn every_spelling_of_a_time_is_read_in_its_zone() {
        for (text, utc) in [
            ("5m ago", "2026-03-25T14:55:00Z"),
            ("2 days ago", "2026-03-23T15:00:00Z"),
            ("16:30", "2026-03-25T14:30:00Z"),
            ("9:05:07", "2026-03-25T07:05:07Z"),
            ("2026-03-25", "2026-03-24T22:00:00Z"),
            ("2026-03-25 16:30", "2026-03-25T14:30:00Z"),
            ("2026-03-25T16:30:00.25Z", "2026-03-25T16:30:00.25Z"),
            ("2026-03-25T16:30:00-05:00", "2026-03-25T21:30:00Z"),
        ] {
            assert_eq!(two_hours_east(text).as_deref(), Some(utc), "{text}");
        }
        for text in ["", "25:00", "16:30+01:00", "2026-02-30", "-5m ago", "03/04/2026", "5m"] {
            assert_eq!(two_hours_east(text), None, "{text}");
        }
    }

    #[test]
    fn a_moment_is_a_word_a_number_a_name_or_a_time() {
        assert_eq!(parse_moment("NOW"), Ok(Moment::Now));
        assert_eq!(parse_moment("read-time"), Ok(Moment::ReadTime));
        assert_eq!(parse_moment("20260325"), Ok(Moment::Epoch(Epoch(20_260_325))));
        assert_eq!(parse_moment("chicago"), Ok(Moment::Snapshot("chicago".into())));
        assert_eq!(parse_moment("1970-01-01T00:00:01Z"), Ok(Moment::Time(WallTime(1000))));
        assert!(parse_moment("99999999999999999999").unwrap_err().contains("too large"));
    }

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
