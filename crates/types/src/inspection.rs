//! The questions of where the memory is and what the clients are doing, and their answers.

use std::time::Duration;

use bytes::Bytes;

use crate::WallTime;

/// Adds up one level of a cache's key tree. With the separator `:`, the level below `user:` has the
/// branch `user:7:` for all keys that start with that, and a branch for the key `user:8` alone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyTree {
    /// The level below this prefix.
    pub prefix: Bytes,
    /// What ends a branch's prefix; `:` by default. If it is empty, each key is a branch.
    pub separator: Option<String>,
    /// At most this many branches, which is 1,000 by default. The others are added up as one.
    pub limit: Option<u32>,
}

/// The answer to [`KeyTree`]. Until it `is_complete`, it only reports progress.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreeLevel {
    /// Whether every key has been counted.
    pub is_complete: bool,
    /// How many keys have been looked at, deleted ones too.
    pub counted: u64,
    /// How many there are to look at, if that is known.
    pub total: Option<u64>,
    /// The branches that hold the most, by their `bytes`, the largest first.
    pub branches: Vec<Branch>,
    /// How many branches are past the limit.
    pub others: u64,
    /// Their sum. It has no prefix.
    pub rest: Branch,
    /// The time that `writes` and `growth` cover: five minutes, or less if the history in memory
    /// does not reach back that far.
    pub span: Duration,
}

/// The keys under one prefix, or one key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Branch {
    /// The prefix with its separator, or the whole key.
    pub prefix: Bytes,
    /// Whether it is one key, and not a prefix.
    pub is_key: bool,
    /// The keys that have a value.
    pub keys: u64,
    /// The length of those keys and their values.
    pub bytes: u64,
    /// The length of the replaced values that are still in memory.
    pub history_bytes: u64,
    /// The versions that were written in the level's `span`.
    pub writes: u64,
    /// The change in `bytes` during each tenth of that span, oldest first. Empty without writes.
    pub growth: Vec<i64>,
}

impl Branch {
    /// The change in `bytes` over the level's whole span.
    pub fn grown(&self) -> i64 {
        self.growth.iter().sum()
    }

    /// Adds another branch's figures to these.
    pub fn add(&mut self, other: &Self) {
        self.keys += other.keys;
        self.bytes += other.bytes;
        self.history_bytes += other.history_bytes;
        self.writes += other.writes;
        self.growth.resize(self.growth.len().max(other.growth.len()), 0);
        self.growth.iter_mut().zip(&other.growth).for_each(|(sum, more)| *sum += more);
    }
}

/// Finds the hottest or the largest keys of a cache.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Top {
    /// How far back to count: 10 seconds by default, and at most 5 minutes.
    pub span: Option<Duration>,
    /// What to rank the keys by.
    pub sort: TopSort,
    /// At most this many keys: 20 by default, and at most 1,000.
    pub limit: Option<u32>,
}

/// What [`Top`] ranks keys by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TopSort {
    /// Reads and writes together.
    #[default]
    Requests,
    /// Reads.
    Reads,
    /// Writes.
    Writes,
    /// Their size. This looks at every key of the cache.
    Bytes,
}

impl std::str::FromStr for TopSort {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "requests" => Ok(Self::Requests),
            "reads" => Ok(Self::Reads),
            "writes" => Ok(Self::Writes),
            "bytes" => Ok(Self::Bytes),
            _ => Err(format!("{name:?} is not one of requests, reads, writes and bytes")),
        }
    }
}

/// The answer to [`Top`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TopKeys {
    /// The keys, the highest ranked first.
    pub keys: Vec<HotKey>,
    /// How far back they were counted.
    pub span: Duration,
    /// The nodes that did not answer, whose requests are not counted.
    pub missing: Vec<String>,
}

/// A key, and how often it was asked for. On a busy node the counts are estimates from a sample.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HotKey {
    /// The key.
    pub key: Bytes,
    /// Its reads.
    pub reads: u64,
    /// Its writes.
    pub writes: u64,
    /// The length of the key and its value, or 0 if it has none.
    pub bytes: u64,
    /// The author of a recent write. If there is none, an admin is told of a recent reader.
    pub author: Option<String>,
    /// That author's client.
    pub client: Option<String>,
}

/// The open connections of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientList {
    /// The connections, in the order of their ids.
    pub clients: Vec<ClientInfo>,
    /// The nodes that did not answer.
    pub missing: Vec<String>,
}

/// One connection to one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientInfo {
    /// Its number in the whole cluster.
    pub id: u64,
    /// The node that it is connected to.
    pub node: String,
    /// The author of its writes. Empty until it has shown a token, where one is needed.
    pub author: String,
    /// The name that it has given itself, or else its host.
    pub client: String,
    /// Its host and port.
    pub address: String,
    /// `redis`, `grpc` or `http`.
    pub protocol: String,
    /// How many requests it has made.
    pub requests: u64,
    /// The bytes that it has sent.
    pub bytes_in: u64,
    /// The bytes that it has been sent.
    pub bytes_out: u64,
    /// How long it has been open.
    pub age: Duration,
    /// How long ago it made a request, in whole seconds.
    pub idle: Duration,
    /// What only a Redis connection has.
    pub redis: Option<RedisState>,
}

/// The state of a Redis connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RedisState {
    /// The name from `CLIENT SETNAME`.
    pub name: String,
    /// The selected cache.
    pub cache: String,
    /// Its last command.
    pub command: String,
    /// 2 or 3.
    pub resp: u32,
    /// Its library's name.
    pub library: String,
    /// Its library's version.
    pub library_version: String,
    /// How many channels it subscribes to.
    pub channels: u64,
    /// How many patterns.
    pub patterns: u64,
    /// How many shard channels.
    pub shard_channels: u64,
}

/// The latest slow requests of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlowLog {
    /// The requests, newest first.
    pub requests: Vec<SlowRequest>,
    /// The nodes that did not answer.
    pub missing: Vec<String>,
}

/// A request that took long, and what it waited for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlowRequest {
    /// Its number in the whole cluster.
    pub id: u64,
    /// The node that received it.
    pub node: String,
    /// When it ended.
    pub time: WallTime,
    /// How long it took.
    pub took: Duration,
    /// The name of the command or call.
    pub request: String,
    /// The cache that it was for.
    pub cache: String,
    /// The first 128 bytes of its first key or its pattern, if it has one.
    pub key: Bytes,
    /// How many more keys it had, counting those of the commands pipelined with it.
    pub more_keys: u64,
    /// Who sent it.
    pub author: String,
    /// That author's client.
    pub client: String,
    /// The client's host and port.
    pub address: String,
    /// What it waited for longest, in words.
    pub waited_for: String,
    /// How long it waited for that.
    pub waited: Duration,
}
