//! Counts the paths that runs take, so that a change which stops them reaching one is noticed.

use std::cell::RefCell;
use std::collections::BTreeMap;

pub(super) type Counts = BTreeMap<&'static str, u64>;

/// Each must be reached at least once in the default number of seeds, or the checks mean little.
pub(super) const PATHS: &[&str] = &[
    "archive: a file was damaged",
    "archive: holds a pinned version",
    "backup: a series was restored",
    "backup: restored to a snapshot below the horizon",
    "call: done",
    "call: failed",
    "call: flushed a cache",
    "call: outcome unknown, and applied",
    "call: outcome unknown, and no put applied",
    "call: read several keys from its own replicas",
    "call: refused",
    "call: took the fast path",
    "checkpoint: loaded",
    "checkpoint: made with a batch prepared",
    "checkpoint: sent to a peer",
    "coordinator: died after a prepare",
    "coordinator: died after the decision",
    "coordinator: died while it told the others",
    "disk: lost a change to a folder",
    "disk: lost a commit",
    "disk: lost a write to a file",
    "disk: refused a write",
    "fault: a request is delayed",
    "fault: crash between two steps on the disk",
    "fault: several at once",
    "history: given up for disk",
    "history: given up for memory",
    "key: evicted",
    "key: expired",
    "key: forgotten and made again",
    "key: version wrapped",
    "member: joined under faults",
    "member: lost its disk",
    "member: removed, and started again empty",
    "member: reshaped",
    "memory: a follower is full",
    "memory: a write was refused",
    "pin: refused",
    "read: a changeset was overwritten in its own epoch",
    "read: at a closed epoch",
    "read: at a pin below the horizon",
    "read: at a pin in a dropped cache",
    "read: listed changesets",
    "read: too old",
    "read: watched some writes",
    "recovery: a shard was missing",
    "recovery: history was compared",
    "recovery: interrupted",
];

thread_local! {
    static COUNTS: RefCell<Counts> = const { RefCell::new(Counts::new()) };
}

pub(super) fn note(path: &'static str) {
    COUNTS.with_borrow_mut(|counts| *counts.entry(path).or_default() += 1);
}

pub(super) fn note_if(reached: bool, path: &'static str) {
    if reached {
        note(path);
    }
}

/// What this thread has counted since it was last asked.
pub(super) fn take() -> Counts {
    COUNTS.take()
}
