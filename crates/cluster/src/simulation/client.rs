//! A client: sends requests to the nodes, as their server would hand them on.

use std::collections::BTreeMap;
use std::rc::Rc;

use asof_core::{Condition, Epoch, Error, Result};
use bytes::Bytes;
use tokio::time::timeout;

use super::chance::{millis, one_in, pick};
use super::coverage::note;
use super::history::Chain;
use super::scenario::Fault;
use super::world::{CACHES, World};
use crate::Node;

pub(super) struct Client {
    pub(super) world: Rc<World>,
    pub(super) machine: usize,
    /// Its number, if it passes the floor from node to node.
    pub(super) session: Option<u64>,
    /// Whether its node tells the others of its floor before it replies.
    pub(super) announces_floor: bool,
    /// The last version that it saw of each key.
    pub(super) seen: BTreeMap<(String, Bytes), Condition>,
    floor: Epoch,
}

impl Client {
    pub(super) fn new(world: &Rc<World>) -> Self {
        Self {
            world: world.clone(),
            machine: pick(&world.started()),
            session: one_in(2).then(|| world.history.borrow_mut().stamp()),
            announces_floor: world.scenario.announces_floor,
            seen: BTreeMap::new(),
            floor: Epoch(0),
        }
    }

    /// Goes to any node, now and then.
    pub(super) fn maybe_switch_node(&mut self) {
        if one_in(if self.session.is_some() { 2 } else { 8 }) {
            self.machine = pick(&self.world.started());
        }
    }

    /// The chains that its next call is on.
    pub(super) fn chains(&self) -> Vec<Chain> {
        let cluster =
            (self.announces_floor && self.world.is_healed.get()).then_some(Chain::Cluster);
        let own = [Some(Chain::Machine(self.machine)), self.session.map(Chain::Session), cluster];
        own.into_iter().flatten().collect()
    }

    /// Mostly one of the caches that stay, and sometimes one that comes and goes.
    pub(super) fn any_cache(&self) -> String {
        let meta = self.world.meta();
        let live: Vec<_> = meta.catalog.live_caches().map(|(_, cache)| &cache.name).collect();
        if one_in(3) { pick(&live).clone() } else { pick(&CACHES).into() }
    }

    /// Has its node serve a request. Under faults it may time out and hang up, which cancels the
    /// request wherever that is. Once the faults are over, the request must not fail for want of a node.
    pub(super) async fn request<T: 'static>(
        &mut self,
        serve: impl AsyncFnOnce(Node) -> Result<T> + 'static,
    ) -> Result<T> {
        let is_healed = self.world.is_healed.get();
        let time_limit =
            if is_healed { 60_000 } else { pick(&[20, 500, 1500, 1500, 1500, 1500, 8000, 8000]) };
        let answer = timeout(millis(time_limit / 2..=time_limit), self.exchange(serve)).await;
        let answer = answer.unwrap_or_else(|_| Err(Error::Unknown("the client hung up".into())));

        let (world, scenario) = (&self.world, &self.world.scenario);
        let is_disk_fault = |fault: &Fault| matches!(fault, Fault::FullDisk | Fault::LowDisk);
        match &answer {
            Err(error @ (Error::Unavailable(_) | Error::Unknown(_))) => {
                assert!(!is_healed, "a request failed after the faults had stopped: {error}");
            }
            Err(Error::Full(_)) if scenario.is_memory_tight => note("memory: a write was refused"),
            Err(Error::Full(_)) if scenario.faults.iter().any(is_disk_fault) && !is_healed => {}
            Err(error @ (Error::Full(_) | Error::Damaged(_))) => panic!("{error}"),
            _ if one_in(4) && world.injects(scenario.crash_odds) => world.kill(self.machine),
            _ => {}
        }
        answer
    }

    async fn exchange<T: 'static>(
        &mut self,
        serve: impl AsyncFnOnce(Node) -> Result<T> + 'static,
    ) -> Result<T> {
        let refused = || Error::Unavailable("connection refused".into());
        let (process, node) = self.world.switch.listener(self.machine).ok_or_else(refused)?;
        let (floor, announces) = (self.session.map(|_| self.floor), self.announces_floor);
        let served = process.run(async move {
            let answer = match node.raise_floor(floor.unwrap_or_default()).await {
                Ok(()) => serve(node.clone()).await,
                Err(Error::Invalid(why)) => panic!("P3: {why}"),
                Err(error) => Err(error),
            };
            if announces {
                node.announce_floor().await;
            }
            (answer, node.floor())
        });
        let (answer, floor) = served.await.ok_or_else(|| Error::Unknown("the node died".into()))?;
        self.floor = self.floor.max(floor);
        answer
    }
}
