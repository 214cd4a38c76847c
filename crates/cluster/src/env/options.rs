//! How a node is set up, and why it may fail to start.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use asof_core::Keep;

/// Adds the cluster's credentials to the metadata of a call.
pub type Signer = Arc<dyn Fn(&mut tonic::metadata::MetadataMap) + Send + Sync>;

/// Gives the TLS settings for a new connection to a peer.
pub type PeerTls = Arc<dyn Fn() -> Option<tonic::transport::ClientTlsConfig> + Send + Sync>;

/// How a node reaches its peers.
#[derive(Clone, Default)]
pub struct Dialer {
    /// Without it, or if it gives none, connections do not use TLS.
    pub tls: Option<PeerTls>,
    /// Runs on the metadata of each call to a peer, to add the cluster's credentials.
    pub sign: Option<Signer>,
}

/// How a node is set up.
#[derive(Clone)]
pub struct Options {
    /// Its name. By default the one stored in its folder, or else the first free `node-N`.
    pub name: Option<String>,
    /// Where peers and clients reach it.
    pub address: String,
    /// Whether the address was configured rather than assigned, so that a member of some cluster
    /// may have had it before.
    pub address_is_fixed: bool,
    /// Its data folder, or `None` to run in memory only.
    pub data_dir: Option<PathBuf>,
    /// Members of the cluster to join. If there are none, a new node founds a cluster.
    pub join: Vec<String>,
    /// The number of shards in a new cluster (8 by default). An existing cluster must match it.
    pub shards: Option<u16>,
    /// The replication factor (3 by default). Set on a member, it changes the cluster's.
    pub replicas: Option<u16>,
    /// The tick interval while this node runs the cluster's clock.
    pub tick: Duration,
    /// The `history` setting of `default` in a new cluster, and of caches created through this
    /// node.
    pub history: Keep,
    /// The memory limit, in bytes.
    pub max_memory: u64,
    /// The most bytes of history to keep on disk. By default, half of what the disk has free.
    pub max_disk: Option<u64>,
    /// Writes are refused while the disk has fewer bytes free.
    pub min_free_disk: u64,
    /// How long a leased pin lasts without renewal.
    pub lease: Duration,
    /// Added to this node's wall clock, in milliseconds, to test clock skew.
    pub clock_offset_ms: i64,
    /// How to reach peers.
    pub dialer: Dialer,
}

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The options conflict with the folder or the cluster, or the folder is in use or damaged.
    #[error("{0}")]
    Refused(String),
    /// The cluster to join could not be reached, or cannot take a member yet.
    #[error("{0}")]
    Unreachable(String),
    /// The disk of the data folder is full.
    #[error("{0}")]
    NoSpace(String),
}

#[cfg(test)]
impl Options {
    /// A node with no peers and no port, whose clock ticks only when it is asked to.
    pub(crate) fn for_tests() -> Self {
        Self {
            name: None,
            address: "127.0.0.1:0".into(),
            address_is_fixed: false,
            data_dir: None,
            join: Vec::new(),
            shards: Some(1),
            replicas: None,
            tick: Duration::from_secs(3600),
            history: Keep::Forever,
            max_memory: 1 << 30,
            max_disk: None,
            min_free_disk: 0,
            lease: Duration::from_secs(30),
            clock_offset_ms: 0,
            dialer: Dialer::default(),
        }
    }
}
