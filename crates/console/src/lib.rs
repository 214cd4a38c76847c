//! The terminal console of asof.
#![allow(unused_variables, clippy::todo)]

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
    /// Whether to hide every change.
    pub read_only: bool,
    /// The `[console]` table of the configuration file, or null.
    pub settings: serde_json::Value,
    /// Stops and starts nodes, where the caller runs them.
    pub switch: Option<Arc<dyn NodeSwitch>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            origin: Origin::Attached,
            cache: DEFAULT_CACHE.into(),
            read_only: false,
            settings: serde_json::Value::Null,
            switch: None,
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
    /// Stops the named node if it runs, and starts it if not. Either way, says what happened.
    fn toggle(self: Arc<Self>, node: String) -> BoxFuture<'static, Result<String, String>>;
}

/// Why the console could not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The `[console]` table is wrong.
    #[error("in the [console] settings: {0}")]
    Settings(String),
    /// Standard input or output is not a terminal.
    #[error(
        "the console needs a terminal; `asof node` runs without one, and `asof --help` lists the commands"
    )]
    NoTerminal,
    /// The terminal could not be set up.
    #[error("the terminal failed: {0}")]
    Terminal(#[from] std::io::Error),
}

/// Runs the console until the user quits, the terminal goes away or a signal asks it to end.
/// The terminal is restored on every way out.
pub async fn run(client: Client, options: Options) -> Result<(), Error> {
    todo!()
}
