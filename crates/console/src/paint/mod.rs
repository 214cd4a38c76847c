//! The canvas that components draw on. Everything is clipped to its area, so drawing is safe in a
//! window of any size.

mod chart;
mod layout;
mod table;

use asof_client::{Bucket, SmallVersion};
use ratatui::buffer::Buffer;
pub(crate) use ratatui::layout::Rect;
use ratatui::layout::{Margin, Position};
use ratatui::widgets::{Block, BorderType, Clear, Widget};

pub(crate) use self::chart::{LEVELS, bar};
pub(crate) use self::layout::{RectExt, Regions, cells, page};
pub(crate) use self::table::{Column, Sort, Table};
use crate::cursor::Cursor;
use crate::keymap::Command;
use crate::text::{StyledLine, Tone};
use crate::theme::Theme;
use crate::values::Entry;

/// A note beside a value is left out if it would be cut shorter than this.
const MIN_NOTE_WIDTH: usize = 7;

/// What a click on some cells means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClickTarget {
    /// A tab or a hint.
    Command(Command),
    /// Anywhere in a pane. Each screen numbers its own panes.
    Pane(usize),
    Row(usize, Cursor),
    Heading(usize, usize),
    Field(usize),
    Strip(Bucket),
    Dial(SmallVersion),
}

/// A rendered frame: its cells, the terminal cursor, and the click targets.
#[derive(Default)]
pub(crate) struct Rendered {
    pub buffer: Buffer,
    pub cursor: Option<Position>,
    targets: Vec<(Rect, ClickTarget)>,
}

impl Rendered {
    pub(crate) fn looks_like(&self, other: &Self) -> bool {
        self.buffer == other.buffer && self.cursor == other.cursor
    }

    pub(crate) fn target_at(&self, x: u16, y: u16) -> Option<ClickTarget> {
        let mut topmost_first = self.targets.iter().rev();
        topmost_first.find(|(area, _)| area.contains(Position { x, y })).map(|(_, target)| *target)
    }
}

pub(crate) struct Canvas<'a> {
    rendered: Rendered,
    theme: &'a Theme,
}

impl<'a> Canvas<'a> {
    pub(crate) fn new(area: Rect, theme: &'a Theme) -> Self {
        Self { rendered: Rendered { buffer: Buffer::empty(area), ..Rendered::default() }, theme }
    }

    pub(crate) fn finish(self) -> Rendered {
        self.rendered
    }

    pub(crate) fn area(&self) -> Rect {
        self.rendered.buffer.area
    }

    pub(crate) fn click_target(&mut self, area: Rect, target: ClickTarget) {
        self.rendered.targets.push((area, target));
    }

    /// Puts the terminal's cursor `column` cells into `area`.
    pub(crate) fn cursor(&mut self, area: Rect, column: usize) {
        let cell = area.cut_left(cells(column)).1;
        self.rendered.cursor = (!cell.is_empty()).then_some(cell.as_position());
    }

    /// Draws on the first row of `area`, ending in `…` if cut. Returns the rest of the row.
    pub(crate) fn line(&mut self, area: Rect, line: &StyledLine) -> Rect {
        let mut rest = area.intersection(self.area()).row(0);
        if rest.is_empty() {
            return rest;
        }
        let cut = line.width() > usize::from(rest.width);
        for (tone, text) in line.runs() {
            let (style, room) = (self.theme.style(tone), usize::from(rest.width - u16::from(cut)));
            let (end, _) = self.rendered.buffer.set_stringn(rest.x, rest.y, text, room, style);
            rest = rest.cut_left(end - rest.x).1;
            if cut && asof_commands::text::width(text) > room {
                self.rendered.buffer.set_stringn(rest.x, rest.y, "…", 1, style);
                return rest.cut_left(rest.width).1;
            }
        }
        rest
    }

    /// Draws against the right edge. Returns what is left of the row.
    pub(crate) fn right(&mut self, area: Rect, line: &StyledLine) -> Rect {
        let (rest, place) = area.cut_right(cells(line.width()));
        self.line(place, line);
        rest
    }

    /// Draws one line per row.
    pub(crate) fn lines(&mut self, area: Rect, lines: &[StyledLine]) {
        for (row, line) in lines.iter().take(area.height.into()).enumerate() {
            self.line(area.row(row), line);
        }
    }

    /// Draws text on the bottom border of a frame.
    pub(crate) fn footer(&mut self, frame: Rect, words: &StyledLine) {
        self.caption(frame.cut_bottom(1).1.inner(Margin::new(1, 0)), words);
    }

    /// Draws text over a border, with a space on each side.
    fn caption(&mut self, edge: Rect, words: &StyledLine) {
        if !words.is_empty() {
            let place = edge.cut_left(cells(words.width() + 2)).0;
            self.clear(place);
            self.line(place.inner(Margin::new(1, 0)), words);
        }
    }

