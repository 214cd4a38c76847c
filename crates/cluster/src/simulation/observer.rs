//! Looks at every replica after each change. It fills the ledger from the first that gets somewhere,
//! and holds each of the others against that. Outside a simulation it does nothing.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use asof_core::meta::Meta;
use asof_core::shard::{Answer, BatchId, Loader, Obstacle, Pending, Query, Shard, View};
use asof_core::{CacheId, Epoch, FormatVersion, NodeId, Record, ShardId, WallTime, shard_of};
use bytes::Bytes;
use tokio::time::Instant;

use super::chance::{one_in, pick};
use super::check;
use super::coverage::{note, note_if};
use super::executor;
use super::ledger::is_filler;
use super::scenario::{SHARDS, Scenario};
use super::world::{KEYS, World};

thread_local! {
    static OBSERVER: RefCell<Option<Observer>> = const { RefCell::new(None) };
}

/// A replica as it last was.
#[derive(Default)]
struct Seen {
    closed: Epoch,
    retention: u64,
    prepared: Vec<Pending>,
}

struct Observer {
    world: Rc<World>,
    /// By process and shard.
    replicas: BTreeMap<(u64, ShardId), Seen>,
    prepared_at_home: BTreeSet<BatchId>,
    /// The index of the newest retention that any replica of each shard has had.
    retentions: [u64; SHARDS as usize],
    /// The index of meta's retention when the tick under way began.
    retention_at_open: u64,
}

/// Observes until it is dropped.
pub(super) struct Observing;

pub(super) fn observe(world: &Rc<World>) -> Observing {
    let (replicas, prepared_at_home, retentions, retention_at_open) = Default::default();
    let world = world.clone();
    OBSERVER.set(Some(Observer {
        world,
        replicas,
        prepared_at_home,
        retentions,
        retention_at_open,
    }));
    Observing
}

impl Drop for Observing {
    fn drop(&mut self) {
        stop();
    }
}

/// Leaves the ledger as it is, whatever nodes do from now on.
pub(super) fn stop() {
    OBSERVER.take();
}

fn with(look: impl FnOnce(&mut Observer)) {
    if !std::thread::panicking() {
        OBSERVER.with_borrow_mut(|observer| observer.as_mut().map(look));
    }
}

/// Called when a replica of meta has applied so many `entries`.
pub(crate) fn observe_meta(meta: &Meta, entries: u64) {
    with(|observer| observer.meta(meta, entries));
}

/// Called when a replica of a shard has applied an entry, was swept, or was loaded.
pub(crate) fn observe_shard(id: ShardId, shard: &mut Shard) {
    with(|observer| observer.shard(id, shard));
}

pub(super) fn keys_of(shard: ShardId) -> Vec<Bytes> {
    KEYS.iter().filter(|key| shard_of(key, SHARDS) == shard).cloned().collect()
}

impl Observer {
    fn meta(&mut self, meta: &Meta, entries: u64) {
        let ledger = &mut *self.world.ledger.borrow_mut();
        if let Some(first) = ledger.metas.get(&entries) {
            return assert_eq!(
                meta, first,
                "P1, P5: replicas of meta differ after {entries} entries"
            );
        }
        let (before, timeline) = (&ledger.meta().timeline, &meta.timeline);
        if timeline.write_time() > before.write_time() {
            self.retention_at_open = meta.retention.index;
        }
        if timeline.read_time() > before.read_time() {
            let read_time = timeline.read_time();
            let (closed, retentions) = (ledger.closed, self.retentions);
            assert!(
                closed.iter().all(|&at| at >= read_time),
                "P2: {read_time} is published at {closed:?}"
            );
            let is_current = retentions.iter().all(|&index| index >= self.retention_at_open);
            assert!(is_current, "P6, P9: a tick has left a shard with an old retention");
        }
        if ledger.metas.contains_key(&(entries - 1)) {
            check::horizons(&self.world.scenario, &ledger.metas[&(entries - 1)], meta);
        }
        note_if(
            meta.roster.members.values().any(|member| member.full.is_some()),
            "memory: a follower is full",
        );
        let closed = timeline.last_closed();
        ledger.closing_times.insert(closed.epoch, closed.closed_at);
        ledger
            .caches
            .extend(meta.catalog.live_caches().map(|(id, cache)| (cache.name.clone(), id)));
        ledger.metas.insert(entries, meta.clone());
    }

    fn shard(&mut self, id: ShardId, shard: &mut Shard) {
        let process = executor::current().map_or(0, |process| process.id);
        let (closed, retention) = (shard.closed(), shard.retention().index);
        let now = Seen { closed, retention, prepared: shard.prepared() };
        let before = self.replicas.remove(&(process, id)).unwrap_or_default();

        let write_time = self.world.meta().timeline.write_time();
        assert!(shard.write_time() <= write_time, "P2: shard {id} has passed the clock");
        if retention != before.retention {
            self.check_retention(id, shard);
        }
        for epoch in (before.closed.0 + 1..=closed.0).map(Epoch) {
            self.close(id, shard, epoch);
        }
        if now.prepared != before.prepared {
            self.follow_batches(id, &before.prepared, &now.prepared);
        }
        if self.world.scenario.has_ledger && one_in(4) {
            self.read_some_epoch(id, shard);
        }
        self.replicas.insert((process, id), now);
    }

