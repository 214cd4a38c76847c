//! A command that waits to run in a transaction, and what becomes of it.

use asof_core::Op;
use bytes::Bytes;

use super::arguments::Words;
use super::collections::wanted::Wanted;
use super::command::{Command, Keyless};
use super::reply::{Failure, Reply};
use super::work::Work;

pub(super) enum Queued {
    Work(Work),
    Wanted(Wanted),
    /// A command whose arguments are read as it runs.
    Words(&'static Command, Words),
    Keyless(Keyless, Words),
    /// A command with invalid arguments. Valkey reports that error at `EXEC`, not when the command
    /// is queued.
    Failed(Failure),
}

/// A queued command after the commit: either its reply, or what is left to do.
pub(super) enum Done {
    Reply(Reply),
    Keyless(Keyless, Words),
    /// `FLUSHALL` has emptied only the transaction's own cache.
    FlushOthers,
}

impl Queued {
    /// Whether its operations are known before anything is read.
    pub(super) fn is_blind(&self) -> bool {
        !matches!(self, Self::Wanted(_) | Self::Words(..) | Self::Work(Work::IfEqual(..)))
    }

    /// The keys that it names.
    pub(super) fn keys(&self) -> Vec<Bytes> {
        match self {
            Self::Work(work) => work.ops().iter().map(|op| op.key.clone()).collect(),
            Self::Wanted(wanted) => {
                wanted.source().0.iter().chain(wanted.destination()).cloned().collect()
            }
            Self::Words(command, words) => {
                command.keys.among(words.arguments()).map(Bytes::copy_from_slice).collect()
            }
            Self::Keyless(..) | Self::Failed(_) => Vec::new(),
        }
    }

    /// How many operations it counts as, and their bytes.
    pub(super) fn size(&self) -> (usize, usize) {
        match self {
            Self::Work(work) => (work.ops().len(), work.ops().iter().map(Op::size).sum()),
            Self::Wanted(_) => (self.keys().len(), self.keys().iter().map(Bytes::len).sum()),
            Self::Words(_, words) | Self::Keyless(_, words) => {
                (words.arguments().len().max(1), words.arguments().size())
            }
            Self::Failed(failure) => (1, failure.line().len()),
        }
    }
}
