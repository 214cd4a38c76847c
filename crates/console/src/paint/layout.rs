//! Divides the window, and any other rectangle, into areas.

use ratatui::layout::{Constraint, Margin, Rect};

pub(crate) fn cells(count: usize) -> u16 {
    u16::try_from(count).unwrap_or(u16::MAX)
}

/// Splits rectangles. A part that does not fit is empty.
pub(crate) trait RectExt: Sized {
    /// The first `rows` rows, and the rest.
    fn cut_top(self, rows: u16) -> (Self, Self);
    /// The rest, and the last `rows` rows.
    fn cut_bottom(self, rows: u16) -> (Self, Self);
    /// The first `columns` columns, and the rest.
    fn cut_left(self, columns: u16) -> (Self, Self);
    /// The rest, and the last `columns` columns.
    fn cut_right(self, columns: u16) -> (Self, Self);
    fn row(self, index: usize) -> Self;
    /// The area inside a border and its padding.
    fn inside(self) -> Self;
    fn middle(self, width: u16, height: u16) -> Self;
}

impl RectExt for Rect {
    fn cut_top(self, rows: u16) -> (Self, Self) {
        let rows = rows.min(self.height);
        (
            Self { height: rows, ..self },
            Self { y: self.y + rows, height: self.height - rows, ..self },
        )
    }

    fn cut_bottom(self, rows: u16) -> (Self, Self) {
        self.cut_top(self.height.saturating_sub(rows))
    }

    fn cut_left(self, columns: u16) -> (Self, Self) {
        let width = columns.min(self.width);
        (Self { width, ..self }, Self { x: self.x + width, width: self.width - width, ..self })
    }

    fn cut_right(self, columns: u16) -> (Self, Self) {
        self.cut_left(self.width.saturating_sub(columns))
    }

    fn row(self, index: usize) -> Self {
        self.cut_top(cells(index)).1.cut_top(1).0
    }

    fn inside(self) -> Self {
        self.inner(Margin::new(2, 1))
    }

    fn middle(self, width: u16, height: u16) -> Self {
        self.centered(Constraint::Length(width), Constraint::Length(height))
    }
}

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

/// The number of table rows that fit in a frame of this height, below the heading.
pub(crate) fn page(height: u16) -> usize {
    usize::from(height).saturating_sub(3).max(1)
}
