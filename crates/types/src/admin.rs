//! What operators manage: caches, snapshots, leases, members, roles and the audit log.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{ChangesetId, Closed, Epoch, Moment, WallTime};

/// The cache that always exists.
pub const DEFAULT_CACHE: &str = "default";

/// How a cache arranges its versions. Both layouts give the same answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// One table, with one entry for each version.
    #[default]
    Marker,
    /// A table of the latest versions beside the table of all versions.
    Split,
}

impl Layout {
    /// Every layout.
    pub const ALL: &[Self] = &[Self::Marker, Self::Split];

    /// The layout as it is typed and printed.
    pub fn name(self) -> &'static str {
        match self {
            Self::Marker => "marker",
            Self::Split => "split",
        }
    }
}

/// How long a cache keeps every epoch readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keep {
    /// For this long, which may be zero.
    For(Duration),
    /// For ever. When there is no more room for it, the cache refuses writes.
    Forever,
}

/// As it is typed: `forever`, or a span such as `1h30m` that is exact to the millisecond.
impl std::fmt::Display for Keep {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut left = match self {
            Self::Forever => return f.write_str("forever"),
            Self::For(span) if span.as_millis() == 0 => return f.write_str("0s"),
            Self::For(span) => span.as_millis(),
        };
        let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
        // Below two days, use hours: `24h` is more familiar than `1d`.
        for (name, length) in &units[usize::from(left < 2 * 86_400_000)..] {
            if left >= *length {
                write!(f, "{}{name}", left / length)?;
                left %= length;
            }
        }
        Ok(())
    }
}

/// What a cache gives up when memory is short and its history is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Eviction {
    /// Nothing; writes are refused.
    #[default]
    None,
    /// The keys that were used least recently.
    Lru,
}

impl Eviction {
    /// Every policy.
    pub const ALL: &[Self] = &[Self::None, Self::Lru];

    /// The policy as it is typed and printed.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Lru => "lru",
        }
    }
}

/// A cache's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheSettings {
    /// Fixed when the cache is made.
    pub layout: Layout,
    /// Whether versions have a business time. Fixed when the cache is made.
    pub bitemporal: bool,
    /// How long epochs stay readable.
    pub history: Keep,
    /// What goes when memory is short.
    pub eviction: Eviction,
    /// How long a source version can hold off an invalidation.
    pub race_window: Duration,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            layout: Layout::Marker,
            bitemporal: false,
            history: Keep::For(Duration::from_secs(24 * 3600)),
            eviction: Eviction::None,
            race_window: Duration::from_secs(60),
        }
    }
}

impl CacheSettings {
    /// These settings, but for those that `change` gives.
    #[must_use]
    pub fn with(self, change: CacheChange) -> Self {
        Self {
            layout: change.layout.unwrap_or(self.layout),
            bitemporal: change.bitemporal.unwrap_or(self.bitemporal),
            history: change.history.unwrap_or(self.history),
            eviction: change.eviction.unwrap_or(self.eviction),
            race_window: change.race_window.unwrap_or(self.race_window),
        }
    }
}

/// Settings to give a cache. A new cache takes the rest from the cluster's defaults, and an
/// existing one keeps them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheChange {
    /// See [`CacheSettings::layout`].
    pub layout: Option<Layout>,
    /// See [`CacheSettings::bitemporal`].
    pub bitemporal: Option<bool>,
    /// See [`CacheSettings::history`].
    pub history: Option<Keep>,
    /// See [`CacheSettings::eviction`].
    pub eviction: Option<Eviction>,
    /// See [`CacheSettings::race_window`].
    pub race_window: Option<Duration>,
}

impl From<CacheSettings> for CacheChange {
    fn from(settings: CacheSettings) -> Self {
        Self {
            layout: Some(settings.layout),
            bitemporal: Some(settings.bitemporal),
            history: Some(settings.history),
            eviction: Some(settings.eviction),
            race_window: Some(settings.race_window),
        }
    }
}

/// A cache, as it is listed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cache {
    /// Its name.
    pub name: String,
    /// Its settings.
    pub settings: CacheSettings,
    /// The oldest epoch that is readable without a snapshot.
    pub horizon: Epoch,
    /// Its live keys, in the shards that could be asked.
    pub keys: u64,
    /// The versions that it holds.
    pub versions: u64,
    /// The memory that one copy of it takes.
    pub bytes: u64,
    /// When its horizon closed: every moment since can be read.
    pub kept_since: Option<WallTime>,
    /// The disk space that one copy of its archived history takes.
    pub archive_bytes: u64,
}

/// A snapshot to make.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NewSnapshot {
    /// Its name.
    pub name: String,
    /// The moment to pin.
    pub at: Moment,
    /// Drop it after this long.
    pub ttl: Option<Duration>,
    /// The caches to cover. If none are named, it covers all that existed at that moment.
    pub only: Vec<String>,
    /// What it is for, in at most 1 KiB.
    pub message: Option<String>,
}

/// A named snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Its name.
    pub name: String,
    /// The epoch that it pins.
    pub at: Closed,
    /// When it was made.
    pub created: WallTime,
    /// When it will be dropped.
    pub expires_at: Option<WallTime>,
    /// The caches that it covers.
    pub caches: Vec<String>,
    /// The memory of the replaced versions that it sees, if that was asked for and could be had.
    pub bytes: Option<u64>,
    /// What it is for.
    pub message: Option<String>,
}

/// Names a [`Lease`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaseId(pub u64);

/// A pin that lapses unless it is renewed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// Its id.
    pub id: LeaseId,
    /// The epoch that it pins.
    pub at: Closed,
    /// How long it lasts from each renewal.
    pub term: Duration,
}

/// A part of a backup on its way to its place. The last part has the contents, and no chunk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BackupPart {
    /// A piece of the data, to be stored as it is.
    pub chunk: Bytes,
    /// How many versions that has.
    pub versions: u64,
    /// Describes the backup, to the next one and to a restore.
    pub contents: Bytes,
}

/// An epoch on which all replicas agree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verified {
    /// The epoch.
    pub epoch: Epoch,
    /// The live rows of all caches.
    pub keys: u64,
    /// A hash of those rows that does not depend on the cluster, in hex.
    pub digest: String,
    /// How many copies of shards were compared.
    pub replicas: u32,
}

/// A change to where the data lives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reshape {
    /// Move all copies and leaders off the node of this name, which stays a member.
    Drain(String),
    /// Drain the node of this name, and end its membership.
    Remove(String),
    /// Put drained nodes back in service, and spread copies and leaders evenly.
    Rebalance,
}

/// How far a [`Reshape`] has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReshapeProgress {
    /// What was finished since the last report, in words.
    pub moved: Vec<String>,
    /// How many steps are left.
    pub remaining: u32,
}

/// An entry in the audit log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditEvent {
    /// When it happened.
    pub time: WallTime,
    /// The epoch in which it happened.
    pub epoch: Epoch,
    /// Who did it.
    pub actor: String,
    /// What was done, in words.
    pub action: String,
    /// The changeset that did it, if keys were written.
    pub changeset: Option<ChangesetId>,
}

/// What a token may do. Each role includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Read data and status.
    Read,
    /// Write data.
    Write,
    /// Manage caches, snapshots and members.
    Admin,
}
