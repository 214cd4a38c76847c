//! Makes the folder of a stopped member a cluster of one.
//!
//! Every group's whole log is applied to its checkpoint, committed or not, since a write may have
//! been acknowledged before this node learned that it was committed. The results become new
//! checkpoints whose only voter is this node. `node.json` keeps a node from starting until all of
//! them are in place, and the steps can be repeated after a crash.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use asof_core::meta::{Group, Meta};
use asof_core::shard::Shard;
use asof_core::{Epoch, FormatVersion, NodeId, ShardId, WallTime};
use asof_format::folder::{Admission, Identity, Stage};
use asof_format::log::{Commands, Coverage, GroupState, LogId, Membership, Payload, Vote, end};
use bytes::Bytes;
use tokio::sync::oneshot;

use crate::env::{Disk, system_clock};
use crate::state::Loaded;
use crate::storage::{Archive, Change, FlushPolicy, Folder, LocalDisk, Recovered, check_owner};

/// How many entries of a log are read at a time.
const ENTRIES: u64 = 64;

/// What a folder holds of its cluster's data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Salvage {
    /// The name of its node.
    pub node: String,
    /// The names of the other members.
    pub others: Vec<String>,
    /// The live keys of all caches.
    pub keys: u64,
    /// Its shards have every write up to this epoch. Of the later ones they may lack any.
    pub read_time: Epoch,
    /// When that epoch closed, if that is known.
    pub closed_at: Option<WallTime>,
    /// The shards of which it has no copy. They start empty.
    pub missing_shards: Vec<ShardId>,
}

/// A recovery that has been worked out, and has changed nothing yet. It keeps the folder locked.
pub struct Recovery {
    pub salvage: Salvage,
    folder: Folder,
    node: NodeId,
    admission: Admission,
    meta: Meta,
    shards: Vec<Shard>,
    /// Each group's log as it was found, and the entry at which its new checkpoint stands.
    logs: BTreeMap<Group, (Recovered, LogId)>,
}

/// A group with all of its log applied.
struct Replayed {
    state: Loaded,
    last: Option<LogId>,
    /// The last epoch that it had closed, or published, by the entries known to be committed.
    sure_of: Epoch,
}

impl Recovery {
    /// Reads a folder, and works out what can be saved.
    pub async fn plan(path: &Path) -> io::Result<Self> {
        check_owner(path)?;
        Self::plan_on(Arc::new(LocalDisk), path, system_clock(0)()).await
    }

    pub(crate) async fn plan_on(
        disk: Arc<dyn Disk>,
        path: &Path,
        now: WallTime,
    ) -> io::Result<Self> {
        let refusal = |why: &str| io::Error::other(format!("{} {why}", path.display()));
        if !Folder::exists(&*disk, path)? {
            return Err(refusal("is no data folder: it has no node.json"));
        }
        let (folder, mut found) = Folder::open(disk, path)?;
        let no_data = || refusal("has no data: its node never finished joining a cluster");
        let Identity { node, stage, .. } = found.identity.ok_or_else(no_data)?;
        let (admission, mut read_time, mut missing) = match stage {
            Stage::Joining => return Err(no_data()),
            Stage::Founding(admission) | Stage::Member(admission) => {
                (admission, u64::MAX, Vec::new())
            }
            Stage::Recovering { admission, read_time, missing_shards } => {
                (admission, read_time, missing_shards)
            }
        };

        let (mut meta, mut shards, mut logs) = (Meta::default(), Vec::new(), BTreeMap::new());
        for group in (0..admission.shards).map(|id| Group::Shard(ShardId(id))).chain([Group::Meta])
        {
            let log = found.groups.remove(&group).unwrap_or_default();
            let Replayed { state, last, sure_of } = replay(&folder, group, &log).await?;
            match group {
                Group::Shard(id) if last.is_none() => missing.push(id.0),
                _ => read_time = read_time.min(sure_of.0),
            }
            match state {
                Loaded::Meta(loaded) => meta = *loaded,
                Loaded::Shard(loaded) => shards.push(*loaded),
            }
            let terms = [last.map(|id| id.term), log.state.vote.map(|vote| vote.term)];
            let term = terms.into_iter().flatten().max().unwrap_or_default() + 1;
            // Retentions are numbered by meta's log, and a shard may have seen more of that.
            let retentions = shards.iter().map(|shard| shard.retention().index + 1);
            let index = retentions.filter(|_| group == Group::Meta).fold(end(last), Ord::max);
            logs.insert(group, (log, LogId { term, leader: node.0, index }));
        }
        if !meta.is_founded() {
            return Err(no_data());
        }
        missing.sort_unstable();
        missing.dedup();

        let others = meta.roster.members.iter().filter(|(id, _)| **id != node);
        let mut others: Vec<_> = others.map(|(_, member)| member.name.clone()).collect();
        others.sort();
        let (name, read_time) = (admission.name.clone(), Epoch(read_time));
        let closed_at = meta.timeline.closed(read_time).map(|at| at.closed_at);
        let action = format!("recover from {name} alone, which was whole up to epoch {read_time}");
        let index = logs[&Group::Meta].1.index;
        meta.recover(node, name.clone(), &mut shards, index, (now, action))
            .map_err(io::Error::other)?;
        let keys = shards.iter().flat_map(Shard::usage).map(|(_, usage)| usage.keys).sum();
        let missing_shards = missing.into_iter().map(ShardId).collect();
        let salvage = Salvage { node: name, others, keys, read_time, closed_at, missing_shards };
        // The new id keeps the old members out.
        let admission = Admission { cluster: fastrand::u64(..), joined_at: 1, ..admission };
        Ok(Self { salvage, folder, node, admission, meta, shards, logs })
    }

