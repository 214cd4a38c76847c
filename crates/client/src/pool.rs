//! The nodes that a client knows, and the choice of one for each request.
//!
//! A request is only sent to a node that answered a *probe*, the `Topology` call, in the last few
//! seconds. So a write is not sent to a node that has long been frozen, where its outcome would be
//! unknown. Each probe also refreshes the members and leaders. While the client is busy, probes run
//! in the background and no request waits for one.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use asof_api::{Wire, error_of, v1};
use asof_types::{Error, Result, Topology, shard_of};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::Options;
use crate::connection::{CallMetadata, Connection, Dialer, Transport};
use crate::options::Address;

/// How long a node counts as responsive after a successful probe.
const PROBE_TTL: Duration = Duration::from_secs(3);
/// How often a node in use is probed, and how long a node that failed is avoided.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// The longest that a search waits for one node's probe before it also probes the next.
const STAGGER: Duration = Duration::from_millis(500);

pub(crate) struct Pool {
    pub(crate) options: Options,
    pub(crate) dialer: Dialer,
    endpoints: Vec<Arc<Node>>,
    view: Mutex<View>,
}

/// What is known of the cluster.
struct View {
    cluster: u64,
    floor: Arc<AtomicU64>,
    home: Arc<Node>,
    members: Vec<Arc<Node>>,
    leaders: Vec<Option<Arc<Node>>>,
}

struct Node {
    address: Address,
    state: Mutex<NodeState>,
    /// Serializes probes, so that concurrent requests share one.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct NodeState {
    probed: Option<Arc<Probe>>,
    refreshed: Option<Instant>,
    failed: Option<Instant>,
}

struct Probe {
    connection: Arc<Connection>,
    at: Instant,
    cluster: u64,
    serving: bool,
    topology: Topology,
}

/// A responsive node, chosen for one attempt.
pub(crate) struct Link {
    node: Arc<Node>,
    probed: Arc<Probe>,
    pub(crate) floor: Arc<AtomicU64>,
}

impl Link {
    pub(crate) fn transport(&self, deadline: Instant) -> Transport {
        self.probed.connection.transport(Some(CallMetadata { floor: self.floor.clone(), deadline }))
    }

    pub(crate) fn address(&self) -> &Address {
        &self.node.address
    }

    pub(crate) fn cluster(&self) -> u64 {
        self.probed.cluster
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.probed.serving
    }

    /// Makes the next requests prefer other nodes.
    pub(crate) fn mark_failed(&self) {
        self.node.state.lock().failed = Some(Instant::now());
    }
}

impl Node {
    fn new(address: Address) -> Arc<Self> {
        Arc::new(Self { address, state: Mutex::default(), turn: tokio::sync::Mutex::default() })
    }

    fn has_failed(&self) -> bool {
        self.state.lock().failed.is_some_and(|at| at.elapsed() < REFRESH_INTERVAL)
    }

    /// The last probe, if it is newer than `age`, its connection is open, and nothing failed since.
    fn last_probe(&self, age: Duration) -> Option<Arc<Probe>> {
        let state = self.state.lock();
        state.probed.clone().filter(|probed| {
            probed.connection.is_open()
                && probed.at.elapsed() < age
                && state.failed.is_none_or(|failed| failed < probed.at)
        })
    }

    async fn probe(&self, dialer: &Dialer) -> Result<Arc<Probe>> {
        let _turn = self.turn.lock().await;
        if let Some(probed) = self.last_probe(REFRESH_INTERVAL / 10) {
            return Ok(probed);
        }
        let known = self.state.lock().probed.as_ref().map(|last| last.connection.clone());
        // The network may have dropped the connection silently, hence the timeout.
        if let Some(connection) = known
            && let Ok(Ok(probed)) = timeout(REFRESH_INTERVAL, self.probe_on(connection)).await
        {
            return Ok(probed);
        }
        self.state.lock().probed = None;
        let connection = dialer.dial(&self.address).await.map_err(|error| {
            self.unreachable(&match error.kind() {
                ErrorKind::ConnectionRefused => "nothing is listening".into(),
                ErrorKind::InvalidData => {
                    format!("TLS failed: {error}; check the CA file and the host name")
                }
                _ => error.to_string(),
            })
        })?;
        self.probe_on(connection).await
    }

