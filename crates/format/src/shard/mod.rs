//! A shard's log entries, queries and checkpoints.

mod checkpoint;
mod command;
mod query;
mod usage;

pub use checkpoint::{Decision, Item, Kind, PrepareHeader, Source, Stamp};
pub use command::{BatchId, BatchResult, Command, Entry, Ops, Pending, Reply};
pub use query::{Answer, FieldSum, GroupSums, PartialDigest, PartialTotals, Query, View};
pub use usage::Usage;

pub use crate::codec::Raw;
