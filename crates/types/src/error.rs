//! The errors that a request can end in. Each kind has its own exit code and wire status.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Epoch, Record};

/// The result of a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed. Nothing was written, unless it is [`Error::Unknown`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    /// The thing of that name does not exist.
    #[error("there is no {0} {1:?}")]
    NotFound(Thing, String),
    /// The thing of that name exists already.
    #[error("there is already a {0} {1:?}")]
    Exists(Thing, String),
    /// The request makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// A condition did not hold.
    #[error("the condition on {:?} does not hold: {}", String::from_utf8_lossy(key), state_of(current.as_deref()))]
    Refused {
        /// The key whose condition failed.
        key: Bytes,
        /// Its latest version, which may be a tombstone.
        current: Option<Box<Record>>,
    },
    /// The moment lies below the horizon, and no snapshot holds it.
    #[error("{} is older than the kept history; {}", .0.asked, .0)]
    TooOld(OutOfRange),
    /// The moment lies beyond read-time.
    #[error("{} has not closed yet; {}", .0.asked, .0)]
    TooNew(OutOfRange),
    /// No node or no quorum could be reached. It is safe to try again.
    #[error("{0}")]
    Unavailable(String),
    /// The write may or may not have been applied.
    #[error("the write may or may not have been applied: {0}")]
    Unknown(String),
    /// The caller is not allowed to do this.
    #[error("{0}")]
    Denied(String),
    /// The request is past a limit, which the text names.
    #[error("{0}")]
    OverLimit(String),
    /// A node has no room, in memory or on disk. The text says which, and what takes it up.
    #[error("{0}")]
    Full(String),
    /// Copies of the same data differ.
    #[error("{0}")]
    Damaged(String),
    /// A load would do more than its checks allow.
    #[error("{0}")]
    CheckFailed(String),
}

impl Error {
    /// The word for its kind, as HTTP and the metrics give it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::NotFound(..) => "not_found",
            Self::Exists(..) => "exists",
            Self::Invalid(_) => "invalid",
            Self::Refused { .. } => "refused",
            Self::TooOld(_) => "too_old",
            Self::TooNew(_) => "too_new",
            Self::Unavailable(_) => "unavailable",
            Self::Unknown(_) => "unknown",
            Self::Denied(_) => "denied",
            Self::OverLimit(_) => "over_limit",
            Self::Full(_) => "full",
            Self::Damaged(_) => "damaged",
            Self::CheckFailed(_) => "check_failed",
        }
    }
}

/// What can be missing, or exist already.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Thing {
    /// A key.
    Key,
    /// A version of a key.
    Version,
    /// A cache.
    Cache,
    /// A named snapshot.
    Snapshot,
    /// The lease on a pin.
    Lease,
    /// A member of the cluster.
    Node,
    /// A changeset.
    Changeset,
    /// A staged load.
    Stage,
    /// An erasure.
    Erasure,
    /// A client's connection.
    Connection,
}

/// A moment that cannot be read, and the epochs that can.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OutOfRange {
    /// The moment, in words: `epoch 12`, or `that time`.
    pub asked: String,
    /// The oldest readable epoch.
    pub horizon: Epoch,
    /// The newest readable epoch.
    pub read_time: Epoch,
}

impl OutOfRange {
    /// The range for a read of `epoch`.
    pub fn epoch(epoch: Epoch, horizon: Epoch, read_time: Epoch) -> Self {
        Self { asked: format!("epoch {epoch}"), horizon, read_time }
    }
}

impl fmt::Display for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.horizon > self.read_time {
            return write!(f, "the first readable epoch will be {}", self.horizon);
        }
        write!(f, "epochs {} to {} are readable", self.horizon, self.read_time)
    }
}

impl fmt::Display for Thing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Changeset => "changeset",
            Self::Stage => "staged load",
            Self::Connection => "connection",
            Self::Erasure => "erasure",
            Self::Key => "key",
            Self::Version => "version",
            Self::Cache => "cache",
            Self::Snapshot => "snapshot",
            Self::Lease => "lease",
            Self::Node => "node",
        })
    }
}

fn state_of(current: Option<&Record>) -> String {
    let Some(record) = current else { return "the key does not exist".into() };
    let state = if record.is_deleted() { "was deleted as" } else { "is at" };
    let source = record.source_version.map(|s| format!(", with source version {s}"));
    format!(
        "the key {state} version {}, which arrived in epoch {}{}",
        record.version,
        record.arrived_at,
        source.unwrap_or_default()
    )
}

impl Record {
    /// Fails unless it [is whole](Self::is_whole).
    pub fn check_whole(&self) -> Result<()> {
        if self.is_whole() {
            return Ok(());
        }
        Err(Error::OverLimit(format!(
            "the collection {:.80?} is over 60 MiB as JSON, or that version of it is no longer kept; read it in parts with Redis commands",
            String::from_utf8_lossy(&self.key)
        )))
    }
}
