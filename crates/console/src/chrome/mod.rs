//! What surrounds every screen: the header, the strip, notices and the line of hints.

mod footer;
mod header;
mod strip;

pub(crate) use footer::{hints, notice};
pub(crate) use header::header;
pub(crate) use strip::strip;
