//! How the cells of an imported row become a key, a business time and a value.
//!
//! Some of that can only be told from a whole column, so a [`Shape`] comes from a first pass over
//! the file, and the second pass applies it.

use asof_client::{Position, limits};
use bytes::Bytes;

use super::cells::{self, DELETED, JOINT, KEY, VALID_FROM, VALUE};
use super::read::{Cell, Commas, Dates, Sheet, find_column, no_column, parse_date};
use crate::grammar::{DateOrder, Import};
use crate::plan::State;
use crate::{Failure, Result, row};

pub(super) struct Shape {
    /// The columns of the key and of the business time, as the file spells them.
    keys: Vec<String>,
    valid_from: Option<String>,
    order: DateOrder,
    /// The places of the columns with decimal commas.
    commas: Vec<usize>,
    pub(super) rows: usize,
    pub(super) notes: Vec<String>,
}

impl Shape {
    pub(super) fn survey(sheet: &Sheet, import: &Import, keys: Vec<String>) -> Result<Self> {
        let valid_from = import.valid_from.clone();
        let mut shape = Self {
            keys,
            valid_from,
            order: DateOrder::Dmy,
            commas: Vec::new(),
            rows: 0,
            notes: Vec::new(),
        };
        let (mut dates, mut total) = (Dates::default(), None);
        let mut commas = vec![Commas::default(); sheet.columns().map_or(0, <[_]>::len)];
        let oddities = sheet.rows("checking", &mut |line, cells| {
            if shape.rows == 0 {
                shape.spell_as(cells)?;
            }
            shape.rows += 1;
            let key = shape.key(cells)?;
            let is_total = ["total", "totals", "sum"]
                .iter()
                .any(|word| key.eq_ignore_ascii_case(word.as_bytes()));
            total = is_total.then_some(line);
            if let Some(column) = &shape.valid_from {
                dates.see(line, &cell(cells, column)?.text, import.date_order)?;
            } else if cells.iter().any(|cell| cell.name == VALID_FROM && !cell.text.is_empty()) {
                return Err(Failure::invalid(format!(
                    "this row has {VALID_FROM}, and the first has none"
                ))
                .advise("nothing was changed; give every row a business time, or no row"));
            }
            commas.iter_mut().zip(&*cells).for_each(|(column, cell)| column.see(&cell.text));
            Ok(())
        })?;
        shape.order = match import.date_order {
            Some(given) => given,
            None => dates.order().map_err(|(line, failure)| sheet.text.place(line, failure))?,
        };

        shape.notes.extend(sheet.text.note.clone().into_iter().chain(oddities));
        shape.notes.extend(
            total.map(|line| format!("line {line} looks like a total, and is imported as a row")),
        );
        shape
            .notes
            .extend((shape.rows == 0).then(|| format!("{} has no rows", sheet.text.input.name)));
        for (place, (column, name)) in
            commas.iter().zip(sheet.columns().unwrap_or_default()).enumerate()
        {
            if sheet.separator().is_some_and(|separator| column.only_grouped(separator)) {
                shape.notes.push(format!(
                    "the column {name:?} may have thousands marks; it stays text, and a point in it reads as a decimal point"
                ));
            }
            if cells::is_reserved(name) || shape.keys.contains(name) || !column.likely() {
                continue;
            }
            if sheet.separator().is_some_and(|separator| column.certain(separator)) {
                shape.commas.push(place);
                shape.notes.push(format!(
                    "the column {name:?} has decimal commas, which are stored as points"
                ));
            } else {
                shape
                    .notes
                    .push(format!("the column {name:?} has numbers with commas, which stay text"));
            }
        }
        Ok(shape)
    }

    pub(super) fn has_business_time(&self) -> bool {
        self.valid_from.is_some()
    }

    pub(super) fn has_joined_key(&self) -> bool {
        self.keys.len() > 1
    }

