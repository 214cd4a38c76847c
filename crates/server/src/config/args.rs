//! The settings as they are given: by flags, by the environment, or by a file.

use std::path::PathBuf;
use std::time::Duration;

use asof_core::{Keep, limits};
use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::{Command, value_parser};

use super::environment::variable;
use crate::spelling;

/// The flags of a node. Each is also an `ASOF_*` variable and a key in the configuration file.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(about = None, long_about = None)]
pub struct NodeArgs {
    /// Read settings from this TOML file
    #[arg(long, env = "ASOF_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    // These two conflict only when they come from the same source, so clap does not read their
    // environment variables.
    /// Keep the data in this folder [env: ASOF_DATA_DIR]
    #[arg(long, value_name = "DIR", conflicts_with = "in_memory")]
    pub data_dir: Option<PathBuf>,
    /// Keep nothing on disk [env: ASOF_IN_MEMORY]
    #[arg(long)]
    pub in_memory: bool,
    /// The node's name [default: the first free node-N]
    #[arg(long, env = "ASOF_NAME", value_parser = spelling::node_name)]
    pub name: Option<String>,
    /// Serve gRPC and HTTP here; port 0 picks a free one [default: 127.0.0.1:7420]
    #[arg(long, env = "ASOF_LISTEN", value_name = "ADDR", value_parser = spelling::address)]
    pub listen: Option<String>,
    /// Where peers and clients reach this node [default: the address it listens on]
    #[arg(long, env = "ASOF_ADVERTISE", value_name = "ADDR", value_parser = spelling::address)]
    pub advertise: Option<String>,
    /// Serve the Redis protocol here [default: off]
    #[arg(long, env = "ASOF_RESP_LISTEN", value_name = "ADDR", value_parser = spelling::address)]
    pub resp_listen: Option<String>,
    /// Join the cluster of these nodes
    #[arg(long, env = "ASOF_JOIN", value_name = "ADDR", value_delimiter = ',')]
    #[arg(value_parser = spelling::address)]
    pub join: Vec<String>,
    /// The shards of a new cluster [default: 8]
    #[arg(long, env = "ASOF_SHARDS", value_name = "N")]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(limits::SHARDS)))]
    pub shards: Option<u16>,
    /// The copies of each shard [default: 3, or as many as there are nodes]
    #[arg(long, env = "ASOF_REPLICAS", value_name = "N")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pub replicas: Option<u16>,
    /// How often the cluster clock closes an epoch [default: 1s]
    #[arg(long, env = "ASOF_TICK", value_name = "SPAN", value_parser = spelling::interval)]
    pub tick: Option<Duration>,
    /// How long a new cache keeps every epoch: a span, 0 or forever [default: 24h]
    #[arg(long, env = "ASOF_HISTORY", value_name = "SPAN", value_parser = spelling::keep)]
    pub history: Option<Keep>,
    /// The memory limit [default: half of what the machine or its cgroup has]
    #[arg(long, env = "ASOF_MAX_MEMORY", value_name = "SIZE", value_parser = spelling::size)]
    pub max_memory: Option<u64>,
    /// The most history to keep on disk [default: half of what the disk has free]
    #[arg(long, env = "ASOF_MAX_DISK", value_name = "SIZE", value_parser = spelling::size)]
    pub max_disk: Option<u64>,
    /// Refuse writes while the disk has less free [default: 256MiB]
    #[arg(long, env = "ASOF_MIN_FREE_DISK", value_name = "SIZE", value_parser = spelling::size)]
    pub min_free_disk: Option<u64>,
    /// How long the pin of a scan or an export outlives its reader [default: 30s]
    #[arg(long, env = "ASOF_LEASE", value_name = "SPAN", value_parser = spelling::interval)]
    pub lease: Option<Duration>,
    /// The most connections that the node takes [default: 10000]
    #[arg(long, env = "ASOF_MAX_CONNECTIONS", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=limits::CONNECTIONS as i64))]
    pub max_connections: Option<u32>,
    /// Hang up on a client that stalls this long within a request or a reply [default: 30s]
    #[arg(long, env = "ASOF_STALL_TIMEOUT", value_name = "SPAN", value_parser = spelling::interval)]
    pub stall_timeout: Option<Duration>,
    /// Admit only the tokens in this file, which has a line `NAME ROLE TOKEN [CACHE]...` for each
    #[arg(long, env = "ASOF_TOKENS", value_name = "FILE")]
    pub tokens: Option<PathBuf>,
    /// The file with the secret by which the nodes of a cluster know each other
    #[arg(long, env = "ASOF_CLUSTER_SECRET_FILE", value_name = "FILE")]
    pub cluster_secret_file: Option<PathBuf>,
    /// Use TLS on every port and between nodes, with this PEM certificate chain
    #[arg(long, env = "ASOF_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "ASOF_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// The PEM authorities that signed the other nodes' certificates [default: the system's]
    #[arg(long, env = "ASOF_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// A further host name by which a node without tokens may be called
    #[arg(long, env = "ASOF_ALLOW_HOST", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = spelling::host)]
    pub allow_host: Vec<String>,
    /// Serve beyond loopback without tokens, so that anyone who reaches the node may do anything
    #[arg(long, env = "ASOF_INSECURE", value_name = "BOOL", num_args = 0..=1)]
    #[arg(require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub insecure: Option<bool>,
    /// Serve beyond loopback without TLS, so that tokens and data cross the network unencrypted
    #[arg(long, env = "ASOF_PLAINTEXT", value_name = "BOOL", num_args = 0..=1)]
    #[arg(require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub plaintext: Option<bool>,
    /// Shift this node's wall clock, to rehearse skew
    #[arg(long, env = "ASOF_CLOCK_OFFSET", value_name = "SPAN", hide = true)]
    #[arg(allow_hyphen_values = true, value_parser = spelling::offset_ms)]
    pub clock_offset: Option<i64>,
}

