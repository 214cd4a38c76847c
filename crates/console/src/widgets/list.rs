//! A list that is held in memory, and so is sorted and filtered without a request.

use std::cmp::Ordering;

use asof_commands::text;

use crate::context::{Context, Intent};
use crate::cursor::{Cursor, MOVE_COMMANDS};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Column, Rect, Sort, Table};
use crate::text::{StyledLine, Tone};

/// The commands of every list, apart from cursor moves.
pub(crate) const LIST_COMMANDS: [Command; 4] =
    [Command::Filter, Command::Sort, Command::Reverse, Command::Copy];

/// The sort key of a cell. Numbers come first, by value, and then text, ignoring case.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum SortKey {
    Number(f64),
    Text(String),
}

impl SortKey {
    pub(crate) fn of(text: &str) -> Self {
        match text.parse::<f64>() {
            Ok(number) if number.is_finite() => Self::Number(number),
            _ => Self::Text(text.chars().take(200).flat_map(char::to_lowercase).collect()),
        }
    }

    pub(crate) fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => a.total_cmp(b),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            (Self::Number(_), Self::Text(_)) => Ordering::Less,
            (Self::Text(_), Self::Number(_)) => Ordering::Greater,
        }
    }
}

pub(crate) struct Cell {
    line: StyledLine,
    sort_key: SortKey,
}

impl Cell {
    /// A cell that sorts by `number`, whatever it shows.
    pub(crate) fn sorted_as(line: impl Into<StyledLine>, number: f64) -> Self {
        Self { line: line.into(), sort_key: SortKey::Number(number) }
    }

    pub(crate) fn count(count: u64) -> Self {
        Self::sorted_as(text::count(count), count as f64)
    }

    pub(crate) fn size(bytes: u64) -> Self {
        Self::sorted_as(text::size(bytes), bytes as f64)
    }

    pub(crate) fn line(&self) -> &StyledLine {
        &self.line
    }

    /// Makes each column wide enough for its cells.
    pub(crate) fn widen<'a>(columns: &mut [Column], rows: impl Iterator<Item = &'a Vec<Self>>) {
        for cells in rows {
            for (column, cell) in columns.iter_mut().zip(cells) {
                column.width = column.width.max(cell.line.width());
            }
        }
    }
}

impl<T: Into<StyledLine>> From<T> for Cell {
    fn from(line: T) -> Self {
        let line = line.into();
        Self { sort_key: SortKey::of(&line.plain()), line }
    }
}

/// Rows, each with an id of type `T`. The selection follows its id when the rows are replaced.
pub(crate) struct List<T> {
    columns: Vec<Column>,
    rows: Vec<(T, Vec<Cell>)>,
    /// The rows that pass the filter, in order.
    shown: Vec<usize>,
    cursor: Cursor,
    sort: Option<Sort>,
    filter: String,
    /// Whether the rows stay in the order given. Their owner then sorts them.
    is_presorted: bool,
}

impl<T> Default for List<T> {
    fn default() -> Self {
        let (columns, rows, shown) = Default::default();
        Self {
            columns,
            rows,
            shown,
            cursor: Cursor::default(),
            sort: None,
            filter: String::new(),
            is_presorted: false,
        }
    }
}

impl<T: Clone + PartialEq> List<T> {
    /// A list whose owner orders the rows by [`Self::sort`].
    pub(crate) fn presorted(sort: Sort) -> Self {
        Self { sort: Some(sort), is_presorted: true, ..Self::default() }
    }

    pub(crate) fn sort(&self) -> Option<Sort> {
        self.sort
    }

    pub(crate) fn set(&mut self, mut columns: Vec<Column>, rows: Vec<(T, Vec<Cell>)>) {
        Cell::widen(&mut columns, rows.iter().map(|(_, cells)| cells));
        let selected = self.selected().cloned();
        (self.columns, self.rows) = (columns, rows);
        self.arrange(selected);
    }

    fn arrange(&mut self, selected: Option<T>) {
        let wanted = self.filter.to_lowercase();
        let passes = |cells: &[Cell]| {
            wanted.is_empty()
                || cells.iter().any(|c| c.line.plain().to_lowercase().contains(&wanted))
        };
        self.shown = (0..self.rows.len()).filter(|&row| passes(&self.rows[row].1)).collect();
        if let Some(Sort { column, descending }) = self.sort.filter(|_| !self.is_presorted) {
            let sort_key = |row: usize| self.rows[row].1.get(column).map(|cell| &cell.sort_key);
            self.shown.sort_by(|&a, &b| {
                sort_key(a).zip(sort_key(b)).map_or(Ordering::Equal, |(a, b)| a.compare(b))
            });
            if descending {
                self.shown.reverse();
            }
        }
        self.cursor.index = self.cursor.index.min(self.shown.len().saturating_sub(1));
        if let Some(id) = selected {
            self.select(&id);
        }
    }

