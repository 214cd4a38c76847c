//! Moves the selected row of a list, and scrolls text.

use crate::keymap::Command;

/// The commands that move a cursor.
pub(crate) const MOVE_COMMANDS: [Command; 6] =
    [Command::Up, Command::Down, Command::PageUp, Command::PageDown, Command::First, Command::Last];

/// The selected row: its `index` in the list and its `row` on the screen.
///
/// Storing the screen row, and not the scroll offset, keeps the selection still when rows appear or
/// vanish above it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub index: usize,
    pub row: usize,
}

impl Cursor {
    /// Moves in a list of `len` rows, of which `page` are visible. Returns whether `command` is a
    /// move.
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

/// The new first line after `command` scrolls a text of `len` lines, of which `page` are visible.
pub(crate) fn scroll(top: usize, command: Command, len: usize, page: usize) -> usize {
    let moved = match command {
        Command::Up => top.saturating_sub(1),
        Command::Down => top + 1,
        Command::PageUp => top.saturating_sub(page),
        Command::PageDown => top + page,
        Command::First => 0,
        Command::Last => len,
        _ => top,
    };
    moved.min(len.saturating_sub(page))
}
