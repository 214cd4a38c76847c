//! What a command that can block is waiting for.

use std::time::Duration;

use asof_core::{CollectionType, Role};
use bytes::Bytes;

use super::pops::Pop;
use super::streams::NewEntries;
use crate::resp::arguments::Arguments;
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Failure, Reply};

#[derive(Clone)]
pub(in crate::resp) enum Wanted {
    Pop(Pop),
    Entries(NewEntries),
}

impl Wanted {
    pub(in crate::resp) fn entries(arguments: Arguments) -> Result<Self, Failure> {
        NewEntries::read(arguments).map(Self::Entries)
    }

    /// The keys that it waits on, their type, and the role that it takes.
    pub(in crate::resp) fn source(&self) -> (&[Bytes], CollectionType, Role) {
        match self {
            Self::Pop(pop) => (&pop.keys, pop.kind, Role::Write),
            Self::Entries(entries) => (&entries.keys, CollectionType::Hash, Role::Read),
        }
    }

    pub(in crate::resp) fn destination(&self) -> Option<&Bytes> {
        if let Self::Pop(Pop { destination: Some((key, _)), .. }) = self { Some(key) } else { None }
    }

    /// How long to wait, if at all. Zero is for ever.
    pub(in crate::resp) fn timeout(&self) -> Option<Duration> {
        match self {
            Self::Pop(pop) => pop.timeout,
            Self::Entries(entries) => entries.timeout,
        }
    }

    /// The reply if it finds nothing, and does not wait.
    pub(in crate::resp) fn nothing(&self) -> Reply {
        self.destination().map_or(Reply::NullArray, |_| Reply::Null)
    }

    /// Runs it in a transaction, where nothing blocks.
    pub(in crate::resp) async fn run(&self, attempt: &mut Attempt) -> Answer {
        match self {
            Self::Pop(pop) => Ok(pop.run(attempt).await?.unwrap_or(self.nothing())),
            Self::Entries(entries) => entries.run(attempt).await,
        }
    }
}
