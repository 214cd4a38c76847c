//! Gathers what every node has recorded about its clients. None of it needs a quorum.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asof_core::{
    ClientInfo, ClientList, HotKey, NodeId, Result, SlowLog, SlowRequest, Top, TopKeys, TopSort,
    limits,
};
use asof_format::peer::{
    AskCommands, AskHotKeys, AskSlowLog, Call, Commands, KillClients, ListClients,
};
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::time::{sleep, sleep_until};

use super::read::Reader;
use crate::inspection::Recorder;
use crate::rpc::Lane;

/// A node that takes longer is listed as missing.
const PEER_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a monitor asks the nodes for their commands.
const MONITOR_INTERVAL: Duration = Duration::from_millis(50);
const TOP_SECONDS: u64 = 10;
const TOP_KEYS: u32 = 20;

/// Answers for the whole cluster about clients, hot keys and slow requests.
pub struct Inspector {
    pub recorder: Arc<Recorder>,
    reader: Arc<Reader>,
    /// The last erasure after which the recorder has forgotten its keys.
    erasure: AtomicU64,
}

impl Inspector {
    pub(crate) fn new(reader: Arc<Reader>) -> Self {
        Self { recorder: Recorder::new(reader.env.id).into(), reader, erasure: 0.into() }
    }

