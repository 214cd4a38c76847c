//! MessagePack and CBOR. Neither has a signature, so a value is taken for one only if it is a map or
//! an array, and ends exactly where that does.

use std::io::ErrorKind;

use ciborium::Value as Cbor;
use rmpv::Value as MessagePack;
use serde_json::{Map, Value, json};

use crate::json::{DEPTH, JsonBuilder, Parsed, Problem, float, integer};

/// The tag with which CBOR may announce itself.
const CBOR_TAG: &[u8] = b"\xd9\xd9\xf7";

/// The name of the format and the JSON, if the value is in either.
pub(crate) fn parse(value: &[u8], limit: usize) -> Option<(&'static str, Parsed)> {
    let message_pack = || ("msgpack", read_message_pack(value, &mut JsonBuilder::new(limit)));
    let cbor = || ("cbor", read_cbor(value, &mut JsonBuilder::new(limit)));
    // A map whose first key is a string is sure enough to report what is wrong with it.
    let likely = match value {
        [0x81..=0x8f, 0xa1..=0xbf, 0x20..0x7f, ..] | [0xde, _, _, 0xa1..=0xbf, 0x20..0x7f, ..] => {
            Some(message_pack())
        }
        [0xa1..=0xb7 | 0xbf, 0x61..=0x77, 0x20..0x7f, ..] => Some(cbor()),
        _ => value.starts_with(CBOR_TAG).then(cbor),
    };
    let is_whole =
        |(_, parsed): &(_, Parsed)| !matches!(parsed, Err(Problem::CutShort | Problem::Damaged));
    if likely.as_ref().is_some_and(is_whole) {
        return likely;
    }
    // The CBOR array `["a"]` is also the MessagePack map `{97: 97}`, which is less likely.
    let as_cbor = || matches!(value, [0x80..=0xbf, ..]).then(cbor).filter(is_whole);
    let is_container = matches!(value, [0x80..=0x9f | 0xdc..=0xdf, ..]);
    let as_message_pack = || is_container.then(message_pack).filter(is_whole);
    match value {
        [0x90..=0x9f, ..] | [0x80] => as_message_pack().or_else(as_cbor),
        _ => as_cbor().or_else(as_message_pack),
    }
    .or(likely)
}

fn read_message_pack(mut rest: &[u8], builder: &mut JsonBuilder) -> Parsed {
    // The crate counts two levels for each container.
    match rmpv::decode::read_value_with_max_depth(&mut rest, 2 * DEPTH + 4) {
        Ok(value) if rest.is_empty() => from_message_pack(&value, builder),
        Err(rmpv::decode::Error::DepthLimitExceeded) => Err(Problem::TooDeep),
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(Problem::CutShort),
        _ => Err(Problem::Damaged),
    }
}

fn from_message_pack(value: &MessagePack, builder: &mut JsonBuilder) -> Parsed {
    builder.item(|builder| match value {
        MessagePack::Nil => Ok(Value::Null),
        MessagePack::Boolean(truth) => Ok((*truth).into()),
        MessagePack::Integer(number) => {
            Ok(number.as_i64().map_or_else(|| number.as_u64().into(), Value::from))
        }
        MessagePack::F32(number) => Ok(float((*number).into())),
        MessagePack::F64(number) => Ok(float(*number)),
        MessagePack::String(text) => builder.string(text.as_bytes()),
        MessagePack::Binary(bytes) => builder.string(bytes),
        MessagePack::Array(items) => {
            items.iter().map(|item| from_message_pack(item, builder)).collect()
        }
        MessagePack::Map(members) => object(members, builder, from_message_pack),
        MessagePack::Ext(kind, data) => Ok(json!({ "ext": kind, "data": builder.string(data)? })),
    })
}

fn read_cbor(value: &[u8], builder: &mut JsonBuilder) -> Parsed {
    let mut rest = value.strip_prefix(CBOR_TAG).unwrap_or(value);
    match ciborium::de::from_reader_with_recursion_limit(&mut rest, DEPTH) {
        Ok(value) if rest.is_empty() => from_cbor(&value, builder),
        Err(ciborium::de::Error::RecursionLimitExceeded) => Err(Problem::TooDeep),
        Err(ciborium::de::Error::Io(_)) => Err(Problem::CutShort),
        _ => Err(Problem::Damaged),
    }
}

fn from_cbor(value: &Cbor, builder: &mut JsonBuilder) -> Parsed {
    /// A time as text, and a set. Their contents say enough.
    const PLAIN_TAGS: [u64; 2] = [0, 258];
    builder.item(|builder| match value {
        Cbor::Bool(truth) => Ok((*truth).into()),
        Cbor::Integer(number) => Ok(integer((*number).into())),
        Cbor::Float(number) => Ok(float(*number)),
        Cbor::Text(text) => builder.string(text.as_bytes()),
        Cbor::Bytes(bytes) => builder.string(bytes),
        Cbor::Array(items) => items.iter().map(|item| from_cbor(item, builder)).collect(),
        Cbor::Map(members) => object(members, builder, from_cbor),
        Cbor::Tag(tag, inner) if PLAIN_TAGS.contains(tag) => from_cbor(inner, builder),
        Cbor::Tag(tag, inner) => Ok(json!({ "tag": tag, "value": from_cbor(inner, builder)? })),
        _ => Ok(Value::Null),
    })
}

fn object<T>(
    members: &[(T, T)],
    builder: &mut JsonBuilder,
    convert: fn(&T, &mut JsonBuilder) -> Parsed,
) -> Parsed {
    let mut object = Map::new();
    for (key, value) in members {
        let (key, value) = (convert(key, builder)?, convert(value, builder)?);
        builder.insert(&mut object, key, value)?;
    }
    Ok(object.into())
}
