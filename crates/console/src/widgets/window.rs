//! A window onto a list that is too long for memory. It holds the rows around one *anchor*.
//!
//! When the cursor nears an edge of the window, the selected row becomes the anchor and the rows
//! around it are loaded. Meanwhile the cursor keeps moving through the old rows. So a list of a
//! million rows needs the memory of a few hundred.

use std::cmp::Ordering;

use asof_commands::{Result, Session};

use crate::cursor::Cursor;
use crate::keymap::Command;
use crate::request::{Outbox, RemoteData, Reply, Request};

/// A long ordered list that can be loaded one window at a time.
pub(crate) trait WindowSource: Clone + PartialEq + Send + 'static {
    /// A position in the order. It stays valid after the row that was there is gone.
    type Place: Clone + PartialEq + Send + Sync;
    type Row: Send;

    /// Loads about `radius` rows on each side of the anchor, or twice as many from an end.
    fn load(
        self,
        anchor: Anchor<Self::Place>,
        radius: usize,
        session: Session,
    ) -> impl Future<Output = Result<WindowRows<Self>>> + Send;

    fn compare(&self, a: &Self::Place, b: &Self::Place) -> Ordering;

    /// Whether loading may scan the whole list.
    fn is_costly(&self) -> bool {
        false
    }

    /// Whether two places belong to the same row, which may have moved in the order.
    fn same(a: &Self::Place, b: &Self::Place) -> bool {
        a == b
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Anchor<P> {
    First,
    Around(P),
    Last,
}

pub(crate) struct WindowRows<S: WindowSource> {
    pub rows: Vec<(S::Place, S::Row)>,
    pub more_before: bool,
    pub more_after: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Load<S: WindowSource> {
    pub source: S,
    pub anchor: Anchor<S::Place>,
    radius: usize,
}

impl<S: WindowSource> Request for Load<S> {
    type Response = WindowRows<S>;

    fn send(self, session: Session) -> impl Future<Output = Result<WindowRows<S>>> + Send {
        self.source.load(self.anchor, self.radius, session)
    }

    fn is_costly(&self) -> bool {
        self.source.is_costly()
    }
}

pub(crate) struct Window<S: WindowSource> {
    pub remote: RemoteData<Load<S>>,
    anchor: Anchor<S::Place>,
    /// Whether the cursor should move to the anchor once its rows are loaded.
    jumping: bool,
    /// Moves that hit an edge of the window. They are made once the rows beyond it are loaded.
    pending_moves: isize,
    cursor: Cursor,
}

impl<S: WindowSource> Default for Window<S> {
    fn default() -> Self {
        let (remote, cursor) = Default::default();
        Self { remote, anchor: Anchor::First, jumping: false, pending_moves: 0, cursor }
    }
}

impl<S: WindowSource> Window<S> {
    pub(crate) fn rows(&self) -> &[(S::Place, S::Row)] {
        self.remote.response().map_or(&[], |slice| &slice.rows)
    }

    pub(crate) fn cursor(&self) -> Cursor {
        self.cursor
    }

    pub(crate) fn selected(&self) -> Option<&S::Row> {
        self.rows().get(self.cursor.index).map(|(_, row)| row)
    }

    fn place(&self) -> Option<S::Place> {
        self.rows().get(self.cursor.index).map(|(place, _)| place.clone())
    }

    /// The source of the loaded rows.
    pub(crate) fn source(&self) -> Option<&S> {
        self.remote.answered_request().map(|load| &load.source)
    }

    /// Whether the loaded rows come from another source than the one last requested.
    pub(crate) fn is_outdated(&self) -> bool {
        self.source().is_none()
            || self.source() != self.remote.last_request().map(|load| &load.source)
    }

    /// Whether the loaded rows are the whole list.
    pub(crate) fn is_whole(&self) -> bool {
        self.remote.response().is_some_and(|slice| !slice.more_before && !slice.more_after)
    }

    /// Moves the cursor to the loaded row nearest to `anchor`, and on to `anchor` once that is
    /// loaded.
    pub(crate) fn jump(&mut self, anchor: Anchor<S::Place>) {
        self.move_to(&anchor);
        (self.anchor, self.jumping, self.pending_moves) = (anchor, true, 0);
    }

    fn move_to(&mut self, anchor: &Anchor<S::Place>) {
        let rows = self.rows();
        let last = rows.len().saturating_sub(1);
        self.cursor = match anchor {
            Anchor::First => Cursor::default(),
            Anchor::Last => Cursor { index: last, row: last },
            Anchor::Around(place) => {
                let before = |other| self.source().is_some_and(|s| s.compare(other, place).is_lt());
                let same = rows.iter().position(|(other, _)| S::same(other, place));
                let near = || rows.iter().take_while(|(other, _)| before(other)).count().min(last);
                Cursor { index: same.unwrap_or_else(near), row: self.cursor.row }
            }
        };
    }

    /// Keeps at least this many rows above the cursor on the screen.
    pub(crate) fn keep_rows_above(&mut self, rows: usize) {
        self.cursor.row = self.cursor.row.max(rows);
    }

    pub(crate) fn set_cursor(&mut self, cursor: Cursor) {
        (self.cursor, self.jumping, self.pending_moves) = (cursor, false, 0);
    }

    /// Moves the cursor. Returns whether `command` is a move.
    pub(crate) fn apply(&mut self, command: Command, page: usize) -> bool {
        let steps = match command {
            Command::First | Command::Last => {
                self.jump(if command == Command::First { Anchor::First } else { Anchor::Last });
                return true;
            }
            Command::Up => -1,
            Command::Down => 1,
            Command::PageUp => -page.cast_signed(),
            Command::PageDown => page.cast_signed(),
            _ => return false,
        };
        let from = self.cursor.index;
        self.cursor.apply(command, self.rows().len(), page);
        self.advance(from, steps);
        self.jumping = false;
        true
    }

    /// Moves `steps` rows from `from`, plus any pending moves, as far as the loaded rows allow.
    fn advance(&mut self, from: usize, steps: isize) {
        let Some(slice) = self.remote.response() else { return };
        // A change of direction drops the pending moves.
        let pending_moves =
            if steps.signum() == -self.pending_moves.signum() { 0 } else { self.pending_moves };
        let goal = from.cast_signed() + steps + pending_moves;
        let reached = goal.clamp(0, slice.rows.len().saturating_sub(1).cast_signed());
        let more = if goal < reached { slice.more_before } else { slice.more_after };
        (self.cursor.index, self.pending_moves) =
            (reached.cast_unsigned(), if more { goal - reached } else { 0 });
    }

    /// Keeps the rows near the cursor loaded, for a screen that shows `page` of them.
    pub(crate) fn keep_fresh(&mut self, source: S, page: usize, generation: u64, out: &mut Outbox) {
        let radius = (3 * page).next_multiple_of(100).max(100);
        if let Some(slice) = self.remote.response().filter(|_| self.remote.is_current()) {
            let near_start = slice.more_before && self.cursor.index < radius / 2;
            let near_end = slice.more_after && self.cursor.index + radius / 2 >= slice.rows.len();
            if let Some(place) = self.place().filter(|_| !self.jumping && (near_start || near_end))
            {
                self.anchor = Anchor::Around(place);
            }
        }
        self.remote.keep_fresh(
            Load { source, anchor: self.anchor.clone(), radius },
            generation,
            out,
        );
        self.jumping &= !self.remote.is_current();
    }

    /// Takes `reply` if it is for this window, and returns whether it was.
    pub(crate) fn accept(&mut self, reply: &mut Reply, out: &Outbox) -> bool {
        let selected = self.place().filter(|_| !self.jumping).map(Anchor::Around);
        let accepted = self.remote.accept(reply, out.now);
        if accepted {
            self.move_to(&selected.unwrap_or_else(|| self.anchor.clone()));
            self.advance(self.cursor.index, 0);
        }
        accepted
    }

    pub(crate) fn clear(&mut self, out: &mut Outbox) {
        self.remote.clear(out);
        self.jump(Anchor::First);
    }
}
