//! Locks keys for a transaction that keeps meeting conflicts.
//!
//! A hold is a prepared batch of reads in each shard. It is never committed. The transaction's own batch
//! aborts it in the same command that takes the keys over, so no other write comes between.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::shard::{BatchId, Command, Ops, Reply};
use asof_core::{Action, CacheId, Error, Op, Result, ShardId};
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::two_phase::TwoPhase;
use crate::env::give_up_at;

/// Dropping it unlocks the keys.
pub(crate) struct KeyHold {
    two_phase: Arc<TwoPhase>,
    id: BatchId,
    /// One key of each shard that may have locks.
    shards: BTreeMap<ShardId, Bytes>,
}

impl TwoPhase {
    /// Shards are locked in their order, so two holds cannot wait for each other.
    pub(crate) async fn hold(self: &Arc<Self>, cache: CacheId, keys: &[Bytes]) -> Result<KeyHold> {
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for key in keys {
            parts
                .entry(self.meta.cell().shard_of(key))
                .or_default()
                .push(Op::new(key.clone(), Action::Read));
        }
        let mut hold =
            KeyHold { two_phase: self.clone(), id: self.new_id(), shards: BTreeMap::new() };
        self.active.lock().insert(hold.id);
        let deadline = give_up_at();
        for (home, ops) in parts {
            hold.shards.insert(home, ops[0].key.clone());
            let ops = Ops { cache, ops, return_outcomes: false };
            let prepare = Command::Prepare { batch: hold.id, home, ops };
            while !matches!(
                self.shards.submit(home, prepare.clone()).await.map_err(nothing_written)?,
                Reply::Done { .. }
            ) {
                if Instant::now() > deadline {
                    return Err(Error::Unavailable(
                        "the keys stayed locked, and nothing was written".into(),
                    ));
                }
                sleep(Duration::from_millis(fastrand::u64(1..4))).await;
            }
        }
        Ok(hold)
    }
}

fn nothing_written(error: Error) -> Error {
    match error {
        Error::Unknown(why) => Error::Unavailable(why),
        other => other,
    }
}

impl KeyHold {
    /// The operations that must come first in the batch that ends it.
    pub(crate) fn releases(&self) -> impl Iterator<Item = Op> {
        self.shards.values().map(|key| self.id.release(key.clone()))
    }

    /// Call this once such a batch has been committed.
    pub(crate) fn forget(mut self) {
        self.shards.clear();
    }
}

impl Drop for KeyHold {
    fn drop(&mut self) {
        let (two_phase, batch, shards) =
            (self.two_phase.clone(), self.id, std::mem::take(&mut self.shards));
        self.two_phase.env.life.spawn(async move {
            let abort = |shard| two_phase.clone().send((shard, Command::Abort { batch }));
            join_all(Vec::from_iter(shards.into_keys().map(abort))).await;
            two_phase.active.lock().remove(&batch);
        });
    }
}
