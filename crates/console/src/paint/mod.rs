//! Drawing. Everything is clipped to the area that it is given, so no window is too small.

mod chart;
mod table;

use asof_client::{Bucket, SmallVersion};
use ratatui::buffer::Buffer;
pub(crate) use ratatui::layout::Rect;
use ratatui::layout::{Constraint, Margin, Position};
use ratatui::widgets::{Block, BorderType, Clear, Widget};

pub(crate) use self::chart::bar;
pub(crate) use self::table::{Column, Sort, Table};
use crate::keymap::Command;
use crate::text::{Line, Tone};
use crate::theme::Theme;
use crate::values::Entry;
use crate::widgets::Cursor;

/// What a click on some cells means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spot {
    /// A tab or a hint.
    Command(Command),
    /// Anywhere in a pane, which a screen numbers as it likes.
    Pane(usize),
    Row(usize, Cursor),
    Heading(usize, usize),
    Field(usize),
    Strip(Bucket),
    Dial(SmallVersion),
}

/// A drawn screen.
#[derive(Default)]
pub(crate) struct Picture {
    pub buffer: Buffer,
    pub cursor: Option<Position>,
    spots: Vec<(Rect, Spot)>,
}

impl Picture {
    pub(crate) fn looks_like(&self, other: &Self) -> bool {
        self.buffer == other.buffer && self.cursor == other.cursor
    }

    pub(crate) fn spot_at(&self, x: u16, y: u16) -> Option<Spot> {
        let mut topmost_first = self.spots.iter().rev();
        topmost_first.find(|(area, _)| area.contains(Position { x, y })).map(|(_, spot)| *spot)
    }
}

pub(crate) fn cells(count: usize) -> u16 {
    u16::try_from(count).unwrap_or(u16::MAX)
}

/// Cuts areas up. What does not fit is empty.
pub(crate) trait Cut: Sized {
    /// The first `rows` rows, and the rest.
    fn cut_top(self, rows: u16) -> (Self, Self);
    /// The rest, and the last `rows` rows.
    fn cut_bottom(self, rows: u16) -> (Self, Self);
    /// The first `columns` columns, and the rest.
    fn cut_left(self, columns: u16) -> (Self, Self);
    /// The rest, and the last `columns` columns.
    fn cut_right(self, columns: u16) -> (Self, Self);
    fn row(self, index: usize) -> Self;
    /// What lies within a frame and its padding.
    fn inside(self) -> Self;
    fn middle(self, width: u16, height: u16) -> Self;
}

impl Cut for Rect {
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

pub(crate) struct Canvas<'a> {
    picture: Picture,
    theme: &'a Theme,
}

impl<'a> Canvas<'a> {
    pub(crate) fn new(area: Rect, theme: &'a Theme) -> Self {
        Self { picture: Picture { buffer: Buffer::empty(area), ..Picture::default() }, theme }
    }

    pub(crate) fn finish(self) -> Picture {
        self.picture
    }

    pub(crate) fn area(&self) -> Rect {
        self.picture.buffer.area
    }

    pub(crate) fn spot(&mut self, area: Rect, spot: Spot) {
        self.picture.spots.push((area, spot));
    }

    /// Puts the terminal's cursor `column` cells into `area`.
    pub(crate) fn cursor(&mut self, area: Rect, column: usize) {
        let cell = area.cut_left(cells(column)).1;
        self.picture.cursor = (!cell.is_empty()).then_some(cell.as_position());
    }

    /// Draws on the first row of `area`, with `…` if the line is cut. Returns what is left of it.
    pub(crate) fn line(&mut self, area: Rect, line: &Line) -> Rect {
        let mut rest = area.intersection(self.area()).row(0);
        if rest.is_empty() {
            return rest;
        }
        let cut = line.width() > usize::from(rest.width);
        for (tone, text) in line.runs() {
            let (style, room) = (self.theme.style(tone), usize::from(rest.width - u16::from(cut)));
            let (end, _) = self.picture.buffer.set_stringn(rest.x, rest.y, text, room, style);
            rest = rest.cut_left(end - rest.x).1;
            if cut && asof_commands::text::width(text) > room {
                self.picture.buffer.set_stringn(rest.x, rest.y, "…", 1, style);
                return rest.cut_left(rest.width).1;
            }
        }
        rest
    }

    /// Draws against the right edge. Returns what is left of the row.
    pub(crate) fn right(&mut self, area: Rect, line: &Line) -> Rect {
        let (rest, place) = area.cut_right(cells(line.width()));
        self.line(place, line);
        rest
    }

    /// Draws a line to a row.
    pub(crate) fn lines(&mut self, area: Rect, lines: &[Line]) {
        for (row, line) in lines.iter().take(area.height.into()).enumerate() {
            self.line(area.row(row), line);
        }
    }

    /// Draws words on the lower edge of a frame.
    pub(crate) fn footing(&mut self, frame: Rect, words: &Line) {
        self.caption(frame.cut_bottom(1).1.inner(Margin::new(1, 0)), words);
    }

