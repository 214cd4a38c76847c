//! P14: one backup, or one machine's disk, is enough to get the data back with its history.
//!
//! Both are taken while faults strike. When the run is over, each is made into a cluster of its own,
//! whose past is held against the ledger.

use std::rc::Rc;
use std::time::Duration;

use asof_core::{
    BackupPart, CacheId, Closed, DEFAULT_CACHE, Epoch, Moment, Op, Result, Scan, ShardId, Watch,
    shard_of,
};
use asof_format::backup::unpack;
use asof_format::folder::Stage;
use asof_format::meta::Contents;
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::chance::{millis, one_in, pick};
use super::client::Client;
use super::coverage::{note, note_if};
use super::disk::{Crash, CrashPoint, Drive, Space};
use super::executor::Process;
use super::reads::whole;
use super::scenario::{Fault, SHARDS};
use super::world::{KEYS, World};
use super::{machine, observer};
use crate::storage::IdentityFile;
use crate::{Node, Options, Recovery, Salvage};

#[derive(Default)]
pub(super) struct Remains {
    /// The parts of each backup that was completed. They are one series.
    backups: Vec<Vec<BackupPart>>,
    /// A machine, and its disk as a power cut would have left it.
    disk: Option<(usize, Drive)>,
}

impl Remains {
    /// Backs up, and copies a disk, now and then until `end`.
    pub(super) async fn gather(&mut self, world: &Rc<World>, end: &CancellationToken) {
        let mut client = Client::new(world);
        while end.run_until_cancelled(sleep(millis(100..=1500))).await.is_some() {
            if world.scenario.is_durable && (self.disk.is_none() || one_in(2)) {
                let number = pick(&world.started());
                self.disk = Some((number, world.machines[number].drive.lock().clone()));
            }
            let previous = self.backups.last().map(|parts| contents_of(parts)).unwrap_or_default();
            client.maybe_switch_node();
            self.backups
                .extend(client.request(async move |node| back_up(&node, &previous).await).await);
        }
    }

    /// Ends the run's own cluster.
    pub(super) async fn check(self, world: &Rc<World>) {
        observer::stop();
        for (number, machine) in world.machines.iter().enumerate() {
            machine.off_until.set(Some(Instant::now() + Duration::from_secs(1 << 20)));
            world.kill(number);
        }
        if let Some(last) = fastrand::choice(0..self.backups.len()) {
            restore(world, self.backups[..=last].to_vec()).await;
        }
        if let Some((number, drive)) = self.disk {
            recover(world, number, drive).await;
        }
    }
}

fn contents_of(parts: &[BackupPart]) -> Bytes {
    parts.last().unwrap().contents.clone()
}

async fn back_up(node: &Node, previous: &[u8]) -> Result<Vec<BackupPart>> {
    let pin = node.moments().pin(Moment::ReadTime, Vec::new(), "").await?;
    let parts: Vec<_> =
        node.reader().backup(pin.at.epoch, previous, false).await?.try_collect().await?;
    node.moments().release(pin.id, None).await.map(|()| parts)
}

/// Runs `work` on a node that is started alone on a machine, with room for everything.
async fn on_a_node_alone(
    world: &Rc<World>,
    number: usize,
    shards: u16,
    work: impl AsyncFnOnce(Node) + 'static,
) {
    let process = Process::new(machine::name(number));
    let (platform, usual) =
        (machine::platform(world, number, &process), machine::options(world, number));
    let Options { max_memory, max_disk, lease, .. } = Options::for_tests();
    let options =
        Options { join: Vec::new(), shards: Some(shards), max_memory, max_disk, lease, ..usual };
    let live = async move {
        let node = Node::open_on(platform, options).await.expect("P14: the node does not start");
        node.ready().await.unwrap();
        work(node.clone()).await;
        node.writer()
            .write(DEFAULT_CACHE, Op::put("after", "it"), &Default::default())
            .await
            .expect("P14: a write fails");
        node.moments().resolve(&Moment::Now).await.expect("P14: the clock stands still");
    };
    process.run(live).await.unwrap();
    process.kill();
}

async fn restore(world: &Rc<World>, backups: Vec<Vec<BackupPart>>) {
    let packed = contents_of(backups.last().unwrap());
    let contents: Contents = unpack(&packed).unwrap();
    let pinned =
        contents.snapshots.values().map(|pin| pin.at.epoch).filter(|&pin| contents.covers(pin));
    let any = Epoch(fastrand::u64(contents.since.epoch.0..=contents.at.epoch.0));
    let at: Closed =
        world.ledger.borrow().at(pick(&Vec::from_iter(pinned.chain([any, contents.at.epoch]))));
    note_if(backups.len() > 1, "backup: a series was restored");
    note_if(at.epoch < contents.since.epoch, "backup: restored to a snapshot below the horizon");

    let (number, seen) = (world.machines.len() - 1, world.clone());
    *world.machines[number].drive.lock() = Drive::default();
    on_a_node_alone(world, number, pick(&[1, SHARDS, 4]), async move |node| {
        // History must not age while it is being compared.
        node.moments().hold_history(Epoch(0), "").await.unwrap();
        let lease = node.restorer().begin(&packed, at, "").await.unwrap().id;
        let chunks = backups.iter().flatten().filter(|part| !part.chunk.is_empty());
        for (number, part) in (1..).zip(chunks) {
            node.restorer()
                .load(lease, number, &part.chunk)
                .await
                .expect("P14: a chunk is refused");
        }
        node.restorer().finish(lease, "").await.expect("P14: a restore fails");

        let cut = contents.cut(at);
        for (&id, saved) in &cut.caches {
            let pins = cut.snapshots.values().filter(|pin| pin.caches.contains(&id));
            // One whose term is over has been dropped by now.
            let pins = pins.filter(|pin| pin.term.is_none()).map(|pin| pin.at.epoch).collect();
            let history = (!saved.entry.dropped).then_some((saved.entry.horizon, at.epoch));
            compare(&seen, &node, (id, &saved.entry.name), &KEYS, pins, history).await;
        }
    })
    .await;
}