    fn check_retention(&mut self, id: ShardId, shard: &mut Shard) {
        let (ledger, index) = (self.world.ledger.borrow(), shard.retention().index);
        let newest = &mut self.retentions[usize::from(id.0)];
        if index > 0 {
            let decided = &*ledger.metas[&(index + 1)].retention;
            assert_eq!(shard.retention(), decided, "P6: shard {id} has a retention of its own");
        }
        let Scenario { has_ledger, has_key_near_wrap, .. } = self.world.scenario;
        if index > *newest && has_ledger && !has_key_near_wrap && one_in(4) {
            compare_with_a_swept_copy(id, shard);
        }
        *newest = index.max(*newest);
    }

    /// Notes what arrived in an epoch, or compares it with what the first replica to close it had.
    fn close(&self, id: ShardId, shard: &mut Shard, epoch: Epoch) {
        let ledger = &mut *self.world.ledger.borrow_mut();
        let is_first = epoch > ledger.closed[usize::from(id.0)];
        if is_first {
            ledger.closed[usize::from(id.0)] = epoch;
            let latest_wall = self.world.wall(Instant::now(), self.world.skew_range.get().1);
            ledger.latest_walls.insert((id, epoch), latest_wall);
        }
        let caches = shard.retention().caches.iter().filter(|_| self.world.scenario.has_ledger);
        let caches = caches.filter(|(_, cache)| !cache.dropped && cache.created <= epoch);
        for cache in caches.map(|(id, _)| *id).collect::<Vec<_>>() {
            match changes(shard, cache, epoch) {
                Ok(rows) if is_first => rows.into_iter().for_each(|row| {
                    ledger.versions.entry((cache, row.key.clone())).or_default().push(row);
                }),
                Ok(rows) => {
                    ledger.check_changes(cache, &keys_of(id), (epoch.previous(), epoch), &rows)
                }
                Err(Obstacle::TooOld { .. } | Obstacle::Archived) if !is_first => {}
                Err(obstacle) => panic!("P1: epoch {epoch} has just closed, and is {obstacle:?}"),
            }
        }
    }

    fn follow_batches(&mut self, id: ShardId, before: &[Pending], now: &[Pending]) {
        for &Pending { batch, home } in now {
            if home == id {
                self.prepared_at_home.insert(batch);
            }
            assert!(
                self.prepared_at_home.contains(&batch),
                "P7: shard {id} has prepared before the home"
            );
        }
        let world = &self.world;
        for pending in
            before.iter().chain(now).filter(|&one| before.contains(one) != now.contains(one))
        {
            if world.injects(world.scenario.crash_odds)
                && let Some(coordinator) = world.machine_of(NodeId((pending.batch.0 >> 64) as u64))
            {
                note(match (now.contains(pending), pending.home == id) {
                    (true, _) => "coordinator: died after a prepare",
                    (false, true) => "coordinator: died after the decision",
                    (false, false) => "coordinator: died while it told the others",
                });
                world.kill(coordinator);
            }
        }
    }

    /// P1: whatever a replica is asked about a published epoch, it gives the right answer or none.
    fn read_some_epoch(&self, id: ShardId, shard: &mut Shard) {
        let ledger = self.world.ledger.borrow();
        let Some(&cache) = fastrand::choice(shard.retention().caches.keys()) else { return };
        let read_time = ledger.meta().timeline.read_time();
        let epoch = Epoch(read_time.0.saturating_sub(fastrand::u64(..pick(&[3, 30]))));
        let (key, view) = (pick(&keys_of(id)), View::At(ledger.at(epoch)));
        if let Ok(Answer::Record(row)) = shard
            .query(cache, &Query::Get { key: key.clone(), view, valid_at: None, live_only: false })
        {
            ledger.check_rows(cache, &[key], epoch, row.filter(|row| !row.is_deleted()).as_slice());
        }
    }
}

fn changes(shard: &mut Shard, cache: CacheId, epoch: Epoch) -> Result<Vec<Record>, Obstacle> {
    let (mut all, mut cursor) = (Vec::new(), Some(None));
    while let Some(after) = cursor {
        let query = Query::Changes { epoch, prefix: Bytes::new(), value_limit: None, after };
        let Answer::Changes { rows, next } = shard.query(cache, &query)? else { unreachable!() };
        all.extend(rows.into_iter().filter(|row| !is_filler(row)));
        cursor = next.map(Some);
    }
    Ok(all)
}

/// P1, P5: a replica that has yet to sweep lists the same versions as one made from its checkpoint,
/// and swept.
fn compare_with_a_swept_copy(id: ShardId, shard: &mut Shard) {
    let mut loader = Loader::new(id, 0);
    shard.freeze(FormatVersion::NEWEST).for_each(|chunk| loader.push(&chunk).unwrap());
    let mut copy = loader.finish().unwrap();
    while copy.sweep() {}
    note_if(!copy.prepared().is_empty(), "checkpoint: made with a batch prepared");
    for cache in shard.retention().caches.keys().copied().collect::<Vec<_>>() {
        for key in keys_of(id) {
            let query = Query::History {
                key,
                now: WallTime(0),
                before: None,
                limit: u32::MAX,
                value_limit: Some(8),
            };
            // Both take the archive for empty, and so show only what they have in memory.
            let [unswept, swept] = [&mut *shard, &mut copy].map(|shard| {
                let found = shard.search(cache, &query).map(|search| search.run(&[]).unwrap());
                shard.query_with(cache, &query, found.as_ref())
            });
            assert_eq!(unswept, swept, "P1: a sweep shows");
        }
    }
}
