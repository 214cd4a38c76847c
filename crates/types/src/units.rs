//! The numbers of the domain, each a type of its own so that they cannot be mixed up.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::SmallVersion;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A slice of cluster time. Once closed, it names a snapshot of every shard.
    Epoch(u64)
}
number! {
    /// A full version number: lap x 65,536 + small version. A key starts at 1.
    Version(u64)
}
number! {
    /// Milliseconds since 1970-01-01 UTC.
    WallTime(i64)
}
number! {
    /// One of a cluster's shards, counted from 0.
    ShardId(u16)
}
number! {
    /// A cache. Unlike a name, an id is never reused.
    CacheId(u32)
}
number! {
    /// A member of a cluster. A node with a new data folder has a new id.
    NodeId(u64)
}
number! {
    /// A changeset. Ids rise through the whole cluster, and have gaps.
    ChangesetId(u64)
}

impl Epoch {
    /// The epoch after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The epoch before this one, or epoch 0 itself.
    #[must_use]
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl Version {
    /// In a condition: the key has no version at all, not even a tombstone.
    pub const NONE: Self = Self(0);

    /// The low 16 bits, which are what an entry stores.
    pub fn small(self) -> SmallVersion {
        SmallVersion(self.0 as u16)
    }

    /// How often the small version has wrapped.
    pub fn lap(self) -> u64 {
        self.0 >> 16
    }
}

impl WallTime {
    /// This time, `span` later.
    #[must_use]
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }

    /// This time, `span` earlier.
    #[must_use]
    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

fn millis(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).unwrap_or(i64::MAX)
}
