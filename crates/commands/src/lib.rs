//! The commands that the command line and the console of asof share.
//!
//! A [`Command`] is parsed from arguments or from one typed [`Line`], and [`run`] in a [`Session`].
//! All output and prompts go through the session's [`Frontend`], so the same code serves a pipe, a
//! terminal and a pane of the console. Commands that change many keys first make a [`plan::Plan`],
//! which can be previewed and have keys excluded before it is applied.
//!
//! Every future here is `Send`, does its file I/O on blocking threads, and can be dropped at any
//! point: its pins then expire and its temporary files are deleted.

mod backup;
mod blocking;
mod cursor;
mod failure;
mod files;
mod frontend;
pub mod grammar;
mod lookup;
pub mod members;
pub mod plan;
pub mod row;
mod run;
mod table;
pub mod text;
pub mod time;
pub mod who;

pub use failure::{Failure, Result};
pub use frontend::{Frontend, Output, Progress, Question, Session, Span, Tone, Unit};
pub use grammar::{Command, Line};
pub use run::{run, status};
