//! The library `bit`, which works on signed 32-bit integers.

use mlua::{Lua, Result, Table, Variadic};

/// Rounds a number, and keeps its low 32 bits.
fn bits(number: f64) -> i32 {
    number.round_ties_even().rem_euclid(4_294_967_296.0) as u32 as i32
}

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;
type Shift = fn(i32, u32) -> i32;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let unary: [(_, Unary); _] = [("tobit", |a| a), ("bnot", |a| !a), ("bswap", i32::swap_bytes)];
    let folds: [(_, Binary); _] =
        [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    let shifts: [(_, Shift); _] = [
        ("lshift", i32::wrapping_shl),
        ("rshift", |a, by| a.cast_unsigned().wrapping_shr(by).cast_signed()),
        ("arshift", i32::wrapping_shr),
        ("rol", i32::rotate_left),
        ("ror", i32::rotate_right),
    ];
    let library = lua.create_table()?;
    for (name, apply) in unary {
        library.set(name, lua.create_function(move |_, a| Ok(apply(bits(a))))?)?;
    }
    for (name, apply) in folds {
        let fold = move |_: &Lua, (a, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(a), apply))
        };
        library.set(name, lua.create_function(fold)?)?;
    }
    for (name, apply) in shifts {
        library.set(
            name,
            lua.create_function(move |_, (a, by)| Ok(apply(bits(a), bits(by).cast_unsigned())))?,
        )?;
    }
    let to_hex = |_: &Lua, (a, digits): (f64, Option<f64>)| {
        let (a, digits) = (bits(a), digits.map_or(8, bits));
        let hex = if digits < 0 { format!("{a:08X}") } else { format!("{a:08x}") };
        Ok(hex[8 - digits.unsigned_abs().min(8) as usize..].to_owned())
    };
    library.set("tohex", lua.create_function(to_hex)?)?;
    Ok(library)
}
