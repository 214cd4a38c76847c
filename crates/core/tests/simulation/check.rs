//! Holds a run against the promises, with no code of the product.
//!
//! The ledger claims an order for each key's versions. Each call is given its *place* in that order:
//! 0 before the first version, and n at the nth. The claim stands if every answer is the version at
//! its place, every version is accounted for, and no call has an earlier place than one that was
//! answered before it was sent. That is linearizability, without a search.

use std::collections::BTreeSet;

use asof_core::shard::{Answer, Query, View};
use asof_core::{
    Action, CacheId, Condition, Epoch, Op, Record, Verdict, Version, WallTime, shard_of,
};
use bytes::Bytes;

use crate::history::{Call, History, Told};
use crate::origin::{LRU, ORIGIN, SHARDS, shard_ids};
use crate::world::World;

/// What one call did.
#[derive(Default)]
struct Trace {
    /// The place of each key that it was told of.
    places: Vec<(Bytes, usize)>,
    /// The places of the versions that it wrote, known to it or not.
    wrote: Vec<(Bytes, usize)>,
    /// The epoch of those versions.
    epoch: Option<Epoch>,
    /// The highest epoch of anything that it wrote or saw, as far as it was told.
    saw: Epoch,
}

/// P3, P4, P5, P7 and P8. A dropped cache is left out, since its last epoch never closed.
pub(crate) fn calls(world: &World) {
    let (history, meta) = (world.history.borrow(), world.meta.witness.borrow());
    let is_live = |cache| meta.catalog.cache(cache).is_some_and(|cache| !cache.dropped);
    let mut calls: Vec<_> = history.calls.iter().filter(|call| is_live(call.cache)).collect();
    calls.sort_by_key(|call| call.sent);

    let mut traces: Vec<(&Call, Trace)> = Vec::new();
    for call in calls {
        let earlier = || traces.iter().filter(|(earlier, _)| earlier.answered < call.sent);
        let known = |key: &Bytes| {
            let same_cache = earlier().filter(|(earlier, _)| earlier.cache == call.cache);
            let places = same_cache.flat_map(|(_, trace)| &trace.places);
            places.filter(|place| place.0 == key).map(|place| place.1).max().unwrap_or(0)
        };
        let trace = trace(&history, call, known);
        let leads_to =
            |a: &Call| a.node == call.node || a.session.is_some() && a.session == call.session;
        if let Some((a, _)) =
            earlier().find(|(a, before)| leads_to(a) && trace.epoch.is_some_and(|e| e < before.saw))
        {
            panic!("P3: a snapshot holds {call:#?} without what was written or seen by {a:#?}");
        }
        world.note(match (&call.told, trace.epoch) {
            (Told::Done(..), _) => "call: done",
            (Told::Refused(..), _) => "call: refused",
            (Told::NotApplied, _) => "call: failed",
            (Told::Unknown, Some(_)) => "call: outcome unknown, applied",
            (Told::Unknown, None) => "call: outcome unknown, not applied",
        });
        traces.push((call, trace));
    }
    for ((cache, key), versions) in history.ledger.iter().filter(|((cache, _), _)| is_live(*cache))
    {
        let calls = || traces.iter().filter(|(call, _)| call.cache == *cache);
        let writes = calls().flat_map(|(_, trace)| &trace.wrote).filter(|write| write.0 == key);
        let mut written = BTreeSet::new();
        for (_, place) in writes {
            assert!(written.insert(*place), "P4: two writers won {:?}", versions[place - 1]);
        }
        let unknown = calls().filter(|(call, _)| matches!(call.told, Told::Unknown));
        let unknown = unknown.flat_map(|(call, _)| &call.ops);
        let deletes = unknown.filter(|op| op.key == key && op.action == Action::Delete).count();
        account_for(world, *cache, versions, &written, deletes);
    }
}

