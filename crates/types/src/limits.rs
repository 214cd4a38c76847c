//! The fixed limits on input, and the checks that refuse what is past them.

use crate::{Error, Result};

/// The longest key, in bytes.
pub const KEY_BYTES: usize = 8 << 10;
/// No key may start with this. The members of large collections are stored under it.
pub const RESERVED_PREFIX: &[u8] = b"\xff\xff\xff\xffasof";
/// The longest value, in bytes.
pub const VALUE_BYTES: usize = 16 << 20;
/// The longest JSON of a collection, and the most bytes of a patch. A batch has room for one.
pub const COLLECTION_BYTES: usize = 60 << 20;
/// The most operations in a batch.
pub const BATCH_OPS: usize = 100_000;
/// The most bytes of keys and values in a batch.
pub const BATCH_BYTES: usize = 64 << 20;
/// The most bytes of stored values that a batch may append to, or change the expiry of, in one
/// shard. An append writes the whole value again.
pub const REWRITTEN_BYTES: usize = 256 << 20;
/// The most bytes of members that one read returns.
pub const SELECTED_BYTES: usize = 128 << 20;
/// A value of up to this length, such as a counter, is never left out of the outcomes of a batch.
pub const SHORT_BYTES: usize = 32;
/// The deepest nesting of JSON.
pub const JSON_DEPTH: usize = 128;
/// The most arguments of a Redis command, its name included.
pub const REDIS_ARGUMENTS: usize = 200_001;
/// The most connections that a node takes.
pub const CONNECTIONS: usize = 10_000;
/// The most groups that an aggregate returns.
pub const GROUPS: usize = 100_000;
/// The most shards of a cluster.
pub const SHARDS: u16 = 256;
/// The longest name of a cache, snapshot, node, author or client, in bytes.
pub const NAME_BYTES: usize = 128;
/// The longest message of a changeset or a snapshot, in bytes.
pub const MESSAGE_BYTES: usize = 1 << 10;
/// How much of a batch's note is kept as the subject of its changeset, in bytes.
pub const SUBJECT_BYTES: usize = 128;
/// The most staged loads of one cache. Each adds work to every write.
pub const STAGES: usize = 16;
/// The most keys that one erasure names.
pub const ERASED_KEYS: usize = 10_000;
/// The longest pattern in a selection, in bytes.
pub const GLOB_BYTES: usize = 256;
/// The most branches in one level of the key tree.
pub const BRANCHES: u32 = 10_000;
/// The most keys that `top` lists.
pub const TOP_KEYS: u32 = 1_000;
/// How far back requests are counted for `top`, in seconds.
pub const TOP_SECONDS: u64 = 300;

/// Refuses a selection's pattern of `bytes` bytes if that is too long.
pub fn check_glob(bytes: usize) -> Result<()> {
    check(bytes, GLOB_BYTES, "the pattern has", "bytes", "256")
}

/// Refuses to list so many branches of the key tree.
pub fn check_branches(branches: u32) -> Result<()> {
    check(branches as usize, BRANCHES as usize, "the request is for", "branches", "10,000")
}

/// Refuses a `top` of too many keys or seconds.
pub fn check_top(keys: u32, seconds: u64) -> Result<()> {
    check(keys as usize, TOP_KEYS as usize, "the request is for", "keys", "1,000")?;
    check(seconds as usize, TOP_SECONDS as usize, "the request is for", "seconds", "5 minutes")
}

/// Refuses an erasure that names too many keys.
pub fn check_erased_keys(keys: usize) -> Result<()> {
    check(keys, ERASED_KEYS, "the erasure names", "keys", "10,000")
}

/// Refuses a key of `bytes` bytes if that is too long.
pub fn check_key(bytes: usize) -> Result<()> {
    check(bytes, KEY_BYTES, "the key has", "bytes", "8 KiB")
}

/// Refuses a value of `bytes` bytes if that is too long.
pub fn check_value(bytes: usize) -> Result<()> {
    check(bytes, VALUE_BYTES, "the value has", "bytes", "16 MiB")
}

/// Refuses the JSON of a collection, or a patch, of `bytes` bytes if that is too long.
pub fn check_collection(bytes: usize) -> Result<()> {
    check(bytes, COLLECTION_BYTES, "the collection has", "bytes", "60 MiB")
}

/// Refuses a message that is too long.
pub fn check_message(message: Option<&str>) -> Result<()> {
    check(message.map_or(0, str::len), MESSAGE_BYTES, "the message has", "bytes", "1 KiB")
}

/// Refuses a client's name that is too long.
pub fn check_client_name(name: &str) -> Result<()> {
    check(name.len(), NAME_BYTES, "the client's name has", "bytes", "128")
}

/// Refuses a batch of `ops` operations and `bytes` bytes if either is too many.
pub fn check_batch(ops: usize, bytes: usize) -> Result<()> {
    check(ops, BATCH_OPS, "the batch has", "operations", "100,000")?;
    check(bytes, BATCH_BYTES, "the batch has", "bytes", "64 MiB")
}

/// Refuses a number of shards that no cluster can have.
#[doc(hidden)]
pub fn check_shards(shards: u16) -> Result<()> {
    if (1..=SHARDS).contains(&shards) {
        return Ok(());
    }
    Err(Error::Invalid(format!("a cluster has 1 to {SHARDS} shards")))
}

fn check(size: usize, limit: usize, subject: &str, unit: &str, stated: &str) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    Err(Error::OverLimit(format!("{subject} {size} {unit}, and the limit is {stated}")))
}