    async fn probe_on(&self, connection: Arc<Connection>) -> Result<Arc<Probe>> {
        let answer = connection.transport(None).rpc().topology(v1::Empty {}).await.map_err(|status| {
            match error_of(&status) {
                Some(Error::Unavailable(_)) | None => self.unreachable(if self.address.tls {
                    "it did not answer as an asof node does"
                } else {
                    "it did not answer as an asof node does; if it uses TLS, give https:// or a CA file"
                }),
                Some(error) => error,
            }
        })?;
        let answer = answer.into_inner();
        let (cluster, serving) = (answer.cluster, answer.serving);
        let topology = Wire::from_wire(answer)?;
        let probed = Arc::new(Probe { connection, at: Instant::now(), cluster, serving, topology });
        self.state.lock().probed = Some(probed.clone());
        Ok(probed)
    }

    fn unreachable(&self, why: &str) -> Error {
        Error::Unavailable(format!("{} ({why})", self.address))
    }
}

impl Pool {
    pub(crate) fn new(options: Options) -> Result<Self> {
        let parse = |text: &String| Address::parse(text, options.ca_file.is_some()).map(Node::new);
        let endpoints = options.endpoints.iter().map(parse).collect::<Result<Vec<_>>>()?;
        let home = endpoints.first().cloned();
        let home = home.ok_or_else(|| Error::Invalid("give at least one endpoint".into()))?;
        let view = Mutex::new(View::new(0, home));
        Ok(Self { dialer: Dialer::new(&options)?, options, endpoints, view })
    }

    pub(crate) fn home(&self) -> Address {
        self.view.lock().home.address.clone()
    }

    pub(crate) fn cluster(&self) -> u64 {
        self.view.lock().cluster
    }

    /// Picks the leader of `key` if it was probed recently, or else the home (default) node, or
    /// else searches for any node.
    pub(crate) async fn link(
        self: &Arc<Self>,
        key: Option<&[u8]>,
        deadline: Instant,
    ) -> Result<Link> {
        match self.ready_link(key) {
            Some(link) => Ok(link),
            None => Box::pin(self.search(None, deadline)).await,
        }
    }

    fn ready_link(self: &Arc<Self>, key: Option<&[u8]>) -> Option<Link> {
        let view = self.view.lock();
        let key = key.filter(|_| self.options.route_to_leaders);
        let shard = key.map(|key| shard_of(key, view.leaders.len() as u16));
        let leader = shard.and_then(|shard| view.leaders.get(usize::from(shard.0))?.as_ref());
        leader.into_iter().chain([&view.home]).find_map(|node| {
            let probed = node.last_probe(PROBE_TTL);
            if probed.is_some() || !Arc::ptr_eq(node, &view.home) {
                self.refresh(node);
            }
            let fit = |probed: &Arc<Probe>| probed.serving && probed.cluster == view.cluster;
            let probed = probed.filter(fit).filter(|_| !node.has_failed())?;
            Some(Link { node: node.clone(), probed, floor: view.floor.clone() })
        })
    }

    fn refresh(self: &Arc<Self>, node: &Arc<Node>) {
        let mut state = node.state.lock();
        let last = state.refreshed.max(state.probed.as_ref().map(|probed| probed.at));
        if last.is_some_and(|last| last.elapsed() < REFRESH_INTERVAL) {
            return;
        }
        state.refreshed = Some(Instant::now());
        let (pool, node) = (self.clone(), node.clone());
        tokio::spawn(async move {
            if let Ok(Ok(probed)) = timeout(PROBE_TTL, node.probe(&pool.dialer)).await {
                let mut view = pool.view.lock();
                if probed.cluster == view.cluster && probed.serving {
                    pool.learn(&mut view, &node, &probed.topology);
                }
            }
        });
    }

