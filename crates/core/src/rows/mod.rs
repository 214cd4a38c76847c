//! Values seen as rows: fields, filters, totals and digests.
#![allow(unused_variables, clippy::todo)]

use serde::{Deserialize, Serialize};

use crate::{Group, Result};

/// Partial totals, which shards compute and a node merges.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {}

impl Tally {
    /// Adds `other` to this. Fails past the limit on groups.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        todo!()
    }
    /// The groups, for an aggregate of `fields` fields.
    pub fn finish(self, fields: usize, grouped: bool) -> Vec<Group> {
        todo!()
    }
}

/// A hash of a set of rows that depends neither on their order nor on how they are sharded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {}

impl Digest {
    /// Adds the rows of `other`.
    pub fn merge(&mut self, other: &Self) {
        todo!()
    }
    /// How many live rows it covers.
    pub fn rows(&self) -> u64 {
        todo!()
    }
    /// The hash, in hex.
    pub fn hex(&self) -> String {
        todo!()
    }
}
