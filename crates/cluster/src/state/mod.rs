//! The state machines as a node holds them, and the figures that they keep current for it.

mod floor;
mod loaded;
mod meta_cell;
mod shard_cell;

pub(crate) use floor::Floor;
pub(crate) use loaded::{Loaded, Loading};
pub(crate) use meta_cell::MetaCell;
pub(crate) use shard_cell::{Fence, ShardCell, ShardGuard, Totals};
