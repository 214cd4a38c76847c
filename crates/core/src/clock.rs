//! The cluster clock, as a pure state machine: it takes the time and answers, and returns the calls
//! to make.
//!
//! It runs on the meta leader. A tick is three steps:
//!
//! 1. `Open` in meta: epoch W gets its closing time, and W+1 is the write-time.
//! 2. `Advance` to every shard, until each has closed W. A batch that is prepared on a shard holds
//!    it up; if its coordinator is gone, the clock has the batch's home settle it.
//! 3. `Publish` in meta: W is the read-time.
//!
//! All of the clock's durable state is in meta, so after a change of leader the new clock finishes
//! any tick in progress.

use std::sync::Arc;
use std::time::Duration;

use crate::meta::{self, Meta};
use crate::shard::{BatchId, Command, Pending, Reply};
use crate::{Epoch, FormatVersion, ShardId};

/// The delay before retrying a call that failed or was blocked by a batch.
const RETRY_DELAY: Duration = Duration::from_millis(20);
/// A batch that blocks a tick for this long is resolved even if its coordinator is still working on
/// it.
const BATCH_TIMEOUT: Duration = Duration::from_secs(30);

/// Every epoch takes memory, so ticks on demand are rate-limited: `BURST` at once, then one per
/// `DEMAND_GAP`.
const DEMAND_GAP: Duration = Duration::from_millis(10);
const BURST: u32 = 200;

/// A call for the clock's driver to make. Each must be answered once, even if it fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    /// Commit this to meta, and answer with [`Clock::meta_answered`].
    Meta(meta::Command),
    /// Commit `command` to the shard `to`, and answer with [`Clock::shard_answered`]. `lane` is the
    /// shard whose epoch this call helps to close.
    Shard { lane: ShardId, to: ShardId, command: Command },
    /// Ask whether the batch's coordinator is still working on it, and answer with
    /// [`Clock::coordinator_answered`].
    Coordinator { lane: ShardId, batch: BatchId },
}

/// The next step in closing the epoch on one shard. Each shard has at most one call in flight.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Stage {
    /// Send the closing time and the horizons.
    Advance,
    /// Send the closing time and the whole retention.
    AdvanceInFull,
    /// Ask the coordinator about the last of the batches that block the shard.
    AskCoordinator(Vec<Pending>),
    AskHome(Vec<Pending>),
    /// Tell the shard whether the last of those batches committed.
    Tell(Vec<Pending>, Option<Epoch>),
    Closed,
}

/// Allows one call in flight, and holds the earliest time for the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CallSlot {
    FreeFrom(Duration),
    AwaitingAnswer,
}

impl CallSlot {
    fn take(&mut self, now: Duration) -> bool {
        let due = matches!(*self, Self::FreeFrom(from) if from <= now);
        if due {
            *self = Self::AwaitingAnswer;
        }
        due
    }
}

/// The clock. Its times are monotonic, and count from any origin.
#[derive(Debug)]
pub struct Clock {
    tick: Duration,
    next_tick: Duration,
    demanded: Epoch,
    /// The rate limiter's state: when the ticks so far would have ended, had they come `DEMAND_GAP`
    /// apart.
    paced_until: Duration,
    meta_slot: CallSlot,
    /// The epoch that the shards are closing, and when they began.
    closing: Option<(Epoch, Duration)>,
    lanes: Vec<(Stage, CallSlot)>,
}

impl Clock {
    /// A clock that ticks every `tick`, and first at `now`.
    pub fn new(tick: Duration, now: Duration) -> Self {
        let meta_slot = CallSlot::FreeFrom(now);
        Self {
            tick,
            next_tick: now,
            demanded: Epoch(0),
            paced_until: now,
            meta_slot,
            closing: None,
            lanes: vec![],
        }
    }

    /// Asks for ticks until read-time is `epoch`.
    pub fn demand(&mut self, epoch: Epoch) {
        self.demanded = self.demanded.max(epoch);
    }

