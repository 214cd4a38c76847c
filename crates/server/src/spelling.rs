//! Parses the values in settings and in requests: addresses, spans, sizes, times and moments.

use asof_api::moment::{parse_moment, parse_time};
use asof_api::span::parse_signed;
pub(crate) use asof_api::span::{parse_interval as interval, parse_keep as keep};
use asof_core::{Error, Moment, WallTime, check_node_name};
use http::uri::Authority;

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

/// Parses a host name. Any port is dropped, since the host check compares only names.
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

pub(crate) fn offset_ms(text: &str) -> Result<i64, String> {
    i64::try_from(parse_signed(text)?.as_millis()).map_err(|_| "the span is too long".into())
}

pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64())
        .map_err(|_| "a size is a number with a unit, such as 512MiB or 2GB".into())
}

/// A time in an HTTP request.
pub(crate) fn time(text: &str) -> Result<WallTime, String> {
    parse_time(text, None).map_err(in_a_url)
}

/// A moment in an HTTP request.
pub(crate) fn moment(text: &str) -> Result<Moment, String> {
    parse_moment(text, None).map_err(in_a_url)
}

fn in_a_url(why: String) -> String {
    why + " (in a URL, with + as %2B)"
}
