//! P3 in the middle of a tick, when one shard has moved on to the next epoch and the other has not.
//!
//! Each shard has one copy. The clock runs beside the shard that is *ahead*, and cannot call the node
//! of the shard that is *behind*. The third node holds no shard, so it hears of the new epoch only
//! in the way that a test chooses. Each command is a new process, which brings no floor of its own.

use std::thread;

use asof_client::{Client, Condition, Error, Get, Op, Options, shard_of};

use crate::common::{Signal, WAIT_LIMIT, eventually};
use crate::rig::{Cluster, number};
use crate::wire::Wire;

/// A port of the switch that no node advertises.
const FRONT: usize = 3;

/// A tick that is held open.
struct Gap {
    /// The epoch that the shard ahead has moved on to.
    epoch: u64,
    clock: usize,
    idle: usize,
    behind: usize,
    /// A key of the shard that is ahead, and one of the shard that is behind.
    cause: String,
    effect: String,
}

impl Gap {
    fn open(cluster: &mut Cluster) -> Option<Self> {
        let status = cluster.settle();
        let clock = number(&status["clock"])?;
        let leaders = [0, 1].map(|shard| number(&status["shards"][shard]["leader"]).unwrap());
        let Some(ahead) = leaders.iter().position(|&leader| leader == clock) else {
            // A node that stops hands the clock to another.
            cluster[clock].stop(Signal::TERM);
            cluster.revive(clock);
            return None;
        };
        let key = |shard| {
            let mut keys = (0..).map(|n| format!("key:{n}"));
            keys.find(|key| usize::from(shard_of(key.as_bytes(), 2).0) == shard).unwrap()
        };
        let (cause, effect, behind) = (key(ahead), key(1 - ahead), leaders[1 - ahead]);
        let idle = 3 - clock - behind;

        put(cluster, clock, &cause);
        let closing = cluster[clock].now() + 1;
        cluster.switch.cut(clock, behind);
        let _ticking = cluster[clock].spawn("query --count");
        // A write would have the clock's node tell the idle one of the new epoch.
        let epoch = eventually("one shard is ahead", || {
            cluster.status(idle)["shards"][ahead]["write_time"]
                .as_u64()
                .filter(|&epoch| epoch > closing)
        });
        Some(Self { epoch, clock, idle, behind, cause, effect })
    }

    /// Whether a write that follows from nothing still lands in the earlier epoch.
    fn check_open(&self, cluster: &Cluster, through: usize) -> Option<()> {
        (put(cluster, through, &self.effect) < self.epoch).then_some(())
    }
}

fn start() -> Cluster {
    Cluster::start(3, "--shards 2 --replicas 1 --tick 1h")
}

fn put(cluster: &Cluster, through: usize, key: &str) -> u64 {
    cluster[through].json(&format!("put {key} value"))["arrived_at"].as_u64().unwrap()
}

/// Plays a scene that ends in a write to the shard behind, and gives the epoch of that write. The
/// scene gives none, and is played again, if something else closed the gap.
#[track_caller]
fn assert_effect_follows(
    cluster: &mut Cluster,
    cause: &str,
    scene: impl Fn(&mut Cluster, &Gap) -> Option<u64>,
) {
    let (effect, epoch) = eventually("the gap stays open", || {
        let gap = Gap::open(cluster)?;
        let effect = scene(cluster, &gap);
        cluster.switch.heal();
        Some((effect?, gap.epoch))
    });
    assert!(effect >= epoch, "after {cause} in epoch {epoch}, a write landed in epoch {effect}");
}

#[test]
fn a_node_takes_its_floor_from_a_write_a_miss_and_a_refusal() {
    let mut cluster = start();
    for (cause, line, code) in [
        ("a write", "put KEY v", 0),
        ("a miss", "get {KEY}missing", 1),
        ("a refusal", "put KEY v --if-absent", 3),
    ] {
        assert_effect_follows(&mut cluster, cause, |cluster, gap| {
            gap.check_open(cluster, gap.idle)?;
            cluster[gap.idle].run(&line.replace("KEY", &gap.cause)).exits(code);
            Some(put(cluster, gap.idle, &gap.effect))
        });
    }
}

