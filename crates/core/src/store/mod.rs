//! The storage engine: one [`Table`] for each cache in each shard.
//!
//! A key is stored once, and referred to everywhere else by a 4-byte id. Versions are appended to
//! an arena in arrival order, and referred to by a 5-byte address, their *place*. Everything else
//! is an index over those two:
//!
//! ```text
//! hash index ──┐                                        change index: epoch → places
//!              ├─► key id ─► layout: its places ─┐            │
//! order index ─┘     ▲                           ▼            ▼
//!                    └───────────────────── arena: [entry][entry][entry]…
//! ```
//!
//! `docs/storage.md` has the byte counts.

mod arena;
mod cells;
mod changes;
mod changesets;
mod collections;
mod entry;
mod erase;
mod eviction;
mod fold;
mod hash;
mod keep;
mod keys;
mod layout;
mod marking;
mod member_index;
mod order;
mod origins;
mod recency;
mod runs;
mod sizes;
mod staged_rows;
mod stages;
mod sweep;
mod table;
mod timeline;
mod visible;
mod warm;

pub(crate) use arena::Segment;
pub(crate) use cells::{CellId as KeyId, Column};
pub(crate) use entry::{Entry, Form, Kind, Source, Stamp, Tombstone, Value, VersionRef};
pub(crate) use keys::FrozenKeys;
pub(crate) use origins::OriginTable;
pub(crate) use sizes::SizedVersion;
pub(crate) use staged_rows::{Row, Rows};
pub(crate) use stages::{Fold, Stage};
pub(crate) use table::{Lookup, Table};

use std::sync::Arc;

use crate::{Epoch, Version};

/// An epoch later than any other, at which a read sees the latest state.
pub(crate) const END: Epoch = Epoch(u64::MAX);

/// A limit that no real key reaches, and low enough that further increments cannot overflow.
pub(crate) const MAX_VERSION: Version = Version(1 << 62);

/// The overhead of a buffer: the two reference counts of its `Arc`, plus the same again, which
/// mimalloc adds to align a large allocation. Buffers are sized so that the total is a power of
/// two, because the allocator would round one more byte up by a quarter.
const BUFFER_OVERHEAD: usize = 4 * size_of::<usize>();

/// The estimated memory of a `BTreeSet`. Its nodes are half full when items are inserted in order.
const fn tree_bytes<T>(items: usize) -> usize {
    items * size_of::<T>() * 2
}

/// A buffer of `size` bytes that starts with `used`.
fn resized(used: &[u8], size: usize) -> Arc<[u8]> {
    let mut buffer: Arc<[u8]> = std::iter::repeat_n(0, size).collect();
    Arc::make_mut(&mut buffer)[..used.len()].copy_from_slice(used);
    buffer
}

/// The smallest buffer size of at least `bytes` that, with its overhead, is a power of two.
fn buffer_size(bytes: usize) -> usize {
    (bytes + BUFFER_OVERHEAD).next_power_of_two() - BUFFER_OVERHEAD
}
