//! The operations on the members of one collection, of which the Redis commands are made.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::collection_json::Pair;
use crate::score::Score;

/// A place between two members of a sorted set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cut {
    Start,
    End,
    /// Before the members with this score, or after them.
    Score {
        score: Score,
        is_after: bool,
    },
    /// The same by name, where all scores are equal.
    Name {
        name: Bytes,
        is_after: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberRange {
    /// From one rank to another, both included. A negative rank counts from the end.
    Ranks(i64, i64),
    Between(Cut, Cut),
}

/// Part of a range, in one direction. In `reverse`, ranks count from the last member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slice {
    pub range: MemberRange,
    pub reverse: bool,
    pub offset: u64,
    pub count: u64,
}

impl Slice {
    pub fn of(range: MemberRange, reverse: bool) -> Self {
        Self { range, reverse, offset: 0, count: u64::MAX }
    }

    /// The first members, or in `reverse` the last.
    pub fn end(reverse: bool, count: u64) -> Self {
        Self { count, ..Self::of(MemberRange::Ranks(0, -1), reverse) }
    }
}

/// Which members a put writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PutRule {
    /// Only those that exist (`true`), or only new ones (`false`).
    pub if_present: Option<bool>,
    /// Of those that exist, only if the new score is greater (`true`) or less (`false`).
    pub if_greater: Option<bool>,
}

/// What to add to a member's value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Addend {
    Integer(i64),
    Decimal(String),
    Score(Score),
}

/// Each says what it puts in [`Selected`]. A missing key counts as an empty collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberOp {
    /// `number`: how many are in the range.
    Count(MemberRange),
    /// `members`: one for each name.
    Get(Vec<Bytes>),
    /// `members`: the one of this name, and `number`: its rank.
    Rank {
        name: Bytes,
        reverse: bool,
    },
    /// `members`.
    List(Slice),
    /// `members`: the next few, and `number`: the cursor after them, or 0.
    Scan {
        cursor: u64,
        count: u64,
    },
    /// `members`: so many at random. With a negative count they may repeat.
    Sample {
        seed: u64,
        count: i64,
    },
    /// `positions`: of the equal elements, from the `rank`th on, among the first `within`.
    Find {
        element: Bytes,
        rank: i64,
        count: u64,
        within: u64,
    },
    /// `number`: how many were added, and `changed`: how many got another value.
    Put(Vec<Pair>, PutRule),
    /// `members`: the member afterwards, unless the rule has stopped it.
    Increment(Bytes, Addend, PutRule),
    /// `number`: how many were removed, and if `returns`, `members`: one for each name.
    Remove {
        names: Vec<Bytes>,
        returns: bool,
    },
    /// Removes members. `members`: those.
    Take(Slice),
    TakeSample {
        seed: u64,
        count: u64,
    },
    /// `number`: how many were removed.
    RemoveRange(MemberRange),
    /// Removes all members outside these ranks.
    Trim(i64, i64),
    /// `number`: the length afterwards.
    Push {
        elements: Vec<Bytes>,
        in_front: bool,
        if_exists: bool,
    },
    /// `number`: 1, or 0 if there is no such index.
    SetAt(i64, Bytes),
    /// `number`: the length afterwards, or -1 if no element equals `pivot`.
    Insert {
        pivot: Bytes,
        is_after: bool,
        element: Bytes,
    },
    /// Removes so many equal elements: from the back if negative, and all if 0. `number`: how many.
    RemoveEqual {
        element: Bytes,
        count: i64,
    },
}

impl MemberOp {
    pub const LENGTH: Self = Self::Count(MemberRange::Ranks(0, -1));

    pub fn is_read(&self) -> bool {
        use MemberOp::{Count, Find, Get, List, Rank, Sample, Scan};
        matches!(
            self,
            Count(_) | Get(_) | Rank { .. } | List(_) | Scan { .. } | Sample { .. } | Find { .. }
        )
    }

    /// Whether it can make its collection larger.
    pub fn can_grow(&self) -> bool {
        use MemberOp::{Increment, Insert, Push, Put, SetAt};
        matches!(self, Put(..) | Increment(..) | Push { .. } | SetAt(..) | Insert { .. })
    }

    /// The bytes of its names and values, with one more for each.
    pub fn size(&self) -> usize {
        match self {
            Self::Get(all) | Self::Remove { names: all, .. } | Self::Push { elements: all, .. } => {
                all.iter().map(|one| one.len() + 1).sum()
            }
            Self::Put(pairs, _) => pairs.iter().map(|(name, it)| name.len() + it.len() + 1).sum(),
            Self::Insert { pivot, element, .. } => pivot.len() + element.len(),
            Self::Rank { name: one, .. }
            | Self::Find { element: one, .. }
            | Self::Increment(one, ..)
            | Self::SetAt(_, one)
            | Self::RemoveEqual { element: one, .. } => one.len(),
            _ => 0,
        }
    }
}

/// The result of a [`MemberOp`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selected {
    /// Whether the key had a value before the operation.
    pub exists: bool,
    pub number: i64,
    pub changed: i64,
    pub members: Vec<Option<Pair>>,
    pub positions: Vec<u64>,
}

impl Selected {
    /// The bytes of its members.
    pub fn size(&self) -> usize {
        self.members.iter().flatten().map(|(name, value)| name.len() + value.len()).sum()
    }
}
