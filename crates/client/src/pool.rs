//! The nodes that a client knows, and the choice of one for each request.
//!
//! A request is only ever sent to a node that answered a *greeting*, the `Topology` call, in the
//! last few seconds. So a write does not vanish into a node that was frozen already, and each
//! greeting brings the members and leaders up to date. While the client is busy, greetings run in
//! the background and no request waits for one.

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
use crate::connection::{Connection, Dialer, Terms, Transport};
use crate::options::Address;

/// How long a greeting vouches for a node.
const TRUST: Duration = Duration::from_secs(3);
/// How often a node in use is greeted, and how long one that failed is passed over.
const REFRESH: Duration = Duration::from_secs(1);
/// The head start of each node over the next.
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
    /// Lets the requests that arrive together share one greeting.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct NodeState {
    greeting: Option<Arc<Greeting>>,
    refreshed: Option<Instant>,
    failed: Option<Instant>,
}

struct Greeting {
    connection: Arc<Connection>,
    at: Instant,
    cluster: u64,
    serving: bool,
    topology: Topology,
}

/// A node that answers, chosen for one attempt.
pub(crate) struct Link {
    node: Arc<Node>,
    greeting: Arc<Greeting>,
    pub(crate) floor: Arc<AtomicU64>,
}

impl Link {
    pub(crate) fn transport(&self, deadline: Instant) -> Transport {
        self.greeting.connection.transport(Some(Terms { floor: self.floor.clone(), deadline }))
    }

    pub(crate) fn address(&self) -> &Address {
        &self.node.address
    }

    pub(crate) fn cluster(&self) -> u64 {
        self.greeting.cluster
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.greeting.serving
    }

    /// Sends the next requests elsewhere, if there is anywhere else.
    pub(crate) fn shun(&self) {
        self.node.state.lock().failed = Some(Instant::now());
    }
}

impl Node {
    fn new(address: Address) -> Arc<Self> {
        Arc::new(Self { address, state: Mutex::default(), turn: tokio::sync::Mutex::default() })
    }

    fn is_shunned(&self) -> bool {
        self.state.lock().failed.is_some_and(|at| at.elapsed() < REFRESH)
    }

    /// The last greeting, if it is no older than `age` and nothing has failed since.
    fn greeted(&self, age: Duration) -> Option<Arc<Greeting>> {
        let state = self.state.lock();
        state.greeting.clone().filter(|greeting| {
            greeting.connection.is_open()
                && greeting.at.elapsed() < age
                && state.failed.is_none_or(|failed| failed < greeting.at)
        })
    }

    async fn greet(&self, dialer: &Dialer) -> Result<Arc<Greeting>> {
        let _turn = self.turn.lock().await;
        if let Some(greeting) = self.greeted(REFRESH / 10) {
            return Ok(greeting);
        }
        let known = self.state.lock().greeting.as_ref().map(|last| last.connection.clone());
        // The network may have dropped the connection without a word.
        if let Some(connection) = known
            && let Ok(Ok(greeting)) = timeout(REFRESH, self.greet_on(connection)).await
        {
            return Ok(greeting);
        }
        self.state.lock().greeting = None;
        let connection = dialer.dial(&self.address).await.map_err(|error| {
            self.unreachable(&match error.kind() {
                ErrorKind::ConnectionRefused => "nothing is listening".into(),
                ErrorKind::InvalidData => {
                    format!("TLS failed: {error}; check the CA file and the host name")
                }
                _ => error.to_string(),
            })
        })?;
        self.greet_on(connection).await
    }

