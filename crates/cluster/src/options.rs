//! How a node is set up, and why it may fail to start.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use asof_core::{Keep, WallTime};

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

/// A node's wall clock.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WallClock {
    pub(crate) offset_ms: i64,
}

impl WallClock {
    pub(crate) fn now(self) -> WallTime {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        WallTime(self.offset_ms).plus(since_1970)
    }
}
