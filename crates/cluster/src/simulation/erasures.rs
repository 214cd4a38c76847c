//! P13: an erased key is in no epoch, and on no disk of a node that has confirmed. The other keys keep
//! their history.

use std::rc::Rc;

use asof_core::{DEFAULT_CACHE, Epoch, Erase, Moment, Op, Record, Result, Watch};
use bytes::Bytes;

use super::chance::one_in;
use super::client::Client;
use super::coverage::{note, note_if};
use super::machine;
use super::reads::whole;
use super::run::{play, repeat_under_faults};
use super::scenario::Scenario;
use super::world::{World, eventually, require};

pub(super) const PATHS: &[&str] = &[
    "erasure: confirmed by a node",
    "erasure: of archived versions",
    "erasure: pending on a node",
];

#[derive(Default)]
struct Customers {
    count: u32,
    /// The keys of which every write was acknowledged, so that none can arrive late.
    written: Vec<Bytes>,
    erased: Vec<Bytes>,
    /// Those of them whose erasure has failed.
    doubtful: Vec<Bytes>,
    /// The acknowledged versions of the keys that stay.
    kept: Vec<Record>,
}

fn has_slices(world: &World) -> bool {
    let mut nodes = world.started().into_iter().filter_map(|machine| world.node(machine));
    nodes.any(|node| node.replicas().archive.all().iter().any(|slice| slice.summary.versions > 0))
}

impl Client {
    async fn put(&mut self, key: Bytes, value: String) -> Result<Record> {
        let op = Op::put(key, value);
        let write = async |node: crate::Node| {
            node.writer().write(DEFAULT_CACHE, op, &Default::default()).await
        };
        Ok(self.request(write).await?.record.unwrap())
    }

    async fn erase(&mut self, key: &Bytes) -> Result<u64> {
        let erase = match one_in(2) {
            true => Erase { keys: vec![key.clone()], ..Erase::default() },
            false => Erase { prefix: key.slice(..key.len() - 1), ..Erase::default() },
        };
        let erase = async |node: crate::Node| {
            node.eraser().erase(DEFAULT_CACHE, erase, &Default::default()).await
        };
        Ok(self.request(erase).await?.erasure)
    }
}

impl Customers {
    async fn step(&mut self, client: &mut Client) {
        self.count += 1;
        let name = format!("customer:{:03}:x", self.count);
        let mut is_acknowledged = true;
        for _ in 0..2 {
            is_acknowledged &=
                client.put(name.clone().into(), format!("address of {name}")).await.is_ok();
            let order = format!("order:{}", fastrand::u8(..6));
            self.kept.extend(client.put(order.into(), self.count.to_string()).await);
        }
        self.written.extend(is_acknowledged.then(|| name.into()));
        if self.written.len() < 2 {
            return;
        }
        let (key, world) = (self.written.remove(0), client.world.clone());
        note_if(has_slices(&world), "erasure: of archived versions");
        let erased = client.erase(&key).await;
        self.erased.push(key.clone());
        let Ok(erasure) = erased else { return self.doubtful.push(key) };
        _ = client.request(async move |node| node.eraser().confirmations(erasure).await).await;
        check_confirmed(&world, erasure, &key);
    }
}

fn check_confirmed(world: &Rc<World>, erasure: u64, key: &[u8]) {
    let meta = world.meta();
    let pending: Vec<_> = meta.yet_to_erase(erasure).collect();
    note_if(!pending.is_empty(), "erasure: pending on a node");
    let confirmed = meta.roster.members.keys().filter(|id| !pending.contains(id));
    for number in confirmed.filter_map(|&id| world.machine_of(id)) {
        note("erasure: confirmed by a node");
        let (name, drive) = (machine::name(number), world.machines[number].drive.lock());
        assert!(!drive.holds(key), "P13: {name} has confirmed erasure {erasure}, and has its key");
    }
}

pub(super) fn run(seed: u64) -> u64 {
    play(seed, Scenario::without_ledger, async |world| {
        let mut run = Customers::default();
        repeat_under_faults(world, async |client| run.step(client).await).await;

        // An erasure whose outcome is unknown is made again, as its user is told to.
        let mut client = Client::new(world);
        for key in std::mem::take(&mut run.doubtful) {
            client.erase(&key).await.unwrap();
        }
        eventually(|| {
            require(world.meta().yet_to_erase(u64::MAX).count() == 0, "P13: an erasure is pending")
        })
        .await;
        for (number, key) in
            world.started().into_iter().flat_map(|it| run.erased.iter().map(move |key| (it, key)))
        {
            let is_gone = || !world.machines[number].drive.lock().holds(key);
            eventually(|| {
                require(is_gone(), &format!("P13: {} has {key:?}", machine::name(number)))
            })
            .await;
        }
        client.verify().await.unwrap();

        for machine in world.started() {
            client.machine = machine;
            let watch = async |node: crate::Node| {
                let until = Some(node.moments().resolve(&Moment::Now).await?.epoch);
                let watch = Watch { from: Moment::Epoch(Epoch(0)), until, ..Watch::default() };
                whole(node.reader().watch(DEFAULT_CACHE, watch).await?).await
            };
            let rows = client.request(watch).await.unwrap().rows;
            assert!(
                rows.iter().all(|row| !run.erased.contains(&row.key)),
                "P13: a watch has {rows:?}"
            );
            assert!(
                run.kept.iter().all(|kept| rows.contains(kept)),
                "P13: another key has lost a version"
            );
        }
    })
}
