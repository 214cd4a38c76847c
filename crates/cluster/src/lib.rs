//! The Raft groups, log and checkpoints that run the state machines of asof.
#![allow(unused_variables, clippy::todo)]

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use asof_core::*;
use futures_util::stream::BoxStream;

/// A streamed answer. It reads on only as it is polled, and dropping it releases its pin.
pub type Pages<T> = BoxStream<'static, Result<Page<T>>>;

/// Adds the proof of membership to the metadata of a call.
pub type Signer = Arc<dyn Fn(&mut tonic::metadata::MetadataMap) + Send + Sync>;

/// How a node reaches its peers.
#[derive(Clone, Default)]
pub struct Dialer {
    /// The TLS settings, if the peers' ports use TLS.
    pub tls: Option<tonic::transport::ClientTlsConfig>,
    /// Runs on the metadata of each call to a peer, to add the proof of membership.
    pub sign: Option<Signer>,
}

/// How a node is set up.
#[derive(Clone)]
pub struct Options {
    /// Its name. By default the one that its folder has, or else the first free `node-N`.
    pub name: Option<String>,
    /// Where peers and clients reach it.
    pub address: String,
    /// Its data folder, or `None` to keep nothing.
    pub data_dir: Option<PathBuf>,
    /// Members of the cluster to join. If there are none, a new node founds a cluster.
    pub join: Vec<String>,
    /// The shards of a new cluster (8 by default). An existing one must have as many.
    pub shards: Option<u16>,
    /// The copies of each shard (3 by default). Given to a member, it changes the cluster's.
    pub replicas: Option<u16>,
    /// How often the clock ticks while this node runs it.
    pub tick: Duration,
    /// The history of `default` in a new cluster, and of caches made through this node.
    pub history: Keep,
    /// The memory limit, in bytes.
    pub max_memory: u64,
    /// Writes are refused while the disk has fewer bytes free.
    pub min_free_disk: u64,
    /// How long a leased pin lasts without renewal.
    pub lease: Duration,
    /// Added to this node's wall clock, in milliseconds, to rehearse skew.
    pub clock_offset_ms: i64,
    /// How to reach peers.
    pub dialer: Dialer,
}

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The options do not fit the folder or the cluster, or the folder is in use or damaged.
    #[error("{0}")]
    Refused(String),
    /// The cluster to join could not be reached.
    #[error("{0}")]
    Unreachable(String),
}

/// A running member of a cluster, which takes any request and routes it.
#[derive(Clone)]
pub struct Node {}

