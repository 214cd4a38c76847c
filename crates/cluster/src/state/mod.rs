//! The state machines behind their locks, and the statistics that they publish to the node.

mod floor;
mod loaded;
mod meta_cell;
mod notices;
mod shard_cell;

pub(crate) use floor::Floor;
pub(crate) use loaded::{Loaded, Loading};
pub(crate) use meta_cell::MetaCell;
pub(crate) use shard_cell::{Fence, Progress, ShardCell, ShardGuard, Totals, is_long};
