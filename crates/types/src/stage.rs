//! Staged loads: rows that wait in their shards, unseen, until they are published as one changeset.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;

use crate::{ChangesetId, ChangesetKind, Epoch, Error, LeaseId, Result, WallTime};

const MILLION: u64 = 1_000_000;

/// Describes a load that is about to be staged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NewStage {
    /// The kind of its changeset; by default a batch.
    pub kind: Option<ChangesetKind>,
    /// What the logs call it, such as `import prices.csv`.
    pub subject: String,
    /// Why it is loaded.
    pub message: Option<String>,
    /// Publishing also takes back whatever is written meanwhile to other keys with this prefix.
    pub holds: Option<Bytes>,
}

/// Names a staged load.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StageRef {
    /// One that has been given a name.
    Name(String),
    /// One that lasts only as long as its lease.
    Lease(LeaseId),
}

/// What publishing does to the rows of a cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RowCounts {
    /// Rows that get a value.
    pub added: u64,
    /// Rows that get another value.
    pub changed: u64,
    /// Rows that lose their value.
    pub removed: u64,
    /// Conditional rows that are left alone, because somebody has written them.
    pub skipped: u64,
}

impl RowCounts {
    /// How many versions are written.
    pub fn writes(&self) -> u64 {
        self.added.saturating_add(self.changed).saturating_add(self.removed)
    }

    /// The counts of two parts of a load.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self {
            added: self.added.saturating_add(other.added),
            changed: self.changed.saturating_add(other.changed),
            removed: self.removed.saturating_add(other.removed),
            skipped: self.skipped.saturating_add(other.skipped),
        }
    }
}

/// A staged load that has a name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stage {
    /// Its name, which is unique in the cluster.
    pub name: String,
    /// The cache that it is for.
    pub cache: String,
    /// What the logs call it.
    pub subject: String,
    /// Who staged it.
    pub author: String,
    /// Why.
    pub message: Option<String>,
    /// When staging began.
    pub created: WallTime,
    /// Whether it takes back what is written meanwhile to keys that it lacks.
    pub replaces: bool,
    /// What publishing it now would do.
    pub counts: RowCounts,
    /// The memory that one copy of it takes.
    pub bytes: u64,
}

/// The most rows that a check allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// This many.
    Rows(u64),
    /// This share of the rows that are there, in millionths.
    Share(u64),
}

impl FromStr for Bound {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bound = match text.strip_suffix('%') {
            None => text.parse().ok().map(Self::Rows),
            Some(percent) => {
                let percent = percent.parse().ok().filter(|it: &f64| (0.0..=100.0).contains(it));
                percent.map(|percent| Self::Share((percent * 1e4).round() as u64))
            }
        };
        bound.ok_or("give a number of rows, such as 500, or a share up to 100%, such as 2.5%")
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Rows(rows) => write!(out, "{rows}"),
            Self::Share(share) => write!(out, "{}%", share as f64 / 1e4),
        }
    }
}

/// What a load may do at most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checks {
    /// The most rows that are changed and removed together.
    pub max_changed: Option<Bound>,
    /// The most rows that are removed.
    pub max_removed: Option<Bound>,
    /// In a bitemporal cache, whether a share is of the rows of all business times.
    pub of_timeline: bool,
}

impl Checks {
    /// Whether [`Checks::judge`] needs to know how many rows are there.
    pub fn has_shares(&self) -> bool {
        [self.max_changed, self.max_removed].iter().any(|it| matches!(it, Some(Bound::Share(_))))
    }

    /// Fails with [`Error::CheckFailed`] if a load into a cache of `present` rows does too much.
    pub fn judge(&self, counts: RowCounts, present: u64) -> Result<()> {
        let RowCounts { changed, removed, .. } = counts;
        let limits = [
            ("max-changed", self.max_changed, changed.saturating_add(removed), "change or remove"),
            ("max-removed", self.max_removed, removed, "remove"),
        ];
        for (flag, bound, count, verb) in limits {
            let Some(bound) = bound else { continue };
            let most = match bound {
                Bound::Rows(rows) => rows,
                Bound::Share(share) => present.saturating_mul(share) / MILLION,
            };
            if count > most {
                let rows = if count == 1 { "row" } else { "rows" };
                return Err(Error::CheckFailed(format!(
                    "this would {verb} {count} {rows}, and --{flag} {bound} allows {most}"
                )));
            }
        }
        Ok(())
    }
}

/// Asks for a staged load to be published.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Publish {
    /// They are judged while the cache is locked, so they hold for what is written.
    pub checks: Checks,
    /// Why; by default the message that it was staged with.
    pub message: Option<String>,
}

/// A load that has been published.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Published {
    /// The epoch that holds all its writes.
    pub epoch: Epoch,
    /// Its changeset, unless it wrote nothing.
    pub changeset: Option<ChangesetId>,
    /// What it did.
    pub counts: RowCounts,
    /// Up to 10,000 of the keys that it skipped.
    pub spared: Vec<Bytes>,
    /// Whether the cache has not kept what would undo it.
    pub is_final: bool,
}
