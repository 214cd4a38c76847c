//! The open connections of a node, each with counters that only its own task writes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asof_core::{ClientInfo, Origin, RedisState};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Numbering;

pub struct Connections {
    table: Arc<Mutex<Table>>,
    /// The seconds since the node started. Reading this is cheaper than reading a clock.
    second: Arc<AtomicU64>,
}

struct Table {
    open: BTreeMap<u64, Arc<OpenConnection>>,
    ids: Numbering,
    closed: ClientTotals,
}

/// What the clients of a node have done since it started.
#[derive(Clone, Copy, Default)]
pub struct ClientTotals {
    pub connections: u64,
    pub requests: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Reads of a key that had a value, and of one that had none.
    pub hits: u64,
    pub misses: u64,
}

pub struct OpenConnection {
    pub id: u64,
    pub address: SocketAddr,
    pub is_redis: bool,
    pub bytes_in: AtomicU64,
    pub bytes_out: AtomicU64,
    requests: AtomicU64,
    hits: AtomicU64,
    misses: AtomicU64,
    opened: Instant,
    second: Arc<AtomicU64>,
    active_at: AtomicU64,
    closing: CancellationToken,
    details: Mutex<Details>,
}

#[derive(Default)]
struct Details {
    /// `None` until its first request, and for ever if it is a peer's. It is then not listed.
    protocol: Option<&'static str>,
    origin: Arc<Origin>,
    redis: Option<RedisState>,
}

/// Keeps a connection in the table until it is dropped.
pub struct Registration {
    pub connection: Arc<OpenConnection>,
    table: Arc<Mutex<Table>>,
}

impl Connections {
    pub(super) fn new(ids: Numbering) -> Self {
        let table = Table { open: BTreeMap::new(), ids, closed: ClientTotals::default() };
        Self { table: Arc::new(table.into()), second: Arc::default() }
    }

    /// Adds a connection, which must close when `closing` is cancelled.
    pub fn open(
        &self,
        address: SocketAddr,
        is_redis: bool,
        closing: CancellationToken,
    ) -> Registration {
        let mut table = self.table.lock();
        let [bytes_in, bytes_out, requests, hits, misses] = Default::default();
        let connection = Arc::new(OpenConnection {
            id: table.ids.next(),
            address,
            is_redis,
            bytes_in,
            bytes_out,
            requests,
            hits,
            misses,
            opened: Instant::now(),
            second: self.second.clone(),
            active_at: self.second.load(Relaxed).into(),
            closing,
            details: Details { protocol: is_redis.then_some("redis"), ..Details::default() }.into(),
        });
        table.open.insert(connection.id, connection.clone());
        Registration { connection, table: self.table.clone() }
    }

    pub fn totals(&self) -> ClientTotals {
        let table = self.table.lock();
        table.open.values().fold(table.closed, |totals, open| open.added_to(totals))
    }

    pub(super) fn next_second(&self) {
        self.second.fetch_add(1, Relaxed);
    }

    pub(crate) fn list(&self, node: &str) -> Vec<ClientInfo> {
        let open = Vec::from_iter(self.table.lock().open.values().cloned());
        open.iter().filter_map(|connection| connection.describe(node)).collect()
    }

    /// Closes those of the connections that are here, and returns how many.
    pub fn kill(&self, ids: &[u64]) -> u64 {
        let table = self.table.lock();
        let found = ids.iter().filter_map(|id| table.open.get(id));
        let clients = found.filter(|open| open.is_client() && !open.closing.is_cancelled());
        clients.map(|open| open.closing.cancel()).count() as u64
    }
}

impl OpenConnection {
    #[inline]
    pub fn count_requests(&self, requests: u64) {
        self.requests.fetch_add(requests, Relaxed);
        self.active_at.store(self.second.load(Relaxed), Relaxed);
    }

    /// Counts reads by whether their keys had a value.
    #[inline]
    pub fn count_reads(&self, hits: u64, misses: u64) {
        self.hits.fetch_add(hits, Relaxed);
        self.misses.fetch_add(misses, Relaxed);
    }

    pub fn set_protocol(&self, protocol: &'static str) {
        self.details.lock().protocol = Some(protocol);
    }

    pub fn set_origin(&self, origin: Arc<Origin>) {
        self.details.lock().origin = origin;
    }

    /// Reads or changes the state of a Redis connection.
    pub fn with_redis<T>(&self, access: impl FnOnce(&mut RedisState) -> T) -> T {
        access(self.details.lock().redis.get_or_insert_default())
    }

    fn is_client(&self) -> bool {
        self.details.lock().protocol.is_some()
    }

    /// `None` unless it is known to be a client's.
    pub fn describe(&self, node: &str) -> Option<ClientInfo> {
        let details = self.details.lock();
        let idle = self.second.load(Relaxed).saturating_sub(self.active_at.load(Relaxed));
        Some(ClientInfo {
            protocol: details.protocol?.into(),
            id: self.id,
            node: node.into(),
            author: details.origin.author.clone(),
            client: details.origin.client.clone(),
            address: self.address.to_string(),
            requests: self.requests.load(Relaxed),
            bytes_in: self.bytes_in.load(Relaxed),
            bytes_out: self.bytes_out.load(Relaxed),
            age: self.opened.elapsed(),
            idle: Duration::from_secs(idle.min(self.opened.elapsed().as_secs())),
            redis: details.redis.clone(),
        })
    }

    fn added_to(&self, totals: ClientTotals) -> ClientTotals {
        if !self.is_client() {
            return totals;
        }
        ClientTotals {
            connections: totals.connections + 1,
            requests: totals.requests + self.requests.load(Relaxed),
            bytes_in: totals.bytes_in + self.bytes_in.load(Relaxed),
            bytes_out: totals.bytes_out + self.bytes_out.load(Relaxed),
            hits: totals.hits + self.hits.load(Relaxed),
            misses: totals.misses + self.misses.load(Relaxed),
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        table.open.remove(&self.connection.id);
        table.closed = self.connection.added_to(table.closed);
    }
}
