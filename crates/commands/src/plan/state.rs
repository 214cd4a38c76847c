//! What a row holds, as far as a plan cares, and how one such state becomes another.

use asof_client::{
    Action, CollectionType, Difference, Expiry, Op, Patch, Position, Record, Version, WallTime,
    collection_json,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::members;

/// How much of a value a preview keeps, and how many changed members of a collection.
pub(super) const PREVIEW_BYTES: usize = 4 << 10;
const PREVIEW_MEMBERS: usize = 100;

/// What happens to a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Change {
    Added,
    Changed,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Missing,
    /// In a bitemporal cache, a tombstone: the key has no value from this business time on.
    Ended,
    Value(Value, Option<WallTime>),
}

/// A string, or the JSON of a collection.
#[derive(Clone, Debug, Eq)]
pub(crate) struct Value {
    pub(crate) kind: Option<CollectionType>,
    pub(crate) bytes: Bytes,
    /// Set for a collection that the node has left out. It can be written only as a patch.
    unread: Option<Version>,
    /// The changes that lead to it from the state that it is to replace, if the node has given them.
    patch: Option<Patch>,
}

impl Value {
    pub(crate) fn new(kind: Option<CollectionType>, bytes: Bytes) -> Self {
        Self { kind, bytes, unread: None, patch: None }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        if let Some(patch) = self.patch.as_ref().or(other.patch.as_ref())
            && self.unread.or(other.unread).is_some()
        {
            return patch.changes.is_empty();
        }
        let is_same = |kind| collection_json::is_same(kind, &self.bytes, &other.bytes);
        (self.kind, self.unread) == (other.kind, other.unread)
            && (self.bytes == other.bytes || self.kind.is_some_and(is_same))
    }
}

impl State {
    pub(crate) fn of(record: Option<&Record>) -> Self {
        match record {
            Some(record @ Record { value: Some(value), expires_at, .. }) => {
                let kind = record.collection_type();
                let unread = kind.filter(|_| !record.is_whole()).map(|_| record.version);
                Self::Value(Value { kind, bytes: value.clone(), unread, patch: None }, *expires_at)
            }
            Some(Record { valid_from: Some(_), retracted: false, .. }) => Self::Ended,
            _ => Self::Missing,
        }
    }

    /// The earlier side of a diff, as what is to replace the later one.
    pub(crate) fn before(row: &Difference) -> Self {
        let mut state = Self::of(row.before.as_ref());
        if let Self::Value(value, _) = &mut state {
            value.patch = row.after.as_ref().and_then(Record::undo);
        }
        state
    }

    pub(crate) fn change_to(&self, next: &Self) -> Option<Change> {
        (self != next).then_some(match (self, next) {
            (Self::Value(..), Self::Value(..)) => Change::Changed,
            (_, Self::Value(..)) => Change::Added,
            _ => Change::Removed,
        })
    }

    pub(super) fn is_unread(&self) -> bool {
        matches!(self, Self::Value(Value { unread: Some(_), patch: None, .. }, _))
    }

    pub(super) fn expires_at(&self) -> Option<WallTime> {
        if let Self::Value(_, end) = self { *end } else { None }
    }

    /// The unconditional write that gives a row this state.
    pub(super) fn into_op(self, Position { key, valid_from }: Position) -> Op {
        let action = match self {
            Self::Value(Value { patch: Some(patch), .. }, end) => {
                Action::Patch(patch, end.map_or(Expiry::Never, Expiry::At))
            }
            Self::Value(Value { kind, bytes, .. }, end) => {
                Action::put(kind, bytes, end.map_or(Expiry::Never, Expiry::At))
            }
            Self::Missing if valid_from.is_some() => Action::Retract,
            Self::Missing | Self::Ended => Action::Delete,
        };
        Op::new(key, action).valid_from(valid_from)
    }

    /// What a preview shows of it, and of the state that follows.
    pub(super) fn excerpts(&self, next: &Self) -> [Option<Bytes>; 2] {
        if let (Self::Value(Value { kind: Some(kind), bytes, .. }, _), Self::Value(next, _)) =
            (self, next)
            && next.kind == Some(*kind)
            && let Some(changes) = members::between(*kind, bytes, &next.bytes)
                .as_ref()
                .or(next.patch.as_ref().map(|patch| &patch.changes))
        {
            return members::as_rows(*kind, &changes[..changes.len().min(PREVIEW_MEMBERS)])
                .map(Some);
        }
        [self, next].map(|state| {
            let Self::Value(Value { bytes, .. }, _) = state else { return None };
            Some(Bytes::copy_from_slice(&bytes[..bytes.len().min(PREVIEW_BYTES)]))
        })
    }
}
