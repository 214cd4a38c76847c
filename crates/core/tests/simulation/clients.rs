//! Clients that fight over a few keys, and take down what they are told.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use asof_core::batch::Ending;
use asof_core::shard::Ops;
use asof_core::{
    Action, CacheId, Condition, Epoch, Error, Expiry, Moment, Op, Outcome, Record, Result, Verdict,
    WallTime,
};
use bytes::Bytes;

use crate::history::{Call, Pin, Told};
use crate::network::Undelivered;
use crate::node::{Host, unavailable, unknown};
use crate::origin::{CACHES, ORIGIN};
use crate::world::{Phase, World};

pub(crate) struct Client {
    world: Rc<World>,
    /// Its number, if it passes the floor along.
    pub session: Option<usize>,
    pub node: usize,
    floor: Epoch,
    /// The last version that it saw of each key.
    seen: BTreeMap<(CacheId, Bytes), Condition>,
}

impl Client {
    pub(crate) fn new(world: &Rc<World>, number: usize) -> Self {
        let (session, node) = (world.one_in(2).then_some(number), world.any_node());
        Self { world: world.clone(), session, node, floor: Epoch(0), seen: BTreeMap::new() }
    }

    /// Makes one request of any kind, and rests.
    pub(crate) async fn act(&mut self) {
        let world = self.world.clone();
        if world.one_in(if self.session.is_some() { 2 } else { 10 }) {
            self.node = world.any_node();
        }
        match world.draw(0..=9) {
            0 | 1 => self.look_back().await,
            2 | 3 => self.operate(0).await,
            4..=6 => self.operate(1).await,
            _ => self.operate(world.draw(2..=3) as usize).await,
        }
        world.pause(1..=world.weather.rest).await;
    }

    /// Has its node serve a request. Once the storm is over, that must not fail.
    pub(crate) async fn request<T: 'static, F: Future<Output = Result<T>> + 'static>(
        &mut self,
        serve: impl FnOnce(Rc<Host>) -> F + 'static,
    ) -> Result<T> {
        let (world, floor) = (&self.world, self.session.map_or(Epoch(0), |_| self.floor));
        let is_calm = world.phase.get() != Phase::Storm;
        let serve = move |host: Rc<Host>| async move {
            let answer = async { host.admit(floor).await.map(|()| serve(host.clone()))?.await };
            (answer.await, host.floor.get())
        };
        let (answer, floor) = match world.call(self.node, serve).await {
            Ok(reply) => reply,
            Err(Undelivered::NotSent) => (Err(unavailable()), Epoch(0)),
            Err(Undelivered::Unanswered) => (Err(unknown()), Epoch(0)),
        };
        let failed = matches!(answer, Err(Error::Unavailable(_) | Error::Unknown(_)));
        assert!(!(is_calm && failed), "liveness: a request failed after the faults had stopped");
        if !failed && world.strikes(world.weather.sudden_death) {
            world.crash(self.node);
        }
        self.floor = self.floor.max(floor);
        answer
    }

    /// Sends a batch on so many keys; or, with none, reads the latest version of one.
    pub(crate) async fn operate(&mut self, size: usize) {
        let world = self.world.clone();
        let Ok(cache) = world.meta.witness.borrow().catalog.live(self.any_cache()) else { return };
        let mut keys = ORIGIN.keys[..world.weather.keys].to_vec();
        let mut key = || keys.swap_remove(world.draw(0..=keys.len() as u64 - 1) as usize);
        let ops: Vec<_> = match size {
            0 => vec![Op::new(key(), Action::Read)],
            _ => (0..size).map(|_| self.any_op(cache, key())).collect(),
        };
        self.send(cache, ops, size == 0).await;
    }

    /// Sends a batch, or the one operation of a plain read, and adds the call to the history.
    pub(crate) async fn send(&mut self, cache: CacheId, ops: Vec<Op>, is_read: bool) {
        let world = self.world.clone();
        let (sent, began) = (world.time.stamp(), world.wall(0));
        let batch = Ops { cache, ops: ops.clone(), return_outcomes: true };
        let told = match self.request(move |host| serve(host, batch, is_read)).await {
            Ok(told) => told,
            Err(Error::Unknown(_)) => Told::Unknown,
            Err(_) => Told::NotApplied,
        };
        let history = &mut *world.history.borrow_mut();
        match &told {
            Told::Done(epoch, outcomes) => {
                history.acknowledged = history.acknowledged.max(epoch.unwrap_or_default());
                self.remember(cache, outcomes.iter().flat_map(|outcome| &outcome.record));
            }
            Told::Refused(_, current) => self.remember(cache, current.iter()),
            Told::NotApplied | Told::Unknown => {}
        }
        let not_before = WallTime(began.0 + world.skew_range.get().0);
        let (node, session, answered) = (self.node, self.session, world.time.stamp());
        history.calls.push(Call { node, session, sent, answered, not_before, cache, ops, told });
    }

