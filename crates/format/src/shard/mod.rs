//! A shard's log entries, queries and checkpoints.

mod changeset;
mod checkpoint;
mod command;
mod erasure;
mod query;
mod stage;
mod stamp;
mod usage;

pub use changeset::ChangesetPart;
pub use checkpoint::{Decision, Item, PrepareHeader};
pub use command::{
    BatchId, BatchResult, Command, Entry, Ops, Pending, Recalled, Reply, RestoreProgress,
    WholeChange,
};
pub use erasure::{Erasures, KeySet};
pub use query::{
    Answer, FieldSum, GroupSums, Latest, PartialDigest, PartialTotals, Query, TreeWalk, View,
};
pub use stage::{RowEffect, StagePart, StagedRow};
pub use stamp::{Form, KeyedVersion, Kind, Source, Stamp, Tombstone};
pub use usage::Usage;

pub use crate::codec::Raw;
