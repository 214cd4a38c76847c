//! One version of a key, as every interface shows it.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Cause, Changeset, Condition, Epoch, Origin, SmallVersion, Version, WallTime};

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
    /// Who wrote it. Expiries, evictions and the versions that asof 0.1.0 wrote have none.
    pub origin: Option<Arc<Origin>>,
    /// Why this tombstone was written, unless asof 0.1.0 wrote it.
    pub cause: Option<Cause>,
}

impl Record {
    /// Whether this version is a tombstone.
    pub fn is_deleted(&self) -> bool {
        self.value.is_none()
    }

    /// Who wrote this version: a token's name, [`Origin::CLUSTER`], or `None` if asof 0.1.0 did.
    pub fn author(&self) -> Option<&str> {
        let automatic = || self.is_automatic().then_some(Origin::CLUSTER);
        self.origin.as_ref().map(|origin| origin.author.as_str()).or_else(automatic)
    }

    /// Whether it is the tombstone of an expiry or an eviction.
    pub fn is_automatic(&self) -> bool {
        matches!(self.cause, Some(Cause::Expired | Cause::Evicted))
    }

    /// The changeset that wrote this version.
    pub fn changeset(&self) -> Option<&Changeset> {
        self.origin.as_ref()?.changeset.as_ref()
    }

    /// The condition that holds for as long as this version is the latest.
    pub fn unchanged(&self) -> Condition {
        Condition::Version { version: self.version, arrived_at: Some(self.arrived_at) }
    }

    /// The bytes of key, value and origin that this record carries.
    pub fn size(&self) -> usize {
        let origin = self.origin.as_ref().map_or(0, |origin| origin.size());
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len) + origin
    }
}
