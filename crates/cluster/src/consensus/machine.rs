//! Runs core's state machines under openraft, and turns them into checkpoints and back.
//!
//! To openraft, the "current snapshot" is always the present state, frozen (copy-on-write) on
//! demand: that copies no data, and leaves a new replica the least log to catch up on. openraft
//! need not know which checkpoint is on disk, since only `RaftGroup::compact` purges the log.

use std::io;
use std::sync::Arc;

use asof_core::FormatVersion;
use asof_format::log::{Commands, Coverage, end};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, OptionalSend, RaftSnapshotBuilder};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::convert::Convert;
use super::log::LogStore;
use super::types::{Output, Types};
use crate::env::{Env, spawn_blocking};
use crate::state::{Loaded, MetaCell, ShardCell};
use crate::storage::{CheckpointFile, Draft};

/// The state machine that a group's log is applied to, shared with its readers.
#[derive(Clone)]
pub(crate) enum State {
    Meta(Arc<MetaCell>),
    Shard(Arc<ShardCell>),
}

/// A checkpoint that is being exported from a group, or installed in one.
pub(crate) enum Checkpoint {
    /// A point-in-time view of the state, in chunks that are encoded lazily.
    Frozen(FormatVersion, Box<dyn Iterator<Item = io::Result<Bytes>> + Send>),
    /// A state received from the leader and, on a durable node, its draft checkpoint file.
    Received(Loaded, Option<Draft>),
}

impl State {
    pub(super) async fn replace(&self, loaded: Loaded, coverage: &Coverage) -> io::Result<()> {
        match (self, loaded) {
            (Self::Meta(cell), Loaded::Meta(meta)) => cell.replace(*meta, end(coverage.applied)),
            (Self::Shard(cell), Loaded::Shard(shard)) => cell.replace(*shard).await,
            _ => return Err(io::Error::other("the checkpoint is of another kind of group")),
        }
        Ok(())
    }

    async fn freeze(&self, version: FormatVersion) -> Checkpoint {
        Checkpoint::Frozen(
            version,
            match self {
                Self::Meta(cell) => {
                    let meta = cell.read().clone();
                    let encode = move || meta.into_checkpoint(version).map_err(io::Error::from);
                    let bytes = std::iter::once_with(encode).flat_map(|encoded| match encoded {
                        Ok(all) => {
                            all.chunks(1 << 20).map(|c| Ok(Bytes::copy_from_slice(c))).collect()
                        }
                        Err(error) => vec![Err(error)],
                    });
                    Box::new(bytes)
                }
                Self::Shard(cell) => Box::new(cell.lock().await.freeze(version).map(Ok)),
            },
        )
    }
}

pub(super) struct Machine {
    env: Arc<Env>,
    state: State,
    log: LogStore,
    covered: SnapshotMetaOf<Types>,
    file: Option<Arc<CheckpointFile>>,
    /// Whether openraft has been told of a snapshot.
    announced: bool,
    /// The number of entries that have been applied.
    pub(super) applied: watch::Sender<u64>,
    /// Cancelled when openraft has dropped this machine, and so is done with the log and the file.
    pub(super) dropped: DropGuard,
}

