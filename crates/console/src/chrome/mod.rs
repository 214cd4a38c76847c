//! Draws what surrounds every screen: the header, the history strip, notices and key hints.

mod header;
mod hints;
mod notice;
mod strip;

pub(crate) use header::header;
pub(crate) use hints::hints;
pub(crate) use notice::notice;
pub(crate) use strip::strip;
