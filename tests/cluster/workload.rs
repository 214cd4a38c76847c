//! Clients that keep a cluster busy, and write down all that they see.
//!
//! - *Registers*: puts, conditional puts and reads of a few keys, for the linearizability check.
//! - *Transfers*: batches that move money between accounts on different shards.
//! - *A chain*: writes of 1, 2, 3 to keys on different shards, each after the reply to the last.
//! - *Many keys*: Redis clients with batches and pipelines, for the linearizability check too.
//! - *Readers* of whole snapshots, through any node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use asof_client::{
    Action, Batch, Client, Condition, Epoch, Error, Get, Moment, Op, Options, Record, Scan,
    Selection, Version,
};
use futures_util::TryStreamExt;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::checker::{Call, Seen, Step};
use crate::common::wait_until;
use crate::many_keys;
use crate::rig::Cluster;

pub(crate) const ACCOUNTS: u64 = 12;
/// A register is retired after this many calls, which keeps its check quick.
const CALLS_PER_REGISTER: u64 = 60;
/// The chain comes round to its first key again after this many links.
pub(crate) const LINKS: u64 = 7;
const PACE: Duration = Duration::from_millis(15);

/// The accounts and the chain at one epoch.
pub(crate) type SnapshotState = BTreeMap<String, i64>;

#[derive(Default)]
pub(crate) struct Observations {
    pub(crate) calls: Vec<Call>,
    pub(crate) many_keys: Vec<many_keys::Call>,
    /// What was seen at each epoch: one state, unless P1 is broken.
    pub(crate) snapshots: BTreeMap<Epoch, BTreeSet<SnapshotState>>,
    pub(crate) snapshot_reads: usize,
    /// The epochs of the acknowledged transfers, and how many more may have been applied.
    pub(crate) transfers: (Vec<Epoch>, u64),
    /// The acknowledged links of the chain, with their epochs.
    pub(crate) links: Vec<(i64, Epoch)>,
    /// Errors that no fault explains.
    pub(crate) surprises: Vec<Error>,
}

impl Observations {
    pub(crate) fn saw(&mut self, (epoch, state): (Epoch, SnapshotState)) {
        self.snapshots.entry(epoch).or_default().insert(state);
        self.snapshot_reads += 1;
    }
}

struct Shared {
    began: Instant,
    stop: AtomicBool,
    calls: AtomicU64,
    turns: AtomicU64,
    observations: Mutex<Observations>,
}

pub(crate) struct Workload {
    shared: Arc<Shared>,
    tasks: Vec<JoinHandle<()>>,
    runtime: Runtime,
}

impl Workload {
    pub(crate) fn start(cluster: &Cluster, seed: u64) -> Self {
        let addresses: &Vec<_> =
            &cluster.members.iter().map(|&at| cluster[at].address.clone()).collect();
        let runtime = Runtime::new().unwrap();
        let (stop, calls, turns, observations) = Default::default();
        let shared = Arc::new(Shared { began: Instant::now(), stop, calls, turns, observations });
        let client = |endpoints: &[String], roams| {
            let mut options = Options::new(endpoints);
            options.timeout = Duration::from_secs(3);
            (options.route_to_leaders, options.discover) = (roams, roams);
            Client::new(options).unwrap()
        };
        let entered = runtime.enter();
        let mut tasks = vec![
            tokio::spawn(chain(shared.clone(), client(addresses, true))),
            tokio::spawn(registers(shared.clone(), client(addresses, true), seed)),
        ];
        // These stay with one node each, so that a node that is cut off is asked as well.
        for (n, address) in (1..).zip(addresses) {
            let fixed = client(std::slice::from_ref(address), false);
            tasks.push(tokio::spawn(registers(shared.clone(), fixed.clone(), seed + n)));
            tasks.push(tokio::spawn(transfers(shared.clone(), fixed.clone(), seed + n)));
            tasks.push(tokio::spawn(reader(shared.clone(), fixed)));
        }
        for (n, &at) in (1..).zip(&cluster.members) {
            let (shared, client) = (
                shared.clone(),
                many_keys::Client::new(cluster[at].resp.as_ref().unwrap(), seed + n),
            );
            tasks.push(tokio::task::spawn_blocking(move || redis_turns(&shared, client)));
        }
        drop(entered);
        Self { shared, tasks, runtime }
    }

    /// Waits until each kind of client has got somewhere.
    pub(crate) fn await_progress(&self) {
        let counts = || {
            let observations = self.shared.observations.lock().unwrap();
            [
                observations.calls.len(),
                observations.many_keys.len(),
                observations.transfers.0.len(),
                observations.links.len(),
                observations.snapshot_reads,
            ]
        };
        let before = counts();
        wait_until("the clients get on", || {
            counts().iter().zip(before).all(|(now, was)| *now > was + 3)
        });
    }

    pub(crate) fn finish(mut self) -> Observations {
        self.shared.stop.store(true, Relaxed);
        self.tasks.drain(..).for_each(|task| self.runtime.block_on(task).unwrap());
        std::mem::take(&mut self.shared.observations.lock().unwrap())
    }
}

/// The runtime waits for its threads, which must end when a test fails too.
impl Drop for Workload {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

impl Shared {
    async fn go_on(&self) -> bool {
        tokio::time::sleep(PACE).await;
        !self.stop.load(Relaxed)
    }

    fn now(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }

