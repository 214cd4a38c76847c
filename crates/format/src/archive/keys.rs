//! The keys of a slice's records. The first byte names a section, and numbers are big-endian.
//!
//! A user's key is escaped, so that whatever follows it does not disturb the order: a zero byte is
//! written as `00 FF`, and `00 00` or `00 01` ends the key.

use std::ops::Range;

use asof_types::{ChangesetId, Epoch};

use super::Order;

/// Runs of versions. A key's newest run is under the key alone, where a Bloom filter can find it.
const RUNS: u8 = 0;
/// Lists of [`Deleted`](super::Deleted), each under its last key.
const DELETED: u8 = 1;
/// Lists of [`Change`](super::Change), each under its epoch and a serial number.
const CHANGES: u8 = 2;
/// Lists of epochs with how many writes each had, each under its last epoch.
const COUNTS: u8 = 3;
/// Each [`ChangesetPart`](crate::shard::ChangesetPart), under its id.
const CHANGESETS: u8 = 4;
/// The format's version, and then the [`Summary`](super::Summary).
pub const SUMMARY: [u8; 1] = [5];

fn escaped(key: &[u8], end: u8) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(key.len() + 19);
    bytes.push(RUNS);
    for &byte in key {
        bytes.push(byte);
        bytes.extend((byte == 0).then_some(0xFF));
    }
    bytes.extend([0, end]);
    bytes
}

pub fn newest_run(key: &[u8]) -> Vec<u8> {
    escaped(key, 1)
}

/// Any other run lies under its last version.
pub fn older_run(key: &[u8], (filed_at, version): Order) -> Vec<u8> {
    let mut bytes = escaped(key, 0);
    bytes.extend([filed_at.0, version.0].map(u64::to_be_bytes).as_flattened());
    bytes
}

pub fn all_runs() -> Range<Vec<u8>> {
    vec![RUNS]..vec![DELETED]
}

/// The user's key within the key of a run.
pub fn key_of_run(record: &[u8]) -> Vec<u8> {
    let (mut bytes, mut key) = (record.iter().skip(1), Vec::with_capacity(record.len()));
    while let Some(&byte) = bytes.next().filter(|&&byte| byte != 0 || bytes.next() == Some(&0xFF)) {
        key.push(byte);
    }
    key
}

pub fn deleted(key: &[u8]) -> Vec<u8> {
    [&[DELETED], key].concat()
}

pub fn all_deleted() -> Range<Vec<u8>> {
    vec![DELETED]..vec![CHANGES]
}

pub fn changes(epoch: Epoch, serial: u32) -> Vec<u8> {
    [&[CHANGES][..], &epoch.0.to_be_bytes(), &serial.to_be_bytes()].concat()
}

pub fn epoch_of_changes(record: &[u8]) -> Option<Epoch> {
    Some(Epoch(u64::from_be_bytes(*record.get(1..)?.first_chunk()?)))
}

/// The lists of counts that have `epoch` or a later one.
pub fn counts_from(epoch: Epoch) -> Range<Vec<u8>> {
    [&[COUNTS][..], &epoch.0.to_be_bytes()].concat()..vec![CHANGESETS]
}

pub fn changeset(id: ChangesetId) -> Vec<u8> {
    [&[CHANGESETS][..], &id.0.to_be_bytes()].concat()
}

/// Every record after `key`, or every record.
pub fn all_after(key: Option<&[u8]>) -> Range<Vec<u8>> {
    key.map_or(Vec::new(), |key| [key, &[0]].concat())..vec![u8::MAX]
}

#[cfg(test)]
mod tests {
    use asof_types::Version;

    use super::*;

    #[test]
    fn runs_sort_by_key_and_then_by_age_whatever_bytes_the_keys_have() {
        let keys: [&[u8]; 7] = [b"", b"\0", b"\0\0", b"\0\x01", b"\0\xFF", b"\x01", b"\xFF\0"];
        let orders = [(Epoch(0), Version(9)), (Epoch(u64::MAX), Version(1))];
        let runs = |key| [older_run(key, orders[0]), older_run(key, orders[1]), newest_run(key)];
        assert!(keys.into_iter().flat_map(runs).is_sorted());
        for key in keys {
            assert!(runs(key).iter().all(|run| key_of_run(run) == key));
        }
    }
}
