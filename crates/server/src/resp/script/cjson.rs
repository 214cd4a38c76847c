//! The library `cjson`, with its default settings.

use std::fmt;
use std::io::Write;

use asof_core::limits::JSON_DEPTH;
use mlua::{Error, Lua, LuaString, Result, Table, Value};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::convert::number_in;
use super::meter::Meter;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let encode = lua.create_function(|lua, value: Value| {
        let mut json = Vec::new();
        write(lua, &value, &mut json, 0)?;
        lua.create_string(json)
    })?;
    let decode = lua.create_function(|lua, json: LuaString| {
        let json = json.as_bytes();
        Meter::check_size(lua, json.len() * 4)?;
        let mut parser = serde_json::Deserializer::from_slice(&json);
        let value =
            Builder(lua).deserialize(&mut parser).and_then(|value| parser.end().map(|()| value));
        // Running out of memory is told by the end of its message.
        value.map_err(|error| {
            Error::runtime(error.to_string().split(" at line ").next().unwrap_or_default())
        })
    })?;
    lua.create_table_from([
        ("encode", Value::Function(encode)),
        ("decode", Value::Function(decode)),
        ("null", Value::NULL),
    ])
}

fn cannot(value: &Value, why: &str) -> Error {
    let kind = number_in(value).map_or(value.type_name(), |_| "number");
    Error::runtime(format!("Cannot serialise {kind}: {why}"))
}

/// Its highest index and its number of entries, if all its keys are positive integers.
pub(super) fn highest_index(table: &Table) -> Result<Option<(usize, usize)>> {
    let (mut highest, mut count) = (0, 0);
    for entry in table.pairs::<Value, Value>() {
        let Some(index @ 1..) = entry?.0.as_usize() else { return Ok(None) };
        (highest, count) = (highest.max(index), count + 1);
    }
    Ok(Some((highest, count)))
}

fn write(lua: &Lua, value: &Value, json: &mut Vec<u8>, depth: usize) -> Result<()> {
    Meter::check_size(lua, json.len())?;
    match value {
        Value::Nil => json.extend(b"null"),
        null if null.is_null() => json.extend(b"null"),
        Value::Boolean(truth) => write!(json, "{truth}")?,
        Value::Number(number) if !number.is_finite() => {
            return Err(cannot(value, "must not be NaN or Inf"));
        }
        Value::Number(_) | Value::Integer(_) => {
            json.extend(lua.unpack::<LuaString>(value.clone())?.as_bytes().iter())
        }
        Value::String(text) => quote(&text.as_bytes(), json)?,
        Value::Table(_) if depth >= JSON_DEPTH => {
            return Err(Error::runtime("Cannot serialise, excessive nesting"));
        }
        Value::Table(table) => match highest_index(table)? {
            Some((highest, count)) if highest > (2 * count).max(10) => {
                return Err(cannot(value, "excessively sparse array"));
            }
            Some((highest @ 1.., _)) => {
                for index in 1..=highest {
                    json.push(if index == 1 { b'[' } else { b',' });
                    write(lua, &table.raw_get(index)?, json, depth + 1)?;
                }
                json.push(b']');
            }
            _ => {
                json.push(b'{');
                for (place, entry) in table.pairs::<Value, Value>().enumerate() {
                    let (name, value) = entry?;
                    let text = lua
                        .coerce_string(name.clone())?
                        .ok_or_else(|| cannot(&name, "table key must be a number or string"))?;
                    json.extend((place > 0).then_some(b','));
                    quote(&text.as_bytes(), json)?;
                    json.push(b':');
                    write(lua, &value, json, depth + 1)?;
                }
                json.push(b'}');
            }
        },
        _ => return Err(cannot(value, "type not supported")),
    }
    Ok(())
}

/// Unlike other encoders, it escapes slashes, and passes bytes that are no UTF-8.
fn quote(text: &[u8], json: &mut Vec<u8>) -> Result<()> {
    json.push(b'"');
    for &byte in text {
        match (b"\"\\/\x08\x0C\n\r\t".iter().position(|&special| special == byte), byte) {
            (Some(place), _) => json.extend([b'\\', b"\"\\/bfnrt"[place]]),
            (None, ..0x20 | 0x7F) => write!(json, "\\u{byte:04x}")?,
            (None, _) => json.push(byte),
        }
    }
    json.push(b'"');
    Ok(())
}

/// Builds values directly in Lua, where they count against the script's memory.
#[derive(Clone, Copy)]
struct Builder<'a>(&'a Lua);

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> std::result::Result<Value, D::Error> {
        parser.deserialize_any(self)
    }
}

type Built<E> = std::result::Result<Value, E>;

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Built<E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, truth: bool) -> Built<E> {
        Ok(Value::Boolean(truth))
    }

    fn visit_i64<E>(self, number: i64) -> Built<E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Built<E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Built<E> {
        Ok(Value::Number(number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Built<E> {
        self.0.create_string(text).map(Value::String).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Built<A::Error> {
        let table = self.0.create_table().map_err(de::Error::custom)?;
        while let Some(item) = items.next_element_seed(self)? {
            table.raw_push(item).map_err(de::Error::custom)?;
        }
        Ok(Value::Table(table))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Built<A::Error> {
        let table = self.0.create_table().map_err(de::Error::custom)?;
        while let Some((name, value)) = entries.next_entry_seed(self, self)? {
            table.raw_set(name, value).map_err(de::Error::custom)?;
        }
        Ok(Value::Table(table))
    }
}
