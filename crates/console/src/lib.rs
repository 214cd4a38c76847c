//! The terminal console of asof.
//!
//! A `Model` holds all that the console knows. `update` applies one message to it (a key, a reply,
//! the time) and returns the effects to carry out, and `view` draws it. Neither does any I/O; the
//! `runtime` does all of that. Each screen and dialog is a `Part` with a module of its own, and
//! what they share, such as the cache and the moment in view, is the `World`.

mod chrome;
mod command_line;
mod completion;
mod dialogs;
mod job;
mod keymap;
mod model;
mod paint;
mod part;
mod remote;
mod rows;
mod runtime;
mod screens;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod theme;
mod values;
mod view;
mod widgets;
mod world;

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
    /// A thread panicked, and has said so on stderr.
    #[error("the console stopped because of the fault above, which is a bug in asof")]
    Panicked,
}

/// Runs the console until the user quits, the terminal goes away or a signal asks it to end.
/// The terminal is restored on every way out, and also if this future is dropped.
pub async fn run(client: Client, options: Options) -> Result<(), Error> {
    runtime::run(client, options).await
}