impl Machine {
    pub(super) fn new(
        env: Arc<Env>,
        state: State,
        log: LogStore,
        coverage: Option<Coverage>,
        file: Option<Arc<CheckpointFile>>,
    ) -> Self {
        let announced = coverage.is_some();
        let applied = watch::Sender::new(end(coverage.as_ref().and_then(|it| it.applied)));
        let covered = coverage.map(Convert::convert).unwrap_or_default();
        let dropped = CancellationToken::new().drop_guard();
        Self { env, state, log, covered, file, announced, applied, dropped }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Checkpoint;
    type SnapshotBuilder = Announcement;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.covered.last_log_id, self.covered.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + OptionalSend,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let index = entry.log_id.index;
            let mut output = Output::None;
            match (entry.payload, &self.state) {
                (EntryPayload::Normal(proposal), state) => {
                    self.env.raise_version(proposal.version);
                    output = match (proposal.commands, state) {
                        (Commands::Meta(entry), State::Meta(cell)) => {
                            Output::Meta(cell.apply(index, &entry))
                        }
                        (Commands::Shard(entry), State::Shard(cell)) => {
                            Output::Shard(cell.apply(entry).await?)
                        }
                        _ => return Err(io::Error::other("the entry is of another kind of group")),
                    };
                }
                (EntryPayload::Membership(membership), _) => {
                    self.covered.last_membership =
                        StoredMembershipOf::<Types>::new(Some(entry.log_id), membership);
                }
                (EntryPayload::Blank, _) => {}
            }
            if let State::Meta(cell) = &self.state {
                cell.set_applied(index + 1);
            }
            self.covered.last_log_id = Some(entry.log_id);
            self.applied.send_replace(index + 1);
            if let Some(responder) = responder {
                responder.send(output);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Announcement {
        self.announced = true;
        Announcement(self.covered.clone())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        checkpoint: Checkpoint,
    ) -> io::Result<()> {
        let coverage: Coverage = meta.convert();
        if let Checkpoint::Received(loaded, draft) = checkpoint {
            if let (Some(file), Some(draft)) = (self.file.clone(), draft) {
                // Entries that conflict with the checkpoint have been truncated, but perhaps not
                // yet on disk. If a crash left both, recovery would report the store as corrupt.
                self.log.sync().await?;
                spawn_blocking(async move { file.adopt(draft) }).await??;
            }
            self.state.replace(loaded, &coverage).await?;
        }
        self.covered = meta.clone();
        self.applied.send_replace(end(coverage.applied));
        self.announced = true;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Checkpoint>>> {
        if !self.announced {
            return Ok(None);
        }
        let snapshot = self.state.freeze(self.env.version()).await;
        Ok(Some(SnapshotOf::<Types, _> { meta: self.covered.clone(), snapshot }))
    }
}

/// A snapshot builder without data. It only tells openraft that the log up to here may be purged.
pub(super) struct Announcement(SnapshotMetaOf<Types>);

impl RaftSnapshotBuilder<Types> for Announcement {
    type SnapshotData = Checkpoint;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Checkpoint>> {
        let snapshot = Checkpoint::Frozen(FormatVersion::default(), Box::new(std::iter::empty()));
        Ok(SnapshotOf::<Types, _> { meta: self.0.clone(), snapshot })
    }
}

#[cfg(test)]
mod tests {
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tempfile::TempDir;

    use super::*;
    use crate::storage::{Folder, IdentityFile, LocalDisk, LogWriter, Recovered};
    use asof_core::NodeId;
    use asof_core::meta::Group;
    use asof_format::folder::{Identity, Stage};
    use asof_format::log::{Entry, LogId, Membership, Payload};
    use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
    use std::process::Command;

    struct Stores {
        durable: bool,
    }

    impl StoreBuilder<Types, LogStore, Machine, TempDir> for Stores {
        async fn build(&self) -> Result<(TempDir, LogStore, Machine), StorageError<Types>> {
            let folder = tempfile::tempdir().unwrap();
            let identity =
                Arc::new(IdentityFile::open(Arc::new(LocalDisk), folder.path()).unwrap());
            let writer = self
                .durable
                .then(|| LogWriter::create(Arc::new(LocalDisk), folder.path(), identity).unwrap());
            let log = LogStore::new(Group::Meta, writer, Recovered::default());
            let (state, env) = (State::Meta(Arc::default()), Env::for_tests());
            Ok((folder, log.clone(), Machine::new(env, state, log, None, None)))
        }
    }

    #[tokio::test]
    async fn the_log_in_memory_passes_the_suite_of_openraft() {
        Suite::test_all(Stores { durable: false }).await.unwrap();
    }

    #[tokio::test]
    async fn the_log_on_disk_passes_the_suite_of_openraft() {
        Suite::test_all(Stores { durable: true }).await.unwrap();
    }

    /// The folder is read as a crash would leave it, right after the checkpoint is in place.
    #[tokio::test]
    async fn entries_that_contradict_a_checkpoint_leave_the_disk_before_it_arrives() {
        let (path, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (folder, _) = Folder::open(Arc::new(LocalDisk), path.path()).unwrap();
        folder
            .identity
            .save(Identity {
                format: FormatVersion::NEWEST,
                node: NodeId(1),
                stage: Stage::Joining,
            })
            .unwrap();
        let mut log = LogStore::new(Group::Meta, Some(folder.log.clone()), Recovered::default());
        let id = |term, index| LogId { term, leader: 1, index };
        let entries =
            (0..9).map(|index| Entry { id: id(1, index), payload: Payload::Blank }.convert());
        log.blocking_append(entries.collect::<Vec<_>>()).await.unwrap();
        log.truncate_after(Some(id(1, 2).convert())).await.unwrap();

        let file = Arc::new(folder.checkpoint(Group::Meta));
        let membership = Membership { voters: vec![[1].into()], learners: Vec::new() };
        let coverage = Coverage { applied: Some(id(2, 5)), membership_at: None, membership };
        let draft = file.draft(&coverage, FormatVersion::NEWEST).unwrap();
        let mut machine =
            Machine::new(Env::for_tests(), State::Meta(Arc::default()), log, None, Some(file));
        let received = Checkpoint::Received(Loaded::Meta(Box::default()), Some(draft));
        machine.install_snapshot(&coverage.convert(), received).await.unwrap();

        let copied =
            Command::new("cp").arg("-a").arg(path.path().join(".")).arg(crashed.path()).status();
        assert!(copied.unwrap().success());
        let (_, found) = Folder::open(Arc::new(LocalDisk), crashed.path()).unwrap();
        assert_eq!(found.groups[&Group::Meta].last, Some(id(1, 2)));
    }
}
