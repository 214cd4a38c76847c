//! Drives core's [`Clock`] for as long as this node leads meta.

use std::sync::Arc;
use std::time::Duration;

use asof_core::clock::{Call, Clock};
use asof_core::meta::{Command, Group};
use asof_core::shard::{BatchId, Reply};
use asof_core::{Epoch, ShardId};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::node::Host;
use crate::peer::{Lane, MetaCall, Request};

const ASKING: Duration = Duration::from_secs(1);
/// How often pins are checked for the end of their time, whether or not the clock moves.
const LAPSING: Duration = Duration::from_secs(1);

/// Where the rest of the node meets the clock.
pub(crate) struct ClockDesk {
    demanded: watch::Sender<Epoch>,
    /// How long Open, Advance and Publish last took.
    steps: Mutex<[Duration; 3]>,
    moved_at: Mutex<Instant>,
}

impl Default for ClockDesk {
    fn default() -> Self {
        let (demanded, steps) = Default::default();
        Self { demanded, steps, moved_at: Instant::now().into() }
    }
}

impl ClockDesk {
    /// Asks for ticks until `epoch` is published.
    pub(crate) fn demand(&self, epoch: Epoch) {
        self.demanded
            .send_if_modified(|demanded| std::mem::replace(demanded, epoch.max(*demanded)) < epoch);
    }

    pub(crate) fn last_tick(&self) -> [Duration; 3] {
        *self.steps.lock()
    }

    /// How long ago this node saw read-time move.
    pub(crate) fn lag(&self) -> Duration {
        self.moved_at.lock().elapsed()
    }

    pub(super) fn note_moved(&self) {
        *self.moved_at.lock() = Instant::now();
    }
}

pub(super) async fn run(host: Arc<Host>) {
    loop {
        until_leading(&host, true).await;
        // A new leader must first see the tick that its predecessor left open.
        if host.meta_raft.confirm_read().await.is_err() {
            sleep(Duration::from_millis(20)).await;
            continue;
        }
        tracing::info!("{} runs the clock", host.admission.name);
        tokio::select! {
            () = keep_time(&host) => {}
            () = lapse_pins(&host) => {}
            () = until_leading(&host, false) => {}
        }
    }
}

async fn until_leading(host: &Host, leading: bool) {
    loop {
        let changed = host.leaders_changed.notified();
        if host.leads(Group::Meta) == leading {
            return;
        }
        changed.await;
    }
}

enum Answer {
    Meta(bool),
    Shard(ShardId, Option<Reply>),
    Coordinator(ShardId, bool),
}

async fn keep_time(host: &Host) {
    let origin = Instant::now();
    let mut clock = Clock::new(host.options.tick, Duration::ZERO);
    let (mut demands, mut changes) = (host.clock.demanded.subscribe(), host.meta.changes());
    let opened = Mutex::new(origin);
    let mut calls = FuturesUnordered::new();
    loop {
        clock.demand(*demands.borrow_and_update());
        let now = origin.elapsed();
        let due = clock.poll(&host.meta.read(), now);
        calls.extend(due.into_iter().map(|call| make(host, call, &opened)));
        tokio::select! {
            Some(answer) = calls.next() => match answer {
                Answer::Meta(committed) => clock.meta_answered(committed, origin.elapsed()),
                Answer::Shard(lane, reply) => clock.shard_answered(lane, reply, origin.elapsed()),
                Answer::Coordinator(lane, at_work) => {
                    clock.coordinator_answered(lane, at_work, origin.elapsed());
                }
            },
            _ = demands.changed() => {}
            _ = changes.changed() => {}
            () = sleep_until(origin + clock.wake_at(now)) => {}
        }
    }
}

async fn make(host: &Host, call: Call, opened: &Mutex<Instant>) -> Answer {
    match call {
        Call::Meta(command) => {
            let (began, opens) = (Instant::now(), matches!(command, Command::Open { .. }));
            let committed = commit_here(host, command).await;
            let (mut steps, mut opened) = (host.clock.steps.lock(), opened.lock());
            if opens {
                (steps[0], *opened) = (began.elapsed(), Instant::now());
            } else {
                (steps[1], steps[2]) = (began - *opened, began.elapsed());
            }
            Answer::Meta(committed)
        }
        Call::Shard { lane, to, command } => {
            Answer::Shard(lane, host.submit(to, command).await.ok())
        }
        Call::Coordinator { lane, batch } => {
            Answer::Coordinator(lane, is_at_work(host, batch).await)
        }
    }
}

/// Never forwarded: a clock that has been deposed must commit nothing.
async fn commit_here(host: &Host, command: Command) -> bool {
    host.meta_here(MetaCall::Submit { actor: "the clock".into(), command }).await.is_ok()
}

async fn is_at_work(host: &Host, batch: BatchId) -> bool {
    match Host::coordinator_of(batch) {
        node if node == host.id => host.batches.lock().contains(&batch),
        node => {
            host.peers.call(node, Lane::Control, &Request::AtWork(batch), ASKING).await == Ok(true)
        }
    }
}

async fn lapse_pins(host: &Host) {
    loop {
        sleep(LAPSING.min(host.options.tick.max(LAPSING / 10))).await;
        if host.meta.read().catalog.has_lapsed(host.now()) {
            commit_here(host, Command::Lapse).await;
        }
    }
}