    /// The calls to make now. Poll again after each answer, demand or change of `meta`, and at
    /// [`Clock::wake_at`].
    pub fn poll(&mut self, meta: &Meta, now: Duration) -> Vec<Call> {
        let (closed, read_time) = (meta.timeline.last_closed(), meta.timeline.read_time());
        let idle = self.lanes.iter().all(|(_, slot)| *slot != CallSlot::AwaitingAnswer);
        if self.closing.is_some_and(|(epoch, _)| epoch <= read_time) {
            // Answers carry no epoch, so wait for all those of the last tick before starting
            // another.
            if !idle {
                return Vec::new();
            }
            self.closing = None;
            self.lanes.clear();
        }

        if closed.epoch == read_time {
            let due =
                now >= self.next_tick || (self.demanded > read_time && now >= self.next_demand());
            if !due || !self.meta_slot.take(now) {
                return Vec::new();
            }
            if now < self.next_tick {
                self.paced_until = self.paced_until.max(now) + DEMAND_GAP;
            }
            return vec![Call::Meta(meta::Command::Open { epoch: read_time.next() })];
        }

        if self.closing.is_none() {
            self.closing = Some((closed.epoch, now));
            self.lanes =
                vec![(Stage::Advance, CallSlot::FreeFrom(now)); meta.roster.shards().into()];
            // A tick that came on time keeps the schedule. An early or late one restarts it.
            let beat = self.next_tick + self.tick;
            self.next_tick =
                if (self.next_tick..beat).contains(&now) { beat } else { now + self.tick };
        }
        if self.lanes.iter().all(|(stage, _)| *stage == Stage::Closed) {
            let publish = Call::Meta(meta::Command::Publish { epoch: closed.epoch });
            return self.meta_slot.take(now).then_some(publish).into_iter().collect();
        }

        let (mut calls, mut horizons) = (Vec::new(), None);
        for (lane, (stage, slot)) in (0..).map(ShardId).zip(&mut self.lanes) {
            if *stage == Stage::Closed || !slot.take(now) {
                continue;
            }
            calls.push(match stage {
                Stage::AskCoordinator(pending)
                    if let Some(&Pending { batch, .. }) = pending.last() =>
                {
                    Call::Coordinator { lane, batch }
                }
                Stage::AskHome(pending) if let Some(&Pending { batch, home }) = pending.last() => {
                    Call::Shard { lane, to: home, command: Command::Abort { batch } }
                }
                Stage::Tell(pending, decision)
                    if let Some(&Pending { batch, .. }) = pending.last() =>
                {
                    Call::Shard { lane, to: lane, command: Command::finish(batch, *decision) }
                }
                _ if *stage == Stage::AdvanceInFull || meta.version < FormatVersion::V2 => {
                    *stage = Stage::Advance;
                    let retention = meta.retention.clone();
                    let command = Command::Advance { closed, read_time, retention };
                    Call::Shard { lane, to: lane, command }
                }
                _ => {
                    *stage = Stage::Advance;
                    let horizons =
                        Arc::clone(horizons.get_or_insert_with(|| Arc::new(meta.horizons())));
                    let command = Command::AdvanceHorizons { closed, read_time, horizons };
                    Call::Shard { lane, to: lane, command }
                }
            });
        }
        calls
    }

    fn next_demand(&self) -> Duration {
        self.paced_until.saturating_sub(BURST * DEMAND_GAP)
    }

    /// When to poll again, if nothing else happens first.
    pub fn wake_at(&self, now: Duration) -> Duration {
        let lanes = self.lanes.iter().filter(|(stage, _)| *stage != Stage::Closed);
        let slots = lanes.map(|(_, slot)| slot).chain([&self.meta_slot]);
        let times = slots.filter_map(|slot| match slot {
            CallSlot::FreeFrom(from) => Some(*from),
            CallSlot::AwaitingAnswer => None,
        });
        times
            .chain([self.next_tick, self.next_demand()])
            .filter(|&at| at > now)
            .min()
            .unwrap_or(now + self.tick)
    }

    /// Handles the answer to a [`Call::Meta`].
    pub fn meta_answered(&mut self, committed: bool, now: Duration) {
        self.meta_slot = CallSlot::FreeFrom(if committed { now } else { now + RETRY_DELAY });
    }

    /// Handles the answer to a [`Call::Shard`]: `None` if it failed.
    pub fn shard_answered(&mut self, lane: ShardId, reply: Option<Reply>, now: Duration) {
        let Some((stage, slot)) = self.lanes.get_mut(usize::from(lane.0)) else { return };
        *slot = CallSlot::FreeFrom(now);
        *stage = match (std::mem::replace(stage, Stage::Advance), reply) {
            (Stage::Advance, Some(Reply::Advanced { pending })) if pending.is_empty() => {
                Stage::Closed
            }
            (Stage::Advance, Some(Reply::Advanced { pending })) => Stage::AskCoordinator(pending),
            (Stage::Advance, Some(Reply::Behind)) => Stage::AdvanceInFull,
            (Stage::AskHome(pending), Some(Reply::Decision(decision))) => {
                Stage::Tell(pending, decision)
            }
            // A home that is down must not keep the other batches' keys locked.
            (Stage::AskHome(mut pending), _) => {
                pending.pop();
                *slot = CallSlot::FreeFrom(now + RETRY_DELAY);
                Stage::AskCoordinator(pending)
            }
            (Stage::Tell(mut pending, _), Some(_)) => {
                pending.pop();
                Stage::AskCoordinator(pending)
            }
            _ => {
                *slot = CallSlot::FreeFrom(now + RETRY_DELAY);
                Stage::Advance
            }
        };
    }

    /// Handles the answer to a [`Call::Coordinator`]. `at_work` is `false` if it could not be
    /// reached.
    pub fn coordinator_answered(&mut self, lane: ShardId, at_work: bool, now: Duration) {
        let overdue = self.closing.is_some_and(|(_, since)| now >= since + BATCH_TIMEOUT);
        let Some((stage, slot)) = self.lanes.get_mut(usize::from(lane.0)) else { return };
        let Stage::AskCoordinator(pending) = stage else { return };
        if at_work && !overdue {
            pending.pop();
            *slot = CallSlot::FreeFrom(now + RETRY_DELAY);
        } else {
            *stage = Stage::AskHome(std::mem::take(pending));
            *slot = CallSlot::FreeFrom(now);
        }
    }
}

#[cfg(test)]
mod tests;
