//! One version of a key, as every interface shows it.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Cause, Changeset, CollectionInfo, CollectionType, Condition, Epoch, MemberChange, Origin,
    Patch, SmallVersion, Version, WallTime,
};

/// An immutable version of a key. It is visible at epoch T when `arrived_at <= T < superseded_at`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The key.
    pub key: Bytes,
    /// The value, or `None` in a tombstone. That of a collection is its JSON.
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
    /// How many bytes a `value_limit` cut from the end of `value`. For a collection it is an
    /// estimate, and the value may be left out without a limit; see [`Record::is_whole`].
    pub omitted: u32,
    /// Who wrote it. Expiries, evictions and the versions that asof 0.1.0 wrote have none.
    pub origin: Option<Arc<Origin>>,
    /// Why this tombstone was written, unless asof 0.1.0 wrote it.
    pub cause: Option<Cause>,
    /// Set if the value is a hash, a set, a sorted set or a list.
    pub collection: Option<Box<CollectionInfo>>,
}

impl Record {
    /// Whether this version is a tombstone.
    pub fn is_deleted(&self) -> bool {
        self.value.is_none()
    }

    /// The type of its value, unless that is a string.
    pub fn collection_type(&self) -> Option<CollectionType> {
        self.collection.as_ref().map(|collection| collection.kind)
    }

    /// The [changes](CollectionInfo::changes) of its collection.
    pub fn changes(&self) -> Option<&[MemberChange]> {
        self.collection.as_ref()?.changes.as_deref()
    }

    /// The patch that takes back its [changes](Self::changes).
    pub fn undo(&self) -> Option<Patch> {
        let changes = self.changes()?.iter().map(MemberChange::reversed).collect();
        Some(Patch { kind: self.collection_type()?, seen_at: self.arrived_at, changes })
    }

    /// Whether nothing of the value is left out. A collection's is, in the outcome of a write, if its
    /// JSON is over 60 MiB, and at smaller sizes in a history, a watch or a diff.
    pub fn is_whole(&self) -> bool {
        self.omitted == 0
    }

    /// Whether the two sides of a diff are missing, deleted, or have equal values of one type.
    pub fn have_same_value(ours: Option<&Self>, theirs: Option<&Self>) -> bool {
        match [ours, theirs].map(|side| side.and_then(|it| Some((it, it.value.as_ref()?)))) {
            [Some((ours, own)), Some((theirs, other))] => match ours.collection_type() {
                kind if kind != theirs.collection_type() => false,
                None => own == other,
                Some(_) if !ours.is_whole() || !theirs.is_whole() => {
                    theirs.changes().map_or(ours.version == theirs.version, <[_]>::is_empty)
                }
                Some(kind) => crate::collection_json::is_same(kind, own, other),
            },
            [ours, theirs] => ours.is_none() && theirs.is_none(),
        }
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
        let stored = self.collection.as_ref().map_or(0, |collection| collection.size());
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len) + origin + stored
    }
}
