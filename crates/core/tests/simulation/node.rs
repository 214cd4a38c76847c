//! One run of a node's process: how it reaches a group, and what it does on its own replicas.
//! It follows `route.rs`, `answer.rs` and `replica.rs` of the `cluster` crate.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use asof_core::meta::{self, Meta};
use asof_core::shard::{Answer, BatchId, Command, Entry, Obstacle, Ops, Query, Reply, Shard, View};
use asof_core::{Action, CacheId, Epoch, Error, Op, OutOfRange, Result, ShardId, Thing, WallTime};

use crate::duties::{self, ClockNews};
use crate::executor::{Life, Mailbox};
use crate::log::Replica;
use crate::network::Undelivered;
use crate::world::World;

/// How long a replica waits to close an epoch.
const CLOSING: u64 = 20;

/// `None`: it did nothing, and another node should be tried.
type Tried<T> = Option<Result<T>>;

pub(crate) struct Host {
    pub world: Rc<World>,
    pub id: usize,
    pub life: Life,
    pub serving: Cell<bool>,
    pub floor: Cell<Epoch>,
    pub meta: Replica<Meta>,
    pub replicas: Vec<Replica<Shard>>,
    /// The batches that it coordinates.
    pub batches: RefCell<BTreeSet<BatchId>>,
    pub demanded: Cell<Epoch>,
    /// The inbox of the clock, while it runs here.
    pub clock: RefCell<Option<Rc<Mailbox<ClockNews>>>>,
}

impl Host {
    pub(crate) fn start(world: &Rc<World>, id: usize) {
        let replicas = world.shards.iter().map(|log| log.recover(id, world.draw(0..=u64::MAX)));
        let host = Rc::new(Self {
            world: world.clone(),
            id,
            life: Rc::new(true.into()),
            serving: false.into(),
            floor: Cell::default(),
            meta: world.meta.recover(id, 0),
            replicas: replicas.collect(),
            batches: RefCell::default(),
            demanded: Cell::default(),
            clock: RefCell::default(),
        });
        for shard in host.replicas.iter().map(|replica| replica.state.borrow()) {
            let prepared = shard.closed().next() < shard.write_time();
            world.note_if(prepared, "replica: rebuilt with a batch prepared");
        }
        world.hosts.borrow_mut()[id] = Some(host.clone());
        host.spawn(host.clone().get_ready());
        host.spawn(duties::tend(host.clone()));
        host.spawn(duties::run_clock(host.clone()));
    }

    async fn get_ready(self: Rc<Self>) {
        while self.catch_up().await.is_err() {}
        self.saw(self.meta().timeline.write_time());
        self.serving.set(true);
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.world.time.spawn(Some(self.life.clone()), task);
    }

    pub(crate) fn now(&self) -> WallTime {
        self.world.wall(self.world.skews[self.id].get())
    }

    pub(crate) fn saw(&self, epoch: Epoch) {
        self.floor.set(self.floor.get().max(epoch));
    }

