//! Holds what the clients of a [`Workload`](crate::workload::Workload) saw against the promises.

use std::collections::BTreeMap;

use asof_client::{Get, Moment};
use porcupine_rs::{Model, Operation, check_operations};

use crate::rig::Cluster;
use crate::workload::{LINKS, Observations, SnapshotState, seen, snapshot_state};

/// A register's version and value; both 0 before its first write.
pub(crate) type Seen = (u64, i64);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    Read(Seen),
    /// With no `version`, the outcome is unknown.
    Write {
        expected: Option<u64>,
        value: i64,
        version: Option<u64>,
    },
    Refused {
        expected: u64,
        seen: Seen,
    },
}

impl Step {
    /// The version that the caller now knows of.
    pub(crate) fn version(self) -> Option<u64> {
        match self {
            Self::Read((version, _)) | Self::Refused { seen: (version, _), .. } => Some(version),
            Self::Write { version, .. } => version,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) key: String,
    pub(crate) sent: i64,
    pub(crate) answered: i64,
    pub(crate) step: Step,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Seen;
    type Op = Step;
    type Metadata = ();

    fn init() -> Seen {
        (0, 0)
    }

    fn step(&state: &Seen, &step: &Step) -> (bool, Seen) {
        match step {
            Step::Read(seen) => (seen == state, state),
            Step::Refused { expected, seen } => (seen == state && expected != state.0, state),
            Step::Write { expected: Some(expected), version, .. } if expected != state.0 => {
                (version.is_none(), state)
            }
            Step::Write { value, version, .. } => {
                (version.is_none_or(|version| version == state.0 + 1), (state.0 + 1, value))
            }
        }
    }
}

fn is_linearizable(calls: &[&Call]) -> bool {
    let operation = |call: &&Call| Operation::<Register> {
        client_id: None,
        call_time: call.sent,
        // A write of unknown outcome may take effect at any later time, or after all else: never.
        return_time: if call.step.version().is_some() { call.answered } else { i64::MAX },
        op: call.step,
        metadata: None,
    };
    check_operations(&calls.iter().map(operation).collect::<Vec<_>>())
}

fn total(state: &SnapshotState, kind: &str) -> i64 {
    state.iter().filter(|(key, _)| key.contains(kind)).map(|(_, value)| value).sum()
}

/// Checks that each epoch has one state (P1), in which no batch is split (P7), no link is without
/// those before it (P3), and nothing that was acknowledged is missing (P5).
fn check_snapshots(observations: &Observations) {
    let (mut acknowledged, unknown) = observations.transfers.clone();
    acknowledged.sort_unstable();
    let mut links: Vec<_> = observations.links.iter().map(|&(link, epoch)| (epoch, link)).collect();
    links.sort_unstable();
    let mut links = links.into_iter().peekable();
    // The transfers of unknown outcome that were applied. They cannot make up for one that is lost.
    let mut applied = 0;
    for (&epoch, snapshots) in &observations.snapshots {
        assert_eq!(snapshots.len(), 1, "P1: epoch {epoch} differs: {snapshots:?}");
        let state = snapshots.first().unwrap();
        assert_eq!(total(state, "account"), 0, "epoch {epoch} splits a transfer: {state:?}");
        let known = acknowledged.partition_point(|&at| at <= epoch) as i64;
        let more = total(state, "transfers") - known;
        assert!(
            (applied..=unknown as i64).contains(&more),
            "epoch {epoch} has {more} transfers beyond the {known} acknowledged; an earlier epoch \
             had {applied}, and {unknown} are unknown"
        );
        applied = more;

        let chain = state.iter().filter(|(key, _)| key.contains("link")).map(|(_, &link)| link);
        let mut chain: Vec<_> = chain.collect();
        chain.sort_unstable();
        let last = chain.last().copied().unwrap_or(0);
        let unbroken: Vec<_> = ((last - LINKS as i64 + 1).max(1)..=last).collect();
        assert_eq!(chain, unbroken, "epoch {epoch} has a write without the one before it");
        while let Some((_, link)) = links.next_if(|&(at, _)| at <= epoch) {
            assert!(link <= last, "epoch {epoch} lacks an acknowledged write");
        }
    }
}

/// Checks a finished run on a cluster that is whole again.
pub(crate) fn check(cluster: &Cluster, mut observations: Observations) {
    assert_eq!(observations.surprises, [], "errors that no fault explains");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _entered = runtime.enter();
    let clients: Vec<_> = cluster.members.iter().map(|&at| cluster[at].client()).collect();

    // P5: a last look at everything shows whatever was acknowledged and then lost.
    observations.saw(runtime.block_on(snapshot_state(&clients[0], Moment::Now)).unwrap());
    let mut registers = BTreeMap::<_, Vec<_>>::new();
    observations.calls.iter().for_each(|call| registers.entry(&call.key).or_default().push(call));
    for (key, calls) in registers {
        let get = Get { key: key.clone().into(), ..Get::default() };
        let last = runtime.block_on(clients[0].get("default", get)).unwrap();
        let (sent, step) = (i64::MAX - 2, Step::Read(seen(last.as_ref())));
        let last = Call { key: key.clone(), sent, answered: sent + 1, step };
        let calls = [calls, vec![&last]].concat();
        assert!(is_linearizable(&calls), "P4: {key} is not linearizable: {calls:#?}");
    }

    crate::many_keys::check(&observations.many_keys);
    check_snapshots(&observations);
    let mut reread = 0;
    let stride = observations.snapshots.len().div_ceil(40).min(20);
    for (&epoch, then) in observations.snapshots.iter().step_by(stride) {
        for client in &clients {
            let (_, again) =
                runtime.block_on(snapshot_state(client, Moment::Epoch(epoch))).unwrap();
            assert_eq!(Some(&again), then.first(), "P1: epoch {epoch} has changed");
        }
        reread += 1;
    }
    let unknown = observations.calls.iter().filter(|call| call.step.version().is_none()).count();
    println!(
        "checked {} register calls ({unknown} unknown), {} Redis calls on several keys, \
         {} batches ({} unknown), {} chained writes \
         and {} snapshot reads of {} epochs, {reread} of them again through every node",
        observations.calls.len(),
        observations.many_keys.len(),
        observations.transfers.0.len(),
        observations.transfers.1,
        observations.links.len(),
        observations.snapshot_reads,
        observations.snapshots.len()
    );
}

#[test]
fn the_check_rejects_a_stale_read_and_two_winners_but_allows_for_unknown_outcomes() {
    let history = |steps: &[Step]| {
        let call = |(at, &step): (i64, &Step)| Call {
            key: String::new(),
            sent: 2 * at,
            answered: 2 * at + 1,
            step,
        };
        let calls: Vec<_> = (0_i64..).zip(steps).map(call).collect();
        is_linearizable(&calls.iter().collect::<Vec<_>>())
    };
    let write = |expected, value, version| Step::Write { expected, value, version };
    assert!(!history(&[write(None, 7, Some(1)), Step::Read((0, 0))]));
    assert!(!history(&[write(Some(0), 7, Some(1)), write(Some(0), 8, Some(2))]));
    assert!(history(&[write(None, 7, None), Step::Read((0, 0)), Step::Read((1, 7))]));
    assert!(!history(&[write(None, 7, None), Step::Read((1, 7)), Step::Read((2, 7))]));
}