/// Finds what a call did. `known` is the highest place of a key that anyone had been told of.
fn trace(history: &History, call: &Call, known: impl Fn(&Bytes) -> usize) -> Trace {
    let mut trace = Trace::default();
    let mut puts = Vec::new();
    for (index, op) in call.ops.iter().enumerate() {
        let (versions, known) = (history.versions(call.cache, &op.key), known(&op.key));
        let at = |place: usize| place.checked_sub(1).map(|index| &versions[index]);
        let (record, verdict) = match &call.told {
            Told::Done(_, outcomes) => (&outcomes[index].record, Some(outcomes[index].verdict)),
            Told::Refused(refused, current) if *refused == index => {
                (current, Some(Verdict::Refused))
            }
            _ => (&None, None),
        };

        let mut wrote = None;
        if let Some(verdict) = verdict {
            // No record means a key that was never written, or was deleted and then forgotten.
            let fits = |&place: &usize| match record {
                Some(record) => at(place) == Some(record),
                None => at(place).is_none_or(Record::is_deleted),
            };
            let place = (known..=versions.len()).find(fits).unwrap_or_else(|| {
                panic!("P4, P5: {call:#?} fits nowhere from place {known} on in {versions:#?}")
            });
            trace.places.push((op.key.clone(), place));
            trace.saw = trace.saw.max(at(place).map_or(Epoch(0), |record| record.arrived_at));
            wrote = (verdict == Verdict::Written).then_some(place);
            if wrote.is_none() {
                check_unwritten(call, op, verdict, record.as_ref(), versions.get(place));
            }
        }
        if let Action::Put(value, _) = &op.action {
            let found = versions.iter().position(|version| version.value.as_ref() == Some(value));
            assert!(wrote.is_none_or(|place| found == Some(place - 1)), "P4: not {op:?}'s value");
            wrote = found.map(|index| index + 1);
            puts.push(wrote.is_some());
        }
        if let Some(place) = wrote {
            assert!(place > known, "P4: {call:#?} took effect before it was sent");
            assert!(holds(op, at(place - 1)), "P4: {op:?} was applied to {:?}", at(place - 1));
            let epoch = versions[place - 1].arrived_at;
            assert_eq!(*trace.epoch.get_or_insert(epoch), epoch, "P7: {call:#?} is in two epochs");
            trace.wrote.push((op.key.clone(), place));
        }
    }
    let (all, none) = (!puts.contains(&false), !puts.contains(&true));
    let as_told = match call.told {
        Told::Done(epoch, _) => all && trace.epoch.is_none_or(|landed| Some(landed) == epoch),
        Told::Refused(..) | Told::NotApplied => none,
        Told::Unknown => all || none,
    };
    assert!(as_told, "P5, P7: of the puts of {call:#?} these were applied: {puts:?}");
    trace
}

/// Checks an operation that wrote nothing, and saw `record`, which `next` replaced.
fn check_unwritten(
    call: &Call,
    op: &Op,
    verdict: Verdict,
    record: Option<&Record>,
    next: Option<&Record>,
) {
    let is_live = record.is_some_and(|record| !record.is_deleted());
    let is_right = match verdict {
        Verdict::Refused => !holds(op, record),
        Verdict::Unchanged => holds(op, record) && (op.action == Action::Read || !is_live),
        Verdict::Written | Verdict::Fault(_) => false,
    };
    assert!(is_right, "P4: {op:?} was {verdict:?} on {record:?}");
    let expiry = record.and_then(|record| record.expires_at);
    assert!(expiry.is_none_or(|at| at > call.not_before), "P4: {call:#?} saw an expired value");
    if let (Told::Done(Some(epoch), _), Some(record)) = (&call.told, record) {
        let stood =
            record.arrived_at <= *epoch && next.is_none_or(|next| next.arrived_at >= *epoch);
        assert!(stood, "P7: {call:#?} read what did not stand in its epoch");
    }
}

fn holds(op: &Op, current: Option<&Record>) -> bool {
    let is_live = current.is_some_and(|record| !record.is_deleted());
    match op.condition {
        Condition::Always => true,
        Condition::Absent => !is_live,
        Condition::Present => is_live,
        version => current.is_some_and(|record| record.unchanged() == version),
    }
}

