//! The migration from version 1: fills in the values that it left implicit and later versions
//! store.

use crate::SlotMap;
use crate::meta::{Checkpoint, Group};

pub(crate) fn complete_meta(checkpoint: &mut Checkpoint) {
    // A key's shard was worked out from the number of shards.
    let shards = checkpoint.placements.keys().filter(|&&group| group != Group::Meta).count();
    checkpoint.slots = SlotMap::even(shards as u16);
    // Every tick sent the whole retention.
    checkpoint.retention_base = checkpoint.retention.index;
}