    /// Moves the recorder on, once a second.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            sleep_until(self.reader.env.beat(Duration::from_secs(1))).await;
            self.records().next_second();
        }
    }

    /// The recorder, without any key that it had before the last erasure.
    fn records(&self) -> &Recorder {
        let last = self.reader.meta.read().last_erasure();
        if self.erasure.load(Relaxed) != last {
            self.recorder.forget_keys();
            self.erasure.store(last, Relaxed);
        }
        &self.recorder
    }

    pub(crate) fn own_clients(&self, _: ListClients) -> Vec<ClientInfo> {
        self.recorder.connections.list(self.reader.env.name())
    }

    pub(crate) fn kill_own(&self, KillClients(ids): KillClients) -> u64 {
        self.recorder.connections.kill(&ids)
    }

    pub(crate) fn own_hot_keys(&self, AskHotKeys { cache, seconds }: AskHotKeys) -> Vec<HotKey> {
        self.records().hot_keys.of(&cache, seconds)
    }

    pub(crate) fn own_slow_log(&self, AskSlowLog { reset }: AskSlowLog) -> Vec<SlowRequest> {
        self.records().slow_requests.list(self.reader.env.name(), reset)
    }

    pub(crate) fn own_commands(&self, AskCommands(from): AskCommands) -> Commands {
        self.records().commands.since(from)
    }

    /// Asks every member, and `own` for this one. Also returns the names of those that are silent.
    async fn ask_all<C: Call>(
        &self,
        call: impl Fn(NodeId) -> C,
        own: fn(&Self, C) -> C::Reply,
    ) -> (Vec<(NodeId, C::Reply)>, Vec<String>) {
        let (id, meta) = (self.reader.env.id, &self.reader.meta);
        let others: Vec<_> = {
            let members = &meta.read().roster.members;
            let others = members.iter().filter(|(other, _)| **other != id);
            others.map(|(other, member)| (*other, member.name.clone())).collect()
        };
        let ask = |&(to, _): &(NodeId, String)| {
            meta.locator.peers.call(to, Lane::Requests, call(to), PEER_TIMEOUT)
        };
        let answers = join_all(Vec::from_iter(others.iter().map(ask))).await;
        let (mut replies, mut missing) = (vec![(id, own(self, call(id)))], Vec::new());
        for ((other, name), answer) in others.into_iter().zip(answers) {
            match answer {
                Ok(reply) => replies.push((other, reply)),
                Err(_) => missing.push(name),
            }
        }
        missing.sort();
        (replies, missing)
    }

    pub async fn clients(&self) -> ClientList {
        let (replies, missing) = self.ask_all(|_| ListClients, Self::own_clients).await;
        let mut clients = Vec::from_iter(replies.into_iter().flat_map(|(_, clients)| clients));
        clients.sort_by_key(|client| client.id);
        ClientList { clients, missing }
    }

    /// Closes connections on whichever nodes have them. Returns how many, and the silent nodes.
    pub async fn kill(&self, ids: &[u64]) -> (u64, Vec<String>) {
        let (replies, missing) = self.ask_all(|_| KillClients(ids.into()), Self::kill_own).await;
        (replies.iter().map(|(_, killed)| killed).sum(), missing)
    }

    /// With `reset`, the nodes then empty their logs.
    pub async fn slow_log(&self, reset: bool) -> SlowLog {
        let (replies, missing) = self.ask_all(|_| AskSlowLog { reset }, Self::own_slow_log).await;
        let mut requests = Vec::from_iter(replies.into_iter().flat_map(|(_, requests)| requests));
        requests.sort_by_key(|request| Reverse(request.time));
        SlowLog { requests, missing }
    }

    /// The keys of a cache that were asked for in the last `seconds`, without their sizes.
    pub async fn hot_keys(
        &self,
        cache: &str,
        seconds: u64,
    ) -> (HashMap<Bytes, HotKey>, Vec<String>) {
        let ask = |_| AskHotKeys { cache: cache.into(), seconds };
        let (replies, missing) = self.ask_all(ask, Self::own_hot_keys).await;
        let mut sums = HashMap::<_, HotKey>::new();
        for part in replies.into_iter().flat_map(|(_, keys)| keys) {
            let sum = sums.entry(part.key.clone()).or_default();
            let (reads, writes) = (sum.reads + part.reads, sum.writes + part.writes);
            if (part.writes, part.reads) > (sum.writes, sum.reads) {
                *sum = part;
            }
            (sum.reads, sum.writes) = (reads, writes);
        }
        (sums, missing)
    }

    /// The hottest or the largest keys of a cache.
    pub async fn top(&self, cache: &str, Top { span, sort, limit }: Top) -> Result<TopKeys> {
        let seconds = span.map_or(TOP_SECONDS, |span| span.as_secs_f64().ceil() as u64);
        let limit = limit.unwrap_or(TOP_KEYS);
        limits::check_top(limit, seconds)?;
        self.reader.env.check_upgraded("hot keys")?;
        self.reader.meta.live_cache(cache).await?;
        let largest = match sort {
            TopSort::Bytes => Some(self.reader.largest_keys(cache, limit).await?),
            _ => None,
        };
        let (mut hot, missing) = self.hot_keys(cache, seconds).await;
        let keys = match largest {
            Some(largest) => Vec::from_iter(largest.into_iter().map(|branch| {
                let counts = hot.remove(&branch.prefix).unwrap_or_default();
                HotKey { key: branch.prefix, bytes: branch.bytes, ..counts }
            })),
            None => {
                let heat = |key: &HotKey| match sort {
                    TopSort::Reads => key.reads,
                    TopSort::Writes => key.writes,
                    _ => key.reads + key.writes,
                };
                let mut keys = Vec::from_iter(hot.into_values().filter(|key| heat(key) > 0));
                keys.sort_by(|a, b| heat(b).cmp(&heat(a)).then_with(|| a.key.cmp(&b.key)));
                keys.truncate(limit as usize);
                self.reader.fill_in_sizes(cache, &mut keys).await?;
                keys
            }
        };
        Ok(TopKeys { keys, span: Duration::from_secs(seconds), missing })
    }

    /// The Redis commands that any node receives from now on, as `MONITOR` prints them.
    pub async fn monitor(self: &Arc<Self>) -> BoxStream<'static, String> {
        let mut cursors = BTreeMap::new();
        self.next_commands(&mut cursors).await;
        let rounds = stream::unfold((self.clone(), cursors), async |(inspector, mut cursors)| {
            sleep(MONITOR_INTERVAL).await;
            let lines = inspector.next_commands(&mut cursors).await;
            Some((stream::iter(lines), (inspector, cursors)))
        });
        rounds.flatten().boxed()
    }

    async fn next_commands(&self, cursors: &mut BTreeMap<NodeId, u64>) -> Vec<String> {
        let ask = |node| AskCommands(cursors.get(&node).copied());
        let (mut lines, mut lost) = (Vec::new(), 0);
        for (node, commands) in self.ask_all(ask, Self::own_commands).await.0 {
            cursors.insert(node, commands.next);
            lines.extend(commands.lines);
            lost += commands.lost;
        }
        // Each line starts with its time.
        lines.sort_by(|a, b| a.split(' ').next().cmp(&b.split(' ').next()));
        if lost > 0 {
            let now = self.reader.env.now().0 as f64 / 1e3;
            lines.insert(0, format!(r#"{now:.6} [0 asof:0] "({lost} commands were skipped)""#));
        }
        lines
    }
}
