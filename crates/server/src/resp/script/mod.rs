//! Runs Lua 5.1 scripts in a sandbox, with the libraries that Valkey gives them.
//!
//! `prelude.lua` builds what a script can see. A `meter` stops a script that takes too long, and nothing
//! that a script calls can run for long without asking it. That is why `patterns` replaces Lua's matcher.

mod bit;
mod cjson;
mod cmsgpack;
mod convert;
#[cfg(test)]
mod fuzz;
mod meter;
mod patterns;
mod structs;

use std::collections::HashMap;

use bytes::Bytes;
use mlua::chunk::ChunkMode;
use mlua::{
    Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, StdLib, Table, Value, Variadic,
    VmState,
};

use self::meter::Meter;
pub(super) use self::meter::{Limits, Stop};
use super::arguments::{Arguments, Words};
use super::info::COMPATIBLE_WITH;
use super::output::Protocol;
use super::reply::{Failure, Reply, excerpt};

/// The meter is asked after so many instructions.
const INSTRUCTIONS: u32 = 100;

pub(super) struct Script {
    /// Its SHA-1, in hex.
    pub(super) sha: Bytes,
    pub(super) source: Bytes,
}

fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

impl Script {
    pub(super) fn new(source: &[u8]) -> Self {
        Self { sha: sha1(source).into(), source: Bytes::copy_from_slice(source) }
    }

    /// The code after a first line such as `#!lua flags=no-writes`, and whether that forbids writes.
    pub(super) fn body(&self) -> Result<(&[u8], bool), Failure> {
        let Some(rest) = self.source.strip_prefix(b"#!") else { return Ok((&self.source, false)) };
        let end =
            memchr::memchr(b'\n', rest).ok_or(Failure::fixed("ERR Invalid script shebang"))?;
        let (line, mut is_read_only) = (excerpt(&rest[..end]), false);
        let mut words = line.split_whitespace();
        if words.next() != Some("lua") {
            return Err(Failure::new(format!("Unexpected engine in script shebang: #!{line}")));
        }
        for option in words {
            let flags = option
                .strip_prefix("flags=")
                .ok_or_else(|| Failure::new(format!("Unknown lua shebang option: {option}")))?;
            for flag in flags.split_terminator(',') {
                match flag {
                    "no-writes" => is_read_only = true,
                    "allow-oom" | "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                    _ => {
                        return Err(Failure::new(format!(
                            "Unexpected flag in script shebang: {flag}"
                        )));
                    }
                }
            }
        }
        Ok((&rest[end..], is_read_only))
    }
}

/// Carries out a script's command.
pub(super) type Host<'a> = &'a mut dyn FnMut(Words) -> Result<Reply, Stop>;

pub(super) struct Interpreter {
    compiled: HashMap<Bytes, Function>,
    /// What scripts have as their globals.
    globals: Table,
    /// The prelude's function that runs one.
    start: Function,
    lua: Lua,
}

impl Interpreter {
    pub(super) fn new() -> Result<Self, Stop> {
        Ok(Self::build()?)
    }

