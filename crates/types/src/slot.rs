//! Where a key lives: key to slot as in Redis Cluster, and slot to shard in equal ranges.

use crate::ShardId;

/// How many slots the key space has.
pub const SLOTS: u16 = 16_384;

static CRC16: crc::Crc<u16, crc::Table<16>> =
    crc::Crc::<u16, crc::Table<16>>::new(&crc::CRC_16_XMODEM);

/// The slot of `key`. If the key has a non-empty `{tag}`, only the tag is hashed.
pub fn slot_of(key: &[u8]) -> u16 {
    CRC16.checksum(tag(key).unwrap_or(key)) % SLOTS
}

/// The shard of `key` in a cluster of `shards` shards.
pub fn shard_of(key: &[u8], shards: u16) -> ShardId {
    ShardId((u32::from(slot_of(key)) * u32::from(shards) / u32::from(SLOTS)) as u16)
}

fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"foo"), 12182);
        assert_eq!(slot_of(b"a{foo}b{bar}"), 12182);
        assert_eq!(slot_of(b"x{{bar}}"), slot_of(b"{bar"));
        assert_ne!(slot_of(b"a{}{foo}"), 12182);
    }

    #[test]
    fn shards_own_equal_ranges_of_slots() {
        assert_eq!(shard_of(b"foo", 8), ShardId(5));
        assert_eq!(shard_of(b"foo", 1), ShardId(0));
    }
}
