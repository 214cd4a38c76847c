//! The coordinator of one attempt at a batch across shards, as a pure state machine.
//!
//! It is two-phase commit over the shards' logs. For a batch on shards 2 and 5:
//!
//! 1. `Prepare` on shard 2, the *home*, and only then on shard 5. Say their write-times are 8 and 9.
//! 2. `Decide { epoch: 9 }` on the home. Once that is in its log the batch has happened.
//! 3. `Commit { epoch: 9 }` on shard 5.
//!
//! The coordinator keeps no durable state. If it dies, the home is asked for the outcome, and
//! aborts the batch if it has recorded no decision. That is why the home must prepare first.

use std::collections::BTreeMap;

pub use asof_format::shard::BatchResult;

use crate::shard::{BatchId, Command, Ops, Reply, WholeChange};
use crate::{
    CacheId, Committed, Epoch, Error, Op, Outcome, RowCounts, ShardId, SlotMap, Thing, Verdict,
};

/// Commands to commit to shards. Each must be answered once, even if it fails.
pub type Calls = Vec<(ShardId, Command)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    PreparingHome,
    PreparingOthers,
    /// `doubt` is set if an earlier `Decide` may already have been applied.
    Deciding {
        doubt: bool,
    },
    Finishing,
}

/// One shard's share of the batch.
#[derive(Debug, Default)]
struct Part {
    /// The index of each of its operations in the whole batch.
    places: Vec<usize>,
    ops: Vec<Op>,
    /// Whether it may hold locks.
    prepared: bool,
}

/// One attempt at a batch.
#[derive(Debug)]
pub struct Coordinator {
    batch: BatchId,
    cache: CacheId,
    return_outcomes: bool,
    /// A change to the whole cache, and what the shards have reported that it will do.
    whole: Option<WholeChange>,
    counts: RowCounts,
    home: ShardId,
    parts: BTreeMap<ShardId, Part>,
    phase: Phase,
    unanswered: usize,
    epoch: Epoch,
    outcomes: Vec<(usize, Outcome)>,
    result: Option<BatchResult>,
}

impl Coordinator {
    /// Starts an attempt. `batch` must be an id that no other attempt has used.
    pub fn start(batch: BatchId, ops: Ops, slots: &SlotMap) -> (Self, Calls) {
        let mut parts = BTreeMap::<_, Part>::new();
        for (place, op) in ops.ops.into_iter().enumerate() {
            let part = parts.entry(slots.shard_of(&op.key)).or_default();
            part.places.push(place);
            part.ops.push(op);
        }
        Self::begin(batch, ops.cache, ops.return_outcomes, None, parts)
    }

    /// Starts an attempt to flush a cache, or to publish a staged load.
    pub fn start_whole(batch: BatchId, change: WholeChange, shards: u16) -> (Self, Calls) {
        let parts = (0..shards).map(|shard| (ShardId(shard), Part::default())).collect();
        Self::begin(batch, change.cache, false, Some(change), parts)
    }

    fn begin(
        batch: BatchId,
        cache: CacheId,
        return_outcomes: bool,
        whole: Option<WholeChange>,
        parts: BTreeMap<ShardId, Part>,
    ) -> (Self, Calls) {
        let mut this = Self {
            batch,
            cache,
            return_outcomes,
            whole,
            counts: RowCounts::default(),
            home: parts.keys().next().copied().unwrap_or_default(),
            parts,
            phase: Phase::PreparingHome,
            unanswered: 1,
            epoch: Epoch(0),
            outcomes: Vec::new(),
            result: None,
        };
        let calls = vec![this.prepare(this.home)];
        (this, calls)
    }

    /// The result of the attempt, once it is known. Calls that release locks may still be in
    /// flight.
    pub fn take_result(&mut self) -> Option<BatchResult> {
        self.result.take_if(|_| self.phase == Phase::Finishing)
    }

    /// What a change to the whole cache does, once every shard has prepared it.
    pub fn counts(&self) -> RowCounts {
        self.counts
    }

    /// Handles a shard's answer. Any error but [`Error::Unknown`] means that the shard applied
    /// nothing.
    pub fn answered(&mut self, shard: ShardId, answer: Result<Reply, Error>) -> Calls {
        self.unanswered -= 1;
        let calls = match self.phase {
            Phase::PreparingHome | Phase::PreparingOthers => {
                self.note_prepared(shard, answer);
                if self.unanswered > 0 { Vec::new() } else { self.after_preparing() }
            }
            Phase::Deciding { doubt } => self.after_deciding(answer, doubt),
            Phase::Finishing => Vec::new(),
        };
        self.unanswered += calls.len();
        calls
    }

    fn prepare(&mut self, shard: ShardId) -> (ShardId, Command) {
        if let Some(change) = self.whole.clone() {
            return (shard, Command::LockCache { batch: self.batch, home: self.home, change });
        }
        let ops = std::mem::take(&mut self.parts.entry(shard).or_default().ops);
        let ops = Ops { cache: self.cache, ops, return_outcomes: self.return_outcomes };
        (shard, Command::Prepare { batch: self.batch, home: self.home, ops })
    }

