//! The command table: each command's name, arity, required role, key positions and handler.

use asof_core::Role::{self, Admin, Read, Write};

use super::arguments::{Arguments, Call};
use super::reply::{Failure, Reply, excerpt};
use super::strings;
use super::timing::Timing;
use super::versions;
use super::work::Work;

pub(super) struct Command {
    pub(super) name: &'static str,
    /// The number of words, including the name. A negative arity -N means at least N.
    pub(super) arity: i8,
    /// The role that it requires. `None` if it is allowed before authentication.
    pub(super) role: Option<Role>,
    pub(super) keys: Keys,
    pub(super) kind: Kind,
}

/// Which arguments are keys.
#[derive(Clone, Copy)]
pub(super) enum Keys {
    None,
    First,
    /// The one after a subcommand.
    Second,
    All,
    EveryOther,
}

impl Keys {
    /// Whether the word at `index` is a key. The command's name is at 0.
    pub(super) fn has(self, index: usize) -> bool {
        match self {
            Self::None => false,
            Self::First => index == 1,
            Self::Second => index == 2,
            Self::All => index >= 1,
            Self::EveryOther => index % 2 == 1,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// Operations on keys.
    Work(fn(Call) -> Result<Work, Failure>),
    Other(Other),
}

#[derive(Clone, Copy)]
pub(super) enum Other {
    /// Reads and writes no keys, so a transaction can run it after its batch.
    Keyless(Keyless),
    /// Cannot be part of a batch, and so not of a transaction.
    NotInTransaction(NotInTransaction),
    /// Runs immediately, even inside a transaction.
    Control(Control),
}

#[derive(Clone, Copy)]
pub(super) enum Keyless {
    Ping,
    Echo,
    Client,
    Command,
    Config,
    Info,
    SlowLog,
    Latency,
    ReadMode,
    Unwatch,
}

#[derive(Clone, Copy)]
pub(super) enum NotInTransaction {
    Hello,
    Auth,
    Select,
    Scan,
    Keys,
    DbSize,
    FlushDb,
    FlushAll,
    Use,
    At,
    Get,
    History,
    Memory,
    Object,
    Monitor,
}

#[derive(Clone, Copy)]
pub(super) enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Quit,
}

const fn work(
    name: &'static str,
    arity: i8,
    role: Role,
    keys: Keys,
    plan: fn(Call) -> Result<Work, Failure>,
) -> Command {
    Command { name, arity, role: Some(role), keys, kind: Kind::Work(plan) }
}

const fn other(name: &'static str, arity: i8, role: Option<Role>, other: Other) -> Command {
    Command { name, arity, role, keys: Keys::None, kind: Kind::Other(other) }
}

const fn keyed(name: &'static str, arity: i8, keys: Keys, other: Other) -> Command {
    Command { name, arity, role: Some(Read), keys, kind: Kind::Other(other) }
}

/// Lookup is a linear search, so the most common commands come first.
pub(super) static COMMANDS: &[Command] = &[
    work("get", 2, Read, Keys::First, strings::get),
    work("set", -3, Write, Keys::First, strings::set),
    work("del", -2, Write, Keys::All, strings::delete),
    work("mget", -2, Read, Keys::All, strings::get_many),
    work("incr", 2, Write, Keys::First, |call| strings::increment(call, 1)),
    work("decr", 2, Write, Keys::First, |call| strings::increment(call, -1)),
    work("incrby", 3, Write, Keys::First, |call| strings::increment(call, 1)),
    work("decrby", 3, Write, Keys::First, |call| strings::increment(call, -1)),
    work("incrbyfloat", 3, Write, Keys::First, strings::increment_decimal),
    work("exists", -2, Read, Keys::All, strings::exists),
    work("unlink", -2, Write, Keys::All, strings::delete),
    work("setnx", 3, Write, Keys::First, strings::set_if_absent),
    work("setex", 4, Write, Keys::First, |call| strings::set_expiring(call, Timing::EX)),
    work("psetex", 4, Write, Keys::First, |call| strings::set_expiring(call, Timing::PX)),
    work("getset", 3, Write, Keys::First, strings::get_and_set),
    work("getdel", 2, Write, Keys::First, strings::get_and_delete),
    work("getex", -2, Write, Keys::First, strings::get_and_expire),
    work("mset", -3, Write, Keys::EveryOther, strings::set_many),
    work("msetnx", -3, Write, Keys::EveryOther, strings::set_many_if_absent),
    work("append", 3, Write, Keys::First, strings::append),
    work("strlen", 2, Read, Keys::First, strings::length),
    work("getrange", 4, Read, Keys::First, strings::range),
    work("expire", -3, Write, Keys::First, |call| strings::expire(call, Timing::EX)),
    work("pexpire", -3, Write, Keys::First, |call| strings::expire(call, Timing::PX)),
    work("expireat", -3, Write, Keys::First, |call| strings::expire(call, Timing::EXAT)),
    work("pexpireat", -3, Write, Keys::First, |call| strings::expire(call, Timing::PXAT)),
    work("ttl", 2, Read, Keys::First, |call| strings::expiry(call, Timing::EX)),
    work("pttl", 2, Read, Keys::First, |call| strings::expiry(call, Timing::PX)),
    work("expiretime", 2, Read, Keys::First, |call| strings::expiry(call, Timing::EXAT)),
    work("pexpiretime", 2, Read, Keys::First, |call| strings::expiry(call, Timing::PXAT)),
    work("persist", 2, Write, Keys::First, strings::persist),
    work("type", 2, Read, Keys::First, strings::kind),
    work("asof.set", -3, Write, Keys::First, versions::set),
    work("asof.del", -2, Write, Keys::First, versions::delete),
    keyed("asof.get", -2, Keys::First, Other::NotInTransaction(NotInTransaction::Get)),
    keyed("asof.history", -2, Keys::First, Other::NotInTransaction(NotInTransaction::History)),
    other("asof.use", -1, Some(Read), Other::NotInTransaction(NotInTransaction::Use)),
    other("asof.at", -1, Some(Read), Other::NotInTransaction(NotInTransaction::At)),
    other("multi", 1, Some(Read), Other::Control(Control::Multi)),
    other("exec", 1, Some(Read), Other::Control(Control::Exec)),
    other("discard", 1, Some(Read), Other::Control(Control::Discard)),
    keyed("watch", -2, Keys::All, Other::Control(Control::Watch)),
    other("unwatch", 1, Some(Read), Other::Keyless(Keyless::Unwatch)),
    other("scan", -2, Some(Read), Other::NotInTransaction(NotInTransaction::Scan)),
    other("keys", 2, Some(Read), Other::NotInTransaction(NotInTransaction::Keys)),
    other("dbsize", 1, Some(Read), Other::NotInTransaction(NotInTransaction::DbSize)),
    other("flushdb", -1, Some(Write), Other::NotInTransaction(NotInTransaction::FlushDb)),
    other("flushall", -1, Some(Write), Other::NotInTransaction(NotInTransaction::FlushAll)),
    other("select", 2, Some(Read), Other::NotInTransaction(NotInTransaction::Select)),
    other("ping", -1, Some(Read), Other::Keyless(Keyless::Ping)),
    other("echo", 2, Some(Read), Other::Keyless(Keyless::Echo)),
    other("client", -2, Some(Read), Other::Keyless(Keyless::Client)),
    other("command", -1, Some(Read), Other::Keyless(Keyless::Command)),
    other("config", -2, Some(Read), Other::Keyless(Keyless::Config)),
    other("info", -1, Some(Read), Other::Keyless(Keyless::Info)),
    other("slowlog", -2, Some(Read), Other::Keyless(Keyless::SlowLog)),
    other("latency", -2, Some(Read), Other::Keyless(Keyless::Latency)),
    other("readonly", 1, Some(Read), Other::Keyless(Keyless::ReadMode)),
    keyed("memory", -2, Keys::Second, Other::NotInTransaction(NotInTransaction::Memory)),
    keyed("object", -2, Keys::Second, Other::NotInTransaction(NotInTransaction::Object)),
    other("monitor", 1, Some(Admin), Other::NotInTransaction(NotInTransaction::Monitor)),
    other("hello", -1, None, Other::NotInTransaction(NotInTransaction::Hello)),
    other("auth", -2, None, Other::NotInTransaction(NotInTransaction::Auth)),
    other("quit", -1, None, Other::Control(Control::Quit)),
];

pub(super) fn find(name: &[u8]) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
}

