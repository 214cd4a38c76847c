//! The Rust client of asof.
#![allow(unused_variables, clippy::todo)]

use std::path::PathBuf;
use std::time::Duration;

pub use asof_api::json;
pub use asof_core::*;
use futures_util::stream::BoxStream;

/// A streamed answer. Dropping it ends the request.
pub type Pages<T> = BoxStream<'static, Result<Page<T>>>;

/// How to reach a cluster.
#[derive(Clone)]
pub struct Options {
    /// `host:port`, `http://host:port` or `https://host:port` of one or more nodes.
    pub endpoints: Vec<String>,
    /// The deadline of a request, or of each page of a stream but for a watch.
    pub timeout: Duration,
    /// The token to present.
    pub token: Option<String>,
    /// A PEM file of certificate authorities. With it, bare `host:port` endpoints use TLS.
    pub ca_file: Option<PathBuf>,
    /// Whether single-key requests go straight to the key's leader. Otherwise everything goes
    /// through one node for as long as that answers.
    pub route_to_leaders: bool,
}

impl Options {
    /// The defaults: 10 s, no token, straight to leaders.
    pub fn new(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        todo!()
    }
}

/// What a node says of itself over HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It answers, and can serve.
    Ready,
    /// It answers, but cannot serve: it is cut off from its peers, or starting.
    NotReady,
    /// It does not answer.
    Down,
}

/// A lease that renews itself. Dropping it lets the pin go.
pub struct Pin {}

impl Pin {
    /// The pinned epoch.
    pub fn at(&self) -> Closed {
        todo!()
    }
    /// Lets the pin go, and waits briefly until it has.
    pub async fn release(self) {
        todo!()
    }
}

/// A handle on a cluster. Clones share their connections and their floor.
#[derive(Clone)]
pub struct Client {}

impl Client {
    /// Makes a client. It connects when first used, and again whenever it has to.
    pub fn new(options: Options) -> Result<Self> {
        todo!()
    }
    /// The node that requests go through at present.
    pub fn endpoint(&self) -> String {
        todo!()
    }
    /// Applies one operation. A refusal or a fault is an error.
    pub async fn write(&self, cache: &str, op: Op) -> Result<Outcome> {
        todo!()
    }
    pub async fn batch(&self, cache: &str, batch: Batch) -> Result<Committed> {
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
    pub async fn watch(&self, cache: &str, watch: Watch) -> Result<Pages<Record>> {
        todo!()
    }
    pub async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        todo!()
    }
    /// The nearest readable epoch beyond `from` in which the cache changed.
    pub async fn step(
        &self,
        cache: &str,
        from: Epoch,
        direction: Direction,
    ) -> Result<Option<Closed>> {
        todo!()
    }
    /// The epoch that a moment names.
    pub async fn resolve(&self, moment: Moment) -> Result<Closed> {
        todo!()
    }
    /// The closing time of each epoch, where it has one and that is still kept.
    pub async fn closing_times(&self, epochs: Vec<Epoch>) -> Result<Vec<Option<WallTime>>> {
        todo!()
    }
    /// Pins a moment in the named caches, or in all that can be read at it if none are named.
    pub async fn pin(&self, moment: Moment, caches: Vec<String>) -> Result<Pin> {
        todo!()
    }
    pub async fn create_snapshot(&self, snapshot: NewSnapshot) -> Result<Snapshot> {
        todo!()
    }
    /// The snapshots, oldest epoch first. Their sizes cost a walk over the histories.
    pub async fn snapshots(&self, with_sizes: bool) -> Result<Vec<Snapshot>> {
        todo!()
    }
    pub async fn drop_snapshot(&self, name: &str) -> Result<Snapshot> {
        todo!()
    }
    pub async fn verify(&self, moment: Moment) -> Result<Verified> {
        todo!()
    }
    pub async fn create_cache(&self, name: &str, settings: CacheChange) -> Result<Cache> {
        todo!()
    }
    pub async fn change_cache(&self, name: &str, change: CacheChange) -> Result<Cache> {
        todo!()
    }
    /// The live caches by name; or those readable at an epoch, dropped ones included.
    pub async fn caches(&self, at: Option<Epoch>) -> Result<Vec<Cache>> {
        todo!()
    }
    pub async fn drop_cache(&self, name: &str) -> Result<Cache> {
        todo!()
    }
    pub async fn status(&self) -> Result<Status> {
        todo!()
    }
    /// Asks the node at `address` itself, over HTTP.
    pub async fn health(&self, address: &str) -> Health {
        todo!()
    }
    /// Starts a change, which goes on if the caller goes away, and reports until it is done.
    pub async fn reshape(
        &self,
        reshape: Reshape,
    ) -> Result<BoxStream<'static, Result<Rebalancing>>> {
        todo!()
    }
    /// The audit log, newest first.
    pub async fn audit(&self, limit: u32) -> Result<Vec<AuditEvent>> {
        todo!()
    }
}