    pub(crate) fn meta(&self) -> Ref<'_, Meta> {
        self.meta.state.borrow()
    }

    pub(crate) fn replica(&self, shard: ShardId) -> &Replica<Shard> {
        &self.replicas[usize::from(shard.0)]
    }

    pub(crate) fn follow_meta(&self, last: u64) {
        if last > self.meta.applied.get() {
            self.meta.apply_up_to(&self.world.meta, last);
            self.stir_clock();
        }
    }

    pub(crate) fn stir_clock(&self) {
        if let Some(clock) = &*self.clock.borrow() {
            clock.send(&self.world.time, ClockNews::Stirred);
        }
    }

    /// Tries nodes until one carries the request out: mostly `leader`, or with none this node first.
    async fn route<T: 'static, F: Future<Output = Tried<T>> + 'static>(
        self: &Rc<Self>,
        leader: Option<&Cell<usize>>,
        writes: bool,
        serve: impl FnOnce(Rc<Self>) -> F + Clone + 'static,
    ) -> Result<T> {
        let world = &self.world;
        let deadline = world.time.now() + world.patience();
        let mut to = leader.map_or(self.id, Cell::get);
        while world.time.now() < deadline {
            let tried = if to == self.id {
                serve.clone()(self.clone()).await
            } else {
                match world.call(to, serve.clone()).await {
                    Ok(tried) => tried,
                    Err(Undelivered::Unanswered) if writes => Some(Err(unknown())),
                    Err(_) => None,
                }
            };
            if let Some(answer) = tried {
                return answer;
            }
            world.pause(1..=15).await;
            to = leader.map_or_else(|| world.any_node(), Cell::get);
        }
        Err(unavailable())
    }

    /// Commits a command to a shard. The floor travels both ways.
    pub(crate) async fn submit(self: &Rc<Self>, shard: ShardId, command: Command) -> Result<Reply> {
        let floor = self.floor.get();
        let serve = move |host: Rc<Self>| async move {
            host.saw(floor);
            let reply = host.submit_here(shard, command).await?;
            Some(reply.map(|reply| (reply, host.floor.get())))
        };
        let (reply, floor) = self.route(Some(&self.world.shard(shard).leader), true, serve).await?;
        self.saw(floor);
        Ok(reply)
    }

    async fn submit_here(self: &Rc<Self>, shard: ShardId, command: Command) -> Tried<Reply> {
        let deadline = self.world.time.now() + self.world.patience();
        while self.world.time.now() < deadline {
            match (self.propose(shard, command.clone()).await?, &command) {
                (Ok(Reply::Locked), Command::Write(_)) => {
                    self.world.note("write: waited for a lock");
                    self.world.pause(2..=25).await;
                }
                (Ok(Reply::NoCache), Command::Write(ops) | Command::Prepare { ops, .. }) => {
                    if let Err(error) = self.introduce(shard, ops.cache).await? {
                        return Some(Err(error));
                    }
                }
                (Ok(Reply::Advanced { pending }), Command::Advance { closed, .. }) => {
                    let closes = pending.is_empty() || self.closes(shard, closed.epoch).await;
                    return Some(Ok(Reply::Advanced {
                        pending: if closes { vec![] } else { pending },
                    }));
                }
                (reply, _) => return Some(reply),
            }
        }
        Some(Err(unavailable()))
    }

    /// Commits an entry, if this node leads. If it is deposed meanwhile, the entry may survive.
    pub(crate) async fn propose(&self, shard: ShardId, command: Command) -> Tried<Reply> {
        let (world, log) = (&self.world, self.world.shard(shard));
        let leads = || log.leader.get() == self.id;
        leads().then_some(())?;
        let is_idempotent = matches!(
            command,
            Command::Advance { .. }
                | Command::Retain(_)
                | Command::Commit { .. }
                | Command::Abort { .. }
        );
        let entry = Entry { now: self.now(), floor: self.floor.get(), commands: vec![command] };
        if is_idempotent && world.strikes(world.weather.duplicate) {
            let entry = entry.clone();
            world.repeat_later(move |world| _ = world.commit_to_shard(shard, entry));
        }
        world.pause(0..=2).await;
        let committed = (leads() || world.one_in(2)).then(|| world.commit_to_shard(shard, entry));
        world.pause(0..=1).await;
        let Some((index, reply)) = committed.filter(|_| leads()) else {
            return Some(Err(unknown()));
        };
        self.replica(shard).apply_up_to(log, index);
        self.saw(self.replica(shard).state.borrow().write_time());
        Some(Ok(reply))
    }

    async fn closes(&self, shard: ShardId, epoch: Epoch) -> bool {
        let state = &self.replica(shard).state;
        self.world.time.until(CLOSING, || state.borrow().closed() >= epoch).await
    }

    /// Tells a shard of a cache that is newer than its retention; fails if the cache is gone.
    async fn introduce(self: &Rc<Self>, shard: ShardId, cache: CacheId) -> Tried<()> {
        self.catch_up().await.ok()?;
        if self.meta().catalog.cache(cache).is_none_or(|cache| cache.dropped) {
            return Some(Err(no_cache()));
        }
        let retention = self.meta().retention.clone();
        self.propose(shard, Command::Retain(retention)).await?.ok().map(|_| Ok(()))
    }

    /// Asks a shard: any replica about the closed epoch `at`, and otherwise its leader.
    pub(crate) async fn query(
        self: &Rc<Self>,
        shard: ShardId,
        cache: CacheId,
        at: Option<Epoch>,
        query: Query,
    ) -> Result<Answer> {
        let serve = move |host: Rc<Self>| async move {
            let answer = host.query_here(shard, cache, at, query).await?;
            Some(answer.map(|answer| (answer, host.floor.get())))
        };
        let leader = at.is_none().then_some(&self.world.shard(shard).leader);
        let (answer, floor) = self.route(leader, false, serve).await?;
        self.saw(floor);
        Ok(answer)
    }

    async fn query_here(
        self: &Rc<Self>,
        shard: ShardId,
        cache: CacheId,
        at: Option<Epoch>,
        mut query: Query,
    ) -> Tried<Answer> {
        let (world, log, replica) = (&self.world, self.world.shard(shard), self.replica(shard));
        if at.is_none() {
            let read_index = (log.leader.get() == self.id).then(|| log.last())?;
            world.pause(0..=2).await;
            replica.apply_up_to(log, read_index);
        }
        if let Query::Get { view: View::Latest(now), .. } = &mut query {
            *now = self.now();
        }
        let deadline = world.time.now() + world.patience();
        while world.time.now() < deadline {
            let answer = replica.state.borrow_mut().query(cache, &query);
            self.saw(replica.state.borrow().write_time());
            match (answer, &query, at) {
                (Ok(answer), ..) => return Some(Ok(answer)),
                (Err(Obstacle::NotClosed), _, Some(epoch)) => {
                    world.note("read: waited for the replica to close the epoch");
                    self.closes(shard, epoch).await.then_some(())?;
                }
                (Err(Obstacle::TooOld { epoch, horizon }), ..) => {
                    world.note("read: too old for the replica");
                    let covered = self.world.covers(cache, epoch);
                    assert!(!covered, "P6: a shard let go of epoch {epoch}, which meta holds");
                    return Some(Err(Error::TooOld(OutOfRange::epoch(epoch, horizon, horizon))));
                }
                (Err(Obstacle::Locked), ..) => {
                    world.note("read: waited for a lock");
                    world.pause(2..=25).await;
                }
                (Err(Obstacle::Expired), Query::Get { key, .. }, _) => {
                    world.note("read: logged an expiry");
                    let ops = vec![Op::new(key.clone(), Action::Read)];
                    let touch = Command::Write(Ops { cache, ops, return_outcomes: false });
                    self.propose(shard, touch).await?.ok()?;
                    world.pause(1..=10).await;
                }
                (Err(Obstacle::NoCache), _, None) => {
                    if let Err(error) = self.introduce(shard, cache).await? {
                        return Some(Err(error));
                    }
                }
                (Err(Obstacle::NoCache), _, Some(epoch)) => {
                    let meta = self.meta();
                    let behind = meta.timeline.read_time() < epoch
                        || replica.state.borrow().retention().index < meta.urgent;
                    let live = meta.catalog.cache(cache).is_some_and(|cache| !cache.dropped);
                    return (!behind && !live).then(|| Err(no_cache()));
                }
                (Err(obstacle), ..) => panic!("{query:?} met {obstacle:?}"),
            }
        }
        Some(Err(unavailable()))
    }

    /// Commits a command to meta.
    pub(crate) async fn commit(self: &Rc<Self>, command: meta::Command) -> Result<meta::Reply> {
        let serve = move |host: Rc<Self>| async move { host.commit_here(command).await };
        self.route(Some(&self.world.meta.leader), true, serve).await
    }

    pub(crate) async fn commit_here(&self, command: meta::Command) -> Tried<meta::Reply> {
        let world = &self.world;
        self.leads_meta().then_some(())?;
        let ticks = matches!(command, meta::Command::Open { .. } | meta::Command::Publish { .. });
        let entry = meta::Entry { now: self.now(), actor: String::new(), command };
        if ticks && world.strikes(world.weather.duplicate) {
            let entry = entry.clone();
            world.repeat_later(move |world| _ = world.commit_to_meta(entry));
        }
        world.pause(0..=2).await;
        let committed = (self.leads_meta() || world.one_in(2)).then(|| world.commit_to_meta(entry));
        let Some((index, reply)) = committed.filter(|_| self.leads_meta()) else {
            return Some(Err(unknown()));
        };
        self.follow_meta(index);
        Some(reply)
    }

    pub(crate) fn leads_meta(&self) -> bool {
        self.world.meta.leader.get() == self.id
    }

    /// Brings this node's meta up to all that was committed when this was called.
    pub(crate) async fn catch_up(self: &Rc<Self>) -> Result<()> {
        self.confirm(false).await.map(|(applied, _)| self.follow_meta(applied))
    }

    /// The meta leader's last index and write-time, which it can be asked to tick past.
    pub(crate) async fn confirm(self: &Rc<Self>, ticks: bool) -> Result<(u64, Epoch)> {
        let serve = move |host: Rc<Self>| async move {
            host.leads_meta().then(|| host.follow_meta(host.world.meta.last()))?;
            let write_time = host.meta().timeline.write_time();
            if ticks {
                host.demanded.set(write_time);
                host.stir_clock();
            }
            Some(Ok((host.meta.applied.get(), write_time)))
        };
        self.route(Some(&self.world.meta.leader), false, serve).await
    }
}

pub(crate) fn unknown() -> Error {
    Error::Unknown(String::new())
}

pub(crate) fn unavailable() -> Error {
    Error::Unavailable(String::new())
}

fn no_cache() -> Error {
    Error::NotFound(Thing::Cache, String::new())
}