    /// Rewrites the folder.
    pub async fn carry_out(self) -> io::Result<()> {
        let Self { salvage, folder, node, admission, meta, shards, logs } = self;
        let format = FormatVersion::NEWEST;
        let missing_shards = salvage.missing_shards.iter().map(|shard| shard.0).collect();
        let read_time = salvage.read_time.0;
        let stage = Stage::Recovering { admission: admission.clone(), read_time, missing_shards };
        folder.identity.save(Identity { format, node, stage })?;

        // Slices may have been fetched for a checkpoint that never arrived.
        let archive = Archive::open(&folder, 0)?;
        for table @ (shard, cache) in archive.tables() {
            let mut archives =
                shards.get(usize::from(shard.0)).into_iter().flat_map(Shard::archives);
            let ordered = archives.find(|(id, _)| *id == cache).unwrap_or_default().1.ordered;
            archive.cut_after(table, ordered).map_err(io::Error::other)?;
        }

        let save = |group, chunks: &mut dyn Iterator<Item = Bytes>| {
            let (file, applied) = (folder.checkpoint(group), Some(logs[&group].1));
            let membership = Membership { voters: vec![[node.0].into()], learners: Vec::new() };
            let mut draft =
                file.draft(&Coverage { applied, membership_at: applied, membership }, format)?;
            for chunk in chunks {
                draft.push(&chunk)?;
            }
            draft.finish()?;
            file.adopt(draft).map(drop)
        };
        for (id, shard) in (0..).map(ShardId).zip(shards) {
            save(Group::Shard(id), &mut shard.freeze(format))?;
        }
        save(Group::Meta, &mut [meta.into_checkpoint(format)?.into()].into_iter())?;

        for (group, (log, applied)) in logs {
            let vote = Some(Vote { term: applied.term, node: node.0, committed: false });
            let (committed, purged) = (Some(applied), Some(applied));
            let state = GroupState { vote, committed, purged, last_before_removal: None };
            let entries = end(log.state.purged)..end(log.last.or(log.state.purged));
            let (done, written) = oneshot::channel();
            let synced = FlushPolicy::Synced(Box::new(|| _ = done.send(())));
            folder.log.write(group, vec![Change::Remove(entries), Change::State(state)], synced);
            if written.await.is_err() {
                return Err(io::Error::other(folder.log.failed().await));
            }
        }
        folder.identity.save(Identity { format, node, stage: Stage::Member(admission) })?;
        folder.close().await;
        Ok(())
    }
}

async fn replay(folder: &Folder, group: Group, log: &Recovered) -> io::Result<Replayed> {
    let build =
        |version, chunks: &mut dyn Iterator<Item = _>| Loaded::build(group, version, chunks);
    // A checkpoint without a log is what an interrupted removal has left.
    let file = Some(folder.checkpoint(group)).filter(|_| log.has_log());
    let loaded = file.map(|file| file.load(end(log.state.purged), build)).transpose()?.flatten();
    let (mut last, mut state) = match (loaded, group) {
        (Some((coverage, state)), _) => (coverage.applied, state),
        (None, Group::Meta) => (None, Loaded::Meta(Box::default())),
        (None, Group::Shard(id)) => (None, Loaded::Shard(Shard::new(id, fastrand::u64(..)).into())),
    };
    let reached = |state: &Loaded| match state {
        Loaded::Meta(meta) => meta.timeline.read_time(),
        Loaded::Shard(shard) => shard.closed(),
    };
    let mut sure_of = reached(&state);
    for first in (end(last)..end(log.last)).step_by(ENTRIES as usize) {
        for entry in folder.log.read(group, first..first + ENTRIES).await? {
            match (&entry.payload, &mut state) {
                (Payload::Proposal(proposal), state) => match (&proposal.commands, state) {
                    (Commands::Meta(it), Loaded::Meta(meta)) => _ = meta.apply(entry.id.index, it),
                    (Commands::Shard(it), Loaded::Shard(shard)) => _ = shard.apply(it),
                    _ => return Err(io::Error::other("an entry is of another kind of group")),
                },
                (Payload::Blank | Payload::Membership(_), _) => {}
            }
            last = Some(entry.id);
            if end(last) <= end(log.state.committed) {
                sure_of = reached(&state);
            }
        }
    }
    Ok(Replayed { state, last, sure_of })
}
