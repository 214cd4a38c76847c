//! The floor: the highest epoch that a node has seen, which keeps cause before effect (P3).
//!
//! Every entry that a node proposes carries its floor, and a shard raises its write-time to that
//! before it writes. Say a client writes to shard 1, which a tick has moved to epoch 9, and then to
//! shard 2, which is still in 8. The first write raises the floor to 9, so the second lands in 9 as
//! well.
//!
//! A node takes its first floor from the meta leader, as it starts. After that the floor rises in
//! three ways, and no request has to raise it itself:
//!
//! - A shard of this node raises it whenever its write-time moves, before anybody can see that.
//! - Calls between nodes about shards carry it both ways.
//! - A client may send its own floor with a request.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use asof_core::Epoch;

#[derive(Default)]
pub(crate) struct Floor(AtomicU64);

impl Floor {
    pub(crate) fn get(&self) -> Epoch {
        Epoch(self.0.load(SeqCst))
    }

    pub(crate) fn raise(&self, epoch: Epoch) {
        if epoch > self.get() {
            self.0.fetch_max(epoch.0, SeqCst);
        }
    }

    /// Adds the floor to an answer for a peer.
    pub(crate) fn attach<T, E>(&self, answer: Result<T, E>) -> Result<(T, Epoch), E> {
        answer.map(|answer| (answer, self.get()))
    }

    /// Strips the floor from a peer's answer, and raises this node's floor to it.
    pub(crate) fn detach<T, E>(&self, answer: Result<(T, Epoch), E>) -> Result<T, E> {
        answer.inspect(|&(_, floor)| self.raise(floor)).map(|(answer, _)| answer)
    }
}
