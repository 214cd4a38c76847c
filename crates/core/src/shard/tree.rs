//! Adds up one level of the key tree. The keys of a branch lie together in key order, so one walk
//! does it, with one running sum.
//!
//! Growth comes from the history. A version adds its size to the period in which it arrived, and
//! takes it from the period in which it was superseded.

use asof_format::collection::is_row;
use asof_format::shard::TreeWalk;
use bytes::Bytes;
use memchr::memmem::Finder;

use super::Answer;
use super::changes::Done;
use super::walk::Budget;
use crate::store::{END, KeyId, SizedVersion, Table};
use crate::{Branch, Epoch, Version, limits};

/// In a cursor: no version of the key is left.
const ALL: Version = Version(u64::MAX);

pub(super) fn page(table: &Table, walk: &TreeWalk, done: Done) -> Answer {
    let start = done.map_or(&walk.prefix, |(key, _)| key);
    let separator = Some(Finder::new(&walk.separator)).filter(|_| !walk.separator.is_empty());
    let (mut branches, mut rest, mut others) = (Vec::<Branch>::new(), Box::<Branch>::default(), 0);
    let (mut budget, mut counted, mut next) = (Budget::default(), 0, None);
    for id in table.warmed(table.keys.walk(|key| key < start, false)) {
        let key = table.keys.get(id);
        let Some(below) = key.strip_prefix(&walk.prefix[..]) else { break };
        if is_row(key) {
            // A head counts the bytes of its members.
            let mut beyond = limits::RESERVED_PREFIX.to_vec();
            beyond.last_mut().into_iter().for_each(|last| *last += 1);
            next = Some((beyond.into(), Version::NONE));
            break;
        }
        let after = done.filter(|(last, _)| last == key).map_or(Version::NONE, |done| done.1);
        if after == ALL {
            continue;
        }
        counted += u64::from(after == Version::NONE);
        let open = branches.last_mut().filter(|it| !it.is_key && key.starts_with(&it.prefix));
        let reached = match open {
            Some(branch) => add_key(branch, (table, walk), (id, after), &mut budget),
            None => {
                let mut branch = Branch::default();
                let reached = add_key(&mut branch, (table, walk), (id, after), &mut budget);
                let end = separator.as_ref().and_then(|separator| separator.find(below));
                let is_whole_key = end.is_none() && after == Version::NONE && reached == ALL;
                if is_whole_key && branch.bytes + branch.history_bytes <= walk.negligible {
                    others += u64::from(branch != Branch::default());
                    rest.add(&branch);
                } else {
                    let length = end.map(|end| walk.prefix.len() + end + walk.separator.len());
                    let prefix = &key[..length.unwrap_or(key.len())];
                    budget.work += 2 + prefix.len() / 128;
                    let prefix = Bytes::copy_from_slice(prefix);
                    branches.push(Branch { prefix, is_key: end.is_none(), ..branch });
                }
                reached
            }
        };
        if budget.step() {
            next = Some((Bytes::copy_from_slice(key), reached));
            break;
        }
    }
    Answer::Tree { branches, others, rest, counted, next }
}

/// Adds the versions of a key after `after`. Returns the last one added if the budget ends first.
#[inline]
fn add_key(
    branch: &mut Branch,
    (table, walk): (&Table, &TreeWalk),
    (id, mut after): (KeyId, Version),
    budget: &mut Budget,
) -> Version {
    if table.is_bitemporal() && after == Version::NONE {
        let in_force = table.in_force(id, END, walk.now);
        branch.keys += u64::from(in_force.is_some_and(|entry| entry.stamp.is_value()));
    } else if walk.periods.is_empty() && !table.is_bitemporal() {
        after = table.latest(id).map_or(after, |latest| Version(latest.stamp.version.0 - 1));
    }
    let key_bytes = table.keys.get(id).len() as u64;
    let mut versions = table.sizes(id, after).peekable();
    while let Some(version) = versions.next() {
        add_version(branch, (table, walk), key_bytes, &version);
        if versions.peek().is_some() && budget.step() {
            return version.stamp.version;
        }
    }
    ALL
}

#[inline]
fn add_version(
    branch: &mut Branch,
    (table, walk): (&Table, &TreeWalk),
    key_bytes: u64,
    &SizedVersion { stamp, value_bytes, superseded_at, history_bytes }: &SizedVersion,
) {
    let period = |epoch: Epoch| walk.periods.partition_point(|&start| start < epoch).checked_sub(1);
    let bytes = if stamp.is_value() { key_bytes + value_bytes } else { 0 };
    let mut grow = |period: usize, by: i64| {
        branch.growth.resize(walk.periods.len(), 0);
        branch.growth[period] += by;
    };
    let arrival = period(stamp.arrived_at);
    arrival.into_iter().for_each(|period| grow(period, bytes.cast_signed()));
    superseded_at
        .and_then(period)
        .into_iter()
        .for_each(|period| grow(period, -bytes.cast_signed()));
    branch.writes += u64::from(arrival.is_some());
    if let Some(history_bytes) = history_bytes.filter(|_| !walk.periods.is_empty()) {
        branch.history_bytes += history_bytes;
    } else if superseded_at.is_none() && stamp.is_value() && !stamp.expired_by(walk.now) {
        branch.keys += u64::from(!table.is_bitemporal());
        branch.bytes += bytes;
    }
}
