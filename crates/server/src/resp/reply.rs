//! A command's reply, before it is encoded as RESP2 or RESP3.

use std::borrow::Cow;
use std::fmt::Display;

use asof_core::{Error, Fault};
use bytes::Bytes;

pub(super) enum Reply {
    Status(&'static str),
    /// A status that is not fixed. It must have no line break.
    Line(String),
    Failure(Failure),
    Integer(i64),
    Bulk(Bytes),
    /// Human-readable text.
    Text(String),
    Null,
    NullArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
    /// A map, as its keys and values in turn.
    Pairs(Vec<Reply>),
    /// Names and values in turn. RESP3 makes an array of each two.
    Tuples(Vec<Reply>),
    /// The same, but RESP2 makes an array of each two, and RESP3 a map.
    Keyed(Vec<Reply>),
    /// A number, as text.
    Double(Bytes),
    BigNumber(Bytes),
    /// Its format, a colon and the text.
    Verbatim(Bytes),
    Boolean(bool),
    Push(Vec<Reply>),
    /// The replies of a command that has several.
    Each(Vec<Reply>),
}

pub(super) type Answer = Result<Reply, Failure>;

impl Reply {
    pub(super) const OK: Self = Self::Status("OK");

    pub(super) fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(Bytes::copy_from_slice(bytes.as_ref()))
    }

    pub(super) fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    /// An upper bound on the encoded size, in bytes.
    pub(super) fn size(&self) -> usize {
        const FRAMING: usize = 24;
        FRAMING
            + match self {
                Self::Integer(_) | Self::Boolean(_) | Self::Null | Self::NullArray => 0,
                Self::Status(text) => text.len(),
                Self::Failure(failure) => failure.0.len(),
                Self::Bulk(bytes)
                | Self::Double(bytes)
                | Self::BigNumber(bytes)
                | Self::Verbatim(bytes) => bytes.len(),
                Self::Text(text) | Self::Line(text) => text.len(),
                Self::Array(items)
                | Self::Set(items)
                | Self::Pairs(items)
                | Self::Tuples(items)
                | Self::Keyed(items)
                | Self::Push(items)
                | Self::Each(items) => items.iter().map(Self::size).sum(),
                Self::Map(fields) => {
                    fields.iter().map(|(name, value)| FRAMING + name.len() + value.size()).sum()
                }
            }
    }
}

impl From<Result<Reply, Failure>> for Reply {
    fn from(result: Result<Reply, Failure>) -> Self {
        result.unwrap_or_else(Self::Failure)
    }
}

/// An error reply: an upper-case code and a message. Control characters are replaced, so it is
/// always one line.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Failure(Cow<'static, str>);

pub(super) const SYNTAX: Failure = Failure::fixed("ERR syntax error");
pub(super) const NOT_AN_INTEGER: Failure =
    Failure::fixed("ERR value is not an integer or out of range");
pub(super) const NOT_A_FLOAT: Failure = Failure::fixed("ERR value is not a valid float");
pub(super) const INFINITE: Failure = Failure::fixed("ERR increment would produce NaN or Infinity");
pub(super) const NO_ROOM: Failure =
    Failure::fixed("ERR the command was carried out, but its reply has no room");
pub(super) const WRONG_TYPE: Failure =
    Failure::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
pub(super) const NO_KEY: Failure = Failure::fixed("ERR no such key");
pub(super) const NO_TOKEN: Failure = Failure::fixed("NOAUTH Authentication required.");

impl Failure {
    pub(super) const fn fixed(line: &'static str) -> Self {
        Self(Cow::Borrowed(line))
    }

    pub(super) fn new(why: impl Display) -> Self {
        Self::coded("ERR", why)
    }

    pub(super) fn coded(code: &str, why: impl Display) -> Self {
        Self::whole(&format!("{code} {why}"))
    }

    /// One whose code is part of the line.
    pub(super) fn whole(line: &str) -> Self {
        Self(line.replace(char::is_control, " ").into())
    }

    pub(super) fn arity(command: &str) -> Self {
        Self::new(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// Whether the failure is transient: the node could not run the command just now, or its
    /// outcome is unknown.
    pub(super) fn is_transient(&self) -> bool {
        self.0.starts_with("TRYAGAIN") || self.0.starts_with("UNKNOWN")
    }

    pub(super) fn line(&self) -> &str {
        &self.0
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Unavailable(_) => "TRYAGAIN",
            Error::Unknown(_) => "UNKNOWN the outcome is unknown:",
            Error::Denied(_) => "NOPERM",
            Error::TooOld(_) => "TOOOLD",
            Error::TooNew(_) => "TOONEW",
            Error::Full(_) => "OOM",
            _ => "ERR",
        };
        Self::coded(code, error)
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NotAnInteger => NOT_AN_INTEGER,
            Fault::NotANumber => NOT_A_FLOAT,
            Fault::Overflow => Self::fixed("ERR increment or decrement would overflow"),
            Fault::WrongType => WRONG_TYPE,
            other => Self::new(other),
        }
    }
}

/// The first 128 bytes of an argument, for quoting in an error.
pub(super) fn excerpt(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

pub(super) fn unknown_subcommand(command: &str, word: &[u8], known: &str) -> Failure {
    Failure::new(format!("unknown subcommand '{}'. {command} here has {known}.", excerpt(word)))
}
