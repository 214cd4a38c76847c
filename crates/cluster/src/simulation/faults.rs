//! What goes wrong. Each fault lasts for a while, and the next does not wait for it to be mended.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use asof_core::{Reshape, Result};
use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::chance::{LONGEST_DELAY, millis, one_in, pick};
use super::client::Client;
use super::coverage::{note, note_if};
use super::disk::{Crash, CrashPoint, Drive, Space};
use super::executor::{Stalls, set_stalls};
use super::machine;
use super::network::Route;
use super::scenario::Fault;
use super::world::World;

pub(super) struct FaultInjector {
    world: Rc<World>,
    pub(super) end: CancellationToken,
    has_lost_a_disk: Cell<bool>,
}

impl FaultInjector {
    pub(super) fn new(world: &Rc<World>) -> Self {
        Self { world: world.clone(), end: CancellationToken::new(), has_lost_a_disk: false.into() }
    }

    /// Strikes until `end` is cancelled, and then mends all that can be mended.
    pub(super) async fn inject(&self) {
        let (world, scenario) = (&self.world, &self.world.scenario);
        let disk = scenario.disk_latency;
        world.is_faulty.set(true);
        world.switch.set_delays(Some(scenario.delays));
        set_stalls(Stalls { odds: scenario.stalls, disk });

        let (mut lasting, mut next) = (FuturesUnordered::new(), Box::pin(sleep(Duration::ZERO)));
        loop {
            tokio::select! {
                biased;
                () = self.end.cancelled() => break,
                Some(()) = lasting.next() => {}
                () = &mut next => {
                    note_if(!lasting.is_empty(), "fault: several at once");
                    lasting.push(self.inject_one(pick(&scenario.faults), pick(&world.started())));
                    next = Box::pin(sleep(millis(0..=scenario.fault_gap)));
                }
            }
        }
        world.is_faulty.set(false);
        world.switch.set_delays(None);
        set_stalls(Stalls { disk, ..Stalls::default() });
        lasting.count().await;
        for (number, machine) in world.machines.iter().enumerate() {
            machine.drive.lock().crash_point = None;
            world.set_skew(number, world.skew_range.get().1);
        }
        sleep(LONGEST_DELAY).await;
    }

    async fn inject_one(&self, fault: Fault, number: usize) {
        let (world, machine) = (&self.world, &self.world.machines[number]);
        let span = millis(1..=pick(&[100, 1000, 3000]));
        let a_while = || self.end.run_until_cancelled(sleep(span));
        tracing::info!("{fault:?} strikes {} for {span:?}", machine::name(number));
        match fault {
            Fault::Kill => world.kill(number),
            Fault::PowerCut => self.cut_power(number, span).await,
            Fault::Blackout => {
                join_all(world.started().into_iter().map(|all| self.cut_power(all, span / 4)))
                    .await;
            }
            Fault::CrashOnDisk => {
                let (crash, steps) = (pick(&[Crash::Kill, Crash::PowerCut]), fastrand::u32(..12));
                machine.drive.lock().crash_point =
                    Some(CrashPoint { crash, steps, counts_commits: one_in(3) });
            }
            Fault::Restart => machine.stop.borrow().cancel(),
            Fault::FullDisk | Fault::LowDisk => {
                let space = if fault == Fault::FullDisk { Space::Full } else { Space::Low };
                machine.drive.lock().space = space;
                a_while().await;
                machine.drive.lock().space = Space::Plenty;
            }
            Fault::LostDisk => self.lose_disk(number),
            Fault::DamagedSlice => self.damage_a_slice(number),
            Fault::Freeze => {
                machine.process.borrow().iter().for_each(|process| process.freeze(span));
                sleep(span).await;
            }
            Fault::Partition => {
                let routes = self.some_routes_of(number);
                world.switch.cut(&routes);
                a_while().await;
                world.switch.heal(&routes);
            }
            Fault::ResetConnections => {
                world.switch.reset(|(from, to)| (from == number || to == number) && one_in(2));
            }
            Fault::ClockJump => {
                let reach = pick(&[50, 500, 500, 3_600_000]);
                world.set_skew(number, fastrand::i64(-reach..=reach));
            }
            Fault::MoveLeader => self.move_a_leader_from(number).await,
            Fault::Join if world.started().len() < world.machines.len() => {
                note("member: joined under faults");
                machine::start(world, world.machines.len() - 1);
            }
            Fault::Join => {}
            Fault::Reshape => note_if(self.reshape(number).await.is_ok(), "member: reshaped"),
        }
    }

    /// Its peers hear nothing of it, not even that their connections are gone, until it is back.
    async fn cut_power(&self, number: usize, span: Duration) {
        let (world, machine) = (&self.world, &self.world.machines[number]);
        let routes = self.world.switch.routes_of(number);
        world.kill(number);
        machine.drive.lock().lose_power();
        machine.off_until.set(machine.off_until.get().max(Some(Instant::now() + span)));
        world.switch.cut(&routes);
        sleep(span).await;
        world.switch.reset(|route| routes.contains(&route));
        world.switch.heal(&routes);
    }

    /// Whether a node may lose data without any being lost to the cluster.
    fn has_spare_copies(&self) -> bool {
        let placements = self.world.meta().roster.placements.clone();
        let is_safe = placements.values().all(|place| place.settled && place.placed.len() == 3);
        is_safe && !placements.is_empty() && !self.has_lost_a_disk.get()
    }

    fn damage_a_slice(&self, number: usize) {
        if self.has_spare_copies() && self.world.machines[number].drive.lock().damage_a_slice() {
            self.has_lost_a_disk.set(true);
            self.world.kill(number);
        }
    }

    fn lose_disk(&self, number: usize) {
        if self.has_spare_copies() {
            self.has_lost_a_disk.set(true);
            note("member: lost its disk");
            self.world.kill(number);
            *self.world.machines[number].drive.lock() = Drive::default();
        }
    }

    /// All of a machine's routes, those that lead in, those that lead out, or any few.
    fn some_routes_of(&self, number: usize) -> Vec<Route> {
        let (mut routes, kind) = (self.world.switch.routes_of(number), fastrand::u8(..5));
        routes.retain(|&(from, to)| match kind {
            0 => from == number,
            1 => to == number,
            2 => fastrand::bool(),
            _ => true,
        });
        routes
    }

    async fn move_a_leader_from(&self, number: usize) {
        let Some((process, node)) = self.world.switch.listener(number) else { return };
        let led =
            node.replicas().rafts().into_iter().filter_map(|raft| Some((raft.followers()?, raft)));
        let moves = led.flat_map(|(followers, raft)| {
            let others = followers.matched.into_keys();
            others.filter(move |id| followers.voters.contains(id)).map(move |id| (raft.clone(), id))
        });
        if let Some((raft, successor)) = fastrand::choice(moves.collect::<Vec<_>>()) {
            process.run(async move { raft.hand_over(successor).await }).await;
        }
    }

    async fn reshape(&self, number: usize) -> Result<()> {
        let name = machine::name(number);
        let reshape =
            pick(&[Reshape::Drain(name.clone()), Reshape::Remove(name), Reshape::Rebalance]);
        let ask = async move |node: crate::Node| node.admin().reshape(reshape, "").await.map(drop);
        Client::new(&self.world).request(ask).await
    }
}