async fn recover(world: &Rc<World>, number: usize, mut drive: Drive) {
    drive.lose_power();
    (drive.space, drive.crash_point) = (Space::Plenty, None);
    *world.machines[number].drive.lock() = drive;
    let mut crashes = fastrand::u8(..3);
    let Salvage { read_time, missing_shards, .. } = loop {
        let (crash, steps) = (pick(&[Crash::Kill, Crash::PowerCut]), fastrand::u32(..60));
        let crash_point =
            (crashes > 0).then_some(CrashPoint { crash, steps, counts_commits: true });
        world.machines[number].drive.lock().crash_point = crash_point;
        let process = Process::new(machine::name(number));
        let (disk, now) = (machine::platform(world, number, &process).disk, world.clock(number)());
        let recovered = process.run(async move {
            let recovery = Recovery::plan_on(disk, "data".as_ref(), now).await?;
            let salvage = recovery.salvage.clone();
            recovery.carry_out().await.map(|()| salvage)
        });
        let (recovered, has_crashed) = (recovered.await, process.is_dead());
        process.kill();
        match recovered {
            _ if has_crashed => crashes -= 1,
            Some(Ok(salvage)) => break salvage,
            // The machine had not joined yet, or had lost its disk.
            Some(Err(why)) if why.to_string().contains("no data") => return,
            failure => panic!("P14: a folder cannot be recovered: {failure:?}"),
        }
        note("recovery: interrupted");
        // If it was complete after all, another would take the new cluster for the old one.
        if !is_half_done(world, number) {
            return;
        }
    };
    world.machines[number].drive.lock().crash_point = None;
    note_if(!missing_shards.is_empty(), "recovery: a shard was missing");

    let seen = world.clone();
    on_a_node_alone(world, number, SHARDS, async move |node| {
        node.moments().hold_history(Epoch(0), "").await.unwrap();
        let is_held = |shard: ShardId| !missing_shards.contains(&shard);
        let keys: Vec<_> =
            KEYS.iter().filter(|key| is_held(shard_of(key, SHARDS))).cloned().collect();
        let meta = node.replicas().meta.read().clone();
        // A file that was damaged has no other copy now.
        if seen.scenario.faults.contains(&Fault::DamagedSlice) {
            return;
        }
        for (id, cache) in meta.catalog.live_caches() {
            let pins = meta
                .catalog
                .named_pins()
                .values()
                .filter(|pin| pin.term.is_none() && pin.caches.contains(&id));
            let pins = pins.map(|pin| pin.at.epoch).filter(|&pin| pin <= read_time).collect();
            let history = (cache.horizon <= read_time).then_some((cache.horizon, read_time));
            note_if(history.is_some() && !keys.is_empty(), "recovery: history was compared");
            compare(&seen, &node, (id, &cache.name), &keys, pins, history).await;
        }
    })
    .await;
}

fn is_half_done(world: &World, number: usize) -> bool {
    let process = Process::new(machine::name(number));
    world.machines[number].drive.lock().crash_point = None;
    let identity =
        IdentityFile::open(machine::platform(world, number, &process).disk, "data".as_ref());
    let stage = identity.unwrap().get().map(|identity| identity.stage);
    matches!(stage, Some(Stage::Recovering { .. }))
}

/// Holds some keys of a cache against the ledger: at each pin, and at every epoch of its history.
async fn compare(
    world: &World,
    node: &Node,
    (id, name): (CacheId, &str),
    keys: &[Bytes],
    pins: Vec<Epoch>,
    history: Option<(Epoch, Epoch)>,
) {
    let epochs = history
        .into_iter()
        .flat_map(|(first, last)| [first, Epoch(fastrand::u64(first.0..=last.0)), last]);
    for epoch in epochs.collect::<Vec<_>>().into_iter().chain(pins) {
        let scan = Scan { at: Some(Moment::Epoch(epoch)), ..Scan::default() };
        let pages = node.reader().scan(name, scan, "").await.expect("P14: an epoch is lost");
        let rows = whole(pages).await.unwrap().rows;
        let at = node.moments().resolve(&Moment::Epoch(epoch)).await.unwrap();
        let ledger = world.ledger.borrow();
        assert_eq!(at, ledger.at(epoch), "P14: a closing time has changed");
        ledger.check_rows(id, keys, epoch, &rows);
    }
    if let Some((first, last)) = history {
        let watch = Watch { from: Moment::Epoch(first), until: Some(last), ..Watch::default() };
        let rows = whole(node.reader().watch(name, watch).await.unwrap()).await.unwrap().rows;
        world.ledger.borrow().check_changes(id, keys, (first, last), &rows);
    }
}
