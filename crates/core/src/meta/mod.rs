//! Meta: the state machine that every node follows. It holds the clock's two times, the caches
//! and their pins, the members and their placement, and the audit log.
//!
//! A tick applies two commands to it. With write-time 8 and read-time 7, `Open { epoch: 8 }`
//! records the closing time of epoch 8 and makes write-time 9. Once every shard has closed 8,
//! `Publish { epoch: 8 }` makes read-time 8. Both commands are idempotent.

mod catalog;
mod checkpoint;
mod erasures;
mod plan;
mod recovery;
mod roster;
#[cfg(test)]
mod tests;
mod timeline;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub use asof_format::meta::{
    CacheEntry, Command, Entry, Erasure, ErasureLog, Group, Hold, Member, MemberState, Pin,
    Placement, Reply, Shortage, StageEntry, Target,
};
pub use catalog::Catalog;
pub use roster::Roster;
pub use timeline::Timeline;

use crate::{
    AuditEvent, CacheChange, CacheId, ChangesetId, Closed, DEFAULT_CACHE, Epoch, Error,
    FormatVersion, Horizons, LeaseId, NodeId, OutOfRange, Reshape, Result, Retention, SlotMap,
    WallTime,
};

/// The audit log keeps this many events.
const AUDIT_EVENTS: usize = 10_000;
/// A backup that follows the last this closely gets no line in the audit log.
const AUDIT_BACKUPS_AFTER: Duration = Duration::from_secs(600);

/// The state of the meta group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    /// The newest format that the members may use. It rises once they all can read the next.
    pub version: FormatVersion,
    pub slots: SlotMap,
    pub timeline: Timeline,
    pub catalog: Catalog,
    pub roster: Roster,
    /// Oldest first.
    pub audit: VecDeque<AuditEvent>,
    /// The part of the catalog that shards need.
    pub retention: Arc<Retention>,
    /// The log index of the last retention change that affected more than horizons.
    retention_base: u64,
    /// The log index of the last retention change that shards should get without waiting for a
    /// tick.
    pub urgent: u64,
    /// The last node that had all horizons raised to free memory, as in format 1, and when.
    pub shed: Option<(NodeId, WallTime)>,
    /// The moment of the newest complete backup.
    pub last_backup: Option<Closed>,
    /// The last id that was given to a changeset.
    pub last_changeset: ChangesetId,
    pub erasures: ErasureLog,
    /// The letters of `notify-keyspace-events`.
    pub notified_classes: String,
}

/// How a command changed the retention, which decides when the shards are told.
enum RetentionChange {
    None,
    /// Horizons may have risen, and nothing else has changed.
    Horizons,
    /// A change of retention that can wait for the next tick.
    Routine,
    /// A change that must be sent at once: it frees memory, writes are waiting for it, or eviction
    /// must respect it.
    Urgent,
}

fn changes_catalog(command: &Command) -> bool {
    use Command::{ChangeCache, CreateCache, CreateSnapshot, DropCache, DropSnapshot, KeepUndo};
    matches!(
        command,
        CreateCache { .. }
            | ChangeCache { .. }
            | DropCache { .. }
            | CreateSnapshot { .. }
            | DropSnapshot { .. }
            | KeepUndo { .. }
            | Command::BeginStage { .. }
    )
}

impl Meta {
    /// Whether the cluster has been created.
    pub fn is_founded(&self) -> bool {
        !self.roster.placements.is_empty()
    }

    /// Applies the log entry at `index`. A refused command changes nothing.
    pub fn apply(&mut self, index: u64, entry: &Entry) -> Result<Reply> {
        let mut reply = Reply::Done;
        let news = self.carry_out(index, entry, &mut reply)?;
        match news {
            RetentionChange::None => return Ok(reply),
            RetentionChange::Horizons => {
                self.catalog.copy_horizons(Arc::make_mut(&mut self.retention), index)
            }
            RetentionChange::Routine | RetentionChange::Urgent => {
                self.retention = Arc::new(self.catalog.retention(index));
                self.retention_base = index;
            }
        }
        self.timeline.forget_below(self.catalog.horizon());
        if matches!(news, RetentionChange::Urgent) {
            self.urgent = index;
        }
        Ok(reply)
    }