    /// Probes the nodes with staggered starts, and makes the first that is serving the home node.
    /// If none is, falls back on one that answered, since it can report what is wrong. There is no
    /// fallback when looking for a replacement for `except`.
    async fn search(&self, except: Option<&Arc<Node>>, mut deadline: Instant) -> Result<Link> {
        let (cluster, mut silent) = self.candidates(except);
        let stagger = STAGGER.min(self.options.timeout / (2 * silent.len().max(1)) as u32);
        let mut waiting = silent.clone().into_iter();
        let mut racing = FuturesUnordered::new();
        let (mut fallback, mut refusal, mut failures) = (None, None, Vec::new());
        loop {
            racing.extend(
                waiting.next().map(|node| async { (node.probe(&self.dialer).await, node) }),
            );
            let (result, node) = tokio::select! {
                first = racing.next() => match first { Some(first) => first, None => break },
                () = sleep(stagger), if waiting.len() > 0 => continue,
                () = sleep_until(deadline) => break,
            };
            silent.retain(|other| !Arc::ptr_eq(other, &node));
            let given = self.endpoints.iter().any(|endpoint| Arc::ptr_eq(endpoint, &node));
            match result {
                Ok(probed) if !given && probed.cluster != cluster => {
                    failures.push(format!("{} (no longer a member)", node.address));
                }
                Ok(probed) if probed.serving => return Ok(self.settle(node, probed)),
                Ok(probed) => {
                    deadline = deadline.min(Instant::now() + stagger * silent.len() as u32);
                    fallback.get_or_insert((node, probed));
                }
                Err(Error::Unavailable(why)) => failures.push(why),
                Err(error @ Error::Denied(_)) if given => return Err(error),
                Err(error) => refusal = Some(error),
            }
        }
        if let Some((node, probed)) = fallback.filter(|_| except.is_none()) {
            return Ok(self.settle(node, probed));
        }
        failures.extend(silent.iter().map(|node| format!("{} (no answer in time)", node.address)));
        Err(refusal.unwrap_or_else(|| {
            Error::Unavailable(format!(
                "cannot reach a node at {}; start one with `asof node`, or give another endpoint",
                failures.join(" or ")
            ))
        }))
    }

    fn candidates(&self, except: Option<&Arc<Node>>) -> (u64, Vec<Arc<Node>>) {
        let view = self.view.lock();
        let mut nodes: Vec<Arc<Node>> = Vec::new();
        for node in [&view.home].into_iter().chain(&self.endpoints).chain(&view.members) {
            if !nodes.iter().chain(except).any(|other| other.address == node.address) {
                nodes.push(node.clone());
            }
        }
        nodes.sort_by_cached_key(|node| node.has_failed());
        (view.cluster, nodes)
    }

    fn settle(&self, node: Arc<Node>, probed: Arc<Probe>) -> Link {
        let mut view = self.view.lock();
        if probed.cluster != view.cluster {
            *view = View::new(probed.cluster, node.clone());
        }
        view.home = node.clone();
        if probed.serving || view.members.is_empty() {
            self.learn(&mut view, &node, &probed.topology);
        }
        Link { node, probed, floor: view.floor.clone() }
    }

    fn learn(&self, view: &mut View, source: &Node, topology: &Topology) {
        let find = |nodes: &[Arc<Node>], text: &str| {
            nodes.iter().find(|node| node.address.authority == text).cloned()
        };
        let member = |text: &String| {
            let new = || Address::parse(text, source.address.tls).ok().map(Node::new);
            let known = find(&self.endpoints, text).or_else(|| find(&view.members, text));
            known.or_else(|| self.options.discover.then(new)?)
        };
        view.members = topology.addresses.iter().filter_map(member).collect();
        let leader = |text: &Option<String>| find(&view.members, text.as_ref()?);
        view.leaders = topology.leaders.iter().map(leader).collect();
    }

    /// Resolves once the node of `link` is frozen or cut off while another one serves.
    pub(crate) async fn until_unresponsive(&self, link: &Link) {
        loop {
            sleep(REFRESH_INTERVAL + STAGGER).await;
            let probed = timeout(REFRESH_INTERVAL, link.node.probe(&self.dialer)).await;
            // If the connection is lost or closing, the request itself finds out.
            let fine = probed.is_ok_and(|probed| probed.map_or(true, |probed| probed.serving));
            if !fine && self.search(Some(&link.node), Instant::now() + PROBE_TTL).await.is_ok() {
                return;
            }
        }
    }
}

impl View {
    fn new(cluster: u64, home: Arc<Node>) -> Self {
        Self { cluster, floor: Arc::default(), home, members: Vec::new(), leaders: Vec::new() }
    }
}
