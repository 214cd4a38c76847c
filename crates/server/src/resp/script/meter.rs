//! Holds a script to its limits.

use std::time::{Duration, Instant};

use mlua::Lua;
use tokio_util::sync::CancellationToken;

use crate::resp::reply::Failure;

#[derive(Clone)]
pub(in crate::resp) struct Limits {
    pub(in crate::resp) time: Duration,
    pub(in crate::resp) bytes: usize,
    pub(in crate::resp) killed: Option<CancellationToken>,
}

/// Why a script has no result. Nothing that it has written counts.
#[derive(Debug)]
pub(in crate::resp) enum Stop {
    /// It has used up its time, or would have to wait.
    Time,
    Memory,
    Failed(Failure),
}

impl From<mlua::Error> for Stop {
    fn from(error: mlua::Error) -> Self {
        match error {
            mlua::Error::MemoryError(_) => Self::Memory,
            mlua::Error::CallbackError { cause, .. } => mlua::Error::clone(&cause).into(),
            mlua::Error::SyntaxError { message, .. } => Self::Failed(Failure::new(format_args!(
                "Error compiling script (new function): {message:.500}"
            ))),
            other => Self::Failed(Failure::new(format_args!(
                "Error running script: {:.500}",
                other.to_string()
            ))),
        }
    }
}

pub(super) struct Meter {
    limits: Limits,
    deadline: Instant,
    stop: Option<Stop>,
}

impl Meter {
    pub(super) fn start(lua: &Lua, limits: &Limits) -> mlua::Result<()> {
        lua.set_app_data(Self {
            limits: limits.clone(),
            deadline: Instant::now() + limits.time,
            stop: None,
        });
        lua.set_memory_limit(lua.used_memory() + limits.bytes).map(drop)
    }

    pub(super) fn finish(lua: &Lua) -> Result<(), Stop> {
        lua.remove_app_data::<Self>().and_then(|meter| meter.stop).map_or(Ok(()), Err)
    }

    /// Returns the error to raise. Every later check fails too.
    pub(super) fn stop(lua: &Lua, stop: Stop) -> mlua::Error {
        if let Some(mut meter) = lua.app_data_mut::<Self>() {
            meter.stop.get_or_insert(stop);
        }
        mlua::Error::runtime("the script was stopped")
    }

    pub(super) fn check(lua: &Lua) -> mlua::Result<()> {
        Self::check_size(lua, 0)
    }

    /// The same, for a library that holds so many bytes outside Lua.
    pub(super) fn check_size(lua: &Lua, bytes: usize) -> mlua::Result<()> {
        let stop = match lua.app_data_ref::<Self>() {
            Some(meter)
                if meter.limits.killed.as_ref().is_some_and(CancellationToken::is_cancelled) =>
            {
                Stop::Failed(Failure::fixed("ERR Script killed by user with SCRIPT KILL..."))
            }
            Some(meter) if bytes > meter.limits.bytes => Stop::Memory,
            Some(meter) if meter.stop.is_some() || Instant::now() > meter.deadline => Stop::Time,
            _ => return Ok(()),
        };
        Err(Self::stop(lua, stop))
    }

    /// Call it before C code goes through so many items of a table, which can be far more than it holds.
    pub(super) fn spend(lua: &Lua, items: usize) -> mlua::Result<()> {
        Self::check_size(lua, items.saturating_mul(128))
    }
}