    fn carry_out(
        &mut self,
        index: u64,
        entry: &Entry,
        reply: &mut Reply,
    ) -> Result<RetentionChange> {
        let now = entry.now;
        // Before version 2, leases had no owners.
        let caller = if self.version < FormatVersion::V2 { "" } else { &entry.actor };
        if changes_catalog(&entry.command) {
            self.catalog.check_not_restoring()?;
        }
        let (news, action) = match &entry.command {
            Command::Found { .. } if self.is_founded() => return Ok(RetentionChange::None),
            Command::Found { id, member, shards, replicas, history } => {
                self.roster = Roster::found(*id, member.clone(), *shards, *replicas)?;
                self.slots = SlotMap::even(*shards);
                self.timeline = Timeline::starting(now);
                let settings = CacheChange { history: Some(*history), ..CacheChange::default() };
                self.catalog.create(DEFAULT_CACHE, settings, Epoch(0))?;
                (RetentionChange::Urgent, format!("created the cluster, with {shards} shards"))
            }
            Command::Open { epoch } => {
                self.timeline.open(*epoch, now);
                return Ok(RetentionChange::None);
            }
            Command::Publish { epoch } => {
                self.timeline.publish(*epoch);
                let has_unpinned = self.catalog.raise_horizons(&self.timeline, Epoch(0));
                return Ok(if has_unpinned {
                    RetentionChange::Routine
                } else {
                    RetentionChange::Horizons
                });
            }
            Command::Shed { node, to } => {
                self.catalog.raise_horizons(&self.timeline, *to);
                self.shed = Some((*node, now));
                return Ok(RetentionChange::Urgent);
            }
            Command::GiveUp { cache, to, shortage } => {
                let to = self.timeline.read_time().min(*to);
                let Some(cache) = self.catalog.give_up(*cache, to, *shortage, now) else {
                    return Ok(RetentionChange::Urgent);
                };
                let (name, why) = (&cache.name, self.roster.describe(*shortage));
                let action = format!("give up the history of {name}, from the oldest on: {why}");
                (RetentionChange::Urgent, action)
            }
            Command::Hold { hold, term } => {
                let pin = Pin::of(self.timeline.published(), Vec::new(), now, Some(*term));
                self.catalog.check_room_for_lease(caller, self.version)?;
                let pin = Pin { hold: Some(*hold), ..pin };
                *reply = Reply::Lease(self.catalog.lease(LeaseId(index), pin, caller));
                return Ok(RetentionChange::None);
            }
            Command::KeepUndo { cache, before, after } => {
                self.catalog.keep_undo(*cache, [*before, *after], &self.timeline)?;
                return Ok(RetentionChange::Urgent);
            }
            Command::GiveUpUndo { cache, shortage } => {
                let Some((name, epoch)) = self.catalog.give_up_undo(*cache) else {
                    return Ok(RetentionChange::None);
                };
                let why = self.roster.describe(*shortage);
                let action = format!(
                    "give up the undo of epoch {epoch} in {name}, so that writes can go on: {why}"
                );
                (RetentionChange::Urgent, action)
            }
            Command::BackedUp { at, place } => {
                let last = self.last_backup.unwrap_or_default();
                self.last_backup = Some(if last.epoch > at.epoch { last } else { *at });
                if at.closed_at.since(last.closed_at) < AUDIT_BACKUPS_AFTER {
                    return Ok(RetentionChange::None);
                }
                (RetentionChange::None, format!("backup create {place}, at epoch {}", at.epoch))
            }
            Command::BeginRestore { contents, term } => {
                self.catalog.begin_restore(LeaseId(index), contents, &mut self.timeline)?;
                self.last_changeset = self.last_changeset.max(contents.last_changeset);
                let pin = Pin::of(self.timeline.published(), Vec::new(), now, Some(*term));
                *reply = Reply::Lease(self.catalog.lease(LeaseId(index), pin, caller));
                return Ok(RetentionChange::Urgent);
            }
            Command::RestoreTimes { lease, first, times } => {
                self.catalog.restore_times(*lease, *first, times)?;
                return Ok(RetentionChange::None);
            }
            Command::FinishRestore(lease) => {
                let epoch = self.catalog.finish_restore(*lease, &mut self.timeline)?;
                (RetentionChange::Urgent, format!("backup restore, up to epoch {epoch}"))
            }
            Command::NumberChangeset => {
                self.last_changeset.0 = self.last_changeset.0.saturating_add(1);
                *reply = Reply::Changeset(self.last_changeset);
                return Ok(RetentionChange::None);
            }
            Command::BeginStage { stage, term } => {
                self.catalog.check_room_for_lease(caller, self.version)?;
                self.catalog.begin_stage(LeaseId(index), StageEntry::clone(stage))?;
                let pin = Pin::of(self.timeline.published(), Vec::new(), now, Some(*term));
                *reply = Reply::Lease(self.catalog.lease(LeaseId(index), pin, caller));
                return Ok(RetentionChange::Urgent);
            }
            Command::NameStage { id, name } => {
                self.catalog.check_owner(*id, caller)?;
                self.catalog.name_stage(*id, name)?;
                (RetentionChange::None, format!("stage the load {name}"))
            }
            Command::DropStage { id, is_published } => {
                let Some(name) = self.catalog.drop_stage(*id).filter(|_| !is_published) else {
                    return Ok(RetentionChange::Urgent);
                };
                (RetentionChange::Urgent, format!("stage drop {name}"))
            }
            Command::Erased { erasure, shards } => {
                self.note_erased(erasure, shards);
                *reply = Reply::Erasure(self.last_erasure());
                return Ok(RetentionChange::None);
            }
            Command::Scrubbed { id, erasure } => {
                self.note_scrubbed(*id, *erasure);
                return Ok(RetentionChange::None);
            }
            Command::Notify { classes } => {
                self.notified_classes.clone_from(classes);
                (RetentionChange::None, format!("set notify-keyspace-events to {classes:?}"))
            }
            Command::Lapse => {
                for name in self.catalog.lapse(now) {
                    self.record(entry, format!("snapshot drop {name}, whose time was over"));
                }
                return Ok(RetentionChange::Urgent);
            }
            Command::CreateCache { name, settings } => {
                self.catalog.create(name, *settings, self.timeline.write_time())?;
                (RetentionChange::Urgent, format!("cache create {name}"))
            }
            Command::ChangeCache { name, change } => {
                self.catalog.change(name, *change)?;
                self.catalog.raise_horizons(&self.timeline, Epoch(0));
                (RetentionChange::Urgent, format!("cache set {name}"))
            }
            Command::DropCache { name } => {
                self.catalog.drop_cache(name)?;
                (RetentionChange::Urgent, format!("cache drop {name}"))
            }
            Command::CreateSnapshot { name, target, ttl, message } => {
                self.catalog.check_new_snapshot(name, self.version)?;
                let pin = self.catalog.pin(target, *ttl, &self.timeline, now)?;
                let made =
                    self.catalog.create_snapshot(name, Pin { message: message.clone(), ..pin })?;
                let action = format!("snapshot create {name}, at epoch {}", made.at.epoch);
                *reply = Reply::Snapshot(made);
                (RetentionChange::Urgent, action)
            }
            Command::DropSnapshot { name } => {
                *reply = Reply::Snapshot(self.catalog.drop_snapshot(name)?);
                (RetentionChange::Urgent, format!("snapshot drop {name}"))
            }
            Command::Pin { target, term } => {
                self.catalog.check_room_for_lease(caller, self.version)?;
                let pin = self.catalog.pin(target, Some(*term), &self.timeline, now)?;
                *reply = Reply::Lease(self.catalog.lease(LeaseId(index), pin, caller));
                return Ok(RetentionChange::Routine);
            }
            Command::Renew(lease) => {
                return self.catalog.renew(*lease, caller, now).map(|()| RetentionChange::None);
            }
            Command::Release(lease) => {
                let frees = self.catalog.release(*lease, caller)?;
                return Ok(if frees { RetentionChange::Urgent } else { RetentionChange::Routine });
            }
            Command::Join { id, .. } if self.roster.members.contains_key(id) => {
                return Ok(RetentionChange::None);
            }
            Command::Join { id, member, replaces } => {
                self.roster.join(*id, member.clone(), replaces)?;
                let how = if replaces.is_empty() { "" } else { ", in place of a lost node" };
                (
                    RetentionChange::None,
                    format!("join {} at {}{how}", self.roster.name(*id), member.address),
                )
            }
            Command::Announce { id, address, replicas } => {
                if let Some(member) = self.roster.members.get_mut(id) {
                    member.address.clone_from(address);
                }
                let Some(replicas) = replicas.filter(|&count| count != self.roster.replicas) else {
                    return Ok(RetentionChange::None);
                };
                self.roster.replicas = replicas;
                self.roster.plan();
                (RetentionChange::None, format!("set replicas to {replicas}"))
            }
            Command::Full { id, reason } => {
                if let Some(member) = self.roster.members.get_mut(id) {
                    member.full.clone_from(reason);
                }
                return Ok(RetentionChange::None);
            }
            Command::Reshape { reshape, down } => {
                self.roster.reshape(reshape, down)?;
                let action = match reshape {
                    Reshape::Drain(name) => format!("cluster drain {name}"),
                    Reshape::Remove(name) => format!("cluster remove {name}"),
                    Reshape::Rebalance => "cluster rebalance".into(),
                };
                (RetentionChange::None, action)
            }
            Command::Placed { group, generation } => {
                self.roster.placed(*group, *generation);
                return Ok(RetentionChange::None);
            }
            Command::Upgrade(version) => {
                self.version = self.version.max(version.known().unwrap_or_default());
                return Ok(RetentionChange::None);
            }
            Command::Record { action, .. } => {
                self.record(entry, action.clone());
                return Ok(RetentionChange::None);
            }
        };
        self.record(entry, action);
        Ok(news)
    }

