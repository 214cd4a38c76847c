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
const STRAGGLER: Duration = Duration::from_millis(3);
/// How often the sockets are looked at again while requests keep coming.
const GATHERINGS: usize = 8;

#[derive(Default)]
pub(crate) struct Rounds {
    /// Counts the commands that were queued.
    arrivals: AtomicU64,
    wanted: Notify,
    /// The round that has yet to start. Its shards each hold a receiver until they are done.
    next: parking_lot::Mutex<watch::Sender<bool>>,
}

/// A shard's part in a round, which it drops when its entry is applied.
pub(crate) struct Turn(#[expect(dead_code, reason = "held to be dropped")] watch::Receiver<bool>);

impl Rounds {
    pub(crate) fn note_arrival(&self) {
        self.arrivals.fetch_add(1, Relaxed);
    }

    /// Waits for the next round to start.
    pub(crate) async fn join(&self) -> Turn {
        let mut round = self.next.lock().subscribe();
        self.wanted.notify_one();
        _ = round.wait_for(|&started| started).await;
        Turn(round)
    }

    /// Starts one round after another, as they are wanted.
    pub(crate) async fn run(&self) {
        loop {
            self.wanted.notified().await;
            for _ in 0..GATHERINGS {
                let before = self.arrivals.load(Relaxed);
                yield_now().await;
                if self.arrivals.load(Relaxed) == before {
                    break;
                }
            }
            let round = std::mem::take(&mut *self.next.lock());
            round.send_replace(true);
            _ = timeout(STRAGGLER, round.closed()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::{join, poll_immediate};

    use super::*;

    #[tokio::test]
    async fn a_shard_that_never_finishes_holds_up_no_other() {
        let rounds = Rounds::default();
        let shards = async {
            let (_stuck, done) = join(rounds.join(), rounds.join()).await;
            drop(done);
            let mut next = std::pin::pin!(rounds.join());
            assert!(poll_immediate(&mut next).await.is_none(), "the round is still under way");
            next.await;
        };
        tokio::select! {
            () = rounds.run() => unreachable!("it runs for ever"),
            () = shards => {}
        }
    }
}
