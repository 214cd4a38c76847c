//! What the caller passes to the console when it starts it.

use std::sync::Arc;

use asof_client::DEFAULT_CACHE;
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
