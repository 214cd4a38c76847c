//! Real nodes on simulated time, network and disks, in one thread, with every choice drawn from a seed.
//!
//! | Modules | Job |
//! |---|---|
//! | `executor`, `network`, `disk`, `sorted_files` | what the nodes run on |
//! | `scenario`, `world`, `machine`, `faults` | the machines of a run, and what goes wrong with them |
//! | `client`, `writes`, `reads`, `operator` | the users, who note what they are told |
//! | `observer`, `ledger` | watch every replica, and note what each epoch holds |
//! | `check` | holds all that against the promises |
//! | `disaster` | backs up during a run, and afterwards brings back a backup and one machine's disk |
//! | `loads`, `erasures`, `collections` | runs of their own, since the ledger has every version as its epoch closes, and for good |
//! | `run`, `directed`, `leadership` | the script of a random run, and runs that steer into one rare state |
//!
//! `docs/promises.md` says how to run more seeds, and how to replay one.

mod chance;
mod changesets;
mod check;
mod client;
mod collections;
mod coverage;
mod directed;
mod disaster;
mod disk;
mod erasures;
mod executor;
mod faults;
mod history;
mod leadership;
mod ledger;
mod loads;
mod machine;
mod network;
mod observer;
mod operator;
mod reads;
mod run;
mod scenario;
mod sorted_files;
mod trace;
mod world;
mod writes;

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

pub(crate) use executor::{Work, intercept, is_simulated};
pub(crate) use observer::{observe_meta, observe_shard};
use parking_lot::Mutex;

use self::coverage::{Counts, PATHS};

const SEEDS: u64 = 200;
/// For each of the runs that have no ledger.
const OTHER_SEEDS: u64 = 30;
/// No more seeds are started once this many have failed.
const MAX_FAILURES: usize = 8;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// Plays `seeds` seeds on all cores, or those that the environment names. Returns how many that was,
/// and how many of them reached each path.
fn each_seed(test: &str, seeds: u64, run: fn(u64) -> u64) -> (u64, Counts) {
    let first = setting("ASOF_SEED");
    let count = setting("ASOF_SEEDS").unwrap_or(if first.is_some() { 1 } else { seeds });
    let (next, end) = (AtomicU64::new(first.unwrap_or(0)), first.unwrap_or(0) + count);
    let (reached, failed) = (Mutex::new(Counts::new()), Mutex::new(Vec::new()));
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in seeds.take_while(|&seed| seed < end && failed.lock().len() < MAX_FAILURES) {
            if catch_unwind(|| run(seed)).is_err() {
                eprintln!("replay: ASOF_SEED={seed} cargo test -p asof-cluster {test}");
                failed.lock().push(seed);
            }
            let mut reached = reached.lock();
            coverage::take().into_keys().for_each(|path| *reached.entry(path).or_default() += 1);
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));

    let (reached, failed) = (reached.into_inner(), failed.into_inner());
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    println!("of {count} seeds, so many reached each path:");
    reached.iter().for_each(|(path, seeds)| println!("{seeds:>8}  {path}"));
    (count, reached)
}

#[test]
fn the_promises_hold_under_faults() {
    let (count, reached) = each_seed("the_promises_hold", SEEDS, run::run);
    let is_rare = |path: &&&str| reached.get(**path).is_none_or(|seeds| seeds * SEEDS < count);
    let rare: Vec<_> = PATHS.iter().filter(is_rare).collect();
    assert!(count < SEEDS || rare.is_empty(), "the runs hardly reach {rare:?}");
}

#[test]
fn large_loads_are_whole_or_absent_under_faults() {
    let (count, reached) = each_seed("large_loads", OTHER_SEEDS, loads::run);
    assert!(count < OTHER_SEEDS || loads::PATHS.iter().all(|path| reached.contains_key(path)));
}

#[test]
fn erased_keys_leave_every_disk_under_faults() {
    let (count, reached) = each_seed("erased_keys", OTHER_SEEDS, erasures::run);
    assert!(count < OTHER_SEEDS || erasures::PATHS.iter().all(|path| reached.contains_key(path)));
}

#[test]
fn collections_and_transactions_are_whole_under_faults() {
    let (count, reached) = each_seed("collections_and", OTHER_SEEDS, collections::run);
    assert!(
        count < OTHER_SEEDS || collections::PATHS.iter().all(|path| reached.contains_key(path))
    );
}

#[test]
fn a_seed_replays_the_same_run() {
    let schedules = [1, 2, 3].map(run::run);
    assert_eq!([1, 2, 3].map(run::run), schedules);
    assert_ne!(schedules[0], schedules[1]);
}
