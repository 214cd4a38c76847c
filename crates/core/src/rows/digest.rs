//! A fingerprint of rows: the sum, in four 64-bit lanes, of the BLAKE3 hash of each.
//!
//! It detects accidental differences between replicas or backups. It is no defence against someone
//! who picks rows in order to collide.

use asof_format::collection::Collection;
use asof_format::shard::PartialDigest;

use crate::{CollectionType, WallTime};

/// A hash of a set of rows that depends neither on their order nor on how they are sharded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    rows: u64,
    lanes: [u64; 4],
}

impl From<PartialDigest> for Digest {
    fn from(PartialDigest { rows, lanes }: PartialDigest) -> Self {
        Self { rows, lanes }
    }
}

impl From<Digest> for PartialDigest {
    fn from(Digest { rows, lanes }: Digest) -> Self {
        Self { rows, lanes }
    }
}

impl Digest {
    /// Adds a row. A `value` of `None` is a tombstone that ends a value in business time.
    pub(crate) fn add(
        &mut self,
        cache: &str,
        key: &[u8],
        valid_from: Option<WallTime>,
        value: Option<&[u8]>,
    ) {
        let valid_from = valid_from.map(|time| time.0.to_le_bytes());
        let mut hasher = blake3::Hasher::new();
        for part in [Some(cache.as_bytes()), Some(key), valid_from.as_ref().map(|t| &t[..]), value]
        {
            hasher.update(&part.map_or(u32::MAX, |part| part.len() as u32).to_le_bytes());
            hasher.update(part.unwrap_or_default());
        }
        let hash = hasher.finalize();
        let lanes = std::array::from_fn(|i| u64::from_le_bytes(hash.as_bytes().as_chunks().0[i]));
        self.merge(&Self { rows: value.is_some().into(), lanes });
    }

    /// Adds a collection. Neither its ids count, nor the order of any but a list.
    pub fn add_collection(&mut self, cache: &str, key: &[u8], collection: &Collection) {
        let mut rows = Vec::from_iter(collection.iter().map(|member| member.row()));
        if collection.kind != CollectionType::List {
            rows.sort_unstable();
        }
        let mut hasher = blake3::Hasher::new_derive_key(collection.kind.name());
        for row in rows {
            hasher.update(&(row.len() as u32).to_le_bytes()).update(row);
        }
        self.add(cache, key, None, Some(hasher.finalize().as_bytes()));
    }

    /// Adds the rows of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.rows += other.rows;
        self.lanes = std::array::from_fn(|i| self.lanes[i].wrapping_add(other.lanes[i]));
    }

    /// How many live rows it covers.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The hash, in hex.
    pub fn hex(&self) -> String {
        blake3::hash(self.lanes.map(u64::to_le_bytes).as_flattened()).to_hex().to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Row = (&'static str, &'static str, Option<i64>, Option<&'static str>);

    fn digest(rows: &[Row]) -> Digest {
        let mut digest = Digest::default();
        for (cache, key, valid_from, value) in rows {
            digest.add(cache, key.as_bytes(), valid_from.map(WallTime), value.map(str::as_bytes));
        }
        digest
    }

    const ROWS: [Row; 6] = [
        ("c", "ab", None, Some("c")),
        ("c", "a", None, Some("bc")),
        ("ca", "b", None, Some("c")),
        ("c", "ab", Some(0), Some("c")),
        ("c", "ab", Some(0), Some("")),
        ("c", "ab", Some(0), None),
    ];

    #[test]
    fn order_and_sharding_do_not_matter() {
        let mut merged = digest(&ROWS[2..]);
        merged.merge(&digest(&ROWS[..2]));
        assert_eq!((merged.hex(), merged.rows()), (digest(&ROWS).hex(), 5));
    }

    #[test]
    fn every_part_of_a_row_matters() {
        let hashes: std::collections::BTreeSet<_> = ROWS.map(|row| digest(&[row]).hex()).into();
        assert_eq!(hashes.len(), ROWS.len());
    }
}
