//! Loads etcd or asof with plain gRPC calls, one to a request, so that both meet the same client.
//!
//! `bench/measure.py` runs it. It prints what `asof bench --json` would, as far as that is needed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use asof_api::v1;
use bytes::Bytes;
use clap::{Parser, ValueEnum};
use hdrhistogram::Histogram;
use prost::Message;
use serde_json::json;
use tokio::task::JoinSet;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic_prost::ProstCodec;

#[derive(Parser)]
struct Load {
    store: Store,
    /// The connections are spread over these
    #[arg(required = true)]
    endpoints: Vec<String>,
    /// Read at this revision or epoch, instead of writing
    #[arg(long)]
    at: Option<u64>,
    /// Pick keys at random for this long, instead of taking each once
    #[arg(long)]
    seconds: Option<u64>,
    #[arg(long, default_value_t = 100_000)]
    keys: u64,
    #[arg(long, default_value_t = 64)]
    value_size: usize,
    #[arg(long, default_value_t = 50)]
    connections: usize,
}

#[derive(Clone, Copy, ValueEnum)]
enum Store {
    Etcd,
    Asof,
}

/// The fields of etcd's messages that are used here.
mod etcd {
    use super::{Bytes, Message};

    #[derive(Message)]
    pub(super) struct Put {
        #[prost(bytes = "bytes", tag = "1")]
        pub key: Bytes,
        #[prost(bytes = "bytes", tag = "2")]
        pub value: Bytes,
    }

    #[derive(Message)]
    pub(super) struct Range {
        #[prost(bytes = "bytes", tag = "1")]
        pub key: Bytes,
        #[prost(uint64, tag = "4")]
        pub revision: u64,
        /// Lets any member answer without asking the leader, as asof's replicas do for the past.
        #[prost(bool, tag = "7")]
        pub serializable: bool,
    }

    #[derive(Message)]
    pub(super) struct Found {
        #[prost(bytes = "bytes", repeated, tag = "2")]
        pub pairs: Vec<Bytes>,
    }
}

struct Connection(Grpc<Channel>);

impl Connection {
    async fn call<A: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<A> {
        self.0.ready().await?;
        let (request, path) = (tonic::Request::new(request), PathAndQuery::from_static(path));
        Ok(self.0.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    async fn put(&mut self, store: Store, key: Bytes, value: Bytes) -> Result<()> {
        match store {
            Store::Etcd => self.call("/etcdserverpb.KV/Put", etcd::Put { key, value }).await,
            Store::Asof => {
                let put =
                    v1::PutRequest { key_bytes: key, value_bytes: value, ..Default::default() };
                self.call("/asof.v1.Asof/Put", put).await
            }
        }
    }

    async fn finds(&mut self, store: Store, key: Bytes, at: u64) -> Result<bool> {
        Ok(match store {
            Store::Etcd => {
                let range = etcd::Range { key, revision: at, serializable: true };
                !self.call::<etcd::Found>("/etcdserverpb.KV/Range", range).await?.pairs.is_empty()
            }
            Store::Asof => {
                let at = Some(v1::Moment { kind: Some(v1::moment::Kind::Epoch(at)) });
                let get = v1::GetRequest { key_bytes: key, at, ..Default::default() };
                self.call::<v1::GetResponse>("/asof.v1.Asof/Get", get).await?.record.is_some()
            }
        })
    }
}

impl Load {
    fn next_key(&self, started: Instant, sent: &AtomicU64) -> Option<Bytes> {
        let number = match self.seconds.map(Duration::from_secs) {
            Some(span) => (started.elapsed() < span).then(|| fastrand::u64(..self.keys)),
            None => Some(sent.fetch_add(1, Ordering::Relaxed)).filter(|&n| n < self.keys),
        }?;
        Some(format!("key:{number:012}").into())
    }

    async fn work(
        self: Arc<Self>,
        mut connection: Connection,
        started: Instant,
        sent: Arc<AtomicU64>,
    ) -> Result<Histogram<u64>> {
        let (mut micros, value) = (Histogram::new(2)?, Bytes::from(vec![b'x'; self.value_size]));
        while let Some(key) = self.next_key(started, &sent) {
            let began = Instant::now();
            match self.at {
                None => connection.put(self.store, key, value.clone()).await?,
                Some(at) => {
                    ensure!(connection.finds(self.store, key, at).await?, "a key is missing")
                }
            }
            micros.record(began.elapsed().as_micros() as u64)?;
        }
        Ok(micros)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let load = Arc::new(Load::parse());
    let mut connections = Vec::new();
    for address in load.endpoints.iter().cycle().take(load.connections) {
        let channel = Endpoint::from_shared(format!("http://{address}"))?.connect().await?;
        connections.push(Connection(Grpc::new(channel)));
    }
    let (started, sent) = (Instant::now(), Arc::default());
    let work = |connection| load.clone().work(connection, started, Arc::clone(&sent));
    let mut micros = Histogram::<u64>::new(2)?;
    for seen in connections.into_iter().map(work).collect::<JoinSet<_>>().join_all().await {
        micros.add(seen?)?;
    }
    let per_second = micros.len() as f64 / started.elapsed().as_secs_f64();
    let [p50, p99] = [0.5, 0.99].map(|share| micros.value_at_quantile(share));
    println!("{}", json!({ "per_second": per_second as u64, "p50_us": p50, "p99_us": p99 }));
    Ok(())
}
