//! What a shard is told to erase, and how far a replica has got with that.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use crate::codec::layout;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySet {
    Listed(BTreeSet<Bytes>),
    Prefix(Bytes),
}

impl KeySet {
    /// The rows of a collection go with its key.
    pub fn contains(&self, key: &[u8]) -> bool {
        let key = crate::collection::owner_of(key);
        match self {
            Self::Listed(keys) => keys.contains(key),
            Self::Prefix(prefix) => key.starts_with(prefix),
        }
    }

    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Listed(keys) => keys.iter().map(|key| size_of::<Bytes>() + key.len()).sum(),
            Self::Prefix(prefix) => prefix.len(),
        }
    }
}

/// The erasures of one table. A shard numbers its erasures, and a slice says which it has had.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Erasures {
    /// The number of the last one.
    pub last: u64,
    /// Those whose keys this replica's slices may still hold.
    pub pending: Vec<(u64, Arc<KeySet>)>,
    /// The keys of the erasures up to this one are no longer known, so an older slice is useless.
    pub forgotten: u64,
}

layout!(enum KeySet { 0 Listed(keys), 1 Prefix(prefix) });
layout!(struct Erasures { last, pending, forgotten });
