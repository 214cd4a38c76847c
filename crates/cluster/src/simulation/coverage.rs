//! Counts the paths that runs take, so that a change which stops them reaching one is noticed.

use std::cell::RefCell;
use std::collections::BTreeMap;

pub(super) type Counts = BTreeMap<&'static str, u64>;

/// Each must be reached in one seed of a hundred, or the checks mean little.
pub(super) const PATHS: &[&str] = &[];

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
