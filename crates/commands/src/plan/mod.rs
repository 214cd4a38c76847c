//! Changes to many keys, worked out first and applied after.
#![allow(unused_variables, dead_code, clippy::todo)]

use asof_client::{Epoch, Position};
use bytes::Bytes;

use crate::grammar::{Import, Restore, Revert};
use crate::{Result, Session};

/// What happens to a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Changed,
    Removed,
}

/// One row of a plan's preview. Long values are cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Planned {
    pub position: Position,
    pub change: Change,
    pub before: Option<Bytes>,
    pub after: Option<Bytes>,
}

/// How many rows a plan touches, or leaves alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    pub unchanged: u64,
    /// Rows left alone because they were written since, or excluded.
    pub skipped: u64,
}

/// What came of a plan.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    pub counts: Counts,
    /// The first and the last epoch written to, if anything was written.
    pub epochs: Option<(Epoch, Epoch)>,
    /// The first of the keys that were left alone because they were written since.
    pub spared: Vec<Bytes>,
}

/// Guarded writes that are yet to be made.
#[derive(Debug)]
pub struct Plan {}

impl Plan {
    pub async fn import(session: &Session, import: &Import) -> Result<Self> {
        todo!()
    }
    pub async fn revert(session: &Session, revert: &Revert) -> Result<Self> {
        todo!()
    }
    pub async fn restore(session: &Session, restore: &Restore) -> Result<Self> {
        todo!()
    }
    pub fn counts(&self) -> Counts {
        todo!()
    }
    /// The first 10,000 rows that would change.
    pub fn preview(&self) -> &[Planned] {
        todo!()
    }
    /// The first 10,000 keys that are left alone because they were written since.
    pub fn spared(&self) -> &[Bytes] {
        todo!()
    }
    /// Whether it fits in one batch.
    pub fn is_atomic(&self) -> bool {
        todo!()
    }
    /// Makes the writes, but for those to the `excluded` keys.
    pub async fn apply(self, session: &Session, excluded: &[Bytes]) -> Result<Applied> {
        todo!()
    }
}
