//! Draws tables. Only the visible rows are built.

use super::{Canvas, ClickTarget, Rect, RectExt, cells};
use crate::cursor::Cursor;
use crate::text::{StyledLine, Tone};

const GAP: usize = 2;
/// The width to which an elastic column shrinks before other columns are dropped.
const MIN_WIDTH: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Column {
    pub title: String,
    pub width: usize,
    pub numeric: bool,
    /// Whether it shrinks when the table is too wide.
    pub elastic: bool,
}

impl Column {
    pub(crate) fn text(title: &str) -> Self {
        let width = StyledLine::from(title).width();
        Self { title: title.into(), width, numeric: false, elastic: false }
    }

    pub(crate) fn number(title: &str) -> Self {
        Self { numeric: true, ..Self::text(title) }
    }

    pub(crate) fn elastic(title: &str) -> Self {
        Self { elastic: true, ..Self::text(title) }
    }

    /// Makes the column at least `width` cells wide.
    pub(crate) fn min_width(mut self, width: usize) -> Self {
        self.width = self.width.max(width);
        self
    }

    /// The total width of the columns, with the gaps between them.
    pub(crate) fn span(columns: &[Self]) -> usize {
        columns.iter().map(|column| column.width + GAP).sum::<usize>().saturating_sub(GAP)
    }
}

/// The column that rows are sorted by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sort {
    pub column: usize,
    pub descending: bool,
}

impl Sort {
    /// The sort after a click on a heading. A second click on one column reverses the order.
    pub(crate) fn by(self, column: usize) -> Self {
        Self { column, descending: column == self.column && !self.descending }
    }
}

#[derive(Default)]
pub(crate) struct Table<'a> {
    pub pane: usize,
    pub columns: &'a [Column],
    pub len: usize,
    /// The selected row, if rows can be selected.
    pub cursor: Option<Cursor>,
    pub focused: bool,
    pub sort: Option<Sort>,
    /// The selected column, if columns can be selected.
    pub column: Option<usize>,
}

impl Table<'_> {
    /// Where each column goes. Those that do not fit get no room.
    fn places(&self, mut area: Rect) -> Vec<Rect> {
        let mut widths: Vec<usize> = self.columns.iter().map(|column| column.width).collect();
        let mut excess = Column::span(self.columns).saturating_sub(area.width.into());
        while excess > 0 {
            let elastic = widths.iter_mut().zip(self.columns).filter(|(_, column)| column.elastic);
            match elastic.map(|(width, _)| width).max() {
                Some(widest) if *widest > MIN_WIDTH => *widest -= 1,
                _ => break,
            }
            excess -= 1;
        }
        if let Some(sorted) = self.sort.map(|sort| sort.column).filter(|&at| at < widths.len()) {
            // The columns before the sorted one give way to it, all but the first.
            let needed = if self.columns[sorted].numeric {
                widths[sorted]
            } else {
                widths[sorted].min(MIN_WIDTH)
            };
            let before = |widths: &[usize]| {
                widths[..sorted]
                    .iter()
                    .map(|width| width + GAP * usize::from(*width > 0))
                    .sum::<usize>()
            };
            for other in (1..sorted).rev() {
                if before(&widths) + needed > area.width.into() {
                    widths[other] = 0;
                }
            }
        }
        let place = |(width, column): (usize, &Column)| {
            // A number with its end cut off would be a wrong number.
            let fits = width <= area.width.into() || (!column.numeric && area.width >= 6);
            let (place, rest) = area.cut_left(cells(width));
            area = rest.cut_left(if width > 0 { cells(GAP) } else { 0 }).1;
            place.cut_left(if fits { place.width } else { 0 }).0
        };
        widths.into_iter().zip(self.columns).map(place).collect()
    }
}

impl Canvas<'_> {
    /// Draws a table inside a frame. The marker of the selected row goes in the frame's padding.
    pub(crate) fn table(
        &mut self,
        area: Rect,
        table: &Table,
        row: impl Fn(usize) -> Vec<StyledLine>,
    ) {
        if area.is_empty() {
            return;
        }
        let places = table.places(area);
        for (index, (column, place)) in table.columns.iter().zip(&places).enumerate() {
            let tone = if table.column == Some(index) { Tone::AccentBadge } else { Tone::Dim };
            let title = tone.on(&column.title);
            let after = self.cell(place.row(0), column, &title);
            self.click_target(place.row(0), ClickTarget::Heading(table.pane, index));
            if let Some(sort) = table.sort.filter(|sort| sort.column == index && !place.is_empty())
            {
                let arrow = Tone::Accent.on(if sort.descending { "▾" } else { "▴" });
                self.line(Rect { width: 1, ..after }, &arrow);
            }
        }
        let height = usize::from(area.height) - 1;
        let top = table.cursor.map_or(0, |cursor| cursor.top(table.len, height));
        for (offset, index) in (top..table.len).take(height).enumerate() {
            for ((line, column), place) in row(index).iter().zip(table.columns).zip(&places) {
                self.cell(place.row(offset + 1), column, line);
            }
            let Some(cursor) = table.cursor else { continue };
            let whole = area.row(offset + 1);
            let whole = Rect { x: whole.x.saturating_sub(1), width: whole.width + 2, ..whole };
            self.click_target(whole, ClickTarget::Row(table.pane, Cursor { index, row: offset }));
            if index == cursor.index {
                self.line(whole, &Tone::Accent.on("▸"));
                if table.focused {
                    self.tint(whole, Tone::Selected);
                }
            }
        }
        if table.len > height && table.cursor.is_none() {
            let last = area.row(height);
            self.clear(last);
            self.line(last, &Tone::Dim.on(format!("… {} more", table.len - height + 1)));
        }
    }

    fn cell(&mut self, place: Rect, column: &Column, line: &StyledLine) -> Rect {
        let indent =
            if column.numeric { place.width.saturating_sub(cells(line.width())) } else { 0 };
        self.line(place.cut_left(indent).1, line)
    }
}
