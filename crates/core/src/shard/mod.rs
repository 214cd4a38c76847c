//! A shard: a deterministic state machine over the caches' tables.
#![allow(unused_variables, clippy::todo)]

mod command;
mod query;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use command::{BatchId, Command, Entry, Ops, Pending, Reply};
pub use query::{Answer, Obstacle, Query, View};

use crate::{CacheId, Epoch, Retention, ShardId, WallTime};

/// One replica of a shard.
pub struct Shard {}

/// What one cache holds in one shard. All of it is counted as it changes, never by a scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Keys whose latest version is a value.
    pub keys: u64,
    /// Versions held.
    pub versions: u64,
    /// Allocated bytes: the latest versions, with keys and indexes.
    pub latest: u64,
    /// Allocated bytes: other versions, swept or not, but for the pinned ones.
    pub history: u64,
    /// Allocated bytes: versions that a sweep kept only because of a pin.
    pub pinned: u64,
}

impl Shard {
    /// An empty shard at write-time 1. `seed` keys its hash tables, and shows in no answer.
    pub fn new(id: ShardId, seed: u64) -> Self {
        todo!()
    }
    /// Applies a log entry, and answers each of its commands.
    pub fn apply(&mut self, entry: &Entry) -> Vec<Reply> {
        todo!()
    }
    /// Answers a query. It changes nothing but how recently a key was used.
    pub fn query(&mut self, cache: CacheId, query: &Query) -> Result<Answer, Obstacle> {
        todo!()
    }
    /// The latest live value of a key, without a copy.
    pub fn value(
        &mut self,
        cache: CacheId,
        key: &[u8],
        now: WallTime,
    ) -> Result<Option<&[u8]>, Obstacle> {
        todo!()
    }
    /// The epoch that writes land in.
    pub fn write_time(&self) -> Epoch {
        todo!()
    }
    /// The newest epoch in which nothing more can land.
    pub fn closed(&self) -> Epoch {
        todo!()
    }
    /// The retention in force.
    pub fn retention(&self) -> &Retention {
        todo!()
    }
    /// What each cache holds.
    pub fn usage(&self) -> Vec<(CacheId, Usage)> {
        todo!()
    }
    /// Frees some of what the keep rule lets go, in well under a millisecond. Says if more is left.
    pub fn sweep(&mut self) -> bool {
        todo!()
    }
    /// `Expire` commands for some of the keys that have expired by `now`, found without a scan.
    pub fn expired(&mut self, now: WallTime) -> Vec<Command> {
        todo!()
    }
    /// `Evict` commands for cold, unpinned keys of LRU caches that hold about `bytes` (less if one
    /// bounded step finds no more), and the bytes that they will free.
    pub fn evictions(&mut self, bytes: u64) -> (Vec<Command>, u64) {
        todo!()
    }
    /// The present state, sharing its memory, to be encoded on another thread.
    pub fn freeze(&self) -> Frozen {
        todo!()
    }
}

/// A shard as it stood. Yields the chunks of a checkpoint, each about 1 MiB or one large value.
pub struct Frozen {}

impl Iterator for Frozen {
    type Item = Bytes;
    fn next(&mut self) -> Option<Bytes> {
        todo!()
    }
}

/// Builds a shard from the chunks of a checkpoint.
pub struct Loader {}

/// Why chunks do not make a shard.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

impl Loader {
    /// See [`Shard::new`].
    pub fn new(id: ShardId, seed: u64) -> Self {
        todo!()
    }
    /// Takes the next chunk.
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), Malformed> {
        todo!()
    }
    /// The shard, if every chunk has come.
    pub fn finish(self) -> Result<Shard, Malformed> {
        todo!()
    }
}
