//! Keeps a node running on a machine, as a service manager and its operator would.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Group, MemberState};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::chance::{millis, pick};
use super::coverage::note;
use super::disk::{Drive, Mount, Space};
use super::executor::{self, Process};
use super::network::{Port, address};
use super::scenario::SHARDS;
use super::world::{World, require};
use crate::env::{LogLimits, Platform};
use crate::{Node, Options, StartError};

pub(super) const LEASE: Duration = Duration::from_secs(2);
const TIGHT_MEMORY: u64 = 1 << 20;

pub(super) fn name(machine: usize) -> String {
    format!("node-{machine}")
}

/// Starts a node, and starts it again whenever it ends.
pub(super) fn start(world: &Rc<World>, number: usize) {
    let world = world.clone();
    let mut process = new_process(&world, number);
    executor::spawn(async move {
        let machine = &world.machines[number];
        loop {
            let failure = process.run(live(world.clone(), number, process.clone())).await;
            // A process that dies in a call to its disk runs on to its next `await`, and sees errors.
            let failure = failure.flatten().filter(|_| !process.is_dead());
            process.kill();
            machine.is_ready.set(false);
            world.switch.close(number);
            tracing::info!("{} has ended: {failure:?}", process.name);
            match failure {
                None => {}
                Some(why) if why.contains("has been removed") => {
                    note("member: removed, and started again empty");
                    *machine.drive.lock() = Drive::default();
                }
                // Its peers have yet to notice that the node which had this name is gone.
                Some(why) if why.contains("there is already a node") => {}
                Some(why) => panic!("{} gave up: {why}", process.name),
            }
            sleep(millis(1..=pick(&[10, 10, 200, 1500]))).await;
            while let Some(until) = machine.off_until.get().filter(|&until| until > Instant::now())
            {
                sleep_until(until).await;
            }
            process = new_process(&world, number);
        }
    });
}

fn new_process(world: &World, number: usize) -> Arc<Process> {
    let (machine, process) = (&world.machines[number], Process::new(name(number)));
    machine.process.replace(Some(process.clone()));
    machine.stop.replace(CancellationToken::new());
    process
}

/// One life of a node, as `asof node` leads it. Gives the reason if it ends with an error that a new
/// start would not mend.
async fn live(world: Rc<World>, number: usize, process: Arc<Process>) -> Option<String> {
    let (machine, platform) = (&world.machines[number], platform(&world, number, &process));
    let node = match Node::open_on(platform, options(&world, number)).await {
        Ok(node) => node,
        Err(StartError::Unreachable(_) | StartError::NoSpace(_)) => return None,
        Err(StartError::Refused(why)) => return Some(why),
    };
    world.switch.listen(number, process, node.clone());
    let serve = async {
        if let Err(error) = node.ready().await {
            return error.to_string();
        }
        machine.is_ready.set(true);
        node.failed().await
    };
    let stop = machine.stop.borrow().clone();
    let failure = stop.run_until_cancelled(serve).await;
    machine.is_ready.set(false);
    if failure.is_none() {
        node.hand_over().await;
    }
    node.shutdown().await;
    failure
}

pub(super) fn platform(world: &World, machine: usize, process: &Arc<Process>) -> Platform {
    let (drive, light) =
        (world.machines[machine].drive.clone(), world.scenario.min_checkpoint_bytes);
    Platform {
        disk: Arc::new(Mount { drive, process: process.clone() }),
        network: Arc::new(Port { switch: world.switch.clone(), machine, process: process.clone() }),
        clock: Arc::new(world.clock(machine)),
        log_limits: LogLimits {
            min_checkpoint_bytes: light,
            min_trim_bytes: light,
            cached_for_followers: light,
            kept_for_followers: 2 * light,
        },
    }
}

pub(super) fn options(world: &World, machine: usize) -> Options {
    let (scenario, roomy) = (&world.scenario, Options::for_tests());
    let founds = machine == 0 && !world.meta().is_founded();
    let max_memory = match (scenario.is_memory_tight, scenario.is_memory_uneven) {
        (true, false) => TIGHT_MEMORY,
        (true, true) if machine == 1 => TIGHT_MEMORY / 2,
        _ => roomy.max_memory,
    };
    Options {
        name: Some(name(machine)),
        address: address(machine),
        data_dir: scenario.is_durable.then(|| "data".into()),
        join: (0..world.machines.len()).filter(|_| !founds).map(address).collect(),
        shards: Some(SHARDS),
        replicas: Some(scenario.replicas),
        tick: scenario.tick,
        max_memory,
        max_disk: scenario.max_disk,
        min_free_disk: Space::MIN_FREE,
        lease: LEASE,
        ..roomy
    }
}

/// Passes when every machine runs a member that reaches all others, every copy is where meta wants
/// it, and all agree that each group has the leader that it should.
pub(super) fn is_settled(world: &World) -> Result<(), String> {
    let (started, meta) = (world.started(), world.meta());
    let (members, placements) = (&meta.roster.members, &meta.roster.placements);
    for &number in &started {
        let node = world.node(number).filter(|_| world.machines[number].is_ready.get());
        let node = node.ok_or_else(|| format!("{} is not ready", name(number)))?;
        let locator = node.locator();
        let standing = members.get(&locator.env.id).map(|member| member.standing);
        require(
            standing.is_some_and(|is| is != MemberState::Leaving),
            "a removed node still runs",
        )?;
        require(members.keys().all(|&id| locator.peers.is_up(id)), "a member cannot be reached")?;
        for (&group, placement) in placements {
            let leader = locator.reachable_leader(group);
            let fit =
                if group == Group::Meta { &placement.target[..] } else { &placement.target[..1] };
            if !placement.settled || !leader.is_some_and(|leader| fit.contains(&leader)) {
                return Err(format!(
                    "{} sees {group} led by {leader:?}, in {placement:?}",
                    name(number)
                ));
            }
        }
    }
    require(members.len() == started.len(), "a member that is gone is still listed")
}
