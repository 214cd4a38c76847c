//! Passes on what the shards of this node note about their writes.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use asof_core::ShardId;
use asof_core::shard::{Listening, Notice};
use tokio::sync::mpsc;

#[derive(Default)]
pub(crate) struct NoticeSink {
    /// Whether keyspace notifications are on.
    pub(crate) wants_events: AtomicBool,
    /// How many of this node's clients are blocked.
    pub(crate) waiters: AtomicUsize,
    pub(crate) sender: OnceLock<mpsc::Sender<(ShardId, Vec<Notice>)>>,
}

impl NoticeSink {
    #[inline]
    pub(super) fn listening(&self) -> Listening {
        match (self.wants_events.load(SeqCst), self.waiters.load(SeqCst)) {
            (true, _) => Listening::ForEvents,
            (_, 1..) => Listening::ForCollections,
            _ => Listening::No,
        }
    }

    /// Writes never wait for listeners, so notices are lost if those fall far behind.
    pub(super) fn send(&self, shard: ShardId, notices: Vec<Notice>) {
        _ = self.sender.get().map(|sender| sender.try_send((shard, notices)));
    }
}
