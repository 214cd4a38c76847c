//! Builds log entries from commands and proposes them, for all the shards of a node.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use asof_core::shard::{Command, Entry, Reply};
use asof_core::{Error, FormatVersion};
use asof_format::log::Commands;
use asof_format::peer::Refusal;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::group_commit::GroupCommit;
use super::traffic::TrafficMeter;
use crate::consensus::{Output, RaftGroup};
use crate::env::Env;
use crate::state::{Floor, Totals};
use crate::storage::Archive;

/// Checkpointing and log trimming are woken each time this many bytes have been proposed.
const UPKEEP_BYTES: usize = 512 << 10;

pub(crate) struct Proposer {
    env: Arc<Env>,
    pub(super) archive: Arc<Archive>,
    pub(crate) totals: Arc<Totals>,
    pub(crate) meter: TrafficMeter,
    pub(crate) group_commit: GroupCommit,
    pub(crate) log_has_grown: Notify,
    logged_bytes: AtomicUsize,
}

impl Proposer {
    pub(crate) fn new(env: Arc<Env>, archive: Arc<Archive>) -> Self {
        let (totals, meter, group_commit, log_has_grown, logged_bytes) = Default::default();
        Self { env, archive, totals, meter, group_commit, log_has_grown, logged_bytes }
    }

    pub(crate) fn floor(&self) -> &Floor {
        &self.totals.floor
    }

    /// Returns a function that builds entries with the wall time and the floor as of this call.
    pub(super) fn stamp(&self) -> impl Fn(Vec<Command>) -> Entry + use<> {
        let (now, floor) = (self.env.now(), self.floor().get());
        let records_causes = self.env.version() > FormatVersion::V1;
        move |commands| Entry { now, floor, commands, recalled: Vec::new(), records_causes }
    }

    /// Commits and applies an entry. `since` is when its oldest command arrived.
    pub(super) async fn commit(
        &self,
        raft: &RaftGroup,
        entry: Entry,
        since: Instant,
    ) -> Result<Vec<Reply>, Refusal> {
        let (ops, bytes) =
            (count_ops(&entry), entry.commands.iter().map(Command::size_bytes).sum());
        let output = raft.propose(Commands::Shard(Arc::new(entry))).await;
        if self.logged_bytes.fetch_add(bytes, Relaxed) + bytes > UPKEEP_BYTES {
            self.logged_bytes.store(0, Relaxed);
            self.log_has_grown.notify_one();
        }
        let Output::Shard(replies) = output? else { return Err(stopping()) };
        self.meter.wrote(ops, Some(since));
        Ok(replies)
    }
}

pub(super) fn count_ops(entry: &Entry) -> usize {
    let ops = |command: &Command| match command {
        Command::Write(ops) | Command::Prepare { ops, .. } => ops.ops.len(),
        _ => 0,
    };
    entry.commands.iter().map(ops).sum()
}

pub(super) fn stopping() -> Refusal {
    Error::Unknown("the node is stopping".into()).into()
}
