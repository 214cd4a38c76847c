//! Whether a node serves, and the tasks that end when it stops.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use asof_core::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// How long a call from another cluster is reported as a problem.
const FOREIGN_CALL_TTL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The node has not reached a quorum yet, and so does not know its floor.
    Starting,
    Serving,
    /// The node is shutting down: it still serves, but declines leadership.
    Leaving,
    Stopped,
}

/// A call from a member of another cluster, which mistakes this node for one of its peers.
struct ForeignCall {
    from: String,
    /// When it stops being reported, or `None` for never.
    until: Option<Instant>,
}

pub(crate) struct Lifecycle {
    name: String,
    phase: AtomicU8,
    /// Set once snapshot reads are allowed: the node serves, or its wait for a quorum timed out.
    past_is_readable: SetOnce<()>,
    foreign_call: Mutex<Option<ForeignCall>>,
    /// Whether the node refuses requests while `foreign_call` is in effect.
    refuses_requests: AtomicBool,
    /// Whether its peers have told it that it is no longer a member.
    removed: AtomicBool,
    pub(crate) failure: SetOnce<String>,
    pub(crate) stopped: CancellationToken,
}

impl Lifecycle {
    pub(super) fn new(name: &str) -> Self {
        let (phase, past_is_readable, foreign_call, refuses_requests, removed, failure, stopped) =
            Default::default();
        Self {
            name: name.into(),
            phase,
            past_is_readable,
            foreign_call,
            refuses_requests,
            removed,
            failure,
            stopped,
        }
    }

    pub(crate) fn phase(&self) -> Phase {
        [Phase::Starting, Phase::Serving, Phase::Leaving, Phase::Stopped]
            [usize::from(self.phase.load(SeqCst))]
    }

    /// Phases only move forward.
    pub(crate) fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, SeqCst);
        self.allow_snapshot_reads();
    }

    pub(crate) fn allow_snapshot_reads(&self) {
        _ = self.past_is_readable.set(());
    }

    /// Refuses a write, or a read of the latest state, unless the node has its floor.
    #[inline]
    pub(crate) fn check_serving(&self) -> Result<()> {
        if self.phase() == Phase::Starting {
            return Err(Error::Unavailable(format!(
                "{} is starting, and waits for a quorum of its cluster; until then it reads only \
                 snapshots and `read-time`",
                self.name
            )));
        }
        self.check_running()
    }

    /// Checks that closed epochs may be read. That needs no quorum, but just after startup this
    /// waits for one anyway, since the node then knows of more epochs.
    pub(crate) async fn check_snapshot_reads(&self) -> Result<()> {
        self.past_is_readable.wait().await;
        self.check_running()
    }

    #[inline]
    fn check_running(&self) -> Result<()> {
        if self.phase() == Phase::Stopped {
            return Err(Error::Unavailable(format!("{} has stopped", self.name)));
        }
        let problem =
            self.refuses_requests.load(SeqCst).then(|| self.foreign_call_problem()).flatten();
        problem.map_or(Ok(()), |problem| Err(Error::Unavailable(problem)))
    }

    /// Records a call from another cluster. A node that `is_alone` has most likely lost its data
    /// folder, so it stops serving: while the calls continue, or permanently if its cluster
    /// `is_new`.
    pub(crate) fn note_foreign_call(&self, from: &str, is_alone: bool, is_new: bool) {
        self.refuses_requests.store(is_alone, SeqCst);
        let until = (!(is_alone && is_new)).then(|| Instant::now() + FOREIGN_CALL_TTL);
        let first = self.foreign_call.lock().replace(ForeignCall { from: from.into(), until });
        if let (None, Some(problem)) = (first, self.foreign_call_problem()) {
            tracing::error!("{problem}");
        }
    }

    pub(crate) fn foreign_call_problem(&self) -> Option<String> {
        let call = self.foreign_call.lock();
        let call =
            call.as_ref().filter(|call| call.until.is_none_or(|end| Instant::now() < end))?;
        let (from, name) = (call.from.escape_debug(), &self.name);
        let effect = if self.refuses_requests.load(SeqCst) { ", so it serves nothing" } else { "" };
        Some(format!(
            "the node at {from} takes {name} for a member of its cluster, but this is another \
             cluster{effect}; if this node lost its data, stop it, empty its folder, and start it \
             with --join {from}; if not, start it at another address, or `cluster remove` the old \
             member there"
        ))
    }

    pub(crate) fn note_removed(&self) {
        self.removed.store(true, SeqCst);
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.removed.load(SeqCst)
    }

    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        super::tasks::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Reports a fatal error, on which the node must stop.
    pub(crate) fn fail(&self, why: String) {
        if !self.stopped.is_cancelled() {
            _ = self.failure.set(why);
        }
    }
}
