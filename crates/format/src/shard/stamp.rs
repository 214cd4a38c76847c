//! The metadata of a version, as checkpoints, the archive and the log hold it.

use std::sync::Arc;

use asof_types::{Cause, Epoch, Origin, SmallVersion, Version, WallTime, limits};
use bytes::Bytes;

use crate::codec::layout;

/// What a version holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Value,
    Tombstone,
    /// A tombstone that withdraws its business time.
    Retraction,
    /// A placeholder for a swept version, which records when the previous one was superseded.
    Stub,
}

/// What the bytes of a value are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Form {
    #[default]
    String,
    /// The [value of a collection](crate::collection::Head).
    Collection,
    /// The row of one member.
    Member,
}

/// A source version, and when it was set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub version: SmallVersion,
    pub set_at: WallTime,
}

/// A version's metadata: everything except its key, its value and its origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub kind: Kind,
    pub version: Version,
    pub arrived_at: Epoch,
    pub expires_at: Option<WallTime>,
    pub source: Option<Source>,
    pub valid_from: Option<WallTime>,
    /// Set in the tombstone of an expiry or an eviction.
    pub cause: Option<Cause>,
    pub form: Form,
}

impl Stamp {
    #[inline]
    pub fn is_value(&self) -> bool {
        self.kind == Kind::Value
    }

    #[inline]
    pub fn is_collection(&self) -> bool {
        self.form == Form::Collection && self.is_value()
    }

    /// The most bytes that its value can have. Until its rows are written, a collection's has them all.
    pub fn longest_value(&self) -> usize {
        match self.is_value() {
            true if self.is_collection() => limits::BATCH_BYTES,
            true => limits::VALUE_BYTES,
            false => 0,
        }
    }

    /// Whether a read can stop at this version, instead of falling back to an earlier business
    /// time.
    #[inline]
    pub fn is_row(&self) -> bool {
        matches!(self.kind, Kind::Value | Kind::Tombstone)
    }

    #[inline]
    pub fn expired_by(&self, now: WallTime) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }
}

/// A version that has no value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tombstone {
    pub stamp: Stamp,
    pub origin: Option<Arc<Origin>>,
}

/// A whole version, as a backup holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyedVersion {
    pub key: Bytes,
    pub stamp: Stamp,
    pub value: Bytes,
    pub origin: Option<Arc<Origin>>,
}

impl KeyedVersion {
    /// The bytes of its key and its value.
    pub fn size(&self) -> usize {
        self.key.len() + self.value.len()
    }
}

layout!(struct Tombstone { stamp, origin });
layout!(struct KeyedVersion { key, stamp, value, origin });
layout!(enum Kind { 0 Value, 1 Tombstone, 2 Retraction, 3 Stub });
layout!(struct Source { version, set_at });
layout!(struct Stamp { kind, version, arrived_at, expires_at, source, valid_from, cause since 2, form since 2 });
layout!(enum Form { 0 String, 1 Collection, 2 Member });
