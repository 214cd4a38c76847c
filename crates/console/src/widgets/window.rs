//! A window onto a list that is too long to hold: the rows around one *anchor*.
//!
//! When the cursor nears an edge of the window, the selected row becomes the anchor and the rows
//! around it are loaded, while the cursor goes on moving through those at hand. So a million rows
//! cost what a few hundred do.

use std::cmp::Ordering;

use asof_commands::{Result, Session};

use super::Cursor;
use crate::keymap::Command;
use crate::remote::{Outbox, Question, Remote, Reply};

/// A long list, in some order.
pub(crate) trait Source: Clone + PartialEq + Send + 'static {
    /// A place in that order, which outlasts the row that was there.
    type Place: Clone + PartialEq + Send + Sync;
    type Row: Send;

    /// Loads about `reach` rows on each side of the anchor, or twice that from an end.
    fn load(
        self,
        anchor: Anchor<Self::Place>,
        reach: usize,
        session: Session,
    ) -> impl Future<Output = Result<Slice<Self>>> + Send;

    fn compare(&self, a: &Self::Place, b: &Self::Place) -> Ordering;

    /// Whether loading may walk over the whole list.
    fn is_costly(&self) -> bool {
        false
    }

    /// Whether two places are of one row, which may have moved.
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

pub(crate) struct Slice<S: Source> {
    pub rows: Vec<(S::Place, S::Row)>,
    pub more_before: bool,
    pub more_after: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Load<S: Source> {
    pub source: S,
    pub anchor: Anchor<S::Place>,
    reach: usize,
}

impl<S: Source> Question for Load<S> {
    type Answer = Slice<S>;

    fn ask(self, session: Session) -> impl Future<Output = Result<Slice<S>>> + Send {
        self.source.load(self.anchor, self.reach, session)
    }

    fn is_costly(&self) -> bool {
        self.source.is_costly()
    }
}

pub(crate) struct Window<S: Source> {
    pub remote: Remote<Load<S>>,
    anchor: Anchor<S::Place>,
    /// Whether the cursor is on its way to the anchor.
    jumping: bool,
    /// Moves that ran into an edge of the window, to be made once the rows beyond it are there.
    owed: isize,
    cursor: Cursor,
}

impl<S: Source> Default for Window<S> {
    fn default() -> Self {
        let (remote, cursor) = Default::default();
        Self { remote, anchor: Anchor::First, jumping: false, owed: 0, cursor }
    }
}

impl<S: Source> Window<S> {
    pub(crate) fn rows(&self) -> &[(S::Place, S::Row)] {
        self.remote.answer().map_or(&[], |slice| &slice.rows)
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

    /// The list that the rows at hand are from.
    pub(crate) fn source(&self) -> Option<&S> {
        self.remote.question().map(|load| &load.source)
    }

    /// Whether the rows at hand are from another list than the one wanted.
    pub(crate) fn is_outdated(&self) -> bool {
        self.source().is_none() || self.source() != self.remote.asked().map(|load| &load.source)
    }

    /// Whether the rows at hand are all there are.
    pub(crate) fn is_whole(&self) -> bool {
        self.remote.answer().is_some_and(|slice| !slice.more_before && !slice.more_after)
    }

    /// Sends the cursor somewhere: as near as it can get now, and there once that is loaded.
    pub(crate) fn jump(&mut self, anchor: Anchor<S::Place>) {
        self.land(&anchor);
        (self.anchor, self.jumping, self.owed) = (anchor, true, 0);
    }

    fn land(&mut self, anchor: &Anchor<S::Place>) {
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
    pub(crate) fn lower(&mut self, rows: usize) {
        self.cursor.row = self.cursor.row.max(rows);
    }

    pub(crate) fn point(&mut self, cursor: Cursor) {
        (self.cursor, self.jumping, self.owed) = (cursor, false, 0);
    }

    /// Moves the cursor, and says whether `command` is a move.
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

    /// Goes `steps` rows on from `from`, and any that are owed, as far as the rows at hand reach.
    fn advance(&mut self, from: usize, steps: isize) {
        let Some(slice) = self.remote.answer() else { return };
        // Turning round forgives what is owed.
        let owed = if steps.signum() == -self.owed.signum() { 0 } else { self.owed };
        let goal = from.cast_signed() + steps + owed;
        let reached = goal.clamp(0, slice.rows.len().saturating_sub(1).cast_signed());
        let more = if goal < reached { slice.more_before } else { slice.more_after };
        (self.cursor.index, self.owed) =
            (reached.cast_unsigned(), if more { goal - reached } else { 0 });
    }

    /// Keeps the rows near the cursor loaded, for a screen that shows `page` of them.
    pub(crate) fn want(&mut self, source: S, page: usize, stamp: u64, out: &mut Outbox) {
        let reach = (3 * page).next_multiple_of(100).max(100);
        if let Some(slice) = self.remote.answer().filter(|_| self.remote.is_current()) {
            let near_start = slice.more_before && self.cursor.index < reach / 2;
            let near_end = slice.more_after && self.cursor.index + reach / 2 >= slice.rows.len();
            if let Some(place) = self.place().filter(|_| !self.jumping && (near_start || near_end))
            {
                self.anchor = Anchor::Around(place);
            }
        }
        self.remote.want(Load { source, anchor: self.anchor.clone(), reach }, stamp, out);
        self.jumping &= !self.remote.is_current();
    }

    /// Takes `reply` if it is for this window, and says whether it was.
    pub(crate) fn accept(&mut self, reply: &mut Reply, out: &Outbox) -> bool {
        let selected = self.place().filter(|_| !self.jumping).map(Anchor::Around);
        let accepted = self.remote.accept(reply, out.now);
        if accepted {
            self.land(&selected.unwrap_or_else(|| self.anchor.clone()));
            self.advance(self.cursor.index, 0);
        }
        accepted
    }

    pub(crate) fn clear(&mut self, out: &mut Outbox) {
        self.remote.clear(out);
        self.jump(Anchor::First);
    }
}