    fn remember<'a>(&mut self, cache: CacheId, records: impl Iterator<Item = &'a Record>) {
        self.seen.extend(records.map(|record| ((cache, record.key.clone()), record.unchanged())));
    }

    fn any_cache(&self) -> &'static str {
        CACHES[*self.world.pick(&[0, 0, 0, 1, 1, 1, 2])]
    }

    fn any_op(&self, cache: CacheId, key: Bytes) -> Op {
        let world = &self.world;
        let condition = match world.draw(0..=9) {
            0 => Condition::Absent,
            1 | 2 => self.seen.get(&(cache, key.clone())).copied().unwrap_or(Condition::Present),
            _ => Condition::Always,
        };
        let value = world.time.stamp().to_string().into();
        let action = match world.draw(0..=9) {
            0 => Action::Read,
            1 | 2 => Action::Delete,
            3 | 4 => Action::Put(value, Expiry::After(Duration::from_millis(world.draw(1..=150)))),
            _ => Action::Put(value, Expiry::Never),
        };
        Op::new(key, action).when(condition)
    }

    /// Reads at a pin, at a recent epoch, at read-time or at `now`.
    async fn look_back(&mut self) {
        let world = self.world.clone();
        let pins = world.history.borrow().pins.clone();
        if !pins.is_empty() && world.one_in(2) {
            let pin = world.pick(&pins);
            return self.read_pin(pin, world.pick(&pin.caches).as_str()).await;
        }
        let recent = Epoch((world.read_time().0 + 1).saturating_sub(world.draw(0..=4)));
        let moment = world.pick(&[Moment::Now, Moment::ReadTime, Moment::Epoch(recent)]).clone();
        let node = self.node;
        let least = match (&moment, &*world.history.borrow()) {
            (Moment::Now, history) => history.acknowledged,
            (Moment::ReadTime, history) => {
                history.read_times.get(&node).copied().unwrap_or_default()
            }
            _ => Epoch(0),
        };
        if let Ok((_, epoch)) = self.read(self.any_cache().into(), moment.clone()).await {
            assert!(epoch >= least, "P2, P3: {moment:?} is epoch {epoch}, after {least} was given");
            let read_times = &mut world.history.borrow_mut().read_times;
            read_times.insert(node, epoch.max(read_times.get(&node).copied().unwrap_or_default()));
        }
    }

    pub(crate) async fn read_pin(&mut self, pin: &Pin, name: &str) {
        let world = self.world.clone();
        match self.read(name.into(), Moment::Epoch(pin.epoch)).await {
            Ok((cache, epoch)) => {
                if let Some(cache) = world.meta.witness.borrow().catalog.cache(cache) {
                    world.note_if(epoch < cache.horizon, "read: at a pin below the horizon");
                    world.note_if(cache.dropped, "read: in a dropped cache");
                }
            }
            Err(Error::Unavailable(_) | Error::Unknown(_)) => {}
            Err(error) => {
                let (least, greatest) = world.skew_range.get();
                let may_be_over = world.time.now() + greatest.abs_diff(least) >= pin.ends;
                let is_held = world.history.borrow().pins.iter().any(|p| p.handle == pin.handle);
                assert!(may_be_over || !is_held, "P6: {:?} is not whole: {error}", pin.handle);
            }
        }
    }

    async fn read(&mut self, name: String, moment: Moment) -> Result<(CacheId, Epoch)> {
        let key = self.world.one_in(3).then(|| self.world.pick(&ORIGIN.keys).clone());
        // It is taken down at the node, so that a read counts even if it outlasts its client's patience.
        let serve = move |host: Rc<Host>| async move {
            let picture = host.picture(&name, moment, key).await?;
            let read = (picture.cache, picture.at.epoch);
            host.world.history.borrow_mut().pictures.push(picture);
            Ok(read)
        };
        self.request(serve).await
    }
}

async fn serve(host: Rc<Host>, mut ops: Ops, is_read: bool) -> Result<Told> {
    if is_read {
        let record = host.get(ops.cache, ops.ops.remove(0).key).await?;
        let outcome = Outcome { verdict: Verdict::Unchanged, record, previous: None };
        return Ok(Told::Done(None, vec![outcome]));
    }
    match host.batch(ops).await {
        Ending::Committed(committed) => Ok(Told::Done(Some(committed.epoch), committed.outcomes)),
        Ending::Rejected(index, outcome) => Ok(Told::Refused(index, outcome.record)),
        Ending::Failed(error) => Err(error),
        Ending::Collided => Err(unavailable()),
    }
}
