//! The cells of a row, and finding one by a column name that the user typed.

use std::borrow::Cow;

use crate::files::cells::{KEY, RESERVED};
use crate::row::{self, Field};
use crate::text::{excerpt, nearest};
use crate::{Failure, Result};

/// One cell of a row, under its column's name.
pub(crate) struct Cell<'a> {
    pub(crate) name: Cow<'a, str>,
    pub(crate) text: Cow<'a, str>,
    /// For JSON input, the original JSON if the value is not a string.
    pub(crate) json: Option<&'a str>,
    /// Whether a workbook stores it as a number or a date. asof then produced the text itself, so
    /// flags such as `--decimal` do not apply to it.
    pub(crate) typed: bool,
}

impl<'a> Cell<'a> {
    pub(crate) fn new(name: impl Into<Cow<'a, str>>, text: impl Into<Cow<'a, str>>) -> Self {
        Self { name: name.into(), text: text.into(), json: None, typed: false }
    }
}

impl<'a> From<Field<'a>> for Cell<'a> {
    fn from(field: Field<'a>) -> Self {
        match field.string() {
            Some(text) => Self::new(field.name, text),
            None => Self { json: Some(field.json), ..Self::new(field.name.clone(), field.text()) },
        }
    }
}

/// A callback that gets each row and the line on which it starts.
pub(super) type Visit<'v> = &'v mut dyn FnMut(u64, &mut [Cell<'_>]) -> Result<()>;

/// The cell of the column that `wanted` names, or else the member at that dotted path.
pub(super) fn find_cell<'c>(cells: &'c [Cell<'_>], wanted: &str) -> Result<Option<Cell<'c>>> {
    if let Some(place) = find_column(cells.iter().map(|cell| &*cell.name), wanted)? {
        let Cell { name, text, json, typed } = &cells[place];
        return Ok(Some(Cell { json: *json, typed: *typed, ..Cell::new(&**name, &**text) }));
    }
    let member = cells.iter().find_map(|cell| {
        row::member(cell.json?, wanted.strip_prefix(&*cell.name)?.strip_prefix('.')?)
    });
    Ok(member.map(|json| Field { name: wanted.to_owned().into(), json }.into()))
}

/// Like [`find_cell`], for a cell that the row must have.
pub(crate) fn require_cell<'c>(cells: &'c [Cell<'_>], wanted: &str) -> Result<Cell<'c>> {
    find_cell(cells, wanted)?.ok_or_else(|| {
        let names = cells.iter().flat_map(|cell| {
            let members = cell.json.and_then(|json| row::fields(json.as_bytes()));
            match members.filter(|members| !members.is_empty()) {
                Some(members) => {
                    members.iter().map(|member| format!("{}.{}", cell.name, member.name)).collect()
                }
                None => vec![cell.name.to_string()],
            }
        });
        no_column(wanted, &names.take(1000).collect::<Vec<_>>())
    })
}

/// The index of the column named `wanted`. An exact match wins; otherwise case, spaces, `_` and `-`
/// are ignored.
pub(super) fn find_column<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    wanted: &str,
) -> Result<Option<usize>> {
    if let Some(place) = names.clone().position(|name| name == wanted) {
        return Ok(Some(place));
    }
    let loose = |name: &'_ str| -> String {
        let letters = name.chars().filter(|c| !c.is_whitespace() && !matches!(c, '_' | '-'));
        letters.flat_map(char::to_lowercase).collect()
    };
    for spelling in [loose(wanted), loose(&format!("{RESERVED}{wanted}"))] {
        let mut alike = names.clone().enumerate().filter(|(_, name)| loose(name) == spelling);
        match (alike.next(), alike.next()) {
            (Some((_, one)), Some((_, other))) => {
                return Err(Failure::invalid(format!(
                    "{wanted:?} could mean the column {one:?} or {other:?}"
                ))
                .advise("spell it exactly"));
            }
            (Some((place, _)), None) => return Ok(Some(place)),
            _ => {}
        }
    }
    Ok(None)
}

pub(super) fn no_column(wanted: &str, names: &[String]) -> Failure {
    let listed: Vec<_> = names.iter().take(30).map(|name| excerpt(name.as_bytes(), 40)).collect();
    let listed = listed.join(", ");
    if wanted == KEY {
        return Failure::NoKeyColumn { columns: names.into(), listed }
            .advise("say which one holds the key, with --key COLUMN");
    }
    let failure =
        Failure::invalid(format!("there is no column {wanted:?}; the columns are {listed}"));
    match nearest(wanted, names) {
        Some(nearest) => failure.advise(format!("nothing was changed; the nearest is {nearest:?}")),
        None => failure,
    }
}
