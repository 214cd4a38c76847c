//! The reserved columns and cell encodings that let any row survive `export` and then `import`.
//!
//! Anything that a row's own fields cannot express goes in a column whose name starts with `asof.`.

use std::borrow::Cow;

use asof_client::{CollectionType, WallTime, calendar, collection_json};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;

use crate::{Failure, Result, text, time};

pub(super) const RESERVED: &str = "asof.";
/// The key, if it cannot be built from the row's own columns.
pub(super) const KEY: &str = "asof.key";
/// The business time, if none of the row's own columns holds it.
pub(super) const VALID_FROM: &str = "asof.valid_from";
/// The whole value, if it cannot be rebuilt from the cells.
pub(super) const VALUE: &str = "asof.value";
/// `hash`, `set`, `zset` or `list`, where the value is the JSON of such a collection.
pub(super) const TYPE: &str = "asof.type";
/// `true` where the key has no value from this business time on.
pub(super) const DELETED: &str = "asof.deleted";
/// When the value expires.
pub(super) const EXPIRES_AT: &str = "asof.expires_at";
/// `true` where [`guard`] has changed a cell of the row.
pub(super) const ESCAPED: &str = "asof.escaped";

/// The separator between the parts of a key that has several columns.
pub(super) const KEY_SEPARATOR: &str = ":";

const BASE64: &str = "base64:";

pub(super) fn is_reserved(name: &str) -> bool {
    [KEY, VALID_FROM, VALUE, TYPE, DELETED, EXPIRES_AT, ESCAPED].contains(&name)
}

/// Whether a cell says `true`, which a spreadsheet saves as `TRUE`.
pub(super) fn is_true(cell: &str) -> bool {
    cell.trim().eq_ignore_ascii_case("true")
}

/// Reads the name of a type, unless that is missing or `string`.
pub(super) fn named_type(name: Option<&str>) -> Result<Option<CollectionType>> {
    let name =
        name.map(str::trim).filter(|name| !name.is_empty() && !name.eq_ignore_ascii_case("string"));
    name.map(str::parse).transpose().map_err(Failure::invalid)
}

/// The same, and checks that the value is of that type.
pub(super) fn collection_type(name: Option<&str>, value: &[u8]) -> Result<Option<CollectionType>> {
    let check = |kind| collection_json::parse(kind, value).map(|_| kind).map_err(Failure::invalid);
    named_type(name)?.map(check).transpose()
}

/// Whether an export gives the fields of a value columns. Of the collections, only a small hash has them.
pub(super) fn has_columns(kind: Option<CollectionType>, value: &[u8]) -> bool {
    kind.is_none_or(|kind| kind == CollectionType::Hash && value.len() <= 64 << 10)
}

/// An expiry in RFC 3339, or past the year 9999 as its number of milliseconds.
pub(super) fn encode_expiry(time: WallTime) -> String {
    calendar::utc(time).map_or_else(|| time.to_string(), |civil| format!("{civil}Z"))
}

pub(super) fn decode_expiry(cell: &str) -> Result<WallTime> {
    let far = cell.parse().ok().map(WallTime).filter(|&time| calendar::utc(time).is_none());
    far.or_else(|| time::parse_iso(cell)).ok_or_else(|| {
        let shown = text::excerpt(cell.as_bytes(), 40);
        Failure::invalid(format!(
            "\"{shown}\" in {EXPIRES_AT} is no time such as 2026-03-25T16:30:00Z"
        ))
    })
}

/// Encodes bytes for a reserved column: unchanged if they are non-blank text, and otherwise in
/// base64.
pub(super) fn encode(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text)
            if !text.trim().is_empty() && !text.starts_with(BASE64) && !text.contains('\0') =>
        {
            text.into()
        }
        _ => format!("{BASE64}{}", BASE64_STANDARD.encode(bytes)).into(),
    }
}

pub(super) fn decode(cell: &str) -> Result<Bytes> {
    let Some(encoded) = cell.strip_prefix(BASE64) else {
        return Ok(Bytes::copy_from_slice(cell.as_bytes()));
    };
    from_base64(encoded)
}

pub(super) fn from_base64(encoded: &str) -> Result<Bytes> {
    let decoded = BASE64_STANDARD.decode(encoded.trim());
    decoded.map(Bytes::from).map_err(|error| Failure::invalid(format!("bad base64: {error}")))
}

/// Whether a spreadsheet would evaluate the cell as a formula, ignoring any leading `'`.
pub(super) fn is_formula(cell: &str) -> bool {
    let cell = cell.trim_start_matches('\'');
    let is_number =
        || cell.parse::<f64>().is_ok() && cell.bytes().any(|byte| byte.is_ascii_digit());
    (cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']))
        && !is_number()
}

/// A cell for a CSV file, with a `'` in front if a spreadsheet would take it for a formula.
pub(super) fn guard(cell: &str) -> Cow<'_, str> {
    if is_formula(cell) { format!("'{cell}").into() } else { cell.into() }
}

/// The opposite of [`guard`].
pub(super) fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| is_formula(rest)).unwrap_or(cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_are_guarded_and_numbers_are_not() {
        for formula in ["=1+1", "+cmd", "-", "@x", "-inf", "-1+1", " =A1", "\t=A1", "'=guarded"] {
            assert_eq!(guard(formula), format!("'{formula}"));
            assert_eq!(unguard(&guard(formula)), formula);
        }
        for plain in ["-5", "+1.5e3", "'-5", "'tis", "a=b", ""] {
            assert_eq!((&*guard(plain), unguard(plain)), (plain, plain));
        }
    }
}
