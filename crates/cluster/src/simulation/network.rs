//! The network between the machines, below the nodes' own links and frames.
//!
//! A connection delivers in order, as TCP does. Across a partition it holds its messages until that
//! heals, or the connection is reset. A request can also be delayed alone, so that later ones overtake
//! it, as they do when the task that answers it is slow to run.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_api::peer::{Chunk, Frame};
use asof_core::FormatVersion;
use asof_core::meta::Group;
use asof_core::shard::Command;
use asof_format::peer::{Raft, RaftCall, Request, Submit};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use super::chance::{Odds, millis, some_delay};
use super::coverage::note;
use super::executor::{self, Process};
use crate::Node;
use crate::env::{Incoming, LinkError, Network};
use crate::rpc::Message;

/// From one machine to another, by their numbers.
pub(super) type Route = (usize, usize);
type Filter = Arc<dyn Fn(Route, &Request) -> bool + Send + Sync>;

pub(super) fn address(machine: usize) -> String {
    format!("machine-{machine}:7400")
}

/// That a request is delayed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delays {
    pub(super) any: Odds,
    /// The clock's calls to shards, which leaves those at different write-times.
    pub(super) clock: Odds,
    /// Entries of meta's log, which leaves a node with an old catalog.
    pub(super) meta: Odds,
    /// The steps of a two-phase commit.
    pub(super) batch: Odds,
}

impl Delays {
    fn injects(self, request: &Request) -> bool {
        let of_its_kind = match request {
            _ if is_advance(request) => self.clock,
            _ if carries_meta_entries(request) => self.meta,
            Request::Submit(Submit { command, .. }) if !matches!(command, Command::Write(_)) => {
                self.batch
            }
            _ => Odds::default(),
        };
        of_its_kind.hit() || self.any.hit()
    }
}

pub(super) fn is_advance(request: &Request) -> bool {
    let Request::Submit(Submit { command, .. }) = request else { return false };
    matches!(command, Command::Advance { .. } | Command::AdvanceHorizons { .. })
}

pub(super) fn carries_meta_entries(request: &Request) -> bool {
    let Request::Raft(Raft { group: Group::Meta, call }) = request else { return false };
    matches!(call, RaftCall::Append { entries, .. } if !entries.is_empty())
}

#[derive(Default)]
struct State {
    listeners: BTreeMap<usize, (Arc<Process>, Node)>,
    /// A route is listed once for each partition that cuts it.
    cuts: Vec<Route>,
    connections: Vec<(Route, CancellationToken)>,
    delays: Option<Delays>,
    held: Option<Filter>,
}

pub(super) struct Switch {
    machines: usize,
    /// The most milliseconds that a message takes.
    latency: u64,
    state: Mutex<State>,
    changed: Notify,
}

impl Switch {
    pub(super) fn new(machines: usize, latency: u64) -> Arc<Self> {
        Arc::new(Self { machines, latency, state: Mutex::default(), changed: Notify::new() })
    }

    pub(super) fn listen(&self, machine: usize, process: Arc<Process>, node: Node) {
        self.state.lock().listeners.insert(machine, (process, node));
    }

    /// The node that runs on a machine, once it has opened its port.
    pub(super) fn listener(&self, machine: usize) -> Option<(Arc<Process>, Node)> {
        let listener = self.state.lock().listeners.get(&machine).cloned();
        listener.filter(|(process, _)| !process.is_dead())
    }

    pub(super) fn close(&self, machine: usize) {
        let closed = self.state.lock().listeners.remove(&machine);
        drop(closed);
    }

    pub(super) fn routes_of(&self, machine: usize) -> Vec<Route> {
        let others = (0..self.machines).filter(|&other| other != machine);
        others.flat_map(|other| [(machine, other), (other, machine)]).collect()
    }

    pub(super) fn cut(&self, routes: &[Route]) {
        self.state.lock().cuts.extend(routes);
    }

    pub(super) fn heal(&self, routes: &[Route]) {
        let cuts = &mut self.state.lock().cuts;
        for route in routes {
            cuts.iter().position(|cut| cut == route).map(|place| cuts.swap_remove(place));
        }
        self.changed.notify_waiters();
    }

    /// Breaks connections. What is on its way is lost.
    pub(super) fn reset(&self, mut is_hit: impl FnMut(Route) -> bool) {
        let connections = &mut self.state.lock().connections;
        let hit = connections.extract_if(.., |(route, _)| is_hit(*route));
        hit.for_each(|(_, reset)| reset.cancel());
    }

    pub(super) fn set_delays(&self, delays: Option<Delays>) {
        self.state.lock().delays = delays;
    }

