//! Why a command failed, what to do about it, and its exit code.

use std::fmt::Display;
use std::io;

use asof_client::{Error, Thing};

/// The result of a command.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// Why a command did not finish. Its text may hold anything, so pass it through
/// [`visible`](crate::text::visible) on the way to a terminal.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// A request failed, or was refused before it was sent.
    #[error(transparent)]
    Request(#[from] Error),
    /// The cluster is unhealthy. The output has already given the details.
    #[error("the cluster has a problem")]
    Unhealthy,
    /// The user declined the confirmation.
    #[error("cancelled; nothing was changed")]
    Declined,
    /// The reader of the output has closed it.
    #[error("the output was closed")]
    OutputClosed,
    /// An import names no key column.
    #[error("no key column was named; the columns are {listed}")]
    NoKeyColumn {
        /// The columns of its file.
        columns: Vec<String>,
        /// The first of them, for the message.
        listed: String,
    },
    /// A failure with specific advice, instead of the default advice for its kind.
    #[error("{cause}")]
    Advised {
        /// What happened.
        cause: Box<Failure>,
        /// What to do next.
        advice: String,
    },
}

impl Failure {
    /// Bad usage or a bad file.
    pub fn invalid(text: impl Into<String>) -> Self {
        Error::Invalid(text.into()).into()
    }

    /// A file that could not be used. `attempt` reads like `read prices.csv`.
    pub fn io(attempt: impl Display, error: &io::Error) -> Self {
        let text = format!("cannot {attempt}: {error}");
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::from(Error::Full(text)).advise("make room there, and try again")
            }
            _ => Self::invalid(text),
        }
    }

    /// Replaces the advice.
    #[must_use]
    pub fn advise(self, advice: impl Into<String>) -> Self {
        match self {
            Self::Advised { cause, .. } => Self::Advised { cause, advice: advice.into() },
            cause => Self::Advised { cause: Box::new(cause), advice: advice.into() },
        }
    }

    /// The failed request behind this, if there is one.
    pub fn request(&self) -> Option<&Error> {
        match self {
            Self::Request(error) => Some(error),
            Self::Advised { cause, .. } => cause.request(),
            _ => None,
        }
    }

    /// The columns to choose from, if an import has failed for want of a key column.
    pub fn key_columns(&self) -> Option<&[String]> {
        match self {
            Self::NoKeyColumn { columns, .. } => Some(columns),
            Self::Advised { cause, .. } => cause.key_columns(),
            _ => None,
        }
    }

    /// What to do next.
    pub fn advice(&self) -> Option<&str> {
        match self {
            Self::Advised { advice, .. } => Some(advice),
            Self::Request(error) => usual_advice(error),
            _ => None,
        }
    }

    /// The exit code of the command line.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::OutputClosed => 0,
            Self::Unhealthy | Self::Request(Error::NotFound(..) | Error::Damaged(_)) => 1,
            Self::NoKeyColumn { .. } => 2,
            Self::Declined | Self::Request(Error::Invalid(_) | Error::Exists(..)) => 2,
            Self::Request(Error::Refused { .. } | Error::CheckFailed(_)) => 3,
            Self::Request(Error::TooOld(_) | Error::TooNew(_)) => 4,
            Self::Request(Error::Unavailable(_)) => 5,
            Self::Request(Error::Unknown(_)) => 6,
            Self::Request(Error::Denied(_)) => 7,
            Self::Request(Error::OverLimit(_) | Error::Full(_)) => 8,
            Self::Advised { cause, .. } => cause.exit_code(),
        }
    }
}

fn usual_advice(error: &Error) -> Option<&'static str> {
    Some(match error {
        Error::NotFound(Thing::Key | Thing::Version, _) => {
            "`history KEY` lists the versions that are kept; --cache chooses the cache"
        }
        Error::NotFound(Thing::Cache, _) => {
            "`cache list` shows the caches, and `cache create NAME` makes one"
        }
        Error::NotFound(Thing::Snapshot, _) => "`snapshot list` shows the snapshots",
        Error::NotFound(Thing::Changeset, _) => "`log` lists the changesets",
        Error::NotFound(Thing::Stage, _) => "`stage list` shows the staged loads",
        Error::NotFound(Thing::Erasure, _) => "its number is on the receipt of `erase`",
        Error::NotFound(Thing::Connection, _) => "`clients` lists the connections",
        Error::NotFound(Thing::Node, _) => "`status` shows the nodes",
        Error::NotFound(Thing::Lease, _) => "the pin on the moment lapsed; run the command again",
        Error::Exists(..) => "choose another name, or drop that one first",
        Error::Refused { .. } => "nothing was changed; look at the key with `get` or `history`",
        Error::TooOld(_) => "choose a later moment, or a snapshot from `snapshot list`",
        Error::TooNew(_) => "choose an earlier moment, or `now`",
        Error::Unavailable(_) => {
            "it is safe to try again; check --endpoint, and what `status` says"
        }
        Error::Unknown(_) => "check with `get` or `history` before you repeat it",
        Error::Denied(_) => "give a token that allows this, in --token-file or ASOF_TOKEN",
        Error::Damaged(_) => {
            "`status` says more; `cluster remove` a node with a bad copy, and let it join again with an empty folder"
        }
        Error::Invalid(_) | Error::OverLimit(_) | Error::Full(_) | Error::CheckFailed(_) => {
            return None;
        }
    })
}