    async fn greet_on(&self, connection: Arc<Connection>) -> Result<Arc<Greeting>> {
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
        let greeting =
            Arc::new(Greeting { connection, at: Instant::now(), cluster, serving, topology });
        self.state.lock().greeting = Some(greeting.clone());
        Ok(greeting)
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

    /// The leader of `key` if that is known to answer, or else the node in use, or else any.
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
            let greeting = node.greeted(TRUST);
            if greeting.is_some() || !Arc::ptr_eq(node, &view.home) {
                self.refresh(node);
            }
            let fit =
                |greeting: &Arc<Greeting>| greeting.serving && greeting.cluster == view.cluster;
            let greeting = greeting.filter(fit).filter(|_| !node.is_shunned())?;
            Some(Link { node: node.clone(), greeting, floor: view.floor.clone() })
        })
    }

    fn refresh(self: &Arc<Self>, node: &Arc<Node>) {
        let mut state = node.state.lock();
        let last = state.refreshed.max(state.greeting.as_ref().map(|greeting| greeting.at));
        if last.is_some_and(|last| last.elapsed() < REFRESH) {
            return;
        }
        state.refreshed = Some(Instant::now());
        let (pool, node) = (self.clone(), node.clone());
        tokio::spawn(async move {
            if let Ok(Ok(greeting)) = timeout(TRUST, node.greet(&pool.dialer)).await {
                let mut view = pool.view.lock();
                if greeting.cluster == view.cluster && greeting.serving {
                    pool.learn(&mut view, &node, &greeting.topology);
                }
            }
        });
    }

    /// Greets the nodes in turn without waiting for the slow, and makes the first that serves the
    /// node in use. Failing that, one that answers can tell what is wrong, and so will do unless
    /// the search is for a better node than `except`.
    async fn search(&self, except: Option<&Arc<Node>>, mut deadline: Instant) -> Result<Link> {
        let (cluster, mut silent) = self.candidates(except);
        let stagger = STAGGER.min(self.options.timeout / (2 * silent.len().max(1)) as u32);
        let mut waiting = silent.clone().into_iter();
        let mut racing = FuturesUnordered::new();
        let (mut fallback, mut refusal, mut failures) = (None, None, Vec::new());
        loop {
            racing.extend(
                waiting.next().map(|node| async { (node.greet(&self.dialer).await, node) }),
            );
            let (result, node) = tokio::select! {
                first = racing.next() => match first { Some(first) => first, None => break },
                () = sleep(stagger), if waiting.len() > 0 => continue,
                () = sleep_until(deadline) => break,
            };
            silent.retain(|other| !Arc::ptr_eq(other, &node));
            let given = self.endpoints.iter().any(|endpoint| Arc::ptr_eq(endpoint, &node));
            match result {
                Ok(greeting) if !given && greeting.cluster != cluster => {
                    failures.push(format!("{} (no longer a member)", node.address));
                }
                Ok(greeting) if greeting.serving => return Ok(self.settle(node, greeting)),
                Ok(greeting) => {
                    deadline = deadline.min(Instant::now() + stagger * silent.len() as u32);
                    fallback.get_or_insert((node, greeting));
                }
                Err(Error::Unavailable(why)) => failures.push(why),
                Err(error @ Error::Denied(_)) if given => return Err(error),
                Err(error) => refusal = Some(error),
            }
        }
        if let Some((node, greeting)) = fallback.filter(|_| except.is_none()) {
            return Ok(self.settle(node, greeting));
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
        nodes.sort_by_cached_key(|node| node.is_shunned());
        (view.cluster, nodes)
    }

    fn settle(&self, node: Arc<Node>, greeting: Arc<Greeting>) -> Link {
        let mut view = self.view.lock();
        if greeting.cluster != view.cluster {
            *view = View::new(greeting.cluster, node.clone());
        }
        view.home = node.clone();
        if greeting.serving || view.members.is_empty() {
            self.learn(&mut view, &node, &greeting.topology);
        }
        Link { node, greeting, floor: view.floor.clone() }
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
    pub(crate) async fn outlived(&self, link: &Link) {
        loop {
            sleep(REFRESH + STAGGER).await;
            let greeting = timeout(REFRESH, link.node.greet(&self.dialer)).await;
            // If the connection is lost or closing, the request itself finds out.
            let fine =
                greeting.is_ok_and(|greeting| greeting.map_or(true, |greeting| greeting.serving));
            if !fine && self.search(Some(&link.node), Instant::now() + TRUST).await.is_ok() {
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
