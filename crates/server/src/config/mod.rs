//! A node's configuration. In order of precedence: flags, environment, file, defaults.

mod args;
pub mod environment;
mod file;
mod secrets;
pub(crate) mod text;

use std::path::PathBuf;
use std::time::Duration;

pub use args::NodeArgs;
use asof_core::{CacheSettings, Keep, limits};
pub use secrets::{Secret, Token};

use crate::error::StartError;

/// Where a node keeps its data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Storage {
    /// In this folder.
    Folder(PathBuf),
    /// In memory only.
    Memory,
}

/// The PEM files of a node that uses TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tls {
    /// Its certificate chain.
    pub cert: PathBuf,
    /// Its private key.
    pub key: PathBuf,
    /// The authorities that signed its peers' certificates; by default the system's.
    pub ca: Option<PathBuf>,
}

/// The settings of a node. [`NodeArgs`] says what each one means.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Config {
    /// `None` if no source set it. The caller must then set it before starting the node.
    pub storage: Option<Storage>,
    pub name: Option<String>,
    pub listen: String,
    pub advertise: Option<String>,
    pub resp_listen: Option<String>,
    pub join: Vec<String>,
    pub shards: Option<u16>,
    pub replicas: Option<u16>,
    pub tick: Duration,
    pub history: Keep,
    /// `None` is half of what the machine or its cgroup has.
    pub max_memory: Option<u64>,
    /// `None` is half of what the disk has free.
    pub max_disk: Option<u64>,
    pub min_free_disk: u64,
    pub lease: Duration,
    pub max_connections: usize,
    pub stall_timeout: Duration,
    /// If empty, every caller is an administrator.
    pub tokens: Vec<Token>,
    /// A peer must have one of these. There are two while the secret is being replaced.
    pub cluster_secrets: Vec<Secret>,
    pub tls: Option<Tls>,
    pub allow_host: Vec<String>,
    pub insecure: bool,
    pub plaintext: bool,
    pub clock_offset_ms: i64,
    /// The file's `[console]` table, or null. The node does not look at it.
    pub console: serde_json::Value,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            storage: None,
            name: None,
            listen: Self::DEFAULT_LISTEN.into(),
            advertise: None,
            resp_listen: None,
            join: Vec::new(),
            shards: None,
            replicas: None,
            tick: Duration::from_secs(1),
            history: CacheSettings::default().history,
            max_memory: None,
            max_disk: None,
            min_free_disk: 256 << 20,
            lease: Duration::from_secs(30),
            max_connections: limits::CONNECTIONS,
            stall_timeout: Duration::from_secs(30),
            tokens: Vec::new(),
            cluster_secrets: Vec::new(),
            tls: None,
            allow_host: Vec::new(),
            insecure: false,
            plaintext: false,
            clock_offset_ms: 0,
            console: serde_json::Value::Null,
        }
    }
}

impl Config {
    /// Where a node listens unless it is told otherwise.
    pub const DEFAULT_LISTEN: &str = "127.0.0.1:7420";

    /// An in-memory node on a free loopback port.
    pub fn throwaway() -> Self {
        Self { storage: Some(Storage::Memory), listen: "127.0.0.1:0".into(), ..Self::default() }
    }

    /// Merges the flags, the environment and the file, and reads the tokens and the cluster secret.
    pub fn load(args: &NodeArgs) -> Result<Self, StartError> {
        Self::merge(args).map_err(StartError::Refused)
    }

    fn merge(args: &NodeArgs) -> Result<Self, String> {
        let (file, console) =
            args.config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        let given = args.clone().or(NodeArgs::storage_from_environment()?).or(file);
        let storage = match (given.data_dir, given.in_memory) {
            (Some(_), true) => return Err("set ASOF_DATA_DIR or ASOF_IN_MEMORY, not both".into()),
            (Some(folder), false) => Some(Storage::Folder(folder)),
            (None, in_memory) => in_memory.then_some(Storage::Memory),
        };
        let tls = match (given.tls_cert, given.tls_key, given.tls_ca) {
            (Some(cert), Some(key), ca) => Some(Tls { cert, key, ca }),
            (None, None, None) => None,
            _ => return Err("TLS needs both --tls-cert and --tls-key".into()),
        };
        let tokens = given.tokens.as_deref().map(secrets::read_tokens).transpose()?;
        let secret = given.cluster_secret_file.as_deref().map(secrets::read_secrets).transpose()?;
        let default = Self::default();
        Ok(Self {
            storage,
            name: given.name,
            listen: given.listen.unwrap_or(default.listen),
            advertise: given.advertise,
            resp_listen: given.resp_listen,
            join: given.join,
            shards: given.shards,
            replicas: given.replicas,
            tick: given.tick.unwrap_or(default.tick),
            history: given.history.unwrap_or(default.history),
            max_memory: given.max_memory,
            max_disk: given.max_disk,
            min_free_disk: given.min_free_disk.unwrap_or(default.min_free_disk),
            lease: given.lease.unwrap_or(default.lease),
            max_connections: given.max_connections.map_or(default.max_connections, |n| n as usize),
            stall_timeout: given.stall_timeout.unwrap_or(default.stall_timeout),
            tokens: tokens.unwrap_or_default(),
            cluster_secrets: secret.unwrap_or_default(),
            tls,
            allow_host: given.allow_host,
            insecure: given.insecure.unwrap_or(default.insecure),
            plaintext: given.plaintext.unwrap_or(default.plaintext),
            clock_offset_ms: given.clock_offset.unwrap_or(default.clock_offset_ms),
            console,
        })
    }
}
