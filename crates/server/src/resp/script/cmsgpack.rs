//! The library `cmsgpack`.

use mlua::{Error, ExternalResult, Lua, LuaString, MultiValue, Result, Table, Value, Variadic};
use rmp::encode;
use rmpv::ValueRef;
use rmpv::decode::read_value_ref_with_max_depth;

use super::cjson::highest_index;
use super::convert::number_in;
use super::meter::Meter;

/// A table below this depth is packed as nil.
const PACKED_DEPTH: usize = 16;
const UNPACKED_DEPTH: usize = 256;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let pack = lua.create_function(|lua, values: Variadic<Value>| {
        if values.is_empty() {
            return Err(Error::runtime("MessagePack pack needs input."));
        }
        let mut packed = Vec::new();
        values.iter().try_for_each(|value| write(lua, value, &mut packed, 0))?;
        lua.create_string(packed)
    })?;
    let unpack = lua.create_function(|lua, packed: LuaString| {
        read(lua, &packed.as_bytes(), usize::MAX).map(|it| it.0)
    })?;
    let one = lua.create_function(|lua, (packed, offset)| read_from(lua, (packed, 1, offset)))?;
    lua.create_table_from([
        ("pack", pack),
        ("unpack", unpack),
        ("unpack_one", one),
        ("unpack_limit", lua.create_function(read_from)?),
    ])
}

fn write(lua: &Lua, value: &Value, to: &mut Vec<u8>, depth: usize) -> Result<()> {
    Meter::check_size(lua, to.len())?;
    match (value, number_in(value)) {
        (Value::Boolean(truth), _) => encode::write_bool(to, *truth)?,
        (_, Some(number)) if number as i64 as f64 == number => {
            _ = encode::write_sint(to, number as i64).into_lua_err()?
        }
        (_, Some(number)) if f64::from(number as f32) == number => {
            encode::write_f32(to, number as f32).into_lua_err()?
        }
        (_, Some(number)) => encode::write_f64(to, number).into_lua_err()?,
        (Value::String(text), _) => {
            encode::write_str_len(to, text.as_bytes().len() as u32).into_lua_err()?;
            to.extend_from_slice(&text.as_bytes());
        }
        (Value::Table(table), _) if depth < PACKED_DEPTH => match highest_index(table)? {
            Some((highest, count)) if highest == count => {
                encode::write_array_len(to, count as u32).into_lua_err()?;
                (1..=count)
                    .try_for_each(|index| write(lua, &table.raw_get(index)?, to, depth + 1))?;
            }
            _ => {
                encode::write_map_len(to, table.pairs::<Value, Value>().count() as u32)
                    .into_lua_err()?;
                for entry in table.pairs::<Value, Value>() {
                    <[Value; 2]>::from(entry?)
                        .iter()
                        .try_for_each(|part| write(lua, part, to, depth + 1))?;
                }
            }
        },
        _ => encode::write_nil(to)?,
    }
    Ok(())
}

/// Up to `most` values, and how many bytes are left.
fn read(lua: &Lua, mut packed: &[u8], most: usize) -> Result<(MultiValue, usize)> {
    Meter::check_size(lua, packed.len() * 8)?;
    let mut values = MultiValue::new();
    while !packed.is_empty() && values.len() < most {
        let value = read_value_ref_with_max_depth(&mut packed, UNPACKED_DEPTH);
        values
            .push_back(to_lua(lua, value.map_err(|_| Error::runtime("Missing bytes in input."))?)?);
        Meter::spend(lua, values.len())?;
    }
    Ok((values, packed.len()))
}

/// The values follow the offset of the next one, which is -1 at the end.
fn read_from(
    lua: &Lua,
    (packed, most, offset): (LuaString, usize, Option<usize>),
) -> Result<MultiValue> {
    let packed = packed.as_bytes();
    let rest = packed
        .get(offset.unwrap_or(0)..)
        .ok_or_else(|| Error::runtime("Start offset greater than input length."))?;
    let (mut values, left) = read(lua, rest, most)?;
    values.push_front(Value::Number(if left == 0 { -1.0 } else { (packed.len() - left) as f64 }));
    Ok(values)
}

fn to_lua(lua: &Lua, value: ValueRef) -> Result<Value> {
    let table = |entries: Vec<(ValueRef, ValueRef)>| {
        let table = lua.create_table()?;
        entries
            .into_iter()
            .try_for_each(|(name, value)| table.raw_set(to_lua(lua, name)?, to_lua(lua, value)?))?;
        Ok(Value::Table(table))
    };
    match value {
        ValueRef::Nil => Ok(Value::Nil),
        ValueRef::Boolean(truth) => Ok(Value::Boolean(truth)),
        ValueRef::Integer(number) => Ok(Value::Number(number.as_f64().unwrap_or_default())),
        ValueRef::F32(number) => Ok(Value::Number(number.into())),
        ValueRef::F64(number) => Ok(Value::Number(number)),
        ValueRef::String(text) => lua.create_string(text.as_bytes()).map(Value::String),
        ValueRef::Binary(bytes) => lua.create_string(bytes).map(Value::String),
        ValueRef::Array(items) => table((1_u64..).map(ValueRef::from).zip(items).collect()),
        ValueRef::Map(entries) => table(entries),
        ValueRef::Ext(..) => Err(Error::runtime("Bad data format in input.")),
    }
}