    /// Draws words over an edge of a frame, with a space on each side.
    fn caption(&mut self, edge: Rect, words: &Line) {
        if !words.is_empty() {
            let place = edge.cut_left(cells(words.width() + 2)).0;
            self.clear(place);
            self.line(place.inner(Margin::new(1, 0)), words);
        }
    }

    /// Draws the lines, wrapped. Returns what is left below them.
    pub(crate) fn paragraph(&mut self, mut area: Rect, lines: &[Line]) -> Rect {
        for line in lines {
            if area.is_empty() {
                break;
            }
            for row in line.wrap(area.width.into(), area.height.into()) {
                self.line(area, &row);
                area = area.cut_top(1).1;
            }
        }
        area
    }

    /// Draws the lines as one block in the middle of `area`.
    pub(crate) fn message(&mut self, area: Rect, lines: &[Line]) {
        let width = cells(lines.iter().map(Line::width).max().unwrap_or(0)).min(area.width).min(76);
        self.paragraph(area.middle(width, height_of(lines, width)), lines);
    }

    /// Draws labels with their values wrapped beside them, and says so if some do not fit.
    pub(crate) fn entries(&mut self, mut area: Rect, entries: &[Entry]) {
        let widest = entries.iter().map(|entry| entry.label.width()).max().unwrap_or(0);
        let labels = cells(widest).min(area.width / 2);
        for (done, Entry { label, sign, value }) in entries.iter().enumerate() {
            if area.height == 1 && done + 1 < entries.len() {
                self.line(area, &Tone::Dim.on(format!("… {} more", entries.len() - done)));
                return;
            }
            let (left, right) = area.cut_left(labels);
            self.line(left, label);
            let right = right.cut_left(u16::from(labels > 0)).1;
            self.line(right, sign);
            let right = right.cut_left(cells(sign.width())).1;
            // One long value leaves room for the next.
            let room =
                if done + 1 < entries.len() { right.height.div_ceil(2) } else { right.height };
            let rest = self.paragraph(right.cut_top(room).0, std::slice::from_ref(value));
            area = area.cut_top(room - rest.height).1;
        }
    }

    pub(crate) fn tint(&mut self, area: Rect, tone: Tone) {
        self.picture.buffer.set_style(area, self.theme.style(tone));
    }

    pub(crate) fn clear(&mut self, area: Rect) {
        let area = area.intersection(self.area());
        // A wide character to the left would reach into the area, and hide its first column.
        for y in area.top()..area.bottom() {
            let beside = area.x.checked_sub(1).and_then(|x| self.picture.buffer.cell_mut((x, y)));
            if let Some(cell) = beside.filter(|cell| asof_commands::text::width(cell.symbol()) > 1)
            {
                cell.set_symbol(" ");
            }
        }
        Clear.render(area, &mut self.picture.buffer);
    }

    /// Lets all that was drawn in `area` recede, and takes no more clicks on anything drawn so far.
    pub(crate) fn recede(&mut self, area: Rect) {
        let style = ratatui::style::Style::reset().patch(self.theme.style(Tone::Border));
        self.picture.buffer.set_style(area, style);
        self.picture.spots.clear();
        self.picture.cursor = None;
    }

    /// Draws a frame with a title and a note, and returns its inside.
    pub(crate) fn frame(&mut self, area: Rect, edge: Tone, title: &Line, note: &Line) -> Rect {
        let area = area.intersection(self.area());
        let block = Block::bordered().border_type(BorderType::Rounded);
        block.border_style(self.theme.style(edge)).render(area, &mut self.picture.buffer);
        let mut top = area.inner(Margin::new(1, 0)).row(0);
        if !note.is_empty() && note.width() + title.width().min(12) + 5 <= top.width.into() {
            let place = top.cut_right(cells(note.width() + 2));
            self.caption(place.1, note);
            top = place.0;
        }
        self.caption(top, title);
        area.inside()
    }

    /// A frame that takes clicks as pane `number`, and stands out if it has the focus.
    pub(crate) fn pane(
        &mut self,
        area: Rect,
        number: usize,
        focused: bool,
        title: &Line,
        note: &Line,
    ) -> Rect {
        self.spot(area, Spot::Pane(number));
        self.frame(area, if focused { Tone::Accent } else { Tone::Border }, title, note)
    }

    /// A frame over the middle of `area`, whose inside has the given size if there is room.
    pub(crate) fn dialog(&mut self, area: Rect, size: (u16, u16), edge: Tone, title: &str) -> Rect {
        let area = area.middle(size.0.saturating_add(4), size.1.saturating_add(2));
        self.clear(area);
        self.frame(area, edge, &Tone::Strong.on_start_of(title), &Line::default())
    }
}

/// The rows that the lines take when wrapped to `width`.
pub(crate) fn height_of(lines: &[Line], width: u16) -> u16 {
    cells(lines.iter().map(|line| line.wrap(width.into(), 100).len()).sum())
}
