//! A shard's log entries, queries and checkpoints.

mod changeset;
mod checkpoint;
mod command;
mod query;
mod stamp;
mod usage;

pub use changeset::ChangesetPart;
pub use checkpoint::{Decision, Item, PrepareHeader};
pub use command::{
    BatchId, BatchResult, Command, Entry, Ops, Pending, Recalled, Reply, RestoreProgress,
};
pub use query::{Answer, FieldSum, GroupSums, PartialDigest, PartialTotals, Query, View};
pub use stamp::{KeyedVersion, Kind, Source, Stamp, Tombstone};
pub use usage::Usage;

pub use crate::codec::Raw;
