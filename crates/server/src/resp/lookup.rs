//! Finds commands in the table, and describes them to clients.

use std::sync::LazyLock;

use asof_core::Role::{Admin, Read, Write};

use super::arguments::{Arguments, Keyword};
use super::command::{Command, Keys, Kind};
use super::reply::{Answer, Failure, Reply, excerpt, unknown_subcommand};
use super::table::GROUPS;

/// What Valkey has and asof has not, by how the commands' names start.
const UNSUPPORTED: &[(&str, &[&str])] = &[
    (
        "streams, except capped ones",
        &[
            "xack",
            "xautoclaim",
            "xclaim",
            "xdel",
            "xgroup",
            "xinfo",
            "xpending",
            "xreadgroup",
            "xsetid",
            "xtrim",
        ],
    ),
    ("geospatial indexes", &["geo"]),
    ("HyperLogLog", &["pfadd", "pfcount", "pfmerge"]),
    ("functions; use EVAL", &["fcall", "function"]),
    ("modules", &["module", "json.", "ft.", "bf.", "ts."]),
    (
        "expiry of single fields",
        &["hexpire", "hpexpire", "httl", "hpttl", "hpersist", "hgetex", "hsetex"],
    ),
    ("serialized values; see `asof import redis://`", &["dump", "restore", "migrate"]),
    ("writes across databases", &["move", "swapdb"]),
];

pub(super) fn all() -> impl Iterator<Item = &'static Command> {
    GROUPS.iter().flat_map(|(_, commands)| *commands)
}

#[inline]
fn bucket(name: &[u8]) -> usize {
    let letter = |letter: Option<&u8>| usize::from(letter.map_or(0, |letter| letter | 0x20));
    (letter(name.first()) * 31 + letter(name.last()) * 7 + name.len()) % 256
}

static BUCKETS: LazyLock<[Vec<&Command>; 256]> = LazyLock::new(|| {
    std::array::from_fn(|place| {
        all().filter(|command| bucket(command.name.as_bytes()) == place).collect()
    })
});

#[inline]
pub(super) fn find(name: &[u8]) -> Option<&'static Command> {
    BUCKETS[bucket(name)]
        .iter()
        .copied()
        .find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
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

/// Clients that probe for a command look for the words "unknown command".
fn unknown(name: &[u8], arguments: Arguments) -> Failure {
    let (name, mut start) = (excerpt(name), String::new());
    let lower = name.to_lowercase();
    if lower == "cluster" {
        return Failure::new("This instance has cluster support disabled");
    }
    if let Some((what, _)) =
        UNSUPPORTED.iter().find(|(_, names)| names.iter().any(|it| lower.starts_with(it)))
    {
        return Failure::new(format!("unknown command '{name}': asof has no {what}"));
    }
    for argument in arguments {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
    }
    Failure::new(format!("unknown command '{name}', with args beginning with: {start}"))
}

/// `COMMAND`, which tells clients which arguments of each command are keys.
pub(super) fn describe(mut arguments: Arguments) -> Answer {
    let every = || Reply::Array(all().map(Command::describe).collect());
    let Some(word) = arguments.next() else { return Ok(every()) };
    Ok(match Keyword::new(word).as_str() {
        "COUNT" => arguments.end().map(|()| Reply::count(all().count()))?,
        "LIST" => arguments
            .end()
            .map(|()| Reply::Array(all().map(|it| Reply::bulk(it.name)).collect()))?,
        "INFO" if arguments.len() == 0 => every(),
        "INFO" if arguments.len() > 1_000 => {
            return Err(Failure::fixed("ERR COMMAND INFO takes at most 1,000 names"));
        }
        "INFO" => Reply::Array(
            arguments.map(|name| find(name).map_or(Reply::Null, Command::describe)).collect(),
        ),
        "GETKEYS" => match take(&mut arguments)?.keys {
            Keys::None => return Err(Failure::new("The command has no key arguments")),
            keys => Reply::Array(keys.among(arguments).map(Reply::bulk).collect()),
        },
        // Without DOCS, the command-line clients fall back on the help that they were built with.
        _ => return Err(unknown_subcommand("COMMAND", word, "COUNT, GETKEYS, INFO and LIST")),
    })
}

impl Command {
    fn describe(&self) -> Reply {
        let (places, movable) = match self.keys {
            Keys::None => ([0; 3], None),
            Keys::Range(first, last, step) => ([first as i64, last as i64, step as i64], None),
            Keys::Counted(_, lead) => ([lead.into(); 3], Some("movablekeys")),
        };
        let (flag, category) = match self.role {
            _ if matches!(self.kind, Kind::Eval { is_read_only: false, .. }) => {
                ("noscript", "@scripting")
            }
            None => ("no_auth", "@connection"),
            Some(Read) => ("readonly", "@read"),
            Some(Write) => ("write", "@write"),
            Some(Admin) => ("admin", "@admin"),
        };
        let flags = Reply::Set([flag].into_iter().chain(movable).map(Reply::Status).collect());
        let mut fields = vec![Reply::bulk(self.name), Reply::count(self.arity), flags];
        fields.extend(places.map(Reply::Integer));
        // The last three are tips, key specifications and subcommands.
        fields.extend([vec![Reply::Status(category)], vec![], vec![], vec![]].map(Reply::Set));
        Reply::Array(fields)
    }
}
