//! What a node does for a client. It follows `write.rs`, `read.rs` and `moment.rs` of the `cluster`
//! crate.

use std::rc::Rc;

use asof_core::batch::{Coordinator, Ending};
use asof_core::meta::Meta;
use asof_core::shard::{Answer, BatchId, Command, Ops, Query, Reply, View};
use asof_core::{
    CacheId, Closed, Committed, Epoch, Error, Moment, Record, Result, Selection, ShardId, SlotMap,
    shard_of,
};
use bytes::Bytes;

use crate::executor::Mailbox;
use crate::faults::LONGEST;
use crate::history::Picture;
use crate::node::{Host, unavailable};
use crate::origin::{SHARDS, shard_ids};

pub(crate) fn coordinator_of(batch: BatchId) -> usize {
    (batch.0 >> 64) as usize
}

impl Host {
    /// Takes a client's floor, before its request.
    pub(crate) async fn admit(self: &Rc<Self>, floor: Epoch) -> Result<()> {
        self.serving.get().then_some(()).ok_or_else(unavailable)?;
        if floor > self.floor.get() && floor > self.meta().timeline.write_time() {
            self.catch_up().await?;
            assert!(floor <= self.meta().timeline.write_time(), "P2: a floor passed the clock");
        }
        self.saw(floor);
        Ok(())
    }

    pub(crate) async fn batch(self: &Rc<Self>, ops: Ops) -> Ending {
        let world = &self.world;
        let (deadline, mut backoff) = (world.time.now() + world.patience(), 4);
        loop {
            match self.attempt(ops.clone()).await {
                Ending::Collided if world.time.now() > deadline => {
                    return Ending::Failed(unavailable());
                }
                Ending::Collided => {
                    world.note("batch: collided");
                    world.pause(1..=backoff).await;
                    backoff = (backoff * 2).min(100);
                }
                Ending::Committed(committed) => {
                    self.saw(committed.epoch);
                    return Ending::Committed(committed);
                }
                ending => return ending,
            }
        }
    }

    async fn attempt(self: &Rc<Self>, ops: Ops) -> Ending {
        let first = shard_of(&ops.ops[0].key, SHARDS);
        if ops.ops.iter().any(|op| shard_of(&op.key, SHARDS) != first) {
            return self.coordinate(ops).await;
        }
        match self.submit(first, Command::Write(ops)).await {
            Ok(Reply::Done { write_time, outcomes }) => {
                Ending::Committed(Committed { epoch: write_time, outcomes })
            }
            Ok(Reply::Rejected { index, outcome }) => Ending::Rejected(index as usize, outcome),
            Ok(reply) => panic!("a write was answered with {reply:?}"),
            Err(error) => Ending::Failed(error),
        }
    }

    /// Ends as soon as the outcome is known, while the calls that release locks are still out.
    async fn coordinate(self: &Rc<Self>, ops: Ops) -> Ending {
        let (world, answers) = (&self.world, Mailbox::new());
        let batch = BatchId((self.id as u128) << 64 | u128::from(world.time.stamp()));
        self.batches.borrow_mut().insert(batch);
        let at_work = Rc::new(AtWork(self.clone(), batch));
        let (mut coordinator, mut calls) = Coordinator::start(batch, ops, &SlotMap::even(SHARDS));
        let mut decides = 0;
        loop {
            for (shard, command) in calls {
                decides += u32::from(matches!(command, Command::Decide { .. }));
                let (at_work, answers) = (at_work.clone(), answers.clone());
                self.spawn(async move {
                    let host = &at_work.0;
                    answers.send(&host.world.time, (shard, host.step(shard, command).await));
                });
            }
            if let Some(ending) = coordinator.take_ending() {
                world.note_if(decides > 1, "batch: decided again after a lost reply");
                world.note_if(matches!(ending, Ending::Rejected(..)), "batch: rejected");
                let committed = matches!(ending, Ending::Committed(_));
                world.note_if(committed, "batch: committed across shards");
                return ending;
            }
            let answer = answers.receive(&world.time, 60_000).await;
            let (shard, answer) = answer.expect("the coordinator waits for a call it never made");
            calls = coordinator.answered(shard, answer);
        }
    }

