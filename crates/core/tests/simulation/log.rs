//! A Raft group, reduced to what it guarantees: one log, which each replica applies at its own pace.
//!
//! The *witness* is a replica that applies each entry as it is committed, and never sweeps or
//! restarts. Every other replica must get from each entry what the witness got.

use std::cell::{Cell, RefCell};
use std::fmt::Debug;

use asof_core::meta::{self, Meta};
use asof_core::shard::{self, Loader, Shard};
use asof_core::{Epoch, FormatVersion, Result, ShardId};
use bytes::Bytes;

pub(crate) trait Machine {
    type Entry: Debug;
    type Output: Clone + PartialEq + Debug;

    fn run(&mut self, index: u64, entry: &Self::Entry) -> Self::Output;
    fn save(&self) -> Vec<Bytes>;
    fn load(checkpoint: &Checkpoint, seed: u64) -> Self;
}

impl Machine for Meta {
    type Entry = meta::Entry;
    type Output = Result<meta::Reply>;

    fn run(&mut self, index: u64, entry: &meta::Entry) -> Self::Output {
        self.apply(index, entry)
    }

    fn save(&self) -> Vec<Bytes> {
        vec![self.clone().into_checkpoint(FormatVersion::NEWEST).unwrap().into()]
    }

    fn load(checkpoint: &Checkpoint, _: u64) -> Self {
        Self::from_checkpoint(&checkpoint.chunks[0], FormatVersion::NEWEST).unwrap()
    }
}

impl Machine for Shard {
    type Entry = shard::Entry;
    /// With write-time and the closed epoch, so that a restart can turn neither back unseen.
    type Output = (Vec<shard::Reply>, Epoch, Epoch);

    fn run(&mut self, _: u64, entry: &shard::Entry) -> Self::Output {
        (self.apply(entry), self.write_time(), self.closed())
    }

    fn save(&self) -> Vec<Bytes> {
        self.freeze(FormatVersion::NEWEST).collect()
    }

    fn load(checkpoint: &Checkpoint, seed: u64) -> Self {
        let mut loader = Loader::new(checkpoint.shard, seed);
        checkpoint.chunks.iter().for_each(|chunk| loader.push(chunk).unwrap());
        loader.finish().unwrap()
    }
}

#[derive(Clone)]
pub(crate) struct Checkpoint {
    pub shard: ShardId,
    pub applied: u64,
    pub chunks: Vec<Bytes>,
}

pub(crate) struct Log<M: Machine> {
    /// The index before the first entry.
    base: u64,
    entries: RefCell<Vec<(M::Entry, M::Output)>>,
    pub witness: RefCell<M>,
    /// The node that may commit.
    pub leader: Cell<usize>,
    /// What each node has on its disk.
    checkpoints: RefCell<Vec<Checkpoint>>,
}

impl<M: Machine> Log<M> {
    pub(crate) fn new(start: &Checkpoint, nodes: usize, leader: usize) -> Self {
        Self {
            base: start.applied,
            entries: RefCell::default(),
            witness: M::load(start, 0).into(),
            leader: leader.into(),
            checkpoints: vec![start.clone(); nodes].into(),
        }
    }

    pub(crate) fn last(&self) -> u64 {
        self.base + self.entries.borrow().len() as u64
    }

    pub(crate) fn commit(&self, entry: M::Entry) -> (u64, M::Output) {
        let index = self.last() + 1;
        let output = self.witness.borrow_mut().run(index, &entry);
        self.entries.borrow_mut().push((entry, output.clone()));
        (index, output)
    }

    /// A node's replica as it comes back from that node's last checkpoint.
    pub(crate) fn recover(&self, node: usize, seed: u64) -> Replica<M> {
        let checkpoint = &self.checkpoints.borrow()[node];
        Replica { state: M::load(checkpoint, seed).into(), applied: checkpoint.applied.into() }
    }
}

pub(crate) struct Replica<M> {
    pub state: RefCell<M>,
    pub applied: Cell<u64>,
}

impl<M: Machine> Replica<M> {
    pub(crate) fn apply_up_to(&self, log: &Log<M>, last: u64) {
        for index in self.applied.get() + 1..=last {
            let (entry, expected) = &log.entries.borrow()[(index - log.base - 1) as usize];
            let output = self.state.borrow_mut().run(index, entry);
            assert_eq!(output, *expected, "P1, P5: replicas differ on {entry:?}");
            self.applied.set(index);
        }
    }

    pub(crate) fn checkpoint(&self, log: &Log<M>, node: usize) {
        let checkpoint = &mut log.checkpoints.borrow_mut()[node];
        (checkpoint.applied, checkpoint.chunks) = (self.applied.get(), self.state.borrow().save());
    }
}