    /// Takes the file's own spelling of the columns that were named, which is quicker to look up.
    fn spell_as(&mut self, cells: &[Cell<'_>]) -> Result<()> {
        if self.valid_from.is_none() && cells.iter().any(|cell| cell.name == VALID_FROM) {
            self.valid_from = Some(VALID_FROM.into());
        }
        for column in self.keys.iter_mut().chain(&mut self.valid_from) {
            *column = cell(cells, column)?.name.to_string();
        }
        Ok(())
    }

    fn key(&self, cells: &[Cell<'_>]) -> Result<Bytes> {
        let mut parts = Vec::with_capacity(self.keys.len());
        for column in &self.keys {
            let cell = cell(cells, column)?;
            if cell.text.trim().is_empty() {
                return Err(Failure::invalid(format!("the key is empty in the column {column:?}")));
            }
            if cell.json.is_some_and(|json| json.starts_with(['[', '{'])) {
                return Err(Failure::invalid(format!(
                    "the key in {column:?} is a list or an object"
                )));
            }
            parts.push(if column == KEY { &cell.text } else { cell.text.trim() });
        }
        let key =
            if self.keys == [KEY] { cells::decode(parts[0])? } else { parts.join(JOINT).into() };
        limits::check_key(key.len())?;
        Ok(key)
    }

    /// Where a row goes, and what it holds.
    pub(super) fn row(&self, cells: &mut [Cell<'_>]) -> Result<(Position, State)> {
        for &place in &self.commas {
            if let Some(cell) = cells.get_mut(place)
                && let Some(number) = Commas::with_point(&cell.text)
            {
                cell.text = number.into();
            }
        }
        let valid_from =
            self.valid_from.as_ref().map(|name| parse_date(&cell(cells, name)?.text, self.order));
        let position = Position { key: self.key(cells)?, valid_from: valid_from.transpose()? };
        let reserved = |name| cells.iter().find(|cell| cell.name == name && !cell.text.is_empty());
        if reserved(DELETED).is_some_and(|cell| cell.text.eq_ignore_ascii_case("true")) {
            let state = if position.valid_from.is_some() { State::Ended } else { State::Missing };
            return Ok((position, state));
        }
        let own = cells.iter().filter(|cell| !cells::is_reserved(&cell.name));
        let value = match reserved(VALUE) {
            Some(whole) => with_edits(cells::decode(&whole.text)?, own)?,
            None => object(own),
        };
        limits::check_value(value.len())?;
        Ok((position, State::Value(value, None)))
    }
}

fn cell<'c, 'a>(cells: &'c [Cell<'a>], column: &str) -> Result<&'c Cell<'a>> {
    let names = cells.iter().map(|cell| &*cell.name);
    match find_column(names.clone(), column)? {
        Some(place) => Ok(&cells[place]),
        None => Err(no_column(column, &names.map(String::from).collect::<Vec<_>>())),
    }
}

/// The cells as a JSON object, spelt the same whatever the format and the spacing of the file.
fn object<'c, 'a: 'c>(cells: impl Iterator<Item = &'c Cell<'a>>) -> Bytes {
    let mut object = Vec::with_capacity(128);
    object.push(b'{');
    for cell in cells {
        if object.len() > 1 {
            object.push(b',');
        }
        // A string always has a spelling, and a `Vec` always has room.
        let _ = serde_json::to_writer(&mut object, &cell.name);
        object.push(b':');
        match cell.json {
            Some(json) => object.extend(row::compact(json).bytes()),
            None => drop(serde_json::to_writer(&mut object, &cell.text)),
        }
    }
    object.push(b'}');
    object.into()
}

/// A value that an export wrote out whole, with the cells that someone has changed beside it since.
fn with_edits<'c, 'a: 'c>(
    whole: Bytes,
    mut cells: impl Iterator<Item = &'c Cell<'a>>,
) -> Result<Bytes> {
    let Some(fields) = row::fields(&whole).filter(|fields| row::repeated(fields).is_none()) else {
        return match cells.find(|cell| !cell.text.is_empty()) {
            Some(cell) => {
                Err(Failure::invalid(format!("both {VALUE} and {:?} are filled in", cell.name)))
            }
            None => Ok(whole),
        };
    };
    let (mut merged, mut edited): (Vec<_>, _) =
        (fields.into_iter().map(Cell::from).collect(), false);
    for cell in cells {
        let place = merged.iter().position(|field| field.name == cell.name);
        if place.map_or("", |place| &merged[place].text) == cell.text {
            continue;
        }
        // A number that is changed into another stays a number.
        let was_typed = place.is_some_and(|place| merged[place].json.is_some());
        let is_json = || serde_json::from_str::<serde::de::IgnoredAny>(&cell.text).is_ok();
        let json = cell.json.or_else(|| (was_typed && is_json()).then_some(&*cell.text));
        let edit = Cell { name: (&*cell.name).into(), text: (&*cell.text).into(), json };
        match place {
            Some(place) => merged[place] = edit,
            None => merged.push(edit),
        }
        edited = true;
    }
    Ok(if edited { object(merged.iter()) } else { whole.clone() })
}
