//! Decides which history moves from memory to the archive, and when.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::shard::{Command, Usage};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::memory::{HistoryUsage, SHED_AT_PERCENT, WriteAdmission, with_slack};
use crate::routing::ShardClient;
use crate::storage::TableId;

/// While memory is plentiful, a table is archived once its history is larger than this and than its
/// latest values. That keeps its checkpoints, and so a restart, in proportion to those.
const MIN_HISTORY_BYTES: u64 = 32 << 20;
const ORDER_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Overflow {
    shards: Arc<ShardClient>,
    /// Each table's usage when it was last ordered. Another order is useless until that changes.
    ordered_at: BTreeMap<TableId, Usage>,
}

/// What archiving can do for a node that is short of memory.
pub(super) enum Outlook {
    /// History is on its way out of memory.
    Moving,
    /// There is too little history to matter, or the order did not get through.
    Idle,
    /// The disk cannot take the history of some cache that may give it up.
    NoRoom,
}

/// The tables of a node, by whether their history can move.
#[derive(Default)]
struct Tables {
    /// Those that are idle and have history, largest first.
    candidates: Vec<Candidate>,
    /// The bytes that others are moving.
    moving: u64,
    has_no_room: bool,
}

/// A table that could be ordered into the archive.
struct Candidate {
    table: TableId,
    usage: Usage,
    is_forever: bool,
}

fn movable(usage: &Usage) -> u64 {
    usage.history + usage.pinned
}

impl Overflow {
    pub(super) fn new(shards: Arc<ShardClient>) -> Self {
        Self { shards, ordered_at: BTreeMap::new() }
    }

    /// Orders what is due.
    pub(super) async fn archive(&mut self, history: &HistoryUsage, wanted: u64) -> Outlook {
        if history.disk.limit == 0 {
            return Outlook::NoRoom;
        }
        let mut tables = self.tables(history).await;
        let due = self.choose(&mut tables, history, wanted);
        let has_ordered = !due.is_empty() && self.order(due).await;
        self.ordered_at.retain(|(_, cache), _| history.caches.contains_key(cache));
        match tables {
            _ if has_ordered || tables.moving > 0 => Outlook::Moving,
            Tables { has_no_room: true, .. } => Outlook::NoRoom,
            _ => Outlook::Idle,
        }
    }

    /// Returns whether any order was committed.
    async fn order(&mut self, due: Vec<Candidate>) -> bool {
        let meta = &self.shards.local.meta;
        // Versions superseded in the open epoch can move only once it has closed.
        let shedding = &self.shards.local.admission.budget.shedding;
        let has_ticked = shedding.await_tick(meta.tick(), ORDER_TIMEOUT).await;
        let through = meta.read().timeline.read_time();
        let orders = due.iter().map(|&Candidate { table: (shard, cache), .. }| {
            timeout(ORDER_TIMEOUT, self.shards.submit(shard, Command::Archive { cache, through }))
        });
        let replies = join_all(orders).await;
        let ordered = due.iter().zip(replies).filter(|(_, reply)| matches!(reply, Ok(Ok(_))));
        let ordered: Vec<_> = ordered.map(|(it, _)| (it.table, it.usage)).collect();
        self.ordered_at.extend(ordered.iter().copied().filter(|_| has_ticked));
        has_ticked && !ordered.is_empty()
    }

    async fn tables(&self, history: &HistoryUsage) -> Tables {
        let (replicas, mut tables) = (&self.shards.local.replicas, Tables::default());
        for replica in replicas.all() {
            let archives = replica.archives().await;
            let is_sweeping = replica.swept.lock().archived != replica.cell.progress().archived;
            for (cache, usage) in replica.cell.summary().usage {
                let table = (replica.cell.id, cache);
                let Some(is_forever) = history.caches.get(&cache).map(|it| it.is_forever) else {
                    continue;
                };
                let progress = archives.iter().find(|(id, _)| *id == table);
                if replicas.archive.health.lock().unwritable.contains_key(&table) {
                    tables.has_no_room |= !is_forever;
                } else if progress.is_some_and(|(_, it)| is_sweeping || it.archived < it.ordered) {
                    tables.moving += movable(&usage).max(1);
                } else if movable(&usage) > 0 && self.ordered_at.get(&table) != Some(&usage) {
                    tables.candidates.push(Candidate { table, usage, is_forever });
                }
            }
        }
        tables.candidates.sort_by_key(|candidate| Reverse(movable(&candidate.usage)));
        tables
    }

    /// History may fill half of the memory that the rest leaves, so that writes go on in the other
    /// half while it moves. A follower waits a little longer, since its leader most often acts first.
    fn choose(&self, tables: &mut Tables, history: &HistoryUsage, wanted: u64) -> Vec<Candidate> {
        let WriteAdmission { budget, disk, replicas, .. } = &*self.shards.local.admission;
        let (space, spare, forever) =
            (history.disk, disk.spare(), history.forever(|it| it.on_disk));
        let fits = |candidate: &Candidate, moving: u64| {
            let bytes = movable(&candidate.usage);
            let has_share = match candidate.is_forever {
                true => forever + moving + bytes <= history.disk_for_forever(),
                false => forever + bytes <= space.limit,
            };
            has_share && space.bytes <= space.limit && moving + bytes <= spare
        };
        let (mut moving, mut due) = (tables.moving, Vec::new());
        let (candidates, stuck): (Vec<_>, Vec<_>) =
            tables.candidates.drain(..).partition(|it| fits(it, moving));
        tables.has_no_room |= stuck.iter().any(|candidate| !candidate.is_forever);

        let mut idle: u64 = candidates.iter().map(|it| movable(&it.usage)).sum();
        let firm = (budget.used() + wanted).saturating_sub(with_slack(idle + moving));
        let room = budget.share(SHED_AT_PERCENT).saturating_sub(firm).max(budget.share(1));
        let is_pressing = with_slack(idle) > room / 4 * 3;
        for candidate in candidates {
            let (bytes, is_crowded) = (movable(&candidate.usage), with_slack(idle) > room / 2);
            let is_large = bytes > MIN_HISTORY_BYTES.max(candidate.usage.latest)
                && space.bytes + moving + bytes <= space.limit / 2;
            if !(is_crowded || is_large) || !fits(&candidate, moving) {
                continue;
            }
            idle -= bytes;
            if is_pressing || replicas.leaders.is_me(Group::Shard(candidate.table.0)) {
                moving += bytes;
                due.push(candidate);
            }
        }
        due
    }
}
