//! One version of a key, as every interface shows it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Condition, Epoch, SmallVersion, Version, WallTime};

/// An immutable version of a key. It is visible at epoch T when `arrived_at <= T < superseded_at`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The key.
    pub key: Bytes,
    /// The value, or `None` in a tombstone.
    pub value: Option<Bytes>,
    /// The number of this version within its key.
    pub version: Version,
    /// The shard's write-time when this version was applied.
    pub arrived_at: Epoch,
    /// When the version that replaced this one arrived. Empty for the latest, and in every answer
    /// at a past epoch, which shows things as they stood then.
    pub superseded_at: Option<Epoch>,
    /// The number that the last [`Condition::Newer`] write gave the key.
    pub source_version: Option<SmallVersion>,
    /// When the value expires.
    pub expires_at: Option<WallTime>,
    /// In a bitemporal cache, the business time from which this version holds.
    pub valid_from: Option<WallTime>,
    /// Whether this tombstone withdraws its business time, so that the value before it runs on.
    pub retracted: bool,
    /// How many bytes a `value_limit` cut from the end of `value`.
    pub omitted: u32,
}

impl Record {
    /// Whether this version is a tombstone.
    pub fn is_deleted(&self) -> bool {
        self.value.is_none()
    }

    /// The condition that holds for as long as this version is the latest.
    pub fn unchanged(&self) -> Condition {
        Condition::Version { version: self.version, arrived_at: Some(self.arrived_at) }
    }

    /// The bytes of key and value that this record carries.
    pub fn size(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}