    /// Draws the lines, wrapped. Returns what is left below them.
    pub(crate) fn paragraph(&mut self, mut area: Rect, lines: &[StyledLine]) -> Rect {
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
    pub(crate) fn message(&mut self, area: Rect, lines: &[StyledLine]) {
        let width =
            cells(lines.iter().map(StyledLine::width).max().unwrap_or(0)).min(area.width).min(76);
        self.paragraph(area.middle(width, height_of(lines, width)), lines);
    }

    /// Draws labels with their values wrapped beside them, and says so if some do not fit.
    pub(crate) fn entries(&mut self, mut area: Rect, entries: &[Entry]) {
        let widest = entries.iter().map(|entry| entry.label.width()).max().unwrap_or(0);
        let labels = cells(widest).min(area.width / 2);
        for (done, Entry { label, sign, value, note }) in entries.iter().enumerate() {
            if area.height == 1 && done + 1 < entries.len() {
                self.line(area, &Tone::Dim.on(format!("… {} more", entries.len() - done)));
                return;
            }
            let (left, right) = area.cut_left(labels);
            self.line(left, label);
            let right = right.cut_left(u16::from(labels > 0)).1;
            self.line(right, sign);
            let right = right.cut_left(cells(sign.width())).1;
            let spare = usize::from(right.width).saturating_sub(value.width() + 2);
            if spare >= note.width().min(MIN_NOTE_WIDTH) {
                self.line(right.cut_right(cells(spare.min(note.width()))).1, note);
            }
            // Limit a long value to half of the room, so that the next entry shows too.
            let room =
                if done + 1 < entries.len() { right.height.div_ceil(2) } else { right.height };
            let rest = self.paragraph(right.cut_top(room).0, std::slice::from_ref(value));
            area = area.cut_top(room - rest.height).1;
        }
    }

    pub(crate) fn tint(&mut self, area: Rect, tone: Tone) {
        self.rendered.buffer.set_style(area, self.theme.style(tone));
    }

    pub(crate) fn clear(&mut self, area: Rect) {
        let area = area.intersection(self.area());
        // A wide character to the left would reach into the area, and hide its first column.
        for y in area.top()..area.bottom() {
            let beside = area.x.checked_sub(1).and_then(|x| self.rendered.buffer.cell_mut((x, y)));
            if let Some(cell) = beside.filter(|cell| asof_commands::text::width(cell.symbol()) > 1)
            {
                cell.set_symbol(" ");
            }
        }
        Clear.render(area, &mut self.rendered.buffer);
    }

    /// Fades everything in `area`, and removes all click targets drawn so far.
    pub(crate) fn fade(&mut self, area: Rect) {
        let style = ratatui::style::Style::reset().patch(self.theme.style(Tone::Border));
        self.rendered.buffer.set_style(area, style);
        self.rendered.targets.clear();
        self.rendered.cursor = None;
    }

    /// Draws a frame with a title and a note, and returns its inside.
    pub(crate) fn frame(
        &mut self,
        area: Rect,
        edge: Tone,
        title: &StyledLine,
        note: &StyledLine,
    ) -> Rect {
        let area = area.intersection(self.area());
        let block = Block::bordered().border_type(BorderType::Rounded);
        block.border_style(self.theme.style(edge)).render(area, &mut self.rendered.buffer);
        let mut top = area.inner(Margin::new(1, 0)).row(0);
        if !note.is_empty() && note.width() + title.width().min(12) + 5 <= top.width.into() {
            let place = top.cut_right(cells(note.width() + 2));
            self.caption(place.1, note);
            top = place.0;
        }
        self.caption(top, title);
        area.inside()
    }

    /// Draws a frame that is clickable as pane `number`, highlighted if it has the focus.
    pub(crate) fn pane(
        &mut self,
        area: Rect,
        number: usize,
        focused: bool,
        title: &StyledLine,
        note: &StyledLine,
    ) -> Rect {
        self.click_target(area, ClickTarget::Pane(number));
        self.frame(area, if focused { Tone::Accent } else { Tone::Border }, title, note)
    }

    /// Draws a frame centred in `area`, with an inside of `size` if that fits.
    pub(crate) fn dialog(&mut self, area: Rect, size: (u16, u16), edge: Tone, title: &str) -> Rect {
        let area = area.middle(size.0.saturating_add(4), size.1.saturating_add(2));
        self.clear(area);
        self.frame(area, edge, &Tone::Strong.on_excerpt(title), &StyledLine::default())
    }
}

/// The number of rows that the lines take when wrapped to `width`.
pub(crate) fn height_of(lines: &[StyledLine], width: u16) -> u16 {
    cells(lines.iter().map(|line| line.wrap(width.into(), 100).len()).sum())
}