/// Checks that a key's versions count up, and that each has a cause.
fn account_for(
    world: &World,
    cache: CacheId,
    versions: &[Record],
    written: &BTreeSet<usize>,
    mut unknown_deletes: usize,
) {
    let latest_wall = world.wall(world.skew_range.get().1);
    for (index, new) in versions.iter().enumerate() {
        if ORIGIN.records.iter().any(|(_, worn)| worn == new) {
            continue;
        }
        let old = index.checked_sub(1).map(|index| &versions[index]);
        let follows = old.is_some_and(|old| {
            new.version.0 == old.version.0 + 1 && new.arrived_at >= old.arrived_at
        });
        let starts = new.version == Version(1)
            && old.is_none_or(|old| old.is_deleted() && new.arrived_at > old.arrived_at);
        assert!(follows || starts, "P4, P8: {new:?} follows {old:?}");
        world.note_if(starts && old.is_some(), "key: forgotten and made again");
        world.note_if(new.version == Version(1 << 16), "key: version wrapped");
        if written.contains(&(index + 1)) {
            continue;
        }
        let removed = old.filter(|old| new.is_deleted() && !old.is_deleted());
        match removed {
            Some(old) if old.expires_at.is_some_and(|at| at <= latest_wall) => {
                world.note("key: expired");
            }
            Some(_) if unknown_deletes > 0 => unknown_deletes -= 1,
            Some(_) if cache == LRU => world.note("key: evicted"),
            _ => panic!("P4, P5: nobody wrote {new:?}"),
        }
    }
}

fn visible(versions: &[Record], epoch: Epoch) -> Option<&Record> {
    versions.iter().rfind(|version| version.arrived_at <= epoch)
}

/// P1: whenever and wherever an epoch was read, it showed what the ledger has for it in the end.
pub(crate) fn pictures(world: &World) {
    let history = world.history.borrow();
    for picture in &history.pictures {
        let (epoch, closed_at) = (picture.at.epoch, picture.at.closed_at);
        let closing_time = history.closing_times.get(&epoch);
        assert!(closing_time.is_none_or(|&at| at == closed_at), "P1: {epoch} closed twice");
        let keys = ORIGIN.keys.iter().filter(|&key| picture.key.as_ref().is_none_or(|k| k == key));
        let expected = keys.filter_map(|key| visible(history.versions(picture.cache, key), epoch));
        let mut expected: Vec<_> = expected
            .filter(|row| !row.is_deleted() && row.expires_at.is_none_or(|at| at > closed_at))
            .collect();
        expected.sort_by_key(|row| (shard_of(&row.key, SHARDS), &row.key));
        let shown: Vec<_> = picture.rows.iter().filter(|row| !row.is_deleted()).collect();
        assert_eq!(shown, expected, "P1: epoch {epoch} of cache {}", picture.cache);
        world.note("read: at a closed epoch");
    }
}

/// P5, P6 and P9, once no history is left: every replica has the latest values and no lock, and
/// after a full sweep it holds only those and what the pins see.
pub(crate) fn stored(world: &World) {
    let (history, meta) = (world.history.borrow(), world.meta.witness.borrow());
    let hosts = (0..world.weather.nodes).map(|node| world.host(node).unwrap());
    for (host, shard) in hosts.flat_map(|host| shard_ids().map(move |id| (host.clone(), id))) {
        let (replica, log) = (host.replica(shard), world.shard(shard));
        replica.apply_up_to(log, log.last());
        let mut state = replica.state.borrow_mut();
        while state.sweep() {}
        for (cache, usage) in state.usage().collect::<Vec<_>>() {
            let kept = meta.retention.caches.get(&cache).expect("P9: a dropped cache is held");
            let (mut least, mut most) = (0, 0);
            for key in ORIGIN.keys.iter().filter(|key| shard_of(key, SHARDS) == shard) {
                let versions = history.versions(cache, key);
                let latest = versions.last().filter(|_| !kept.dropped);
                let pinned = kept.pins.iter().filter_map(|&pin| visible(versions, pin));
                let mut needed: Vec<_> = pinned.chain(latest).collect();
                needed.dedup();
                let values = needed.iter().filter(|version| !version.is_deleted()).count() as u64;
                least += values;
                most += if values > 0 { needed.len() as u64 } else { 0 };
                if kept.dropped {
                    continue;
                }
                let (key, view) = (key.clone(), View::Latest(WallTime(0)));
                let answer = state.query(cache, &Query::Get { key, view, valid_at: None });
                let Ok(Answer::Record(record)) = answer else { panic!("liveness: {answer:?}") };
                let is_live = |record: &&Record| !record.is_deleted();
                assert_eq!(record.as_ref().filter(is_live), latest.filter(is_live), "P5");
            }
            let held = usage.versions;
            assert!(
                (least..=most).contains(&held),
                "P6, P9: shard {shard} holds {held} versions of cache {cache}, not {least} to {most}"
            );
        }
    }
}
