//! Checks that each key's versions count up, and that each has a cause and its author.

use std::collections::BTreeMap;

use asof_core::{Action, Op, Record, Version, shard_of};

use super::calls::Key;
use crate::simulation::coverage::{note, note_if};
use crate::simulation::history::{Call, Response};
use crate::simulation::ledger::FILLER;
use crate::simulation::scenario::SHARDS;
use crate::simulation::world::{CACHES, KEYS, LRU_CACHE, World};

/// Whether a call's deletes may have written tombstones that it was not shown.
fn may_delete_unseen(call: &Call) -> bool {
    matches!(call.response, Response::Unknown)
        || (call.is_flush && matches!(call.response, Response::Done(..)))
}

pub(super) fn account_for_all(world: &World, writers: &BTreeMap<(Key, usize), usize>) {
    let (history, ledger) = (world.history.borrow(), world.ledger.borrow());
    for (name, key) in CACHES.into_iter().flat_map(|name| KEYS.iter().map(move |key| (name, key))) {
        let (cache, shard) = (ledger.caches[name], shard_of(key, SHARDS));
        let unsure =
            history.calls.iter().filter(|call| call.cache == name && may_delete_unseen(call));
        let deletes = unsure.flat_map(|call| &call.ops).filter(|op| op.action == Action::Delete);
        let mut unseen_deletes = deletes.filter(|op| op.key == key).count();

        let versions = ledger.versions(cache, key);
        for (index, new) in versions.iter().enumerate() {
            let old = index.checked_sub(1).map(|index| &versions[index]);
            if old.is_none() && new.version.0 == FILLER.1 {
                continue;
            }
            check_number(old, new);
            let writer = writers.get(&((cache, key.clone()), index + 1));
            check_author(world, new, writer.map(|&writer| &history.calls[writer]), &history.calls);
            if writer.is_some() {
                continue;
            }
            let latest_wall = ledger.latest_walls[&(shard, new.arrived_at)];
            match old.filter(|old| new.is_deleted() && !old.is_deleted()) {
                Some(old) if old.expires_at.is_some_and(|at| at <= latest_wall) => {
                    note("key: expired")
                }
                Some(_) if unseen_deletes > 0 => unseen_deletes -= 1,
                Some(_) if name == LRU_CACHE && world.scenario.is_memory_tight => {
                    note("key: evicted")
                }
                _ => panic!("P4, P5: nobody wrote {new:?} in {name}, after {old:?}"),
            }
        }
    }
}

/// P12: a version names the call that wrote it, and a tombstone that nobody asked for says why.
fn check_author(world: &World, version: &Record, writer: Option<&Call>, calls: &[Call]) {
    let is_author = |call: &Call| version.author() == Some(&call.sent.to_string());
    let deletes_it = |op: &Op| op.key == version.key && op.action == Action::Delete;
    let is_right = match writer {
        // Only then can a write come before the cluster has left format 1.
        _ if version.author().is_none() => world.scenario.faults_start_early,
        Some(call) => is_author(call),
        None if version.is_automatic() => version.origin.is_none(),
        None => calls.iter().any(|call| is_author(call) && call.ops.iter().any(deletes_it)),
    };
    assert!(is_right, "P12: {version:?} was written by {writer:#?}");
}

fn check_number(old: Option<&Record>, new: &Record) {
    let follows = old
        .is_some_and(|old| new.version.0 == old.version.0 + 1 && new.arrived_at >= old.arrived_at);
    let starts = new.version == Version(1)
        && old.is_none_or(|old| old.is_deleted() && new.arrived_at > old.arrived_at);
    assert!(follows || starts, "P4, P8: {new:?} follows {old:?}");
    note_if(starts && old.is_some(), "key: forgotten and made again");
    note_if(new.version == Version(1 << 16), "key: version wrapped");
}