impl Node {
    /// Opens the folder and starts the groups. Serve [`Node::peer_service`], then await [`Node::ready`].
    pub async fn open(options: Options) -> Result<Self, StartError> {
        todo!()
    }
    /// The routes of the internal gRPC service, `/asof.peer.v1.Peer/*`.
    pub fn peer_service(&self) -> tonic::service::Routes {
        todo!()
    }
    /// Waits until the node has joined and learned its floor. Until then it answers only `status`.
    pub async fn ready(&self) -> Result<(), StartError> {
        todo!()
    }
    /// Whether the node is ready, in touch with a meta leader, and not stopping.
    pub fn is_serving(&self) -> bool {
        todo!()
    }
    /// Resolves, with the reason, if the node must stop: it was removed, or its storage failed.
    pub async fn failed(&self) -> String {
        todo!()
    }
    /// Hands its leaderships to other nodes. It goes on routing requests.
    pub async fn hand_over(&self) {
        todo!()
    }
    /// Stops the groups and closes the folder.
    pub async fn shutdown(&self) {
        todo!()
    }
    pub fn name(&self) -> String {
        todo!()
    }
    /// The wall clock.
    pub fn now(&self) -> WallTime {
        todo!()
    }
    /// The highest epoch that this node has seen. Send it with every reply, errors too.
    pub fn floor(&self) -> Epoch {
        todo!()
    }
    /// Takes a client's floor, before its request. Refused if the clock never opened that epoch.
    pub async fn raise_floor(&self, floor: Epoch) -> Result<()> {
        todo!()
    }
    /// Applies one operation. A refusal or a fault is in the outcome.
    pub async fn write(&self, cache: &str, op: Op) -> Result<Outcome> {
        todo!()
    }
    /// Applies independent operations, in order for each key, with one command for each shard.
    pub async fn write_each(&self, cache: &str, ops: Vec<Op>) -> Vec<Result<Outcome>> {
        todo!()
    }
    /// A refusal or a fault of an operation that is not optional is an error.
    pub async fn batch(&self, cache: &str, batch: Batch, actor: &str) -> Result<Committed> {
        todo!()
    }
    /// Shows `read` the latest live value if that needs no waiting; otherwise use [`Node::get`].
    pub fn try_value<R>(
        &self,
        cache: &str,
        key: &[u8],
        read: impl FnOnce(Option<&[u8]>) -> R,
    ) -> Option<R> {
        todo!()
    }
    pub async fn get(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        todo!()
    }
    pub async fn history(&self, cache: &str, history: History) -> Result<HistoryPage> {
        todo!()
    }
    pub async fn scan(&self, cache: &str, scan: Scan) -> Result<Pages<Record>> {
        todo!()
    }
    pub async fn aggregate(&self, cache: &str, aggregate: Aggregate) -> Result<Totals> {
        todo!()
    }
    pub async fn diff(&self, cache: &str, diff: Diff) -> Result<Pages<Difference>> {
        todo!()
    }
    /// The first page is empty and has the epoch of `from`; at least one follows each tick.
    pub async fn watch(&self, cache: &str, watch: Watch) -> Result<Pages<Record>> {
        todo!()
    }
    pub async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        todo!()
    }
    pub async fn step(
        &self,
        cache: &str,
        from: Epoch,
        direction: Direction,
    ) -> Result<Option<Closed>> {
        todo!()
    }
    pub async fn resolve(&self, moment: Moment) -> Result<Closed> {
        todo!()
    }
    pub fn closing_times(&self, epochs: &[Epoch]) -> Vec<Option<WallTime>> {
        todo!()
    }
    pub async fn pin(&self, moment: Moment, caches: Vec<String>) -> Result<Lease> {
        todo!()
    }
    pub async fn renew(&self, lease: LeaseId) -> Result<()> {
        todo!()
    }
    pub async fn release(&self, lease: LeaseId) -> Result<()> {
        todo!()
    }
    pub async fn create_snapshot(&self, snapshot: NewSnapshot, actor: &str) -> Result<Snapshot> {
        todo!()
    }
    pub async fn snapshots(&self, with_sizes: bool) -> Result<Vec<Snapshot>> {
        todo!()
    }
    pub async fn drop_snapshot(&self, name: &str, actor: &str) -> Result<Snapshot> {
        todo!()
    }
    pub async fn verify(&self, moment: Moment) -> Result<Verified> {
        todo!()
    }
    pub async fn create_cache(
        &self,
        name: &str,
        settings: CacheChange,
        actor: &str,
    ) -> Result<Cache> {
        todo!()
    }
    pub async fn change_cache(
        &self,
        name: &str,
        change: CacheChange,
        actor: &str,
    ) -> Result<Cache> {
        todo!()
    }
    pub async fn caches(&self, at: Option<Epoch>) -> Result<Vec<Cache>> {
        todo!()
    }
    pub async fn drop_cache(&self, name: &str, actor: &str) -> Result<Cache> {
        todo!()
    }
    /// Answers within about half a second, with or without a quorum.
    pub async fn status(&self) -> Status {
        todo!()
    }
    pub fn topology(&self) -> Topology {
        todo!()
    }
    pub async fn reshape(
        &self,
        reshape: Reshape,
        actor: &str,
    ) -> Result<BoxStream<'static, Result<Rebalancing>>> {
        todo!()
    }
    pub async fn audit(&self, limit: u32) -> Result<Vec<AuditEvent>> {
        todo!()
    }
    /// Adds an event to the audit log.
    pub async fn record(&self, actor: &str, action: &str) -> Result<()> {
        todo!()
    }
}
