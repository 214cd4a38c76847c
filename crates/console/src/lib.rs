//! The terminal console of asof.
//!
//! The console follows the Elm architecture. A `Model` holds all state. `update` applies one
//! message to it (a key, a reply, the time) and returns the effects to carry out, and `view` draws
//! it. Neither does any I/O; the `runtime` does all of that.
//!
//! A module imports only modules from its own row of this table or from rows above it:
//!
//! | Modules | Job |
//! |---|---|
//! | `options`, `error`, `keymap`, `text`, `theme`, `settings` | Configuration and styled text. |
//! | `cursor`, `values`, `paint` | Drawing. |
//! | `request`, `completion`, `job`, `cluster_state` | Requests to the cluster, and their results. |
//! | `context` | What screens and dialogs share, and the `Component` trait that they implement. |
//! | `widgets`, `rows`, `command_line` | Lists, forms and parsing, for screens and dialogs. |
//! | `dialogs` | What opens over a screen. |
//! | `screens` | The screens. None imports another. |
//! | `dispatch`, `model` | Route each message to a screen or dialog. |
//! | `chrome`, `view`, `runtime` | Draw the model, and run the event loop. |
//!
//! To reach something in a later row, a component queues an `Intent`, which the model carries out.

mod chrome;
mod cluster_state;
mod command_line;
mod completion;
mod context;
mod cursor;
mod dialogs;
mod dispatch;
mod error;
mod job;
mod keymap;
mod model;
mod options;
mod paint;
mod request;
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

use asof_client::Client;
use futures_util::future::LocalBoxFuture;

pub use self::error::Error;
pub use self::options::{ClusterContext, ContextStore, NodeSwitch, Options, Origin};
pub use self::theme::check_color;

/// Runs the console until the user quits, the terminal goes away or a signal asks it to end.
/// The terminal is restored on every way out, and also if this future is dropped.
pub fn run(client: Client, options: Options) -> LocalBoxFuture<'static, Result<(), Error>> {
    Box::pin(runtime::run(client, options))
}
