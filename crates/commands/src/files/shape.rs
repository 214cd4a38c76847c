//! How the cells of an imported row become a key, a business time and a value.
//!
//! Some decisions, such as the date order, need a whole column. So a first pass over the file
//! builds a [`Shape`], and the second pass applies it.

use asof_client::{Position, limits};
use bytes::Bytes;

use super::cells::{self, DELETED, EXPIRES_AT, KEY, KEY_SEPARATOR, TYPE, VALID_FROM, VALUE};
use super::read::{
    Cell, DateReader, Dates, Marks, Source, Totals, Treatment, plain_number, require_cell,
};
use super::value::{object, with_edits};
use crate::grammar::{DateOrder, Import, RowPolicy};
use crate::plan::{State, Value};
use crate::text::{excerpt, flag};
use crate::{Failure, Result, row};

pub(super) struct Shape {
    /// The columns of the key and of the business time, as the file spells them.
    keys: Vec<String>,
    valid_from: Option<String>,
    /// The columns that no row may leave blank.
    required: Vec<String>,
    dates: DateReader,
    /// The columns whose numbers are rewritten: each one's index and decimal mark.
    numbers: Vec<(usize, char)>,
    /// The line of a row of totals that is left out.
    total: Option<u64>,
    /// Whether the file has an expiry column. If it does, a blank cell there means no expiry.
    pub(super) has_expiries: bool,
    pub(super) rows: usize,
    pub(super) notes: Vec<String>,
}

impl Shape {
    pub(super) fn survey(source: &Source, import: &Import, keys: Vec<String>) -> Result<Self> {
        let (input, columns) = (source.input(), source.columns());
        let mut shape = Self {
            keys,
            valid_from: import.valid_from.clone(),
            required: import.checks.require.clone(),
            dates: match &import.date_format {
                Some(format) => DateReader::Format(format.clone()),
                None => DateReader::Usual(import.date_order.unwrap_or(DateOrder::Dmy)),
            },
            numbers: Vec::new(),
            total: None,
            has_expiries: false,
            rows: 0,
            notes: Vec::new(),
        };
        let is_open = import.date_format.is_none() && import.date_order.is_none();
        let (mut dates, mut totals) = (is_open.then(Dates::default), Totals::new(columns.len()));
        let mut marks = vec![Marks::default(); columns.len()];
        // A row of totals may lack a key or a date. That is an error only if the row is imported,
        // so it is deferred.
        let mut held = Ok(());
        shape.notes = source.rows("checking", &mut |line, cells| {
            if shape.rows == 0 {
                shape.spell_as(cells)?;
            }
            shape.rows += 1;
            let checked = shape.check(line, cells, dates.as_mut());
            if totals.see(line, cells) {
                held = held.clone().and(checked.map_err(|failure| (line, failure)));
            } else {
                checked?;
            }
            let texts = marks.iter_mut().zip(&*cells).filter(|(_, cell)| !cell.typed);
            texts.for_each(|(column, cell)| column.see(line, &cell.text));
            Ok(())
        })?;
        let placed = |(line, failure)| input.place(line, failure);
        let total_row = import.total_row.or(source.is_export().then_some(RowPolicy::Keep));
        shape.total = totals.left_out(total_row).map_err(placed)?;
        held.or_else(|(line, failure)| match Some(line) == shape.total {
            true => Ok(()),
            false => Err(placed((line, failure))),
        })?;
        if let Some(line) = shape.total {
            shape.rows -= 1;
            shape.notes.push(format!("the total on {} is left out", input.line(line)));
        } else if let Some(line) = totals.labelled().filter(|_| total_row.is_none()) {
            shape.notes.push(format!(
                "{} looks like a total, and is imported as a row unless you give --total-row skip",
                input.line(line)
            ));
        }
        if let Some(dates) = dates {
            shape.dates = DateReader::Usual(dates.order().map_err(placed)?);
        }
        shape.notes.extend((shape.rows == 0).then(|| format!("{} has no rows", input.name)));
        shape.settle_numbers(source, import, &marks).map_err(placed)?;
        Ok(shape)
    }

