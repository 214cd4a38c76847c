//! What a shard holds of a staged load.

use asof_types::{ChangesetId, Epoch, RowCounts};
use bytes::Bytes;

use super::stamp::Stamp;
use crate::codec::{Raw, layout};

/// The state that a load wants one row to have.
#[derive(Clone, Copy)]
pub struct StagedRow<'a> {
    pub key: Raw<'a>,
    /// The version to write, but for its arrival. In a bitemporal cache, a row without a business
    /// time gets that of its publication.
    pub stamp: Stamp,
    /// What writing it would do to the table as that is now.
    pub effect: RowEffect,
    /// Whether it gives way to a write that is made meanwhile.
    pub yields: bool,
    /// Whether an equal value counts as unchanged, whatever its expiry.
    pub ignores_expiry: bool,
    /// Left empty for as long as the table has the same.
    pub value: Raw<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowEffect {
    Nothing,
    Add,
    Change,
    Remove,
}

/// One shard's account of a staged load.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StagePart {
    /// What publishing would do, or has done.
    pub counts: RowCounts,
    /// The first of the keys that have given way.
    pub spared: Vec<Bytes>,
    pub bytes: u64,
    pub published: Option<(Epoch, ChangesetId)>,
}

layout!(struct StagedRow<'a> { key, stamp, effect, yields, ignores_expiry, value });
layout!(enum RowEffect { 0 Nothing, 1 Add, 2 Change, 3 Remove });
layout!(struct StagePart { counts, spared, bytes, published });