    /// Holds back the requests that match, until another filter lets them go.
    pub(super) fn hold(&self, filter: impl Fn(Route, &Request) -> bool + Send + Sync + 'static) {
        self.state.lock().held = Some(Arc::new(filter));
        self.changed.notify_waiters();
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds(&self.state.lock()) {
                return;
            }
            changed.await;
        }
    }

    async fn travel(&self, route: Route, arrival: Instant) {
        if arrival > Instant::now() {
            sleep_until(arrival).await;
        }
        self.until(|state| !state.cuts.contains(&route)).await;
    }

    fn arrival(&self) -> Instant {
        Instant::now() + millis(0..=self.latency)
    }

    /// What a request must wait for before it is sent, if anything.
    fn holdup(self: &Arc<Self>, route: Route, message: &Message) -> Option<BoxFuture<'static, ()>> {
        let (delays, held) = {
            let state = self.state.lock();
            (state.delays, state.held.clone())
        };
        if delays.is_none() && held.is_none() {
            return None;
        }
        let request: Request = asof_format::decode(&message.payload, FormatVersion::NEWEST).ok()?;
        if held.is_some_and(|held| held(route, &request)) {
            let switch = self.clone();
            let is_free = move |state: &State| !state.held.iter().any(|held| held(route, &request));
            return Some(async move { switch.until(is_free).await }.boxed());
        }
        delays?.injects(&request).then(|| {
            note("fault: a request is delayed");
            sleep(some_delay()).boxed()
        })
    }

    /// One direction of a connection. What was sent before its sender died still arrives.
    fn carry<T: Send + 'static>(
        self: &Arc<Self>,
        (route, reset): (Route, CancellationToken),
        sender: &Arc<Process>,
        items: impl Stream<Item = T> + 'static,
        holdup: impl Fn(&T) -> Option<BoxFuture<'static, ()>> + 'static,
    ) -> BoxStream<'static, T> {
        let ((wire, arrivals), switch) = (mpsc::unbounded_channel(), self.clone());
        sender.spawn(async move {
            let mut items = std::pin::pin!(items.take_until(wire.closed()));
            while let Some(item) = items.next().await {
                let (wire, arrival) = (wire.clone(), switch.arrival());
                match holdup(&item) {
                    None => _ = wire.send((arrival, item)),
                    Some(wait) => {
                        executor::spawn(wait.map(move |()| _ = wire.send((arrival, item))))
                    }
                }
            }
        });
        let delivered =
            stream::unfold((self.clone(), arrivals), move |(switch, mut arrivals)| async move {
                let next = arrivals.recv().await;
                switch
                    .travel(route, next.as_ref().map_or_else(|| switch.arrival(), |next| next.0))
                    .await;
                Some((next?.1, (switch, arrivals)))
            });
        delivered.take_until(reset.cancelled_owned()).boxed()
    }
}

fn messages(frames: Incoming<Frame>) -> impl Stream<Item = Message> {
    stream::unfold(frames, |mut frames| async {
        Some((Message::receive(&mut frames).await?, frames))
    })
}

fn frames(messages: BoxStream<'static, Message>) -> Incoming<Frame> {
    messages
        .flat_map(|message| stream::iter(message.into_frames(FormatVersion::NEWEST)))
        .map(Ok)
        .boxed()
}

/// The network as one process uses it.
pub(super) struct Port {
    pub(super) switch: Arc<Switch>,
    pub(super) machine: usize,
    pub(super) process: Arc<Process>,
}

struct Connection {
    out: (Route, CancellationToken),
    back: (Route, CancellationToken),
    callee: Arc<Process>,
    node: Node,
}

impl Port {
    async fn connect(&self, to: &str) -> Result<Connection, LinkError> {
        let (switch, from) = (&self.switch, self.machine);
        let to = (0..switch.machines).find(|&machine| address(machine) == to).expect("an address");
        switch.travel((from, to), switch.arrival()).await;
        switch.travel((to, from), switch.arrival()).await;
        let refused = || LinkError::Unreachable("connection refused".into());
        let ((callee, node), reset) =
            (switch.listener(to).ok_or_else(refused)?, CancellationToken::new());
        switch.state.lock().connections.push(((from, to), reset.clone()));
        Ok(Connection { out: ((from, to), reset.clone()), back: ((to, from), reset), callee, node })
    }

    async fn bring_back<T>(
        &self,
        (route, reset): (Route, CancellationToken),
        answer: impl Future<Output = Option<Result<T, Status>>>,
    ) -> Result<T, LinkError> {
        let answer = async {
            let answer = answer.await;
            self.switch.travel(route, self.switch.arrival()).await;
            answer
        };
        let answer = reset.run_until_cancelled(answer).await.flatten();
        Ok(answer.ok_or_else(|| LinkError::Unreachable("connection reset".into()))??)
    }
}

#[tonic::async_trait]
impl Network for Port {
    async fn link(
        &self,
        address: &str,
        requests: tonic::Request<BoxStream<'static, Frame>>,
    ) -> Result<Response<Incoming<Frame>>, LinkError> {
        let Connection { out, back, callee, node } = self.connect(address).await?;
        let (switch, route) = (self.switch.clone(), out.0);
        let holdup = move |message: &Message| switch.holdup(route, message);
        let requests = requests.map(|sent| {
            frames(self.switch.carry(out, &self.process, messages(sent.map(Ok).boxed()), holdup))
        });
        let (switch, way_back, sender) = (self.switch.clone(), back.clone(), callee.clone());
        let accepted = callee.run(async move {
            let replies = node.listener().accept_link(requests)?;
            Ok(replies
                .map(|sent| frames(switch.carry(way_back, &sender, messages(sent), |_| None))))
        });
        self.bring_back(back, accepted).await
    }

    async fn send_checkpoint(
        &self,
        address: &str,
        chunks: tonic::Request<BoxStream<'static, Chunk>>,
    ) -> Result<Chunk, LinkError> {
        let Connection { out, back, callee, node } = self.connect(address).await?;
        let chunks = chunks
            .map(|sent| self.switch.carry(out, &self.process, sent, |_| None).map(Ok).boxed());
        let received = callee.run(async move { node.listener().receive_checkpoint(chunks).await });
        self.bring_back(back, received).await.inspect(|_| note("checkpoint: sent to a peer"))
    }
}
