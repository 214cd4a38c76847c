//! Hashes, sets, sorted sets and lists, as a shard stores them.
//!
//! A collection is one key with one series of versions. A small one is *packed*: each version's
//! value has all its members. A large one is *spread*: its value is a *head* with its length, and
//! each member is a *row* under a reserved key of its own, with versions like any other key. A row's
//! version has the number of the head that it was written with.
//!
//! ```text
//! cart          v1 {a:1}    v2 head, changed 0 1    v3 head, changed 1    v4 tombstone
//! row 0 of it               v2 a:1                                                      reaped
//! row 1 of it               v2 b:2                  v3 b:3                              reaped
//! ```
//!
//! The key of a row has the *generation* of its head. So deleting a collection is one write: its rows
//! no longer count, and are reaped later.

mod members;
mod row_key;
mod sequence;
mod value;

pub use members::{Change, Collection, Member, MemberId};
pub use row_key::{Generation, RowKey, is_row, owner_of};
pub use value::{Head, Spread, Step};
