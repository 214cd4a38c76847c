//! Decides what a backup reads of one cache.
//!
//! A full backup *jumps* from one snapshot to the next and on to the horizon, and then takes every
//! write. With snapshots at 10 and 30, the horizon at 50 and read-time at 90:
//!
//! ```text
//! all of 10, from 10 to 30, from 30 to 50, the writes of 51 to 90
//! ```
//!
//! The next backup takes only the writes from 91 on, if the cache still has them.

use asof_format::meta::Chain;

use crate::shard::{KeyedVersion, Query};
use crate::{CacheRetention, Epoch};

/// The chain as it will be, and the queries to put to every shard, one after the other. `kept` has
/// only the pins to save, none of them after `at`. `new_id` names the chain if it must start anew.
pub fn plan(
    previous: Option<&Chain>,
    kept: &CacheRetention,
    at: Epoch,
    new_id: u64,
) -> (Chain, Vec<Query>) {
    let writes = |after| {
        (after < at && !kept.dropped).then_some(Query::Writes { after, last: at, done: None })
    };
    if let Some(previous) = previous {
        let chain =
            Chain { last: if kept.dropped { previous.last } else { at }, ..previous.clone() };
        let goes_on = kept.dropped || kept.complete_after() <= previous.last;
        if goes_on && kept.pins.iter().all(|&pin| chain.covers(pin)) {
            return (chain, writes(previous.last).into_iter().collect());
        }
    }
    let last = if kept.dropped { kept.pins.last().copied().unwrap_or_default() } else { at };
    let first = kept.complete_after().min(last);
    let pins: Vec<_> = kept.pins.iter().copied().filter(|&pin| pin < first).collect();
    let stops = pins.iter().copied().chain((first >= kept.created).then_some(first));
    let mut from = None;
    let jumps = stops.map(|to| Query::Jump { from: from.replace(to), to, after: None, done: None });
    let queries = jumps.chain(writes(first)).collect();
    (Chain { id: new_id, pins, first, last }, queries)
}

/// The epoch by which all versions have been read before these, which `query` has given.
pub fn complete_before(query: &Query, versions: &[KeyedVersion]) -> Epoch {
    match (query, versions) {
        (Query::Jump { from, .. }, _) => from.unwrap_or_default(),
        (_, [first, ..]) => first.stamp.arrived_at.previous(),
        (_, []) => Epoch(0),
    }
}