    fn build() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let native = lua.create_table()?;
        native.set("version", COMPATIBLE_WITH)?;
        native.set("check", lua.create_function(|lua, ()| Meter::check(lua))?)?;
        native.set("spend", lua.create_function(|lua, items: usize| Meter::spend(lua, items))?)?;
        native.set("caught", lua.create_function(caught)?)?;
        native.set("raising", lua.create_function(raising)?)?;
        native.set("line", lua.create_function(|lua, ()| Ok(line(lua)))?)?;
        native.set(
            "sha1hex",
            lua.create_function(|_, text: LuaString| Ok(sha1(&text.as_bytes())))?,
        )?;
        native.set("find", lua.create_function(patterns::find)?)?;
        native.set("bit", bit::library(&lua)?)?;
        native.set("cjson", cjson::library(&lua)?)?;
        native.set("cmsgpack", cmsgpack::library(&lua)?)?;
        native.set("struct", structs::library(&lua)?)?;
        let (globals, start) =
            lua.load(include_str!("prelude.lua")).set_name("=prelude").call(native)?;
        let hook =
            |lua: &Lua, _: &mlua::debug::Debug| Meter::check(lua).map(|()| VmState::Continue);
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS), hook)?;
        Ok(Self { compiled: HashMap::new(), globals, start, lua })
    }

    /// Its memory, garbage included.
    pub(super) fn bytes(&self) -> usize {
        self.lua.used_memory()
    }

    pub(super) fn compile(&mut self, script: &Script, limits: &Limits) -> Result<Function, Stop> {
        Meter::start(&self.lua, limits)?;
        if let Some(function) = self.compiled.get(&script.sha) {
            return Ok(function.clone());
        }
        let chunk = self.lua.load(script.body().map_err(Stop::Failed)?.0).set_name("@user_script");
        // Bytecode is not verified. And the parser uses freed memory if the collector runs during it
        // (CVE-2025-49844).
        self.lua.gc_stop();
        let function =
            chunk.set_mode(ChunkMode::Text).set_environment(self.globals.clone()).into_function();
        self.lua.gc_restart();
        let function = function.inspect_err(|_| _ = self.lua.gc_collect())?;
        self.compiled.insert(script.sha.clone(), function.clone());
        Ok(function)
    }

    /// An error that the script raises is a reply like any other.
    pub(super) fn run(
        &mut self,
        script: &Script,
        (keys, values): (Arguments, Arguments),
        limits: &Limits,
        host: Host,
    ) -> Result<Reply, Stop> {
        let (function, lua) = (self.compile(script, limits)?, &self.lua);
        let protocol = |resp| if resp == 3 { Protocol::Resp3 } else { Protocol::Resp2 };
        let strings = |words: Arguments| {
            let table = lua.create_table_with_capacity(words.len(), 0)?;
            words
                .into_iter()
                .try_for_each(|word| table.raw_push(lua.create_string(word)?))
                .map(|()| table)
        };
        let reply = lua.scope(|scope| {
            let call = scope.create_function_mut(|lua, (resp, words): (u8, Variadic<Value>)| {
                let reply = match convert::command(lua, &words)? {
                    Ok(words) => host(words).map_err(|stop| Meter::stop(lua, stop))?,
                    Err(failure) => Reply::Failure(failure),
                };
                Meter::check(lua)?;
                convert::to_lua(lua, reply, protocol(resp))
            })?;
            let (resp, result, line): (u8, Value, Option<u32>) =
                self.start.call((function, strings(keys)?, strings(values)?, call))?;
            let reply = convert::from_lua(lua, &result, protocol(resp))?;
            Ok(match (reply, line) {
                (Reply::Failure(failure), Some(line)) => {
                    let why = failure.line();
                    Reply::Failure(Failure::whole(&format!(
                        "{why} script: on @user_script:{line}."
                    )))
                }
                (reply, _) => reply,
            })
        });
        let reply = Meter::finish(lua).and_then(|()| Ok(reply?));
        reply.inspect_err(|_| _ = lua.gc_collect())
    }
}

/// The error of a command, which a script sees as a table.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct CommandError(String);

/// Makes `redis.call` of `redis.pcall`. Were it written in Lua, a tail call would lose the script's line.
fn raising(lua: &Lua, send: Function) -> mlua::Result<Function> {
    lua.create_function(move |_, words: MultiValue| {
        let reply: Value = send.call(words)?;
        match reply.as_table().map(|table| table.raw_get("err")).transpose()?.flatten() {
            Some(line) => Err(mlua::Error::external(CommandError(line))),
            None => Ok(reply),
        }
    })
}

/// What a script sees of an error that it has caught. It cannot catch being stopped.
fn caught(lua: &Lua, error: Value) -> mlua::Result<Value> {
    Meter::check(lua)?;
    let message = match &error {
        Value::Error(error)
            if let Some(CommandError(line)) = error.chain().find_map(|it| it.downcast_ref()) =>
        {
            return lua.create_table_from([("err", line.as_str())]).map(Value::Table);
        }
        Value::Error(error) => error.chain().last().map(ToString::to_string).unwrap_or_default(),
        Value::String(text) if *text == "not enough memory" => {
            return Err(Meter::stop(lua, Stop::Memory));
        }
        _ => return Ok(error),
    };
    if message.ends_with("not enough memory") {
        return Err(Meter::stop(lua, Stop::Memory));
    }
    let message =
        format!("user_script:{}: {}", line(lua), message.trim_start_matches("runtime error: "));
    lua.create_string(message).map(Value::String)
}

/// The line that the script has reached.
fn line(lua: &Lua) -> usize {
    let of_script = |frame: &mlua::debug::Debug| {
        frame.current_line().filter(|_| frame.source().source.as_deref() == Some("@user_script"))
    };
    (0..16).map_while(|level| lua.inspect_stack(level, of_script)).flatten().next().unwrap_or(0)
}
