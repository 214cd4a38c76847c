//! Has the shards of a node propose their entries together.
//!
//! An entry, a sync and a message to a follower each cost far more than a write does. Shards that
//! proposed as soon as they could would fill the log with entries of a write or two, each with
//! nearly a sync of its own. So they go in rounds, and a round starts when the last has ended and
//! no more requests are ready to be read. On an idle node that is at once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::yield_now;
use tokio::time::timeout;

/// How long a round waits for a shard that is slower than the others.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(3);
/// How often the sockets are looked at again while requests keep coming.
const MAX_YIELDS: usize = 8;

#[derive(Default)]
pub(crate) struct GroupCommit {
    /// Counts the commands that were queued.
    arrivals: AtomicU64,
    wanted: Notify,
    /// The round that has yet to start. Its shards each hold a receiver until they are done.
    next: parking_lot::Mutex<watch::Sender<bool>>,
}

/// A shard's part in a round, which it drops when its entry is applied.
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

    /// Starts one round after another, as they are wanted.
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

/// Lets other tasks run for as long as they keep adding to `arrivals`, within a bound.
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