#[test]
fn a_client_carries_the_floor_of_a_write_a_miss_and_a_refusal_to_another_node() {
    let mut cluster = start();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _entered = runtime.enter();
    let front = cluster.switch.port(FRONT);
    for cause in ["a write", "a miss", "a refusal"] {
        assert_effect_follows(&mut cluster, cause, |cluster, gap| {
            cluster.switch.plug(FRONT, cluster[gap.clock].pid());
            let mut options = Options::new([&front, &cluster[gap.behind].address]);
            (options.timeout, options.route_to_leaders, options.discover) =
                (WAIT_LIMIT, false, false);
            let client = Client::new(options).unwrap();
            let write = |op| runtime.block_on(client.write("default", op));
            let put = |key: &str| Op::put(key.to_owned(), "v");
            match cause {
                "a write" => _ = write(put(&gap.cause)).unwrap(),
                "a miss" => {
                    let get =
                        Get { key: format!("{{{}}}missing", gap.cause).into(), ..Get::default() };
                    assert_eq!(runtime.block_on(client.get("default", get)), Ok(None));
                }
                _ => {
                    let refusal = write(put(&gap.cause).when(Condition::Absent));
                    assert!(matches!(refusal, Err(Error::Refused { .. })), "{refusal:?}");
                }
            }
            gap.check_open(cluster, gap.behind)?;
            // The client loses its way to the clock's node, and a read finds it the one that was not told.
            cluster.switch.unplug(FRONT);
            runtime
                .block_on(
                    client.get("default", Get { key: gap.effect.clone().into(), ..Get::default() }),
                )
                .unwrap();
            Some(write(put(&gap.effect)).unwrap().record.unwrap().arrived_at.0)
        });
    }
}

#[test]
fn a_node_that_restarts_takes_its_floor_from_the_meta_leader_and_waits_for_it() {
    let mut cluster = start();
    assert_effect_follows(&mut cluster, "a write and a restart", |cluster, gap| {
        put(cluster, gap.clock, &gap.cause);
        cluster[gap.idle].kill();
        cluster.revive(gap.idle);
        // It may have won the clock meanwhile, and finished the tick.
        (put(cluster, gap.behind, &gap.effect) < gap.epoch).then_some(())?;
        Some(put(cluster, gap.idle, &gap.effect))
    });

    // The node that the clock cannot call has a copy of meta from before the tick.
    assert_effect_follows(&mut cluster, "a write and a restart on old meta", |cluster, gap| {
        gap.check_open(cluster, gap.idle)?;
        put(cluster, gap.behind, &gap.cause);
        cluster[gap.behind].kill();
        let Cluster { nodes, switch, .. } = cluster;
        let [stale, other] = nodes.get_disjoint_mut([gap.behind, gap.idle]).unwrap();
        let line = format!("--json put {} v --timeout 1s --endpoint {}", gap.effect, stale.address);
        let early = thread::scope(|scope| {
            scope.spawn(|| stale.try_start_watched(|pid| switch.plug(gap.behind, pid)).unwrap());
            let answer = eventually("it answers", || {
                Some(other.run(&line))
                    .filter(|ran| ran.code == 0 || ran.stderr.contains("starting"))
            });
            switch.heal();
            (answer.code == 0).then(|| answer.object()["arrived_at"].as_u64().unwrap())
        });
        Some(early.unwrap_or_else(|| put(cluster, gap.behind, &gap.effect)))
    });
}

#[test]
fn a_redis_client_that_moves_to_another_node_needs_no_floor_of_its_own() {
    assert_effect_follows(&mut start(), "a Redis write", |cluster, gap| {
        gap.check_open(cluster, gap.idle)?;
        Wire::to(&cluster[gap.clock]).script(&format!("SET {} v -> +OK", gap.cause));
        let version = Wire::to(&cluster[gap.idle]).ask(&format!("ASOF.SET {} v", gap.effect));
        version.split_once("$arrived_at :").unwrap().1.split(' ').next().unwrap().parse().ok()
    });
}