    /// Checks a row's key, required columns and business time.
    fn check(&mut self, line: u64, cells: &[Cell<'_>], dates: Option<&mut Dates>) -> Result<()> {
        self.key(cells)?;
        self.check_required(cells)?;
        self.has_expiries |= cells.iter().any(|cell| cell.name == EXPIRES_AT);
        match (&self.valid_from, dates) {
            (Some(column), Some(dates)) => dates.see(line, &require_cell(cells, column)?.text),
            (Some(column), None) => self.dates.read(&require_cell(cells, column)?).map(drop),
            (None, _) if reserved(cells, VALID_FROM).is_none() => Ok(()),
            (None, _) => {
                Err(Failure::invalid(format!("this row has {VALID_FROM}, and the first has none"))
                    .advise("nothing was changed; give every row a business time, or no row"))
            }
        }
    }

    fn check_required(&self, cells: &[Cell<'_>]) -> Result<()> {
        if self.required.is_empty() || reserved(cells, DELETED).is_some_and(cells::is_true) {
            return Ok(());
        }
        for column in &self.required {
            let why = match require_cell(cells, column) {
                Ok(cell) if cell.json != Some("null") && !cell.text.trim().is_empty() => continue,
                Ok(_) => "it is blank".into(),
                Err(missing) => missing.to_string(),
            };
            let why = format!("{} fails: {why}", flag("require", column));
            return Err(asof_client::Error::CheckFailed(why).into());
        }
        Ok(())
    }

    /// Decides which columns have their numbers rewritten.
    fn settle_numbers(
        &mut self,
        source: &Source,
        import: &Import,
        marks: &[Marks],
    ) -> Result<(), (u64, Failure)> {
        let columns = source.columns().iter().zip(marks).enumerate().filter(|(_, (name, _))| {
            !cells::is_reserved(name)
                && !self.keys.iter().chain(&self.valid_from).any(|n| n == *name)
        });
        let commas_nearby = columns.clone().any(|(_, (_, marks))| marks.has_decimal_commas());
        for (place, (name, marks)) in columns {
            let treatment = marks.judge(import.decimal, source.separator(), commas_nearby)?;
            let what = match treatment {
                Treatment::Unchanged => continue,
                Treatment::CommasStayText => {
                    "numbers with commas, which stay text unless you give --decimal comma"
                }
                Treatment::Rewritten(mark) => {
                    self.numbers.push((place, mark));
                    if import.decimal.is_some() {
                        continue;
                    }
                    "decimal commas, which are stored as points"
                }
            };
            self.notes.push(format!("the column {name:?} has {what}"));
        }
        Ok(())
    }

    pub(super) fn has_business_time(&self) -> bool {
        self.valid_from.is_some()
    }

    pub(super) fn has_joined_key(&self) -> bool {
        self.keys.len() > 1
    }

    /// Replaces the column names from the flags with the file's exact spelling, which is faster to
    /// look up.
    fn spell_as(&mut self, cells: &[Cell<'_>]) -> Result<()> {
        if self.valid_from.is_none() && cells.iter().any(|cell| cell.name == VALID_FROM) {
            self.valid_from = Some(VALID_FROM.into());
        }
        for column in self.keys.iter_mut().chain(&mut self.valid_from) {
            *column = require_cell(cells, column)?.name.into_owned();
        }
        Ok(())
    }

    fn key(&self, cells: &[Cell<'_>]) -> Result<Bytes> {
        let (mut key, mut is_blank) = (String::new(), true);
        for (place, column) in self.keys.iter().enumerate() {
            let cell = require_cell(cells, column)?;
            if let Some(json) = cell.json.filter(|json| json.starts_with(['[', '{'])) {
                let failure =
                    Failure::invalid(format!("the key in {column:?} is a list or an object"));
                return Err(match row::fields(json.as_bytes()).unwrap_or_default().first() {
                    Some(member) => failure.advise(format!(
                        "nothing was changed; name one of its members, as in {}",
                        flag("key", &format!("{column}.{}", excerpt(member.name.as_bytes(), 40)))
                    )),
                    None => failure,
                });
            }
            is_blank &= cell.text.trim().is_empty();
            key += if place == 0 { "" } else { KEY_SEPARATOR };
            key += if column == KEY { &cell.text } else { cell.text.trim() };
        }
        if is_blank {
            let columns: Vec<_> = self.keys.iter().map(|column| format!("{column:?}")).collect();
            return Err(Failure::invalid(format!("the key is empty in {}", columns.join(" and "))));
        }
        let key = if self.keys == [KEY] { cells::decode(&key)? } else { key.into() };
        limits::check_key(key.len())?;
        Ok(key)
    }

    /// Reads the file again, and calls `take` with each row's line, position and state.
    pub(super) fn each_row(
        &self,
        source: &Source,
        stage: &'static str,
        take: &mut dyn FnMut(u64, Position, State) -> Result<()>,
    ) -> Result<()> {
        let visit = &mut |line, cells: &mut [Cell<'_>]| match Some(line) == self.total {
            true => Ok(()),
            false => self.row(cells).and_then(|(position, state)| take(line, position, state)),
        };
        source.rows(stage, visit).map(drop)
    }

    fn row(&self, cells: &mut [Cell<'_>]) -> Result<(Position, State)> {
        for &(place, mark) in &self.numbers {
            if let Some(cell) = cells.get_mut(place).filter(|cell| !cell.typed)
                && let Some(number) = plain_number(&cell.text, mark)
            {
                cell.text = number.into();
            }
        }
        let valid_from =
            self.valid_from.as_ref().map(|name| self.dates.read(&require_cell(cells, name)?));
        let position = Position { key: self.key(cells)?, valid_from: valid_from.transpose()? };
        if reserved(cells, DELETED).is_some_and(cells::is_true) {
            let state = if position.valid_from.is_some() { State::Ended } else { State::Missing };
            return Ok((position, state));
        }
        let expiry = reserved(cells, EXPIRES_AT).map(str::trim).filter(|cell| !cell.is_empty());
        let own = cells.iter().filter(|cell| !cells::is_reserved(&cell.name));
        let kind = cells::named_type(reserved(cells, TYPE))?;
        let value = match reserved(cells, VALUE).map(cells::decode).transpose()? {
            Some(whole) if cells::has_columns(kind, &whole) => with_edits(whole, own)?,
            Some(whole) => whole,
            None => object(own),
        };
        kind.map_or(limits::check_value(value.len()), |_| limits::check_collection(value.len()))?;
        let value = Value::new(cells::collection_type(reserved(cells, TYPE), &value)?, value);
        Ok((position, State::Value(value, expiry.map(cells::decode_expiry).transpose()?)))
    }
}

/// The text of a reserved column, unless it is missing or empty.
fn reserved<'c>(cells: &'c [Cell<'_>], name: &str) -> Option<&'c str> {
    cells.iter().find(|cell| cell.name == name && !cell.text.is_empty()).map(|cell| &*cell.text)
}
