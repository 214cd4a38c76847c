//! Turns replies into Lua's values, and Lua's values into commands and replies, by Valkey's rules.

use asof_core::{Score, limits};
use bytes::Bytes;
use mlua::{IntoLua, Lua, LuaString, Table, Value};

use super::meter::Meter;
use crate::resp::arguments::Words;
use crate::resp::output::Protocol;
use crate::resp::reply::{Failure, Reply};

fn text_of(number: f64) -> Bytes {
    Score::new(number).map_or("nan".into(), Score::text)
}

pub(super) fn number_in(value: &Value) -> Option<f64> {
    value.as_number().or(value.as_integer().map(|integer| integer as f64))
}

pub(super) fn command(lua: &Lua, values: &[Value]) -> mlua::Result<Result<Words, Failure>> {
    let (mut words, mut bytes) = (Words::default(), 0);
    for value in values {
        bytes += match (value, number_in(value)) {
            (Value::String(text), _) => words.push(&text.as_bytes()),
            (_, Some(number)) => words.push(&text_of(number)),
            _ => {
                return Ok(Err(Failure::fixed(
                    "ERR Command arguments must be strings or integers",
                )));
            }
        };
        if bytes > 64 << 10 {
            Meter::check_size(lua, bytes)?;
        }
    }
    Ok(if values.is_empty() {
        Err(Failure::fixed("ERR Please specify at least one argument for this call"))
    } else {
        Ok(words)
    })
}

pub(super) fn to_lua(lua: &Lua, reply: Reply, protocol: Protocol) -> mlua::Result<Value> {
    let resp3 = protocol == Protocol::Resp3;
    let string = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    let tagged = |tag: &str, value: Value| lua.create_table_from([(tag, value)]).map(Value::Table);
    let all = |items: Vec<Reply>| {
        items.into_iter().map(|item| to_lua(lua, item, protocol)).collect::<mlua::Result<Vec<_>>>()
    };
    let tuples =
        |items: Vec<Value>| Vec::from_iter(items.chunks(2).map(<[_]>::to_vec)).into_lua(lua);
    match reply {
        Reply::Status(text) => tagged("ok", string(text.as_bytes())?),
        Reply::Line(text) => tagged("ok", string(text.as_bytes())?),
        Reply::Failure(failure) => tagged("err", string(failure.line().as_bytes())?),
        Reply::Integer(number) => Ok(Value::Number(number as f64)),
        Reply::Boolean(truth) => Ok(Value::Boolean(truth)),
        Reply::Null | Reply::NullArray => {
            Ok(if resp3 { Value::Nil } else { Value::Boolean(false) })
        }
        Reply::Double(text) if resp3 => {
            tagged("double", Value::Number(Score::parse(&text).map_or(f64::NAN, Score::get)))
        }
        Reply::Bulk(bytes)
        | Reply::Double(bytes)
        | Reply::BigNumber(bytes)
        | Reply::Verbatim(bytes) => string(&bytes),
        Reply::Text(text) => string(text.as_bytes()),
        Reply::Map(fields) => {
            let items = fields.into_iter().flat_map(|(name, value)| [Reply::bulk(name), value]);
            to_lua(lua, Reply::Pairs(items.collect()), protocol)
        }
        Reply::Set(items) if resp3 => tagged(
            "set",
            Value::Table(lua.create_table_from(all(items)?.into_iter().map(|it| (it, true)))?),
        ),
        Reply::Pairs(items) | Reply::Keyed(items) if resp3 => {
            let items = all(items)?;
            tagged(
                "map",
                Value::Table(lua.create_table_from(
                    items.as_chunks().0.iter().map(|[name, value]| (name, value)),
                )?),
            )
        }
        Reply::Tuples(items) if resp3 => tuples(all(items)?),
        Reply::Keyed(items) => tuples(all(items)?),
        Reply::Array(items)
        | Reply::Set(items)
        | Reply::Pairs(items)
        | Reply::Tuples(items)
        | Reply::Push(items)
        | Reply::Each(items) => {
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            for (place, item) in (1..).zip(items) {
                table.raw_seti(place, to_lua(lua, item, protocol)?)?;
            }
            Ok(Value::Table(table))
        }
    }
}

pub(super) fn from_lua(lua: &Lua, value: &Value, protocol: Protocol) -> mlua::Result<Reply> {
    Reader { lua, protocol, bytes: 0 }.read(value, 0)
}

/// A table can contain itself, or one other table many times.
struct Reader<'a> {
    lua: &'a Lua,
    protocol: Protocol,
    bytes: usize,
}

impl Reader<'_> {
    fn read(&mut self, value: &Value, depth: usize) -> mlua::Result<Reply> {
        self.bytes +=
            size_of::<Reply>() + value.as_string().map_or(0, |text| text.as_bytes().len());
        Meter::check_size(self.lua, self.bytes)?;
        Ok(match value {
            Value::String(text) => Reply::bulk(text.as_bytes()),
            Value::Boolean(truth) if self.protocol == Protocol::Resp3 => Reply::Boolean(*truth),
            Value::Boolean(true) => Reply::Integer(1),
            Value::Table(_) if depth >= limits::JSON_DEPTH => {
                Reply::Failure(Failure::fixed("ERR reached lua stack limit"))
            }
            Value::Table(table) => self.table(table, depth + 1)?,
            other => number_in(other).map_or(Reply::Null, |number| Reply::Integer(number as i64)),
        })
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<Reply> {
        let line = |text: &LuaString| {
            String::from_utf8_lossy(&text.as_bytes()).replace(char::is_control, " ")
        };
        let mut items = Vec::new();
        for tag in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            let reply = match (tag, table.raw_get::<Value>(tag)?) {
                ("err", Value::String(text)) => Reply::Failure(Failure::whole(&line(&text))),
                ("ok", Value::String(text)) => Reply::Line(line(&text)),
                ("double", value) if let Some(number) = number_in(&value) => {
                    Reply::Double(text_of(number))
                }
                ("big_number", Value::String(text)) => Reply::BigNumber(line(&text).into()),
                ("verbatim_string", Value::Table(parts)) => {
                    let [format, text] =
                        ["format", "string"].map(|name| parts.raw_get::<LuaString>(name));
                    let (Ok(format), Ok(text)) = (format, text) else { continue };
                    let format = [&format.as_bytes()[..], b"   "].concat();
                    Reply::Verbatim([&format[..3], b":", &text.as_bytes()].concat().into())
                }
                ("map" | "set", Value::Table(entries)) => {
                    for entry in entries.pairs::<Value, Value>() {
                        let (name, value) = entry?;
                        items.push(self.read(&name, depth)?);
                        items.extend((tag == "map").then(|| self.read(&value, depth)).transpose()?);
                    }
                    return Ok(if tag == "map" { Reply::Pairs(items) } else { Reply::Set(items) });
                }
                _ => continue,
            };
            self.bytes += reply.size();
            return Ok(reply);
        }
        for item in table.sequence_values::<Value>() {
            items.push(self.read(&item?, depth)?);
        }
        Ok(Reply::Array(items))
    }
}
