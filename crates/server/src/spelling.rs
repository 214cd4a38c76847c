//! Parses the values in settings and in requests: addresses, spans, sizes, times and moments.

use std::time::Duration;

use asof_api::calendar;
pub(crate) use asof_api::span::parse_keep as keep;
use asof_api::span::{parse_signed, parse_span};
use asof_core::{Epoch, Error, Moment, WallTime, check_node_name, check_snapshot_name};
use http::uri::Authority;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

pub(crate) fn address(text: &str) -> Result<String, String> {
    let text = text.trim();
    let bare = ["http://", "https://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    let bare = bare.map_or(text, |rest| rest.trim_end_matches('/'));
    match bare.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty()
                && port.parse::<u16>().is_ok()
                && bare.parse::<Authority>().is_ok() =>
        {
            Ok(bare.to_owned())
        }
        _ => Err("an address is HOST:PORT, such as 127.0.0.1:7420".into()),
    }
}

/// A host's name. A port after it is left off, since callers are checked by the name alone.
pub(crate) fn host(text: &str) -> Result<String, String> {
    let authority = text.trim().parse::<Authority>().ok();
    let host = authority.as_ref().map(|authority| authority.host().trim_end_matches('.'));
    host.filter(|host| !host.is_empty() && !host.contains('*'))
        .map(String::from)
        .ok_or_else(|| "give a host's whole name, such as cache.example.com".into())
}

pub(crate) fn node_name(text: &str) -> Result<String, Error> {
    check_node_name(text).map(|()| text.into())
}

/// A span that a timer can be set to.
pub(crate) fn interval(text: &str) -> Result<Duration, String> {
    Some(parse_span(text)?)
        .filter(|span| *span >= Duration::from_millis(1))
        .ok_or_else(|| "the span must be at least 1ms".into())
}

pub(crate) fn offset_ms(text: &str) -> Result<i64, String> {
    i64::try_from(parse_signed(text)?.as_millis()).map_err(|_| "the span is too long".into())
}

pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64())
        .map_err(|_| "a size is a number with a unit, such as 512MiB or 2GB".into())
}

/// RFC 3339, or a date for its midnight in UTC.
pub(crate) fn time(text: &str) -> Result<WallTime, String> {
    let time = Pieces::parse(text).ok().and_then(|pieces| {
        let (date, offset) = (pieces.date(), pieces.to_numeric_offset());
        let offset = if date.to_string() == text { Offset::UTC } else { offset? };
        calendar::at_offset(date.to_datetime(pieces.time().unwrap_or_default()), offset)
    });
    time.ok_or_else(|| "give a date, or a time such as 2026-03-25T16:30:00Z (with + as %2B)".into())
}

pub(crate) fn moment(text: &str) -> Result<Moment, String> {
    match text {
        "now" => Ok(Moment::Now),
        "read-time" => Ok(Moment::ReadTime),
        _ if check_snapshot_name(text).is_ok() => Ok(Moment::Snapshot(text.to_owned())),
        _ => text.parse().map(|epoch| Moment::Epoch(Epoch(epoch))).or_else(|_| {
            time(text)
                .map(Moment::Time)
                .map_err(|why| format!("{why}, or now, read-time, an epoch or a snapshot"))
        }),
    }
}