    fn note(&self, write: impl FnOnce(&mut Observations)) {
        write(&mut self.observations.lock().unwrap());
    }

    fn note_error(&self, error: Error) {
        if !matches!(error, Error::Unavailable(_)) {
            self.note(|observations| observations.surprises.push(error));
        }
    }
}

fn number(record: &Record) -> i64 {
    std::str::from_utf8(record.value.as_ref().unwrap()).unwrap().parse().unwrap()
}

pub(crate) fn seen(record: Option<&Record>) -> Seen {
    record.map_or((0, 0), |record| (record.version.0, number(record)))
}

async fn registers(shared: Arc<Shared>, client: Client, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut versions = BTreeMap::new();
    while shared.go_on().await {
        let value = shared.calls.fetch_add(1, Relaxed) + 1;
        let key = format!("register:{}", value / CALLS_PER_REGISTER + random.u64(..2));
        let (value, sent) = (value as i64, shared.now());
        let expected = versions.get(&key).copied().filter(|_| random.bool());
        let answer = if random.u8(..5) < 2 {
            let get = client.get("default", Get { key: key.clone().into(), ..Get::default() });
            get.await.map(|record| Step::Read(seen(record.as_ref())))
        } else {
            let condition = expected.map_or(Condition::Always, |version| Condition::Version {
                version: Version(version),
                arrived_at: None,
            });
            let write = |version| Step::Write { expected, value, version };
            match client
                .write("default", Op::put(key.clone(), value.to_string()).when(condition))
                .await
            {
                Ok(outcome) => Ok(write(outcome.record.map(|record| record.version.0))),
                Err(Error::Refused { current, .. }) => Ok(Step::Refused {
                    expected: expected.unwrap(),
                    seen: seen(current.as_deref()),
                }),
                Err(Error::Unknown(_)) => Ok(write(None)),
                Err(error) => Err(error),
            }
        };
        match answer {
            Ok(step) => {
                versions.extend(step.version().map(|version| (key.clone(), version)));
                let answered = shared.now();
                shared.note(|observations| {
                    observations.calls.push(Call { key, sent, answered, step })
                });
            }
            Err(error) => shared.note_error(error),
        }
    }
}

fn redis_turns(shared: &Shared, mut client: many_keys::Client) {
    while !shared.stop.load(Relaxed) {
        std::thread::sleep(PACE);
        let calls = client.take_turn(shared.turns.fetch_add(1, Relaxed) + 1, || shared.now());
        shared.note(|observations| observations.many_keys.extend(calls));
    }
}

async fn transfers(shared: Arc<Shared>, client: Client, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    while shared.go_on().await {
        let (amount, from) = (random.i64(1..100), random.u64(..ACCOUNTS));
        let to = (from + random.u64(1..ACCOUNTS)) % ACCOUNTS;
        let add = |key: String, by| Op::new(key, Action::Increment(by));
        let ops = vec![
            add(format!("seen:account:{from}"), -amount),
            add(format!("seen:account:{to}"), amount),
            add(format!("seen:transfers:{from}"), 1),
        ];
        match client.batch("default", Batch { ops, ..Batch::default() }).await {
            Ok(committed) => {
                shared.note(|observations| observations.transfers.0.push(committed.epoch))
            }
            Err(Error::Unknown(_)) => shared.note(|observations| observations.transfers.1 += 1),
            Err(error) => shared.note_error(error),
        }
    }
}

async fn chain(shared: Arc<Shared>, client: Client) {
    let (mut link, mut versions) = (1, [0; LINKS as usize]);
    while shared.go_on().await {
        let at = link as usize % versions.len();
        // Guarded, so that a write that was given up on cannot land after its successors.
        let guard = Condition::Version { version: Version(versions[at]), arrived_at: None };
        let put = Op::put(format!("seen:link:{at}"), link.to_string()).when(guard);
        let record = match client.write("default", put).await {
            Ok(outcome) => outcome.record.unwrap(),
            Err(Error::Refused { current: Some(current), .. }) if number(&current) == link => {
                *current
            }
            Err(Error::Unknown(_)) => continue,
            Err(error) => {
                shared.note_error(error);
                continue;
            }
        };
        shared.note(|observations| observations.links.push((link, record.arrived_at)));
        (link, versions[at]) = (link + 1, record.version.0);
    }
}

async fn reader(shared: Arc<Shared>, client: Client) {
    for moment in [Moment::Now, Moment::ReadTime].into_iter().cycle() {
        tokio::time::sleep(4 * PACE).await;
        if !shared.go_on().await {
            return;
        }
        match snapshot_state(&client, moment).await {
            Ok(state) => shared.note(|observations| observations.saw(state)),
            Err(error) => shared.note_error(error),
        }
    }
}

pub(crate) async fn snapshot_state(
    client: &Client,
    moment: Moment,
) -> Result<(Epoch, SnapshotState), Error> {
    let selection = Selection { prefix: "seen:".into(), ..Selection::default() };
    let scan = Scan { at: Some(moment), selection, limit: Some(1000), ..Scan::default() };
    let pages: Vec<_> = client.scan("default", scan).await?.try_collect().await?;
    let rows = pages.iter().flat_map(|page| &page.rows);
    let state = rows.map(|row| (String::from_utf8_lossy(&row.key).into(), number(row)));
    Ok((pages[0].epoch, state.collect()))
}
