//! Meta as a node holds it: behind a lock, with a way to wait for change.

use asof_core::meta::{self, Meta};
use asof_core::{Result, ShardId};
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::watch;

/// This node's copy of meta.
#[derive(Default)]
pub(crate) struct MetaCell {
    meta: RwLock<Meta>,
    applied: watch::Sender<u64>,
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
        *self.applied.borrow()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<u64> {
        self.applied.subscribe()
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Meta) -> bool) {
        let mut changes = self.changes();
        while !holds(&self.read()) && changes.changed().await.is_ok() {}
    }

    pub(crate) async fn until_applied(&self, entries: u64) {
        _ = self.changes().wait_for(|&applied| applied >= entries).await;
    }

    pub(crate) fn apply(&self, index: u64, entry: &meta::Entry) -> Result<meta::Reply> {
        self.meta.write().apply(index, entry)
    }

    pub(crate) fn reach(&self, entries: u64) {
        self.applied.send_replace(entries);
    }

    pub(crate) fn replace(&self, meta: Meta, entries: u64) {
        *self.meta.write() = meta;
        self.reach(entries);
    }
}
