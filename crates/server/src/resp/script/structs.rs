//! The library `struct`, which packs numbers and strings as C lays them out.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value, Variadic};

use super::convert::number_in;
use super::meter::Meter;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer {
        is_signed: bool,
    },
    Float,
    /// With a size of 0, the whole string or, in `unpack`, as many bytes as the last number says.
    Bytes,
    ZeroTerminated,
    Padding,
}

struct Field {
    kind: Kind,
    size: usize,
    is_big_endian: bool,
    alignment: usize,
}

impl Field {
    fn padding(&self, at: usize) -> usize {
        let unit = if self.kind == Kind::Bytes { 1 } else { self.size.clamp(1, self.alignment) };
        at.next_multiple_of(unit) - at
    }

    /// Puts bytes from little-endian order into the field's, or back.
    fn ordered(&self, bytes: &[u8]) -> Vec<u8> {
        if self.is_big_endian { bytes.iter().rev().copied().collect() } else { bytes.into() }
    }
}

fn fields(lua: &Lua, mut format: &[u8]) -> Result<Vec<Field>> {
    Meter::spend(lua, format.len())?;
    let (mut fields, mut is_big_endian, mut alignment) = (Vec::new(), false, 1);
    while let Some(&letter) = format.split_off_first() {
        let mut number = |usual: usize| {
            let digits = format.iter().take_while(|byte| byte.is_ascii_digit()).count();
            let digits = format.split_off(..digits).filter(|digits| !digits.is_empty());
            let number =
                digits.map_or(Ok(usual as u32), |digits| String::from_utf8_lossy(digits).parse());
            number
                .map(|number| number as usize)
                .map_err(|_| Error::runtime("integral size overflow"))
        };
        let integer = Kind::Integer { is_signed: letter.is_ascii_lowercase() };
        let (kind, size) = match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => (
                integer,
                Some(number(4)?)
                    .filter(|size| (1..=16).contains(size))
                    .ok_or_else(|| Error::runtime("integral size is out of limits"))?,
            ),
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Float, 8),
            b'c' => (Kind::Bytes, number(1)?),
            b's' => (Kind::ZeroTerminated, 0),
            b'x' => (Kind::Padding, 1),
            b' ' => continue,
            b'<' | b'>' | b'=' => {
                is_big_endian = letter == b'>';
                continue;
            }
            b'!' => {
                alignment = Some(number(8)?)
                    .filter(|it| it.is_power_of_two())
                    .ok_or_else(|| Error::runtime("alignment is not a power of 2"))?;
                continue;
            }
            _ => {
                return Err(Error::runtime(format!(
                    "invalid format option '{}'",
                    letter.escape_ascii()
                )));
            }
        };
        fields.push(Field { kind, size, is_big_endian, alignment });
    }
    Ok(fields)
}

fn pack(lua: &Lua, (format, values): (LuaString, Variadic<Value>)) -> Result<LuaString> {
    let (mut packed, mut values) = (Vec::new(), values.into_iter());
    for field in fields(lua, &format.as_bytes())? {
        Meter::check_size(lua, packed.len())?;
        packed.resize(packed.len() + field.padding(packed.len()), 0);
        let mut next = || values.next().unwrap_or_default();
        match field.kind {
            Kind::Padding => packed.push(0),
            Kind::Integer { .. } => packed.extend(
                field.ordered(&(lua.unpack::<f64>(next())? as i128).to_le_bytes()[..field.size]),
            ),
            Kind::Float if field.size == 4 => {
                packed.extend(field.ordered(&(lua.unpack::<f64>(next())? as f32).to_le_bytes()))
            }
            Kind::Float => packed.extend(field.ordered(&lua.unpack::<f64>(next())?.to_le_bytes())),
            Kind::Bytes | Kind::ZeroTerminated => {
                let text = lua.unpack::<LuaString>(next())?.as_bytes();
                let size = if field.size == 0 { text.len() } else { field.size };
                packed.extend(text.get(..size).ok_or_else(|| Error::runtime("string too short"))?);
                packed.extend((field.kind == Kind::ZeroTerminated).then_some(0));
            }
        }
    }
    lua.create_string(packed)
}

/// The values, and then the place after the last.
fn unpack(
    lua: &Lua,
    (format, packed, from): (LuaString, LuaString, Option<usize>),
) -> Result<MultiValue> {
    let (packed, mut values) = (packed.as_bytes(), MultiValue::new());
    let mut at = from
        .unwrap_or(1)
        .checked_sub(1)
        .ok_or_else(|| Error::runtime("offset must be 1 or greater"))?;
    let too_short = || Error::runtime("data string too short");
    for field in fields(lua, &format.as_bytes())? {
        at += field.padding(at);
        let rest = packed.get(at..).ok_or_else(too_short)?;
        let size = match (field.kind, field.size) {
            (Kind::Bytes, 0) => values
                .pop_back()
                .as_ref()
                .and_then(number_in)
                .ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?
                as usize,
            (Kind::ZeroTerminated, _) => memchr::memchr(0, rest)
                .ok_or_else(|| Error::runtime("unfinished string in data"))?,
            (_, size) => size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        at += size + usize::from(field.kind == Kind::ZeroTerminated);
        let bits = || {
            field.ordered(bytes).iter().rev().fold(0, |bits, &byte| bits << 8 | u128::from(byte))
        };
        values.push_back(match field.kind {
            Kind::Padding => continue,
            Kind::Integer { is_signed: true } => Value::Number(
                ((bits() << (128 - 8 * size)).cast_signed() >> (128 - 8 * size)) as f64,
            ),
            Kind::Integer { .. } => Value::Number(bits() as f64),
            Kind::Float if size == 4 => Value::Number(f32::from_bits(bits() as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(bits() as u64)),
            Kind::Bytes | Kind::ZeroTerminated => Value::String(lua.create_string(bytes)?),
        });
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn size(lua: &Lua, format: LuaString) -> Result<usize> {
    fields(lua, &format.as_bytes())?.iter().try_fold(0, |at, field| match field.size {
        0 => Err(Error::runtime("options 'c0' and 's' have no fixed size")),
        size => Ok(at + field.padding(at) + size),
    })
}

pub(super) fn library(lua: &Lua) -> Result<Table> {
    lua.create_table_from([
        ("pack", lua.create_function(pack)?),
        ("unpack", lua.create_function(unpack)?),
        ("size", lua.create_function(size)?),
    ])
}
