//! The caches, pins and staged loads that meta lists.

use std::time::Duration;

use asof_types::{CacheId, CacheSettings, ChangesetKind, Closed, Epoch, NodeId, WallTime};
use bytes::Bytes;

use crate::codec::layout;

/// A cache that is live, or dropped but still pinned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheEntry {
    pub name: String,
    pub settings: CacheSettings,
    pub created: Epoch,
    pub horizon: Epoch,
    pub dropped: bool,
    pub given_up: Option<GivenUp>,
}

/// Records that a cache has had to give up history before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GivenUp {
    pub shortage: Shortage,
    /// The last time that it did, and the horizon that this left.
    pub at: WallTime,
    pub horizon: Epoch,
    /// The last time that the audit log said so.
    pub audited_at: WallTime,
}

/// What a node has run out of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    Memory(NodeId),
    Disk(NodeId),
}

/// A named snapshot, a lease, or one side of an undo.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin {
    pub at: Closed,
    pub caches: Vec<CacheId>,
    pub created: WallTime,
    /// How long it lasts, from `created`. Renewing a lease moves `created`.
    pub term: Option<Duration>,
    /// Who took a lease. Empty for a snapshot, and for a lease that anybody may end.
    pub owner: String,
    pub hold: Option<Hold>,
    /// What a snapshot is for.
    pub message: Option<String>,
}

/// Keeps the history after an epoch from ageing out, for as long as its lease lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hold {
    pub after: Epoch,
    /// The one cache that it holds, which then cannot give that history up for room either.
    pub cache: Option<CacheId>,
}

/// A staged load. It has the id of a lease, and goes with that unless it has been named.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StageEntry {
    pub cache: CacheId,
    pub name: Option<String>,
    pub holds: Option<Bytes>,
    pub kind: ChangesetKind,
    pub subject: String,
    pub message: Option<String>,
    pub author: String,
    pub created: WallTime,
}

impl Pin {
    pub fn of(at: Closed, caches: Vec<CacheId>, created: WallTime, term: Option<Duration>) -> Self {
        Self { at, caches, created, term, owner: String::new(), hold: None, message: None }
    }

    pub fn expires_at(&self) -> Option<WallTime> {
        self.term.map(|term| self.created.plus(term))
    }

    pub fn is_over(&self, now: WallTime) -> bool {
        self.expires_at().is_some_and(|end| end <= now)
    }
}

layout!(struct CacheEntry { name, settings, created, horizon, dropped, given_up since 2 });
layout!(struct GivenUp { shortage, at, horizon, audited_at });
layout!(enum Shortage { 0 Memory(node), 1 Disk(node) });
layout!(struct Pin { at, caches, created, term, owner since 2, hold since 2, message since 2 });
layout!(struct Hold { after, cache });
layout!(struct StageEntry { cache, name, holds, kind, subject, message, author, created });
