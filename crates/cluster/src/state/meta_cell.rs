//! The meta state machine behind a lock, with a way to wait for changes.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use asof_core::meta::{self, Meta};
use asof_core::{Result, ShardId};
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::Notify;

/// This node's copy of meta.
#[derive(Default)]
pub(crate) struct MetaCell {
    meta: RwLock<Meta>,
    applied: AtomicU64,
    changed: Notify,
}

impl MetaCell {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Meta> {
        self.meta.read()
    }

    pub(crate) fn shard_of(&self, key: &[u8]) -> ShardId {
        self.read().slots.shard_of(key)
    }

    /// How many entries are applied.
    pub(crate) fn applied(&self) -> u64 {
        self.applied.load(SeqCst)
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Meta) -> bool) {
        self.wait(|| holds(&self.read())).await;
    }

    pub(crate) async fn until_applied(&self, entries: u64) {
        self.wait(|| self.applied() >= entries).await;
    }

    /// Waits for an entry beyond those that are applied when this is called.
    pub(crate) fn next_change(&self) -> impl Future<Output = ()> {
        self.until_applied(self.applied() + 1)
    }

    async fn wait(&self, is_over: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if is_over() {
                return;
            }
            changed.await;
        }
    }

    pub(crate) fn apply(&self, index: u64, entry: &meta::Entry) -> Result<meta::Reply> {
        let mut meta = self.meta.write();
        let times = |meta: &Meta| (meta.timeline.read_time(), meta.timeline.write_time());
        let (before, reply, after) = (times(&meta), meta.apply(index, entry), times(&meta));
        assert!(before.0 <= after.0 && before.1 <= after.1, "the clock has gone back");
        assert!(after.0 < after.1, "read-time has reached write-time");
        reply
    }

    pub(crate) fn set_applied(&self, entries: u64) {
        self.applied.store(entries, SeqCst);
        self.changed.notify_waiters();
        #[cfg(test)]
        crate::simulation::observe_meta(&self.read(), entries);
    }

    pub(crate) fn replace(&self, meta: Meta, entries: u64) {
        *self.meta.write() = meta;
        self.set_applied(entries);
    }
}
