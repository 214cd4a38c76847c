//! What the caller passes to the console when it starts it.

use std::path::PathBuf;
use std::sync::Arc;

use asof_client::{Client, DEFAULT_CACHE};
use futures_util::future::BoxFuture;

/// How the console starts.
#[derive(Clone)]
pub struct Options {
    /// Where the node runs, for the header.
    pub origin: Origin,
    /// The cache to show first.
    pub cache: String,
    /// Whether to hide and refuse every command that changes the cluster.
    pub read_only: bool,
    /// The `[console]` table of the configuration file, or null.
    pub settings: serde_json::Value,
    /// Stops and starts nodes, where the caller runs them.
    pub switch: Option<Arc<dyn NodeSwitch>>,
    /// A cache and a key in it, which the ring follows from the start.
    pub follow: Option<(String, String)>,
    /// The saved context that the client is connected to, if any.
    pub context: Option<ClusterContext>,
    /// The contexts that the user can switch to.
    pub contexts: Option<Arc<dyn ContextStore>>,
    /// Where the lines typed after `:` are kept from one run to the next.
    pub history_file: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            origin: Origin::Attached,
            cache: DEFAULT_CACHE.into(),
            read_only: false,
            settings: serde_json::Value::Null,
            switch: None,
            follow: None,
            context: None,
            contexts: None,
            history_file: None,
        }
    }
}

/// Where the node behind the console runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// In another process.
    Attached,
    /// In this process, with a data folder.
    Embedded,
    /// In this process, keeping nothing.
    InMemory,
    /// In this process, as part of the demo.
    Demo,
}

/// Lets the console stop and start the nodes of a cluster that runs in this process.
pub trait NodeSwitch: Send + Sync {
    /// Stops the named node if it is running, and starts it if not. Returns a message for the user.
    fn toggle(self: Arc<Self>, node: String) -> BoxFuture<'static, Result<String, String>>;
}

/// A cluster that the user has saved under a name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClusterContext {
    /// Its name, for the header.
    pub name: String,
    /// Its nodes.
    pub endpoints: Vec<String>,
    /// The colour of its name, as [`check_color`](crate::check_color) takes it.
    pub color: Option<String>,
    /// Whether nothing may be changed in it.
    pub read_only: bool,
}

/// The user's saved contexts.
pub trait ContextStore: Send + Sync {
    /// All of them, by name.
    fn list(&self) -> asof_commands::Result<Vec<ClusterContext>>;

    /// Makes a client for one. It must not wait for the network.
    fn connect(&self, name: &str) -> asof_commands::Result<(Client, ClusterContext)>;
}