    fn note_prepared(&mut self, shard: ShardId, answer: Result<Reply, Error>) {
        let part = self.parts.entry(shard).or_default();
        // A whole cache is locked before the wait, so it may be locked whatever the answer is.
        part.prepared = self.whole.is_some()
            || matches!(answer, Ok(Reply::Done { .. }) | Err(Error::Unknown(_)));
        let result = match answer {
            Ok(Reply::CacheLocked { write_time, counts }) => {
                self.epoch = self.epoch.max(write_time);
                self.counts = self.counts.plus(counts);
                return;
            }
            Ok(Reply::Done { write_time, outcomes }) => {
                self.epoch = self.epoch.max(write_time);
                self.outcomes.extend(part.places.iter().copied().zip(outcomes));
                return;
            }
            Ok(Reply::Rejected { index, outcome }) => {
                let place = part.places.get(index as usize).copied().unwrap_or_default();
                BatchResult::Rejected(place, outcome)
            }
            Ok(Reply::NoStage) => BatchResult::Failed(Error::NotFound(Thing::Stage, String::new())),
            // Whether or not that prepare was applied, this attempt will not commit.
            Ok(_) | Err(Error::Unknown(_)) => BatchResult::Collided,
            Err(error) => BatchResult::Failed(error),
        };
        // Report the first operation that was refused, and try again only if nothing else is wrong.
        let rank = |result: &BatchResult| match result {
            BatchResult::Rejected(place, _) => *place,
            BatchResult::Collided => usize::MAX,
            _ => usize::MAX - 1,
        };
        if self.result.as_ref().is_none_or(|known| rank(&result) < rank(known)) {
            self.result = Some(result);
        }
    }

    fn after_preparing(&mut self) -> Calls {
        if self.result.is_some() {
            return self.finish(None);
        }
        if self.phase == Phase::PreparingHome && self.parts.len() > 1 {
            self.phase = Phase::PreparingOthers;
            let others: Vec<_> = self.parts.keys().copied().filter(|&s| s != self.home).collect();
            return others.into_iter().map(|shard| self.prepare(shard)).collect();
        }
        self.decide(false)
    }

    fn decide(&mut self, doubt: bool) -> Calls {
        self.phase = Phase::Deciding { doubt };
        vec![(self.home, Command::Decide { batch: self.batch, epoch: self.epoch })]
    }

    fn after_deciding(&mut self, answer: Result<Reply, Error>, doubt: bool) -> Calls {
        let unknown = |why: String| Some(BatchResult::Failed(Error::Unknown(why)));
        match answer {
            Ok(Reply::Decision(decision)) => {
                self.parts.remove(&self.home);
                self.result = match decision {
                    Some(epoch) => {
                        self.outcomes.sort_unstable_by_key(|(place, _)| *place);
                        let outcomes = self.outcomes.drain(..).map(|(_, o)| o).collect();
                        Some(BatchResult::Committed(Committed {
                            epoch,
                            outcomes: landed_in(epoch, outcomes),
                            changeset: None,
                        }))
                    }
                    // The home forgets a decision once its epoch is published, so the earlier
                    // `Decide` may have committed.
                    None if doubt => unknown(format!("shard {} lost its leader", self.home)),
                    None => Some(BatchResult::Collided),
                };
                self.finish(decision)
            }
            Ok(_) | Err(Error::Unknown(_)) if !doubt => self.decide(true),
            Err(error) if !doubt => {
                self.result = Some(BatchResult::Failed(error));
                self.finish(None)
            }
            // Only the home knows the outcome, so the locks stay until the batch is resolved there.
            _ => {
                self.result = unknown(format!("shard {} did not confirm the batch", self.home));
                self.phase = Phase::Finishing;
                Vec::new()
            }
        }
    }

    fn finish(&mut self, decision: Option<Epoch>) -> Calls {
        self.phase = Phase::Finishing;
        let prepared = self.parts.iter().filter(|(_, part)| part.prepared);
        prepared.map(|(&shard, _)| (shard, Command::finish(self.batch, decision))).collect()
    }
}

/// Sets `arrived_at` and `superseded_at` in the outcomes to the epoch that the batch committed in.
/// Each shard reported its own write-time when it prepared, and a caller needs the real epoch to
/// use these records in a condition.
fn landed_in(epoch: Epoch, mut outcomes: Vec<Outcome>) -> Vec<Outcome> {
    let mut first_written = BTreeMap::new();
    for Outcome { verdict, record, previous, .. } in &mut outcomes {
        if let (Verdict::Written, Some(record)) = (verdict, &record) {
            first_written.entry(record.key.clone()).or_insert(record.version);
        }
        for record in record.iter_mut().chain(previous.as_deref_mut()) {
            record.superseded_at = record.superseded_at.and(Some(epoch));
            if first_written.get(&record.key).is_some_and(|&first| record.version >= first) {
                record.arrived_at = epoch;
            }
        }
    }
    outcomes
}

#[cfg(test)]
mod tests;
