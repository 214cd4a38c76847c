//! What the command line and the console of asof both do.
//!
//! A [`Command`] is parsed from arguments or from one typed [`Line`], and [`run`] in a [`Session`].
//! All that it has to say or ask goes through the session's [`Frontend`], so the same code serves
//! a pipe, a terminal and a pane of the console. Commands that change many keys first make a
//! [`plan::Plan`], which can be shown and trimmed before it is applied.
//!
//! Every future here is `Send`, does its file work off the runtime's threads, and may be dropped
//! at any point: its pins lapse and its temporary files go.

mod blocking;
mod cursor;
mod failure;
mod files;
mod frontend;
pub mod grammar;
mod lookup;
pub mod plan;
pub mod row;
mod run;
mod table;
pub mod text;
pub mod time;

pub use failure::{Failure, Result};
pub use frontend::{Frontend, Output, Progress, Question, Session, Span, Tone, Unit};
pub use grammar::{Command, Line};
pub use run::{run, status};
