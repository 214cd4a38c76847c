//! Hashes, sets, sorted sets and lists, as a [`Record`](crate::Record) describes them.

use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Epoch;

/// The type of a value that has members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CollectionType {
    /// Fields with values. Its JSON is an object.
    Hash,
    /// Distinct members. Its JSON is an array.
    Set,
    /// Distinct members in the order of their scores. Its JSON is an object of numbers.
    SortedSet,
    /// Elements in order. Its JSON is an array.
    List,
}

impl CollectionType {
    /// Every type.
    pub const ALL: [Self; 4] = [Self::Hash, Self::Set, Self::SortedSet, Self::List];

    /// Its name in Redis.
    pub fn name(self) -> &'static str {
        match self {
            Self::Hash => "hash",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::List => "list",
        }
    }
}

impl FromStr for CollectionType {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            format!("{name:.40?} is no type of collection; give hash, set, zset or list")
        })
    }
}

/// What a record says of a collection, besides its JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CollectionInfo {
    /// Its type.
    pub kind: CollectionType,
    /// How many members it has.
    pub length: u64,
    /// In a history or a watch, how it differs from the version before. `None` if that is not a
    /// collection of the same type, or is no longer kept. In a diff, how the side `after` differs from
    /// `before`, if they are large or the diff is for an undo.
    pub changes: Option<Vec<MemberChange>>,
    /// The value as its shard stores it. It is not sent to clients.
    #[doc(hidden)]
    pub stored: Bytes,
}

impl CollectionInfo {
    pub(crate) fn size(&self) -> usize {
        self.stored.len() + self.changes.iter().flatten().map(MemberChange::size).sum::<usize>()
    }
}

/// A member that was added, changed or removed.
///
/// The sides hold a field's value, a score as text, or an element of a list. They are empty in a set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberChange {
    /// The field or member. It is empty in a list.
    pub member: Bytes,
    /// `None` if it was added.
    pub before: Option<Bytes>,
    /// `None` if it was removed.
    pub after: Option<Bytes>,
    /// In a list, the number that the element keeps while others come and go. They ascend.
    pub place: i64,
}

impl MemberChange {
    /// The change that undoes it.
    #[must_use]
    pub fn reversed(&self) -> Self {
        Self { before: self.after.clone(), after: self.before.clone(), ..self.clone() }
    }

    /// About its bytes in a message.
    pub fn size(&self) -> usize {
        self.member.len()
            + self.before.iter().chain(&self.after).map(Bytes::len).sum::<usize>()
            + 16
    }
}

/// Changes to some members of a collection, for [`Action::Patch`](crate::Action::Patch).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patch {
    /// The collection's type.
    pub kind: CollectionType,
    /// A closed epoch at which it was seen. One that was made later is another collection.
    pub seen_at: Epoch,
    /// What to change.
    pub changes: Vec<MemberChange>,
}
