//! Protobuf without a schema. Fields are named by their numbers, and their types are guessed.

use prost::encoding::{WireType, decode_key, decode_varint};
use serde_json::{Map, Value};

use crate::json::{JsonBuilder, Parsed, float};
use crate::text::is_text;

/// Real messages seldom number a field higher, and random bytes often do.
const LAST_FIELD: u32 = 2_047;

enum Field<'a> {
    Number(Value),
    Delimited(&'a [u8]),
}

/// The JSON, if the whole value is a message with its fields in order, as encoders write them.
pub(crate) fn parse(value: &[u8], builder: &mut JsonBuilder) -> Option<Parsed> {
    let fields = fields(value)?;
    Some(builder.item(|builder| {
        let mut object = Map::new();
        for repeated in fields.chunk_by(|a, b| a.0 == b.0) {
            let values = repeated.iter().map(|(_, field)| convert(field, builder));
            let mut values = values.collect::<Result<Vec<_>, _>>()?;
            let only = values.pop_if(|_| repeated.len() == 1);
            object.insert(repeated[0].0.to_string(), only.unwrap_or(values.into()));
        }
        Ok(object.into())
    }))
}

fn convert(field: &Field, builder: &mut JsonBuilder) -> Parsed {
    match field {
        Field::Number(number) => builder.item(|_| Ok(number.clone())),
        Field::Delimited(bytes) => (!is_text(bytes))
            .then(|| parse(bytes, builder))
            .flatten()
            .unwrap_or_else(|| builder.item(|builder| builder.string(bytes))),
    }
}

fn fields(mut rest: &[u8]) -> Option<Vec<(u32, Field<'_>)>> {
    let mut fields: Vec<(u32, Field)> = Vec::new();
    while !rest.is_empty() {
        let (number, kind) = decode_key(&mut rest).ok()?;
        if number > LAST_FIELD || fields.last().is_some_and(|(last, _)| *last > number) {
            return None;
        }
        let field = match kind {
            WireType::Varint => Field::Number(decode_varint(&mut rest).ok()?.cast_signed().into()),
            WireType::SixtyFourBit => {
                let bytes = rest.split_off(..8)?.try_into().ok()?;
                fixed(f64::from_le_bytes(bytes), u64::from_le_bytes(bytes))
            }
            WireType::ThirtyTwoBit => {
                let bytes = rest.split_off(..4)?.try_into().ok()?;
                // By way of text, so that 0.1 does not become 0.10000000149.
                let shortest = f32::from_le_bytes(bytes).to_string().parse().ok()?;
                fixed(shortest, u32::from_le_bytes(bytes).into())
            }
            WireType::LengthDelimited => {
                let length = decode_varint(&mut rest).ok()?.try_into().ok()?;
                Field::Delimited(rest.split_off(..length)?)
            }
            WireType::StartGroup | WireType::EndGroup => return None,
        };
        fields.push((number, field));
    }
    Some(fields)
}

/// A number of fixed width is taken for a float if that has an everyday size.
fn fixed(as_float: f64, as_integer: u64) -> Field<'static> {
    let is_everyday = (1e-9..1e15).contains(&as_float.abs());
    Field::Number(if is_everyday { float(as_float) } else { as_integer.into() })
}