    /// Makes one of a coordinator's calls, which may be the last thing that the node does.
    async fn step(self: &Rc<Self>, shard: ShardId, command: Command) -> Result<Reply> {
        let world = &self.world;
        let death = match command {
            Command::Prepare { .. } => "coordinator: died after preparing",
            Command::Decide { .. } => "coordinator: died after deciding",
            Command::Commit { .. } => "coordinator: died after committing",
            _ => "coordinator: died after aborting",
        };
        if world.strikes(world.weather.stall) {
            world.pause(0..=LONGEST).await;
        }
        let answer = self.submit(shard, command).await;
        if world.strikes(world.weather.sudden_death) && world.one_in(2) {
            world.note(death);
            world.crash(self.id);
        }
        answer
    }

    /// The latest version of a key, be it a tombstone.
    pub(crate) async fn get(self: &Rc<Self>, cache: CacheId, key: Bytes) -> Result<Option<Record>> {
        let shard = shard_of(&key, SHARDS);
        let query = Query::Get { key, view: View::Latest(self.now()), valid_at: None };
        Ok(rows(self.query(shard, cache, None, query).await?).pop())
    }

    /// One key at a moment, or else the whole cache, a row to a page.
    pub(crate) async fn picture(
        self: &Rc<Self>,
        name: &str,
        moment: Moment,
        key: Option<Bytes>,
    ) -> Result<Picture> {
        let at = self.resolve(moment).await?;
        let find = |meta: &Meta| meta.catalog.at(name, at.epoch, meta.timeline.read_time());
        let (cache, view) = (self.look_up(find).await?, View::At(at));
        let mut picture = Picture { cache, at, key: key.clone(), rows: Vec::new() };
        if let Some(key) = key {
            let (shard, query) = (shard_of(&key, SHARDS), Query::Get { key, view, valid_at: None });
            picture.rows = rows(self.query(shard, cache, Some(at.epoch), query).await?);
            return Ok(picture);
        }
        for shard in shard_ids() {
            let mut after = None;
            loop {
                let query = Query::Scan {
                    view,
                    selection: Selection::default(),
                    after,
                    reverse: false,
                    limit: 1,
                    value_limit: None,
                    with_deleted: false,
                };
                let page = self.query(shard, cache, Some(at.epoch), query).await?;
                after = if let Answer::Rows { next, .. } = &page { next.clone() } else { None };
                picture.rows.extend(rows(page));
                if after.is_none() {
                    break;
                }
                self.world.pause(0..=if self.world.strikes(4) { LONGEST } else { 5 }).await;
            }
        }
        Ok(picture)
    }

    pub(crate) async fn resolve(self: &Rc<Self>, moment: Moment) -> Result<Closed> {
        match moment {
            Moment::Epoch(epoch) => return self.look_up(|meta| meta.closed(epoch)).await,
            Moment::Now => {
                let (_, epoch) = self.confirm(true).await?;
                let published = || self.meta().timeline.read_time() >= epoch;
                if !self.world.time.until(self.world.patience(), published).await {
                    return Err(unavailable());
                }
            }
            _ => {}
        }
        Ok(self.meta().timeline.published())
    }

    async fn look_up<T>(self: &Rc<Self>, find: impl Fn(&Meta) -> Result<T>) -> Result<T> {
        if matches!(find(&self.meta()), Err(Error::NotFound(..) | Error::TooNew(_))) {
            self.catch_up().await?;
        }
        find(&self.meta())
    }
}

/// The node says that it is at work on a batch until the last call for it has been answered.
struct AtWork(Rc<Host>, BatchId);

impl Drop for AtWork {
    fn drop(&mut self) {
        self.0.batches.borrow_mut().remove(&self.1);
    }
}

fn rows(answer: Answer) -> Vec<Record> {
    match answer {
        Answer::Record(record) => record.into_iter().collect(),
        Answer::Rows { rows, .. } => rows,
        other => panic!("a read was answered with {other:?}"),
    }
}
