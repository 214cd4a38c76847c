//! Which shard owns each slot.

use asof_types::{SLOTS, ShardId, slot_of};

use crate::codec::layout;

/// The first slot of each range, ascending, with the shard that owns the range.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotMap(Vec<(u16, ShardId)>);
layout!(newtype SlotMap);

impl SlotMap {
    /// Equal ranges, in the order of the shards. A new cluster starts with these.
    pub fn even(shards: u16) -> Self {
        let first = |shard| (u32::from(shard) * u32::from(SLOTS)).div_ceil(shards.into()) as u16;
        Self((0..shards).map(|shard| (first(shard), ShardId(shard))).collect())
    }

    /// Whether every slot has one owner, among that many shards.
    pub fn fits(&self, shards: u16) -> bool {
        self.0.first().map_or(shards == 0, |&(first, _)| first == 0)
            && self.0.is_sorted_by(|a, b| a.0 < b.0)
            && self.0.iter().all(|&(_, shard)| shard.0 < shards)
    }

    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        let slot = slot_of(key);
        let after = self.0.partition_point(|&(first, _)| first <= slot);
        self.0.get(after.wrapping_sub(1)).map_or(ShardId(0), |&(_, shard)| shard)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn even_ranges_are_where_version_1_and_clients_put_each_key() {
        for shards in [1, 3, 8, 255] {
            let slots = SlotMap::even(shards);
            assert!(slots.fits(shards) && !slots.fits(shards - 1));
            for key in (0..=u16::MAX).map(u16::to_be_bytes) {
                assert_eq!(slots.shard_of(&key), asof_types::shard_of(&key, shards));
            }
        }
    }
}