    pub(crate) fn select(&mut self, id: &T) {
        if let Some(index) = self.shown.iter().position(|&row| self.rows[row].0 == *id) {
            self.cursor =
                Cursor { index, row: self.cursor.row + index.saturating_sub(self.cursor.index) };
        }
    }

    pub(crate) fn selected(&self) -> Option<&T> {
        self.row(self.cursor.index).map(|(id, _)| id)
    }

    fn row(&self, index: usize) -> Option<&(T, Vec<Cell>)> {
        self.rows.get(*self.shown.get(index)?)
    }

    /// The rows that pass the filter.
    pub(crate) fn shown(&self) -> impl Iterator<Item = &T> {
        self.shown.iter().map(|&row| &self.rows[row].0)
    }

    pub(crate) fn len(&self) -> usize {
        self.shown.len()
    }

    pub(crate) fn is_at_start(&self) -> bool {
        self.cursor.index == 0
    }

    pub(crate) fn is_at_end(&self) -> bool {
        self.cursor.index + 1 >= self.len()
    }

    pub(crate) fn filter(&self) -> &str {
        &self.filter
    }

    pub(crate) fn set_filter(&mut self, filter: &str) {
        self.filter = filter.into();
        self.arrange(self.selected().cloned());
    }

    /// The list's commands. It takes Esc only while there is a filter to clear.
    pub(crate) fn commands(&self) -> impl Iterator<Item = Command> {
        let clear = (!self.filter.is_empty()).then_some(Command::Back);
        clear.into_iter().chain(LIST_COMMANDS).chain(MOVE_COMMANDS)
    }

    /// Runs `command` if it is one of [`Self::commands`], and returns whether it was.
    pub(crate) fn execute(&mut self, command: Command, page: usize, context: &mut Context) -> bool {
        match command {
            Command::Filter => context.intents.push(Intent::EditFilter(self.filter.clone())),
            Command::Back if !self.filter.is_empty() => self.set_filter(""),
            Command::Copy => {
                if let Some((_, cells)) = self.row(self.cursor.index) {
                    let cells: Vec<String> = cells.iter().map(|cell| cell.line.plain()).collect();
                    context.copy("the row", cells.join("\t"));
                }
            }
            _ => return self.apply(command, page),
        }
        true
    }

    /// Runs `command` if it moves or sorts, and returns whether it did.
    pub(crate) fn apply(&mut self, command: Command, page: usize) -> bool {
        let sort = self.sort.unwrap_or_default();
        match command {
            Command::Sort => {
                let next = self.sort.map_or(0, |sort| sort.column + 1);
                let column = Some(next).filter(|&next| next < self.columns.len());
                let column = column.or(self.is_presorted.then_some(0));
                self.sort_by(column.map(|column| Sort { column, ..sort }));
            }
            Command::Reverse => self.sort_by(Some(Sort { descending: !sort.descending, ..sort })),
            _ if MOVE_COMMANDS.contains(&command) => {
                return self.cursor.apply(command, self.len(), page);
            }
            _ => return false,
        }
        true
    }

    fn sort_by(&mut self, sort: Option<Sort>) {
        (self.sort, self.cursor) = (sort, Cursor::default());
        self.arrange(None);
    }

    /// Handles a click. Returns whether it was on the row that was already selected.
    pub(crate) fn click(&mut self, target: ClickTarget) -> bool {
        match target {
            ClickTarget::Row(_, cursor) => {
                return std::mem::replace(&mut self.cursor, cursor).index == cursor.index;
            }
            ClickTarget::Heading(_, column) => {
                let fresh = Sort { column, descending: false };
                self.sort_by(Some(self.sort.map_or(fresh, |sort| sort.by(column))));
            }
            _ => {}
        }
        false
    }

    /// The row count and the filter, for the corner of a frame.
    pub(crate) fn counts_line(&self) -> StyledLine {
        let (shown, all) = (text::count(self.len() as u64), text::count(self.rows.len() as u64));
        match self.filter.as_str() {
            "" => Tone::Dim.on(all),
            filter => {
                Tone::Warning.on(format!("/{filter} ")) + Tone::Dim.on(format!("{shown} of {all}"))
            }
        }
    }

    pub(crate) fn view(&self, canvas: &mut Canvas, area: Rect, pane: usize, focused: bool) {
        self.view_with(canvas, area, pane, focused, |_, _| {});
    }

    /// Like [`Self::view`], but lets `amend` change each row before it is drawn.
    pub(crate) fn view_with(
        &self,
        canvas: &mut Canvas,
        area: Rect,
        pane: usize,
        focused: bool,
        amend: impl Fn(&T, &mut [StyledLine]),
    ) {
        let (columns, len, sort) = (&self.columns, self.len(), self.sort);
        let cursor = Some(self.cursor);
        let table = Table { pane, columns, len, cursor, focused, sort, column: None };
        canvas.table(area, &table, |index| {
            let Some((id, cells)) = self.row(index) else { return Vec::new() };
            let mut lines: Vec<StyledLine> = cells.iter().map(|cell| cell.line.clone()).collect();
            amend(id, &mut lines);
            lines
        });
    }
}
