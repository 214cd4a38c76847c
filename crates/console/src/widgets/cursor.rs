//! The selected row of a list.

use crate::keymap::Command;

/// The commands that move a cursor.
pub(crate) const MOVES: [Command; 6] =
    [Command::Up, Command::Down, Command::PageUp, Command::PageDown, Command::First, Command::Last];

/// It keeps its place on the screen and not the first row shown, so that the selection stands
/// still when rows come and go above it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub index: usize,
    pub row: usize,
}

impl Cursor {
    /// Moves in a list of `len` rows of which `page` show, and says whether `command` is a move.
    pub(crate) fn apply(&mut self, command: Command, len: usize, page: usize) -> bool {
        let page = page.max(1);
        let row = self.index.saturating_sub(self.top(len, page));
        (self.index, self.row) = match command {
            Command::Up => (self.index.saturating_sub(1), row.saturating_sub(1)),
            Command::Down => (self.index + 1, row + 1),
            Command::PageUp => (self.index.saturating_sub(page), row),
            Command::PageDown => (self.index + page, row),
            Command::First => (0, 0),
            Command::Last => (len, page),
            _ => return false,
        };
        self.index = self.index.min(len.saturating_sub(1));
        true
    }

    /// The first row to show.
    pub(crate) fn top(self, len: usize, page: usize) -> usize {
        let row = self.row.min(page.saturating_sub(1));
        self.index.saturating_sub(row).min(len.saturating_sub(page))
    }
}
