//! Runs core's state machines under openraft, and turns them into checkpoints and back.
//!
//! To openraft, the "current snapshot" is always the present state, frozen when it is asked for:
//! that costs no copy, and a new replica then has the least log to catch up on. What is on disk is
//! our own affair, since only [`RaftGroup::compact`](super::RaftGroup::compact) purges the log.

use std::io;
use std::sync::Arc;

use asof_core::meta::{Group, Meta};
use asof_core::shard::{self, Shard};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, OptionalSend, RaftSnapshotBuilder};

use super::stored::{Coverage, end};
use super::{Output, Proposal, Types};
use crate::cell::{MetaCell, ShardCell};
use crate::disk::{CheckpointFile, Draft};

/// The state that a group's log is applied to, shared with those who read it.
#[derive(Clone)]
pub(crate) enum State {
    Meta(Arc<MetaCell>),
    Shard(Arc<ShardCell>),
}

/// A whole state, apart from any group.
pub(crate) enum Loaded {
    Meta(Box<Meta>),
    Shard(Box<Shard>),
}

/// A state on its way out of a group or into one.
pub(crate) enum Checkpoint {
    /// The state as it stood, in chunks that are encoded as they are taken.
    Frozen(Box<dyn Iterator<Item = io::Result<Bytes>> + Send>),
    /// A state from the leader; on a durable node, with its file.
    Received(Loaded, Option<Draft>),
}

/// Builds a state from the chunks of a checkpoint.
pub(crate) enum Loader {
    Meta(Vec<u8>),
    Shard(Box<shard::Loader>),
}

impl Loader {
    pub(crate) fn new(group: Group) -> Self {
        match group {
            Group::Meta => Self::Meta(Vec::new()),
            Group::Shard(id) => Self::Shard(Box::new(shard::Loader::new(id, fastrand::u64(..)))),
        }
    }

    pub(crate) fn push(&mut self, chunk: &[u8]) -> io::Result<()> {
        match self {
            Self::Meta(bytes) => bytes.extend_from_slice(chunk),
            Self::Shard(loader) => loader.push(chunk).map_err(io::Error::other)?,
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> io::Result<Loaded> {
        Ok(match self {
            Self::Meta(bytes) => {
                Loaded::Meta(postcard::from_bytes(&bytes).map_err(io::Error::other)?)
            }
            Self::Shard(loader) => {
                Loaded::Shard(Box::new(loader.finish().map_err(io::Error::other)?))
            }
        })
    }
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

    async fn freeze(&self) -> Checkpoint {
        Checkpoint::Frozen(match self {
            Self::Meta(cell) => {
                let meta = cell.read().clone();
                let encode = move || postcard::to_stdvec(&meta).map_err(io::Error::other);
                let bytes = std::iter::once_with(encode).flat_map(|encoded| match encoded {
                    Ok(all) => all.chunks(1 << 20).map(|c| Ok(Bytes::copy_from_slice(c))).collect(),
                    Err(error) => vec![Err(error)],
                });
                Box::new(bytes)
            }
            Self::Shard(cell) => Box::new(cell.lock().await.freeze().map(Ok)),
        })
    }
}

pub(super) struct Machine {
    state: State,
    covered: SnapshotMetaOf<Types>,
    file: Option<Arc<CheckpointFile>>,
    /// Whether openraft has been told of a snapshot.
    announced: bool,
}

impl Machine {
    pub(super) fn new(
        state: State,
        coverage: Option<Coverage>,
        file: Option<Arc<CheckpointFile>>,
    ) -> Self {
        let announced = coverage.is_some();
        Self { state, covered: coverage.map(Into::into).unwrap_or_default(), file, announced }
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
                (EntryPayload::Normal(Proposal::Meta(entry)), State::Meta(cell)) => {
                    output = Output::Meta(cell.apply(index, &entry));
                }
                (EntryPayload::Normal(Proposal::Shard(entry)), State::Shard(cell)) => {
                    output = Output::Shard(cell.apply(entry).await?);
                }
                (EntryPayload::Normal(_), _) => {
                    return Err(io::Error::other("the entry is of another kind of group"));
                }
                (EntryPayload::Membership(membership), _) => {
                    self.covered.last_membership =
                        StoredMembershipOf::<Types>::new(Some(entry.log_id), membership);
                }
                (EntryPayload::Blank, _) => {}
            }
            if let State::Meta(cell) = &self.state {
                cell.reach(index + 1);
            }
            self.covered.last_log_id = Some(entry.log_id);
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
        let coverage = Coverage::from(meta);
        if let Checkpoint::Received(loaded, draft) = checkpoint {
            if let (Some(file), Some(draft)) = (self.file.clone(), draft) {
                tokio::task::spawn_blocking(move || file.adopt(draft)).await??;
            }
            self.state.replace(loaded, &coverage).await?;
        }
        self.covered = meta.clone();
        self.announced = true;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Checkpoint>>> {
        if !self.announced {
            return Ok(None);
        }
        let snapshot = self.state.freeze().await;
        Ok(Some(SnapshotOf::<Types, _> { meta: self.covered.clone(), snapshot }))
    }
}

/// Tells openraft that the log up to here could be replaced by a checkpoint.
pub(super) struct Announcement(SnapshotMetaOf<Types>);

impl RaftSnapshotBuilder<Types> for Announcement {
    type SnapshotData = Checkpoint;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Checkpoint>> {
        let snapshot = Checkpoint::Frozen(Box::new(std::iter::empty()));
        Ok(SnapshotOf::<Types, _> { meta: self.0.clone(), snapshot })
    }
}
