//! A cluster of processes, whose traffic with each other goes through a [`Switch`].

use std::ops::{Index, IndexMut};
use std::thread;
use std::time::Instant;

use asof_client::{Batch, Client, Op, Options};
use serde_json::Value;

use crate::common::{Node, WAIT_LIMIT, eventually, wait_until};
use crate::switch::Switch;

/// The switch takes the one port of a node on 127.0.0.1 for that of its peers.
const RESP: &str = "--resp-listen 127.0.0.2:0";

/// Node `n` is named `n<n>`.
pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Node>,
    pub(crate) switch: Switch,
    /// The nodes that are members.
    pub(crate) members: Vec<usize>,
    flags: String,
}

impl Cluster {
    /// Starts durable nodes, unless `flags` says otherwise, and waits until they share the data.
    pub(crate) fn start(size: usize, flags: &str) -> Self {
        let mut cluster = Self::empty(flags);
        (0..size).for_each(|_| _ = cluster.grow(""));
        cluster.settle();
        cluster
    }

    pub(crate) fn empty(flags: &str) -> Self {
        let (nodes, switch, members) = Default::default();
        Self { nodes, switch, members, flags: flags.into() }
    }

    /// Starts one more node, which joins through a member.
    pub(crate) fn grow(&mut self, flags: &str) -> usize {
        let at = self.nodes.len();
        let join = self.members.first().map(|&seed| format!("--join {}", self[seed].address));
        let (port, join) = (self.switch.port(at), join.unwrap_or_default());
        let flags = format!("--name n{at} --advertise {port} {RESP} {join} {} {flags}", self.flags);
        let has_storage = flags.contains("--in-memory") || flags.contains("--data-dir");
        let storage = if has_storage { "" } else { "--data-dir data" };
        self.nodes.push(Node::stopped(&format!("{flags} {storage}")));
        self.members.push(at);
        self.revive(at);
        at
    }

    /// Starts a node, and waits until it is ready.
    pub(crate) fn revive(&mut self, at: usize) {
        self.revive_all(&[at]);
    }

    /// Starts nodes together, since none may get ready without the others.
    pub(crate) fn revive_all(&mut self, which: &[usize]) {
        let switch = &self.switch;
        thread::scope(|scope| {
            for (at, node) in self.nodes.iter_mut().enumerate().filter(|(at, _)| which.contains(at))
            {
                scope.spawn(move || node.try_start_watched(|pid| switch.plug(at, pid)).unwrap());
            }
        });
    }

    /// The status through a node, healthy or not.
    pub(crate) fn status(&self, at: usize) -> Value {
        eventually("a status", || self[at].run("--json status").objects().pop())
    }

    /// Waits until every member finds the cluster healthy, with every copy in its place.
    pub(crate) fn settle(&self) -> Value {
        let began = Instant::now();
        let settled = |&at: &usize| {
            let status = self.status(at);
            let mut shards = status["shards"].as_array().unwrap().iter();
            let placed = shards.all(|shard| shard["joining"].as_array().unwrap().is_empty());
            let all = status["nodes"].as_array().unwrap().len() == self.members.len();
            let settled = status["healthy"] == true && placed && all;
            if !settled && began.elapsed() > WAIT_LIMIT * 9 / 10 {
                println!("n{at} says {} {}", status["problems"], status["shards"]);
            }
            settled.then_some(status)
        };
        let all = || self.members.iter().map(settled).collect::<Option<Vec<_>>>()?.pop();
        eventually("the cluster has settled", all)
    }

    /// Waits until a node reports a problem with these words in it.
    pub(crate) fn await_problem(&self, at: usize, words: &str) {
        wait_until(words, || self.status(at)["problems"].to_string().contains(words));
    }

    /// The node that runs the clock, according to node `at`.
    pub(crate) fn clock(&self, at: usize) -> usize {
        eventually("a clock", || number(&self.status(at)["clock"]))
    }

    /// Cuts a node off from the others, both ways.
    pub(crate) fn isolate(&self, at: usize) {
        for other in self.others(at) {
            self.switch.cut(at, other);
            self.switch.cut(other, at);
        }
    }

    pub(crate) fn others(&self, at: usize) -> Vec<usize> {
        self.members.iter().copied().filter(|&other| other != at).collect()
    }

    /// The digest of a moment, on which all replicas agree.
    pub(crate) fn digest(&self, at: usize, moment: &str) -> Value {
        self[at].json(&format!("snapshot verify {moment}"))["digest"].clone()
    }

    /// A client that knows every member, and goes straight to leaders.
    pub(crate) fn client(&self) -> Client {
        Client::new(Options::new(self.members.iter().map(|&at| &self[at].address))).unwrap()
    }
}

/// Which node a name in a status stands for.
pub(crate) fn number(name: &Value) -> Option<usize> {
    name.as_str()?.strip_prefix('n')?.parse().ok()
}

/// Writes `count` rows through a node, in one batch.
pub(crate) fn load(node: &Node, prefix: &str, count: usize) {
    apply(node, (0..count).map(|n| Op::put(format!("{prefix}{n}"), format!("value {n}"))));
}

pub(crate) fn apply(node: &Node, ops: impl Iterator<Item = Op>) {
    let batch = Batch { ops: ops.collect(), ..Batch::default() };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async { node.client().batch("default", batch).await }).unwrap();
}

/// A whole number from the environment, for runs longer than CI has time for.
pub(crate) fn scale(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, at: usize) -> &Node {
        &self.nodes[at]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, at: usize) -> &mut Node {
        &mut self.nodes[at]
    }
}
