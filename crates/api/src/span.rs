//! How a span of time is spelled, in commands, settings and requests alike. A day is 24 hours.

use std::time::Duration;

use asof_types::Keep;
use jiff::{SignedDuration, Span, SpanRelativeTo};

/// A thousand years. A longer span is a slip, and would end at a time that has no spelling.
const LONGEST: SignedDuration = SignedDuration::from_hours(365_000 * 24);

/// Reads a span that may be negative, such as `-1h`.
pub fn parse_signed(text: &str) -> Result<SignedDuration, String> {
    if text.trim() == "0" {
        return Ok(SignedDuration::ZERO);
    }
    let span = text.trim().parse::<Span>().ok();
    span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .filter(|span| span.abs() <= LONGEST)
        .ok_or_else(|| "a span is a number with a unit, such as 250ms, 30s, 24h or 30d".into())
}

/// Reads a span such as `250ms`, `1h30m` or `30d`.
pub fn parse_span(text: &str) -> Result<Duration, String> {
    Duration::try_from(parse_signed(text)?).map_err(|_| "the span cannot be negative".into())
}

/// Reads a span that must not be over at once: a lifetime, a timeout or a tick.
pub fn parse_interval(text: &str) -> Result<Duration, String> {
    Some(parse_span(text)?)
        .filter(|span| span.as_millis() > 0)
        .ok_or_else(|| "the span must be at least 1ms".into())
}

/// Reads how long history is kept: a span, or `forever`.
pub fn parse_keep(text: &str) -> Result<Keep, String> {
    if text.trim().eq_ignore_ascii_case("forever") {
        return Ok(Keep::Forever);
    }
    parse_span(text).map(Keep::For).map_err(|why| format!("{why}; 0 and forever are allowed too"))
}
