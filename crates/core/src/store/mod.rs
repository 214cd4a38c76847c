//! The storage engine: one [`Table`] for each cache in each shard.
//!
//! A key is stored once, and known everywhere else by a 4-byte id. Versions go into an arena in
//! the order they arrive, and are known by a 5-byte place. The rest is indexes over those two:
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
mod entry;
mod eviction;
mod hash;
mod keep;
mod keys;
mod layout;
mod order;
mod recency;
mod runs;
mod sweep;
mod table;
mod timeline;
mod visible;
mod warm;

pub(crate) use arena::Segment;
pub(crate) use cells::{CellId as KeyId, Column};
pub(crate) use entry::{Entry, Kind, Source, Stamp, Value, VersionRef};
pub(crate) use keys::FrozenKeys;
pub(crate) use table::{Lookup, Table};

use std::sync::Arc;

use crate::Epoch;

/// An epoch later than any other, at which a read sees the latest state.
pub(crate) const END: Epoch = Epoch(u64::MAX);

/// What a buffer takes besides its bytes: the two counts of its `Arc`, and as much again, which
/// mimalloc adds to a large request in order to align it. Buffers leave room for both, so that the
/// whole is a power of two. One byte more would be rounded up by a quarter.
const BUFFER_OVERHEAD: usize = 4 * size_of::<usize>();

/// What an item of a `BTreeSet` costs, given that nodes are half full when items come in order.
const fn tree_bytes<T>(items: usize) -> usize {
    items * size_of::<T>() * 2
}

/// A buffer of `size` bytes that starts with `used`.
fn resized(used: &[u8], size: usize) -> Arc<[u8]> {
    let mut buffer: Arc<[u8]> = std::iter::repeat_n(0, size).collect();
    Arc::make_mut(&mut buffer)[..used.len()].copy_from_slice(used);
    buffer
}

/// The smallest buffer that holds `bytes` and fills a power of two.
fn buffer_size(bytes: usize) -> usize {
    (bytes + BUFFER_OVERHEAD).next_power_of_two() - BUFFER_OVERHEAD
}
