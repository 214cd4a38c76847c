//! What surrounds every screen: the header, the strip, notices and the line of hints.

mod header;
mod hints;
mod notice;
mod strip;

pub(crate) use header::header;
pub(crate) use hints::hints;
pub(crate) use notice::notice;
pub(crate) use strip::strip;

use crate::paint::{Cut, Rect};

/// The parts of the window, from top to bottom.
pub(crate) struct Regions {
    pub header: Rect,
    pub body: Rect,
    pub strip: Rect,
    pub hints: Rect,
}

impl Regions {
    pub(crate) fn of(window: Rect) -> Self {
        let (header, rest) = window.cut_top(2);
        let (body, rest) = rest.cut_bottom(3);
        let (strip, hints) = rest.cut_bottom(1);
        Self { header, body, strip, hints }
    }
}
