//! How moments and times are spelled, in commands and requests alike.
//!
//! A time without an offset is read in the caller's `zone`. A node does not know its caller's, and
//! passes `None`: a bare date and `yesterday 16:30` are then in UTC, and any other time of day
//! needs its offset.

use asof_types::{Epoch, Moment, WallTime, check_snapshot_name};
use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, Timestamp};

use crate::calendar;

/// Reads `now`, `read-time`, an epoch, a snapshot's name or a time.
pub fn parse_moment(text: &str, zone: Option<&TimeZone>) -> Result<Moment, String> {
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
    time_at(text, Timestamp::now(), zone).map(Moment::Time).ok_or_else(|| {
        let times = examples(zone);
        format!("{text:?} is no moment; give now, read-time, an epoch, a snapshot, {times}")
    })
}

/// Reads `now`, a span ago, a time of today or of `yesterday`, or a date with or without a time.
pub fn parse_time(text: &str, zone: Option<&TimeZone>) -> Result<WallTime, String> {
    time_at(text.trim(), Timestamp::now(), zone)
        .ok_or_else(|| format!("{text:?} is no time; give {}", examples(zone)))
}

fn examples(zone: Option<&TimeZone>) -> &'static str {
    match zone {
        Some(_) => {
            r#""5m ago", 16:30, "yesterday 16:30", 2026-03-25, "2026-03-25 16:30" or RFC 3339"#
        }
        None => r#""5m ago", a date, or a time such as 2026-03-25T16:30:00Z"#,
    }
}

fn time_at(text: &str, now: Timestamp, zone: Option<&TimeZone>) -> Option<WallTime> {
    let wall = |time: Timestamp| WallTime(time.as_millisecond());
    let now = now.to_zoned_datetime(zone.cloned().unwrap_or(TimeZone::UTC));
    if text.eq_ignore_ascii_case("now") {
        return Some(wall(now.timestamp()));
    }
    if let Some(span) = text.strip_suffix("ago") {
        let span: Span = span.trim().parse().ok().filter(|span: &Span| !span.is_negative())?;
        return Some(wall(now.checked_sub(span).ok()?.timestamp()));
    }
    if let Some(time) = Moment::time_named(text, wall(now.timestamp())) {
        return Some(time);
    }
    let (day, text) = match text.split_once(' ') {
        Some((day, clock)) if day.eq_ignore_ascii_case("yesterday") && clock.contains(':') => {
            (now.date().yesterday().ok()?, clock.trim_start())
        }
        _ => (now.date(), text),
    };
    let clock = match text.find(':') {
        Some(1) => format!("0{text}"),
        Some(2) => text.to_owned(),
        _ => return parse_iso(text, zone).filter(|_| day == now.date()),
    };
    // An offset after a bare time of day would be dropped in silence.
    if !clock.bytes().all(|byte| byte.is_ascii_digit() || b":.".contains(&byte)) {
        return None;
    }
    let time: Time = clock.parse().ok()?;
    let zone = zone.cloned().or((day != now.date()).then_some(TimeZone::UTC))?;
    zone.to_timestamp(day.to_datetime(time)).ok().map(wall)
}

/// Reads an ISO 8601 date, with or without a time and an offset.
pub fn parse_iso(text: &str, zone: Option<&TimeZone>) -> Option<WallTime> {
    let pieces = Pieces::parse(text).ok()?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = match pieces.to_numeric_offset() {
        Some(offset) => offset,
        None => {
            let zone = pieces.to_time_zone().ok()?.or_else(|| zone.cloned());
            let zone =
                zone.or_else(|| (pieces.date().to_string() == text).then_some(TimeZone::UTC))?;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, zone: Option<&TimeZone>) -> Option<String> {
        let time = time_at(text, "2026-03-25T15:00:00Z".parse().unwrap(), zone)?;
        Some(calendar::utc(time).unwrap().to_string())
    }

    #[test]
    fn every_spelling_of_a_time_is_read_in_its_zone() {
        let east = TimeZone::fixed(jiff::tz::offset(2));
        for (text, utc) in [
            ("5m ago", "2026-03-25T14:55:00"),
            ("2 days ago", "2026-03-23T15:00:00"),
            ("16:30", "2026-03-25T14:30:00"),
            ("yesterday", "2026-03-24T15:00:00"),
            ("Yesterday 16:30", "2026-03-24T14:30:00"),
            ("9:05:07", "2026-03-25T07:05:07"),
            ("2026-03-25", "2026-03-24T22:00:00"),
            ("2026-03-25 16:30", "2026-03-25T14:30:00"),
            ("2026-03-25T16:30:00.25Z", "2026-03-25T16:30:00.25"),
            ("2026-03-25T16:30:00-05:00", "2026-03-25T21:30:00"),
        ] {
            assert_eq!(read(text, Some(&east)).as_deref(), Some(utc), "{text}");
        }
        for text in ["", "25:00", "16:30+01:00", "2026-02-30", "-5m ago", "03/04/2026", "5m"] {
            assert_eq!(read(text, Some(&east)), None, "{text}");
        }
    }

    #[test]
    fn without_a_zone_a_date_is_in_utc_and_a_time_of_day_needs_its_offset() {
        assert_eq!(read("2026-03-25", None).unwrap(), "2026-03-25T00:00:00");
        assert_eq!(read("2026-03-25T16:30+01:00", None).unwrap(), "2026-03-25T15:30:00");
        assert_eq!(read("5m ago", None).unwrap(), "2026-03-25T14:55:00");
        for text in ["16:30", "2026-03-25 16:30", "20260325", "2026-03-25T16:30:00 01:00"] {
            assert_eq!(read(text, None), None, "{text}");
        }
    }

    #[test]
    fn a_moment_is_a_word_a_number_a_name_or_a_time() {
        let moment = |text| parse_moment(text, None);
        assert_eq!(moment("NOW"), Ok(Moment::Now));
        assert_eq!(moment("read-time"), Ok(Moment::ReadTime));
        assert_eq!(moment("20260325"), Ok(Moment::Epoch(Epoch(20_260_325))));
        assert_eq!(moment("chicago"), Ok(Moment::Snapshot("chicago".into())));
        assert_eq!(moment("1970-01-01T00:00:01Z"), Ok(Moment::Time(WallTime(1000))));
        assert!(moment("99999999999999999999").unwrap_err().contains("too large"));
    }
}
