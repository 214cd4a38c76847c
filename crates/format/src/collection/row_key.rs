//! The key of a member's row: the reserved prefix, the collection's key, its generation and the
//! member's id. So the rows of one collection lie together, and apart from every other key.

use asof_types::limits::{KEY_BYTES, RESERVED_PREFIX};
use asof_types::{CollectionType, Epoch, Version};

use super::members::MemberId;
use crate::codec::layout;

/// Tells the rows of a collection from those of any earlier one under the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(u64);

layout!(newtype Generation);

impl Generation {
    /// For the first head of a collection. A key that is forgotten numbers its versions from 1 again,
    /// but only in a later epoch.
    pub fn new(kind: CollectionType, epoch: Epoch, version: Version) -> Self {
        Self(epoch.0 << 26 | (version.0 & 0xFF_FFFF) << 2 | kind as u64)
    }

    pub fn kind(self) -> CollectionType {
        CollectionType::ALL[self.0 as usize % 4]
    }
}

#[derive(Clone, Copy)]
pub struct RowKey<'a> {
    pub owner: &'a [u8],
    pub generation: Generation,
    pub id: MemberId,
}

impl<'a> RowKey<'a> {
    /// The longest key that a shard stores.
    pub const LONGEST: usize = RESERVED_PREFIX.len() + KEY_BYTES + 16;

    pub fn parse(key: &'a [u8]) -> Option<Self> {
        let (rest, id) = key.strip_prefix(RESERVED_PREFIX)?.split_last_chunk()?;
        let (owner, generation) = rest.split_last_chunk()?;
        let (generation, id) = (u64::from_be_bytes(*generation), i64::from_be_bytes(*id));
        Some(Self { owner, generation: Generation(generation), id: id ^ i64::MIN })
    }

    /// What the keys of all rows of a collection start with.
    pub fn prefix(owner: &[u8], generation: Generation) -> Vec<u8> {
        [RESERVED_PREFIX, owner, &generation.0.to_be_bytes()].concat()
    }

    pub fn to_vec(self) -> Vec<u8> {
        let (generation, id) =
            (self.generation.0.to_be_bytes(), (self.id ^ i64::MIN).to_be_bytes());
        [RESERVED_PREFIX, self.owner, &generation, &id].concat()
    }
}

#[inline]
pub fn is_row(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX)
}

/// The key that clients know: this one, unless it is a row's.
pub fn owner_of(key: &[u8]) -> &[u8] {
    RowKey::parse(key).map_or(key, |row| row.owner)
}
