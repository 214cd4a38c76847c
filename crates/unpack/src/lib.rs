//! Recognises the values that programs store, and unpacks them into text or JSON.
//!
//! A value is peeled one layer at a time, until text, JSON or unknown bytes are left:
//!
//! ```
//! let unpacked = asof_unpack::unpack(b"\x81\xa4user\x2a");
//! assert_eq!((unpacked.encoding(), &*unpacked.value), ("msgpack".into(), &br#"{"user":42}"#[..]));
//! ```
//!
//! Nothing in a value is ever run, and the result has a bounded size. A value that would pass the
//! bound, or that is damaged, is returned as it is, with the reason.

#![warn(missing_docs)]

mod compression;
mod json;
mod php;
mod pickle;
mod protobuf;
mod self_describing;
#[cfg(test)]
mod tests;
mod text;

use std::borrow::Cow;

use self::json::{JsonBuilder, Problem};

/// The most bytes that [`unpack`] makes of a value.
pub const UNPACKED_BYTES: usize = 16 << 20;
/// The most layers of compression and signing. A gzip file can be made to contain itself.
const LAYERS: usize = 4;
/// Parsing takes up to 40 bytes of memory for each byte, so a longer structure is not parsed.
const STRUCTURE_BYTES: usize = 2 << 20;

/// What [`unpack`] has made of a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unpacked<'a> {
    /// The names of its layers, the outermost first. The last is `json`, `text`, `bytes`, or the
    /// name of a format that has been turned into JSON.
    pub layers: Vec<&'static str>,
    /// Text or JSON, unless the last layer is `bytes`.
    pub value: Cow<'a, [u8]>,
    /// Why a value that looks packed has been left as it is.
    pub problem: Option<String>,
}

impl Unpacked<'_> {
    /// The layers as one phrase, such as `gzip, json`.
    pub fn encoding(&self) -> String {
        self.layers.join(", ")
    }

    /// Whether [`Self::value`] differs from what is stored.
    pub fn was_packed(&self) -> bool {
        matches!(self.value, Cow::Owned(_))
    }
}

/// Unpacks a value into at most [`UNPACKED_BYTES`].
pub fn unpack(value: &[u8]) -> Unpacked<'_> {
    unpack_within(value, UNPACKED_BYTES)
}

/// Unpacks a value into at most `limit` bytes.
pub fn unpack_within(value: &[u8], limit: usize) -> Unpacked<'_> {
    let mut unpacked = Unpacked { layers: Vec::new(), value: value.into(), problem: None };
    if let Err(problem) = peel(&mut unpacked, limit) {
        let problem = format!("it looks like {}, but {problem}", unpacked.encoding());
        let layers = vec![if text::is_text(value) { "text" } else { "bytes" }];
        return Unpacked { layers, value: value.into(), problem: Some(problem) };
    }
    unpacked
}

/// The name of the outermost layer of a value that starts with these bytes, if they tell.
pub fn signature(start: &[u8]) -> Option<&'static str> {
    let pickle = || pickle::body(start).map(|_| "pickle");
    compression::recognise(start).map(|format| format.name()).or_else(pickle)
}

fn peel(unpacked: &mut Unpacked, limit: usize) -> Result<(), Problem> {
    let Unpacked { layers, value, .. } = unpacked;
    loop {
        if let Some(format) = compression::recognise(value) {
            layers.push(format.name());
            *value = format.decompress(value, limit)?.into();
        } else if let Some(payload) = text::signed_payload(value) {
            layers.push("signed");
            *value = payload.into();
        } else {
            break;
        }
        if layers.len() > LAYERS {
            return Err(Problem::TooDeep);
        }
    }
    let (name, parsed) = parse(value, limit);
    layers.push(name);
    if let Some(json) = parsed {
        *value = json?.to_string().into_bytes().into();
    }
    Ok(())
}

/// Names the innermost layer, and turns it into JSON if it is a structure of another kind.
fn parse(value: &[u8], limit: usize) -> (&'static str, Option<json::Parsed>) {
    let is_text = text::is_text(value);
    let within = |parse: &dyn Fn(&mut JsonBuilder) -> json::Parsed| match value.len() {
        ..=STRUCTURE_BYTES => parse(&mut JsonBuilder::new(limit)),
        _ => Err(Problem::TooLarge(STRUCTURE_BYTES)),
    };
    if php::is_likely(value) {
        match within(&|builder| php::parse(value, builder)) {
            Err(Problem::Damaged) if is_text => {}
            parsed => return ("php", Some(parsed)),
        }
    }
    if is_text {
        return (if text::is_json(value) { "json" } else { "text" }, None);
    }
    if let Some(body) = pickle::body(value) {
        return ("pickle", Some(within(&|builder| pickle::parse(body, builder))));
    }
    // The crates that read it can be made to overflow the stack or to panic.
    if value.starts_with(b"\x04\x08") {
        return ("Ruby's Marshal", Some(Err(Problem::Unsupported)));
    }
    if value.len() <= STRUCTURE_BYTES {
        if let Some((name, parsed)) = self_describing::parse(value, limit) {
            return (name, Some(parsed));
        }
        if let Some(parsed) = protobuf::parse(value, &mut JsonBuilder::new(limit)) {
            return ("protobuf", Some(parsed));
        }
    }
    ("bytes", None)
}
