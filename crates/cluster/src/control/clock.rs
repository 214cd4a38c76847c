//! Drives the engine's [`Clock`] for as long as this node leads meta.

use std::sync::Arc;
use std::time::Duration;

use asof_core::ShardId;
use asof_core::clock::{Call, Clock};
use asof_core::meta::{Command, Group};
use asof_core::shard::Reply;
use asof_format::peer::MetaCall;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use crate::env::Env;
use crate::requests::TwoPhase;
use crate::routing::{MetaClient, ShardClient};

/// The longest interval between checks for expired pins, which run even if the clock is stuck.
const PIN_EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct ClockDriver {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) shards: Arc<ShardClient>,
    pub(crate) two_phase: Arc<TwoPhase>,
}

enum Answer {
    Meta(bool),
    Shard(ShardId, Option<Reply>),
    Coordinator(ShardId, bool),
}

impl ClockDriver {
    pub(crate) async fn run(self) {
        let replicas = &self.meta.locator.replicas;
        loop {
            replicas.leaders.until(Group::Meta, true).await;
            // A new leader must first apply the log, to see any tick that was left unfinished.
            if replicas.meta_raft.confirm_read().await.is_err() {
                sleep(Duration::from_millis(20)).await;
                continue;
            }
            tracing::info!("{} runs the clock", self.env.name());
            tokio::select! {
                biased;
                () = self.run_ticks() => {}
                () = self.lapse_pins() => {}
                () = replicas.leaders.until(Group::Meta, false) => {}
            }
        }
    }

    async fn run_ticks(&self) {
        let origin = Instant::now();
        let mut clock = Clock::new(self.env.options.tick, Duration::ZERO);
        let mut demands = self.meta.clock.demanded.subscribe();
        let opened = Mutex::new(origin);
        let mut calls = FuturesUnordered::new();
        loop {
            clock.demand(*demands.borrow_and_update());
            let (now, meta_changed) = (origin.elapsed(), self.meta.cell().next_change());
            let due = clock.poll(&self.meta.read(), now);
            calls.extend(due.into_iter().map(|call| self.make(call, &opened)));
            tokio::select! {
                biased;
                Some(answer) = calls.next() => match answer {
                    Answer::Meta(committed) => clock.meta_answered(committed, origin.elapsed()),
                    Answer::Shard(lane, reply) => clock.shard_answered(lane, reply, origin.elapsed()),
                    Answer::Coordinator(lane, active) => {
                        clock.coordinator_answered(lane, active, origin.elapsed());
                    }
                },
                _ = demands.changed() => {}
                () = meta_changed => {}
                () = sleep_until(origin + clock.wake_at(now)) => {}
            }
        }
    }

    async fn make(&self, call: Call, opened: &Mutex<Instant>) -> Answer {
        match call {
            Call::Meta(command) => {
                let (began, opens) = (Instant::now(), matches!(command, Command::Open { .. }));
                let committed = self.commit_here(command).await;
                let (mut steps, mut opened) = (self.meta.clock.steps.lock(), opened.lock());
                if opens {
                    (steps[0], *opened) = (began.elapsed(), Instant::now());
                } else {
                    (steps[1], steps[2]) = (began - *opened, began.elapsed());
                }
                Answer::Meta(committed)
            }
            Call::Shard { lane, to, command } => {
                Answer::Shard(lane, self.shards.submit(to, command).await.ok())
            }
            Call::Coordinator { lane, batch } => {
                Answer::Coordinator(lane, self.two_phase.is_coordinator_active(batch).await)
            }
        }
    }

    /// Commits only if this node leads meta, and never forwards: a deposed leader must not tick.
    async fn commit_here(&self, command: Command) -> bool {
        self.meta.answer(MetaCall::Submit { actor: "the clock".into(), command }).await.is_ok()
    }

    async fn lapse_pins(&self) {
        loop {
            let period =
                PIN_EXPIRY_INTERVAL.min(self.env.options.tick.max(PIN_EXPIRY_INTERVAL / 10));
            sleep_until(self.env.beat(period)).await;
            if self.meta.read().catalog.has_lapsed(self.env.now()) {
                self.commit_here(Command::Lapse).await;
            }
        }
    }
}