impl NodeArgs {
    /// These settings, with any unset ones taken from `fallback`.
    pub(super) fn or(self, fallback: Self) -> Self {
        let list = |own: Vec<String>, other| if own.is_empty() { other } else { own };
        let (data_dir, in_memory) = if self.data_dir.is_some() || self.in_memory {
            (self.data_dir, self.in_memory)
        } else {
            (fallback.data_dir, fallback.in_memory)
        };
        Self {
            config: self.config,
            data_dir,
            in_memory,
            name: self.name.or(fallback.name),
            listen: self.listen.or(fallback.listen),
            advertise: self.advertise.or(fallback.advertise),
            resp_listen: self.resp_listen.or(fallback.resp_listen),
            join: list(self.join, fallback.join),
            shards: self.shards.or(fallback.shards),
            replicas: self.replicas.or(fallback.replicas),
            tick: self.tick.or(fallback.tick),
            history: self.history.or(fallback.history),
            max_memory: self.max_memory.or(fallback.max_memory),
            max_disk: self.max_disk.or(fallback.max_disk),
            min_free_disk: self.min_free_disk.or(fallback.min_free_disk),
            lease: self.lease.or(fallback.lease),
            max_connections: self.max_connections.or(fallback.max_connections),
            stall_timeout: self.stall_timeout.or(fallback.stall_timeout),
            tokens: self.tokens.or(fallback.tokens),
            cluster_secret_file: self.cluster_secret_file.or(fallback.cluster_secret_file),
            tls_cert: self.tls_cert.or(fallback.tls_cert),
            tls_key: self.tls_key.or(fallback.tls_key),
            tls_ca: self.tls_ca.or(fallback.tls_ca),
            allow_host: list(self.allow_host, fallback.allow_host),
            insecure: self.insecure.or(fallback.insecure),
            plaintext: self.plaintext.or(fallback.plaintext),
            clock_offset: self.clock_offset.or(fallback.clock_offset),
        }
    }

    /// The two variables that clap does not read.
    pub(super) fn storage_from_environment() -> Result<Self, String> {
        // Reject unknown values. Reading one as "yes" would lose the data at the next restart.
        let in_memory = variable("ASOF_IN_MEMORY").map(|value| {
            let parsed = BoolishValueParser::new().parse_ref(&Command::new("asof"), None, &value);
            parsed.map_err(|_| format!("ASOF_IN_MEMORY is true or false, not {value:?}"))
        });
        Ok(Self {
            data_dir: variable("ASOF_DATA_DIR").map(PathBuf::from),
            in_memory: in_memory.transpose()?.unwrap_or(false),
            ..Self::default()
        })
    }
}
