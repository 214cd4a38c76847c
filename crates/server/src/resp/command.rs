//! What the command table says of a command.

use asof_cluster::Topic;
use asof_core::Role;
use asof_core::rows::integer;
use futures_util::future::BoxFuture;

use super::arguments::{Arguments, Call};
use super::attempt::Attempt;
use super::collections::wanted::Wanted;
use super::listing::Listing;
use super::reply::{Answer, Failure};
use super::work::Planned;

pub(super) struct Command {
    pub(super) name: &'static str,
    /// The number of words, including the name. A negative arity -N means at least N.
    pub(super) arity: i8,
    /// The role that it requires. `None` if it is allowed before authentication.
    pub(super) role: Option<Role>,
    pub(super) keys: Keys,
    pub(super) kind: Kind,
}

/// Which words are keys. The command's name is at 0.
#[derive(Clone, Copy)]
pub(super) enum Keys {
    None,
    /// From one place to another, in steps. A negative place counts from the end.
    Range(usize, isize, usize),
    /// As many as the word at this place says, which follow it. With `true`, the first word too.
    Counted(usize, bool),
}

impl Keys {
    pub(super) const FIRST: Self = Self::Range(1, 1, 1);
    pub(super) const FIRST_TWO: Self = Self::Range(1, 2, 1);
    pub(super) const SECOND: Self = Self::Range(2, 2, 1);
    pub(super) const ALL: Self = Self::Range(1, -1, 1);
    pub(super) const ALL_BUT_LAST: Self = Self::Range(1, -2, 1);
    pub(super) const EVERY_OTHER: Self = Self::Range(1, -1, 2);

    /// Whether the word at `place` is a key, whatever the other words are.
    pub(super) fn surely_has(self, place: usize) -> bool {
        let Self::Range(first, last, step) = self else { return false };
        place >= first
            && (last == -1 || place as isize <= last)
            && (place - first).is_multiple_of(step)
    }

    /// The keys among the words after the name.
    pub(super) fn among(self, arguments: Arguments<'_>) -> impl Iterator<Item = &[u8]> {
        let (lead, first, end, step) = match self {
            Self::None => (false, 1, 0, 1),
            Self::Range(first, last @ 0.., step) => (false, first, last.unsigned_abs(), step),
            Self::Range(first, last, step) => {
                (false, first, (arguments.len() + 1).saturating_add_signed(last), step)
            }
            Self::Counted(place, lead) => {
                let count = arguments.clone().nth(place - 1).and_then(integer).unwrap_or(0);
                (lead, place + 1, place.saturating_add(count.max(0) as usize), 1)
            }
        };
        arguments.clone().take(lead.into()).chain(arguments.take(end).skip(first - 1).step_by(step))
    }
}

pub(super) type Steps = for<'a> fn(&'a mut Attempt, Arguments<'a>) -> BoxFuture<'a, Answer>;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// Operations on keys, which are known beforehand.
    Work(fn(Call) -> Planned),
    /// Reads, and writes that depend on them.
    Steps(Steps),
    /// A command that can block, or one like it.
    Waits(fn(Arguments) -> Result<Wanted, Failure>),
    /// `EVAL`, and whether it is given a SHA-1, and only reads.
    Eval {
        by_sha: bool,
        is_read_only: bool,
    },
    Other(Other),
}

#[derive(Clone, Copy)]
pub(super) enum Other {
    /// Writes no keys, so a transaction can run it after its batch.
    Keyless(Keyless),
    Listing(Listing),
    /// `FLUSHDB`, or with `true` `FLUSHALL`.
    Flush(bool),
    /// Cannot be part of a batch, and so not of a transaction.
    NotInTransaction(NotInTransaction),
    /// Runs immediately, even inside a transaction.
    Control(Control),
}

#[derive(Clone, Copy)]
pub(super) enum Keyless {
    Ping,
    Echo,
    Time,
    Client,
    Command,
    Config,
    Info,
    Role,
    Wait,
    WaitForDisk,
    SlowLog,
    Latency,
    Memory,
    Object,
    ReadMode,
    Unwatch,
    Publish(Topic),
    PubSub,
    Script,
}

#[derive(Clone, Copy)]
pub(super) enum NotInTransaction {
    Hello,
    Auth,
    Select,
    Use,
    At,
    Get,
    History,
    Monitor,
    Subscribe(Topic),
    Unsubscribe(Topic),
}

#[derive(Clone, Copy)]
pub(super) enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Reset,
    Quit,
}