/// Removes the name from `arguments`, looks up the command and checks its arity.
pub(super) fn take(arguments: &mut Arguments) -> Result<&'static Command, Failure> {
    let (words, name) = (arguments.len(), arguments.word()?);
    let command = find(name).ok_or_else(|| unknown(name, arguments.clone()))?;
    let least = usize::from(command.arity.unsigned_abs());
    if words < least || (words > least && command.arity > 0) {
        return Err(Failure::arity(command.name));
    }
    Ok(command)
}

fn unknown(name: &[u8], arguments: Arguments) -> Failure {
    let mut start = String::new();
    for argument in arguments {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
    }
    Failure::new(format!("unknown command '{}', with args beginning with: {start}", excerpt(name)))
}

pub(super) fn unknown_subcommand(command: &str, word: &[u8], known: &str) -> Failure {
    Failure::new(format!("unknown subcommand '{}'. {command} here has {known}.", excerpt(word)))
}

/// `COMMAND`, which tells clients which arguments of each command are keys.
pub(super) fn describe(mut arguments: Arguments) -> Result<Reply, Failure> {
    let all = || Reply::Array(COMMANDS.iter().map(Command::describe).collect());
    let Some(word) = arguments.next() else { return Ok(all()) };
    Ok(match &word.to_ascii_uppercase()[..] {
        b"COUNT" => arguments.end().map(|()| Reply::count(COMMANDS.len()))?,
        b"LIST" => {
            arguments.end()?;
            Reply::Array(COMMANDS.iter().map(|command| Reply::bulk(command.name)).collect())
        }
        b"INFO" if arguments.len() == 0 => all(),
        b"INFO" if arguments.len() > 1_000 => {
            return Err(Failure::fixed("ERR COMMAND INFO takes at most 1,000 names"));
        }
        b"INFO" => Reply::Array(
            arguments.map(|name| find(name).map_or(Reply::Null, Command::describe)).collect(),
        ),
        // Without DOCS, the command-line clients fall back on the help that they were built with.
        _ => return Err(unknown_subcommand("COMMAND", word, "COUNT, INFO and LIST")),
    })
}

impl Command {
    fn describe(&self) -> Reply {
        let (first, last, step) = match self.keys {
            Keys::None => (0, 0, 0),
            Keys::First => (1, 1, 1),
            Keys::Second => (2, 2, 1),
            Keys::All => (1, -1, 1),
            Keys::EveryOther => (1, -1, 2),
        };
        let (flag, category) = match self.role {
            None => ("no_auth", "@connection"),
            Some(Read) => ("readonly", "@read"),
            Some(Write) => ("write", "@write"),
            Some(Admin) => ("admin", "@admin"),
        };
        let only = |word| Reply::Set(vec![Reply::Status(word)]);
        let mut fields = vec![Reply::bulk(self.name), Reply::count(self.arity), only(flag)];
        fields.extend([first, last, step].map(Reply::Integer));
        // The last three are tips, key specifications and subcommands.
        fields.extend([only(category), Reply::Set(vec![]), Reply::Set(vec![]), Reply::Set(vec![])]);
        Reply::Array(fields)
    }
}