    fn record(&mut self, entry: &Entry, action: String) {
        if self.audit.len() == AUDIT_EVENTS {
            self.audit.pop_front();
        }
        let (epoch, changeset) = match entry.command {
            Command::Record { epoch, changeset, .. } => (epoch, changeset),
            _ => (None, None),
        };
        let epoch = epoch.unwrap_or(self.timeline.write_time());
        let actor = entry.actor.clone();
        self.audit.push_back(AuditEvent { time: entry.now, epoch, actor, action, changeset });
    }

    /// The current retention as a delta: enough for a shard that already has the one at
    /// `retention_base`.
    pub fn horizons(&self) -> Horizons {
        let mut raised = BTreeMap::<_, Vec<_>>::new();
        for (&id, cache) in self.retention.caches.iter().filter(|(_, c)| c.horizon > c.created) {
            raised.entry(cache.horizon).or_default().push(id);
        }
        Horizons { base: self.retention_base, index: self.retention.index, raised }
    }

    /// The approximate memory use, not counting the closing times.
    pub fn bytes(&self) -> u64 {
        let event =
            |event: &AuditEvent| size_of_val(event) + event.actor.len() + event.action.len();
        let pins = self.retention.caches.values().map(|cache| cache.pins.len()).sum::<usize>();
        // Each pin of a cache is stored twice: in the catalog and in the retention.
        (self.audit.iter().map(event).sum::<usize>()
            + pins * (size_of::<Epoch>() + size_of::<CacheId>())) as u64
    }

    /// `epoch` with its closing time, if it is published and something can be read there.
    pub fn closed(&self, epoch: Epoch) -> Result<Closed> {
        self.catalog.closed(epoch, &self.timeline)
    }

    /// The last epoch closed by `time`, which need not be published yet.
    pub fn closed_by(&self, time: WallTime) -> Result<Epoch> {
        // Below the horizon, only pinned epochs have a known closing time. The next epoch's is
        // unknown, so only an exact match is certain.
        let pinned = || self.catalog.pinned().filter(|at| at.closed_at == time).map(|at| at.epoch);
        (self.timeline.closed_by(time).or_else(|| pinned().max()))
            .ok_or_else(|| Error::TooOld(self.range("that time")))
    }

    /// The readable range, for the error about a moment that is outside it.
    pub fn range(&self, asked: &str) -> OutOfRange {
        let (horizon, read_time) = (self.catalog.horizon(), self.timeline.read_time());
        OutOfRange { asked: asked.into(), horizon, read_time }
    }
}
