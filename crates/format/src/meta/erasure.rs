//! What meta keeps of erasures. None of it names a key.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use asof_types::{Epoch, NodeId, ShardId};

use crate::codec::layout;
use crate::shard::KeySet;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ErasureLog {
    /// Every erasure. They are numbered from 1.
    pub all: Vec<Arc<Erasure>>,
    /// The members that have files to rewrite, each with the first erasure that it has not confirmed.
    pub owed: BTreeMap<NodeId, u64>,
    /// The shards of the erasures that are owed, each with the shard's own number for its last.
    pub shards: BTreeMap<ShardId, u64>,
}

/// Lets a backup place recognise the erased keys among those that it holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Erasure {
    pub cache: String,
    /// Versions that arrived later were written anew.
    pub through: Epoch,
    salt: u128,
    /// The length of the prefix, if it was one that was erased.
    prefix_bytes: Option<usize>,
    fingerprints: BTreeSet<u64>,
}

impl Erasure {
    pub fn new(cache: String, through: Epoch, keys: &KeySet, salt: u128) -> Self {
        let mut erasure = Self { cache, through, salt, ..Self::default() };
        (erasure.prefix_bytes, erasure.fingerprints) = match keys {
            KeySet::Listed(keys) => (None, keys.iter().map(|it| erasure.fingerprint(it)).collect()),
            KeySet::Prefix(prefix) => (Some(prefix.len()), [erasure.fingerprint(prefix)].into()),
        };
        erasure
    }

    /// Whether it has erased this key's version that arrived in this epoch.
    pub fn covers(&self, key: &[u8], arrived_at: Epoch) -> bool {
        let key = crate::collection::owner_of(key);
        let named = key.get(..self.prefix_bytes.unwrap_or(key.len()));
        arrived_at <= self.through
            && named.is_some_and(|named| self.fingerprints.contains(&self.fingerprint(named)))
    }

    fn fingerprint(&self, key: &[u8]) -> u64 {
        let hash = blake3::Hasher::new().update(&self.salt.to_le_bytes()).update(key).finalize();
        let [a, b, c, d, e, f, g, h, ..] = *hash.as_bytes();
        u64::from_le_bytes([a, b, c, d, e, f, g, h])
    }
}

layout!(struct ErasureLog { all, owed, shards });
layout!(struct Erasure { cache, through, salt, prefix_bytes, fingerprints });
