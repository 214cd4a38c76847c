//! How settings are spelled: addresses, spans of time and sizes.

use std::time::Duration;

pub(super) use asof_api::span::parse_keep as keep;
use asof_api::span::{parse_signed, parse_span};

pub(super) fn address(text: &str) -> Result<String, String> {
    let text = text.trim();
    let bare = ["http://", "https://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    let bare = bare.map_or(text, |rest| rest.trim_end_matches('/'));
    match bare.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty()
                && port.parse::<u16>().is_ok()
                && bare.parse::<http::uri::Authority>().is_ok() =>
        {
            Ok(bare.to_owned())
        }
        _ => Err("an address is HOST:PORT, such as 127.0.0.1:7420".into()),
    }
}

/// A span that a timer can be set to.
pub(crate) fn interval(text: &str) -> Result<Duration, String> {
    Some(parse_span(text)?)
        .filter(|span| *span >= Duration::from_millis(1))
        .ok_or_else(|| "the span must be at least 1ms".into())
}

pub(super) fn offset_ms(text: &str) -> Result<i64, String> {
    i64::try_from(parse_signed(text)?.as_millis()).map_err(|_| "the span is too long".into())
}

pub(super) fn size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64())
        .map_err(|_| "a size is a number with a unit, such as 512MiB or 2GB".into())
}
