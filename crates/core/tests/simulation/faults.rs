//! What goes wrong, and how often. Each seed has a mix of its own, since a rare race often needs
//! one kind of fault to be common and the others absent.

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;

use crate::node::Host;
use crate::world::{Phase, World};

/// No message is delayed, and no node is down, for longer than this.
pub(crate) const LONGEST: u64 = 400;

/// Times are in milliseconds, and each of the odds is one in so many.
pub(crate) struct Weather {
    pub nodes: usize,
    pub clients: usize,
    pub keys: usize,
    pub tick: u64,
    /// The longest that a client rests between calls.
    pub rest: u64,
    /// The longest time between two strikes.
    pub strikes: u64,
    pub loss: u64,
    pub delay: u64,
    /// That a call of the clock is held up, which leaves the shards at different write-times.
    pub slow_clock: u64,
    pub duplicate: u64,
    /// That a replica, or the coordinator of a batch, stands still for a while.
    pub stall: u64,
    /// That a node dies after a step of a batch, or just after it has answered a client.
    pub sudden_death: u64,
}

impl Weather {
    pub(crate) fn draw(random: &mut Rng) -> Self {
        const NEVER: u64 = u64::MAX;
        let clients = random.usize(1..=4);
        let (nodes, keys) = (random.usize(2..=3), random.usize(3..=6));
        let mut among = |choices: [u64; 3]| choices[random.usize(..3)];
        Self {
            nodes,
            clients,
            keys,
            tick: among([50, 100, 200]),
            rest: among([4, 12, 30]) * clients as u64,
            strikes: among([100, 300, 1000]),
            loss: among([12, 40, NEVER]),
            delay: among([12, 40, NEVER]),
            slow_clock: among([2, 4, 30]),
            duplicate: among([3, 10, 30]),
            stall: among([8, 30, NEVER]),
            sudden_death: among([8, 30, NEVER]),
        }
    }
}

impl World {
    /// Whether a fault with these odds happens now.
    pub(crate) fn strikes(&self, odds: u64) -> bool {
        self.phase.get() == Phase::Storm && self.one_in(odds)
    }

    /// Kills a node, which starts again from its checkpoints. Others may take over what it led.
    pub(crate) fn crash(self: &Rc<Self>, node: usize) {
        let Some(host) = self.hosts.borrow_mut()[node].take() else { return };
        self.time.kill(&host.life);
        self.note("fault: crash");
        let world = self.clone();
        self.time.spawn(None, async move {
            world.pause(0..=10).await;
            for leader in world.leaders().filter(|leader| leader.get() == node) {
                leader.set(world.any_node());
            }
            if world.one_in(4) {
                world.pause(0..=LONGEST / 2).await;
            }
            Host::start(&world, node);
        });
    }

    /// Has an idempotent command committed once more, some time later.
    pub(crate) fn repeat_later(self: &Rc<Self>, commit: impl FnOnce(&Self) + 'static) {
        self.note("fault: duplicate");
        let world = self.clone();
        self.time.spawn(None, async move {
            world.pause(0..=LONGEST).await;
            commit(&world);
        });
    }

    fn leaders(&self) -> impl Iterator<Item = &Cell<usize>> {
        self.shards.iter().map(|log| &log.leader).chain([&self.meta.leader])
    }

    fn jump(&self, node: usize) {
        let reach = *self.pick(&[50, 500, 500, 3_600_000]);
        let skew = self.draw(0..=2 * reach) as i64 - reach as i64;
        let back = skew < self.skews[node].replace(skew);
        self.note_if(back, "fault: wall clock jumped back");
        self.note_if(!back, "fault: wall clock jumped forward");
        let (least, greatest) = self.skew_range.get();
        self.skew_range.set((least.min(skew), greatest.max(skew)));
    }
}

/// Crashes nodes, moves leaders and sets wall clocks, until the storm is over.
pub(crate) async fn strike(world: Rc<World>) {
    loop {
        world.pause(0..=world.weather.strikes).await;
        if world.phase.get() != Phase::Storm {
            return;
        }
        let node = world.any_node();
        match world.draw(0..=9) {
            0 | 1 => world.crash(node),
            2 => (0..world.weather.nodes).for_each(|node| world.crash(node)),
            3..=5 => world.meta.leader.set(node),
            6 | 7 => world.pick(&world.shards).leader.set(node),
            _ => world.jump(node),
        }
    }
}
