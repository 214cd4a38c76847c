//! Recognises text, JSON, and the signed tokens in which Django and Flask keep sessions.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::value::RawValue;

use crate::compression;

/// Whether it is UTF-8, with no control characters but those that a log or a letter may have.
pub(crate) fn is_text(value: &[u8]) -> bool {
    let is_control = |byte: &u8| *byte < 0x20 && !b"\t\n\r\x0c\x1b".contains(byte);
    !value.iter().any(is_control) && str::from_utf8(value).is_ok()
}

/// Whether it is a JSON object or array. A bare number is better called text.
pub(crate) fn is_json(value: &[u8]) -> bool {
    matches!(value.trim_ascii_start(), [b'{' | b'[', ..])
        && serde_json::from_slice::<&RawValue>(value).is_ok()
}

/// The payload of `PAYLOAD:TIME:SIGNATURE` (Django) or `PAYLOAD.TIME.SIGNATURE` (Flask). A leading
/// dot says that it is compressed. The signature is not checked.
pub(crate) fn signed_payload(value: &[u8]) -> Option<Vec<u8>> {
    let token = value.strip_prefix(b".eJ").map_or(value, |_| &value[1..]);
    if !token.starts_with(b"eyJ") && token.len() == value.len() {
        return None;
    }
    let mut parts = token.split(|byte| b":.".contains(byte));
    let (payload, time, _signature) = (parts.next()?, parts.next()?, parts.next()?);
    // The second part of a JSON Web Token is longer, and is the one that matters.
    if time.len() > 8 || parts.next().is_some() {
        return None;
    }
    let payload = BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?;
    (is_json(&payload) || compression::recognise(&payload).is_some()).then_some(payload)
}
