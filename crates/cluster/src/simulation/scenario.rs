//! What a run is like. Each seed has a mix of its own, since a rare race often needs one kind of
//! fault to be common and the others absent.

use std::time::Duration;

use super::chance::{Odds, one_in, pick};
use super::network::Delays;

pub(super) const SHARDS: u16 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Kill,
    PowerCut,
    /// A power cut on every machine at once.
    Blackout,
    /// A kill or a power cut, between two steps of a node's work on its disk.
    CrashOnDisk,
    Restart,
    FullDisk,
    LowDisk,
    /// A node comes back with nothing. It happens once, and only where there are three copies.
    LostDisk,
    /// A file of a stopped node's archive is changed or removed. It happens once, like `LostDisk`.
    DamagedSlice,
    Freeze,
    Partition,
    ResetConnections,
    ClockJump,
    MoveLeader,
    /// Another machine joins.
    Join,
    /// A node is drained or removed, or the cluster is rebalanced.
    Reshape,
}

#[derive(Debug)]
pub(super) struct Scenario {
    /// The machines that run from the start. One more may join later.
    pub(super) nodes: usize,
    pub(super) replicas: u16,
    pub(super) is_durable: bool,
    pub(super) tick: Duration,
    /// Whether a node has room for only a few dozen values.
    pub(super) is_memory_tight: bool,
    /// Whether that is so only on the second machine, which then fills up as a follower.
    pub(super) is_memory_uneven: bool,
    /// Whether the operator orders history into the archive, however little there is.
    pub(super) archives: bool,
    pub(super) max_disk: Option<u64>,
    /// The bytes of log below which no checkpoint is made.
    pub(super) min_checkpoint_bytes: u64,
    /// The most milliseconds that a message takes, and that a step on the disk does.
    pub(super) latency: u64,
    pub(super) disk_latency: u64,

    /// Whether the observer notes every version.
    pub(super) has_ledger: bool,
    pub(super) clients: usize,
    pub(super) keys: usize,
    /// The most milliseconds that a client rests between requests.
    pub(super) rest: u64,
    /// Whether nodes tell their peers of a new floor before they reply. That hides the other ways in
    /// which the floor travels, and is what a partition takes away.
    pub(super) announces_floor: bool,
    /// Whether a key starts with a small version that is about to wrap.
    pub(super) has_key_near_wrap: bool,

    pub(super) faults: Vec<Fault>,
    /// Whether they begin while the cluster is still being formed.
    pub(super) faults_start_early: bool,
    /// The most milliseconds between two faults.
    pub(super) fault_gap: u64,
    pub(super) delays: Delays,
    pub(super) stalls: Odds,
    /// That a node dies after a step of a batch that it coordinates, or just after it has answered.
    pub(super) crash_odds: Odds,
}

impl Scenario {
    pub(super) fn draw() -> Self {
        use Fault::*;
        let odds = |choices: &[u64]| Odds(pick(choices));
        let (nodes, is_durable) = (pick(&[1, 2, 3, 3, 3, 3]), !one_in(8));
        let (clients, is_memory_tight) = (fastrand::usize(2..=4), one_in(4));

        let mut faults = vec![Freeze, Partition, ResetConnections, ClockJump, MoveLeader, Join];
        faults.push(pick(&[Reshape, Reshape, LostDisk]));
        if is_durable {
            faults.extend([Kill, PowerCut, Blackout, CrashOnDisk, Restart, FullDisk, LowDisk]);
            faults.push(DamagedSlice);
        }
        let always = pick(&faults);
        faults.retain(|&fault| fault == always || one_in(3));

        let faults_start_early = one_in(4);
        Self {
            nodes,
            replicas: pick(&[1, 2, 3, 3, 3]),
            is_durable,
            tick: Duration::from_millis(pick(&[100, 200, 400])),
            is_memory_tight,
            is_memory_uneven: nodes > 1 && one_in(2),
            archives: is_durable && !one_in(3),
            max_disk: one_in(if is_memory_tight { 2 } else { 8 })
                .then(|| pick(&[0, 4 << 10, 256 << 10])),
            min_checkpoint_bytes: pick(&[2 << 10, 16 << 10, 1 << 20]),
            latency: pick(&[0, 1, 3]),
            disk_latency: pick(&[0, 1, 4]),
            has_ledger: true,
            clients,
            keys: fastrand::usize(3..=6),
            rest: pick(&[10, 30, 60]) * clients as u64,
            announces_floor: one_in(2),
            has_key_near_wrap: !is_memory_tight && !faults_start_early && one_in(24),
            faults,
            faults_start_early,
            fault_gap: pick(&[400, 1000, 2000]),
            delays: Delays {
                any: odds(&[40, 200, Odds::NEVER]),
                clock: odds(&[2, 4, 30]),
                meta: odds(&[10, 50, Odds::NEVER]),
                batch: odds(&[5, 20, Odds::NEVER]),
            },
            stalls: odds(&[400, 2000, Odds::NEVER]),
            crash_odds: if is_durable {
                odds(&[20, 80, Odds::NEVER, Odds::NEVER])
            } else {
                Odds::default()
            },
        }
    }

    /// Any faults, on nodes with room for everything, for a run that keeps its own record.
    pub(super) fn without_ledger() -> Self {
        let (is_memory_tight, has_key_near_wrap, faults_start_early) = (false, false, false);
        let (max_disk, has_ledger) = (None, false);
        Self {
            is_memory_tight,
            has_key_near_wrap,
            faults_start_early,
            max_disk,
            has_ledger,
            ..Self::draw()
        }
    }

    /// Three durable nodes with nothing wrong, for a test that brings its own fault.
    pub(super) fn quiet(replicas: u16) -> Self {
        Self {
            nodes: 3,
            replicas,
            is_durable: true,
            is_memory_tight: false,
            max_disk: None,
            announces_floor: false,
            has_key_near_wrap: false,
            faults: Vec::new(),
            faults_start_early: false,
            delays: Delays::default(),
            stalls: Odds::default(),
            crash_odds: Odds::default(),
            ..Self::draw()
        }
    }
}
