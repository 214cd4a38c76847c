//! A shard's log entries, queries and checkpoints.

mod checkpoint;
mod command;
mod query;
mod usage;

pub use checkpoint::{Fate, Item, Kind, Source, Stamp, Terms};
pub use command::{BatchId, Command, Ending, Entry, Ops, Pending, Reply};
pub use query::{Answer, FieldSum, GroupSums, PartialDigest, PartialTotals, Query, View};
pub use usage::Usage;

pub use crate::codec::Raw;
