//! Group commit: makes the shards of a node propose their entries at the same time.
//!
//! A log entry, an fsync and a message to a follower each cost far more than one write. If shards
//! proposed as soon as they could, most entries would hold a write or two and need their own fsync.
//! So shards propose in rounds. A round starts when the previous one has ended and no more requests
//! are ready to be read, which on an idle node is immediately.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::yield_now;
use tokio::time::timeout;

/// How long a round waits for a shard that is slower than the others.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(3);
/// The most times that `gather` yields to the runtime while requests keep arriving.
const MAX_YIELDS: usize = 8;

#[derive(Default)]
pub(crate) struct GroupCommit {
    /// Counts the commands that were queued.
    arrivals: AtomicU64,
    wanted: Notify,
    /// The next round, set to `true` when it starts. Each of its shards holds a receiver until
    /// done.
    next: parking_lot::Mutex<watch::Sender<bool>>,
}

/// A shard's place in a round. The shard drops it when its entry is applied.
pub(crate) struct CommitSlot(
    #[expect(dead_code, reason = "held to be dropped")] watch::Receiver<bool>,
);

impl GroupCommit {
    pub(crate) fn note_arrival(&self) {
        self.arrivals.fetch_add(1, Relaxed);
    }

    /// Waits for the next round to start.
    pub(crate) async fn join(&self) -> CommitSlot {
        let mut round = self.next.lock().subscribe();
        self.wanted.notify_one();
        _ = round.wait_for(|&started| started).await;
        CommitSlot(round)
    }

    /// Runs rounds one at a time, whenever a shard is waiting for one.
    pub(crate) async fn run(&self) {
        loop {
            self.wanted.notified().await;
            gather(|| self.arrivals.load(Relaxed)).await;
            let round = std::mem::take(&mut *self.next.lock());
            round.send_replace(true);
            _ = timeout(STRAGGLER_TIMEOUT, round.closed()).await;
        }
    }
}

/// Yields to other tasks for as long as `arrivals` keeps growing, at most `MAX_YIELDS` times.
pub(crate) async fn gather(arrivals: impl Fn() -> u64) {
    for _ in 0..MAX_YIELDS {
        let before = arrivals();
        yield_now().await;
        if arrivals() == before {
            break;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::{join, poll_immediate};

    use super::*;

    #[tokio::test]
    async fn a_shard_that_never_finishes_holds_up_no_other() {
        let rounds = GroupCommit::default();
        let shards = async {
            let (_stuck, done) = join(rounds.join(), rounds.join()).await;
            drop(done);
            let mut next = std::pin::pin!(rounds.join());
            assert!(poll_immediate(&mut next).await.is_none(), "the round is still under way");
            next.await;
        };
        tokio::select! {
            biased;
            () = rounds.run() => unreachable!("it runs for ever"),
            () = shards => {}
        }
    }
}
