//! A whole cluster in one thread, on simulated time, with every choice drawn from one seed.
//!
//! The shards, meta, the clock and the batch coordinator are the real ones. What surrounds them is
//! a model of the `cluster` crate: [`log`] stands for Raft, [`network`] for the links, and [`node`],
//! [`requests`] and [`duties`] for a node. [`clients`] and an [`operator`] use the cluster while
//! [`faults`] strike, and [`check`] holds what they were told against the promises.
//!
//! `ASOF_SEEDS` sets how many seeds run, and `ASOF_SEED` the first.
#![allow(clippy::unwrap_used)]

mod check;
mod clients;
mod duties;
mod executor;
mod faults;
mod floor;
mod history;
mod log;
mod network;
mod node;
mod operator;
mod origin;
mod requests;
mod run;
mod world;

use std::collections::BTreeMap;

const SEEDS: u64 = 300;

/// What must happen in one seed of twenty, on average, for the checks to mean something.
const PATHS: &[&str] = &[
    "batch: collided",
    "batch: committed across shards",
    "batch: decided again after a lost reply",
    "batch: landed in an earlier epoch than the write-time",
    "batch: rejected",
    "call: outcome unknown, applied",
    "call: outcome unknown, not applied",
    "call: refused",
    "clock: aborted a batch",
    "clock: committed a batch",
    "clock: took over an open tick",
    "clock: sent a call after it was deposed",
    "coordinator: died after aborting",
    "coordinator: died after committing",
    "coordinator: died after deciding",
    "coordinator: died after preparing",
    "fault: crash",
    "fault: duplicate",
    "fault: lost reply",
    "fault: lost request",
    "fault: wall clock jumped back",
    "fault: wall clock jumped forward",
    "key: evicted",
    "key: expired",
    "key: forgotten and made again",
    "key: version wrapped",
    "pin: lapsed",
    "pin: refused",
    "read: at a pin below the horizon",
    "read: in a dropped cache",
    "read: logged an expiry",
    "read: too old for the replica",
    "read: waited for a lock",
    "read: waited for the replica to close the epoch",
    "replica: compared with the witness after a sweep",
    "replica: rebuilt with a batch prepared",
    "shard: got a stale retention",
    "shard: raised by the floor",
    "write: waited for a lock",
];

#[test]
fn the_promises_hold_under_faults() {
    let first = setting("ASOF_SEED");
    let count = setting("ASOF_SEEDS").unwrap_or(if first.is_some() { 1 } else { SEEDS });
    let mut totals = BTreeMap::<_, u64>::new();
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let _replay = Replay(seed);
        for (what, times) in run::run(seed) {
            *totals.entry(what).or_default() += times;
        }
    }
    println!("in {count} seeds:");
    totals.iter().for_each(|(what, times)| println!("{times:>12}  {what}"));
    if count >= SEEDS {
        let is_rare = |path: &&&str| totals.get(**path).is_none_or(|times| times * 20 < count);
        let rare: Vec<_> = PATHS.iter().filter(is_rare).collect();
        assert!(rare.is_empty(), "the runs hardly reach {rare:?}");
    }
}

#[test]
fn a_seed_replays_the_same_run() {
    assert_eq!(run::run(7), run::run(7));
    assert_ne!(run::run(7), run::run(8));
}

#[expect(clippy::disallowed_methods, reason = "this is where the seed is passed in")]
fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// Names the seed if its run panics.
struct Replay(u64);

impl Drop for Replay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay: ASOF_SEED={} cargo test -p asof-core --test simulation", self.0);
        }
    }
}
