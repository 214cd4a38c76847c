//! A file of rows, in any supported format.

use super::cell::Visit;
use super::delimited::Delimited;
use super::envelope::JsonRows;
use super::input::Input;
use super::signature;
use super::text::Text;
use super::workbook::Worksheet;
use crate::grammar::Import;
use crate::{Failure, Result};

pub(crate) enum Source {
    Delimited(Delimited),
    Json(JsonRows),
    Workbook(Box<Worksheet>),
}

impl Source {
    /// Finds the format, and the rows that have the key's columns.
    pub(crate) fn open(input: Input, import: &Import, keys: &[String]) -> Result<Self> {
        let needs = |given: bool, flag: &str, format: &str, name: &str| match given {
            true => Err(Failure::invalid(format!("{flag} is for {format}, which {name} is not"))),
            false => Ok(()),
        };
        if signature::is_zip(&input.start()?) {
            needs(import.rows.is_some(), "--rows", "JSON", &input.name)?;
            return Ok(Self::Workbook(Box::new(Worksheet::open(input, import, keys)?)));
        }
        let text = Text::open(input, import.encoding.as_deref())?;
        let name = &text.input.name;
        needs(import.sheet.is_some(), "--sheet", "a workbook", name)?;
        if text.is_json()? {
            needs(import.decimal.is_some(), "--decimal", "CSV or a workbook", name)?;
            return JsonRows::open(text, import.rows.as_deref(), keys).map(Self::Json);
        }
        needs(import.rows.is_some(), "--rows", "JSON", name)?;
        Delimited::open(text, import, keys).map(Self::Delimited)
    }

    pub(crate) fn input(&self) -> &Input {
        match self {
            Self::Delimited(delimited) => &delimited.text.input,
            Self::Json(json) => &json.text.input,
            Self::Workbook(sheet) => &sheet.input,
        }
    }

    /// What separates its cells, if it is delimited text.
    pub(crate) fn separator(&self) -> Option<u8> {
        match self {
            Self::Delimited(delimited) => Some(delimited.separator()),
            Self::Json(_) | Self::Workbook(_) => None,
        }
    }

    /// The names of its columns. JSON has none, since each row names its own.
    pub(crate) fn columns(&self) -> &[String] {
        match self {
            Self::Delimited(delimited) => &delimited.table.header.names,
            Self::Json(_) => &[],
            Self::Workbook(sheet) => &sheet.table.header.names,
        }
    }

    /// Whether it is a table that asof exported.
    pub(crate) fn is_export(&self) -> bool {
        match self {
            Self::Delimited(delimited) => delimited.table.header.exported,
            Self::Json(_) => false,
            Self::Workbook(sheet) => sheet.table.header.exported,
        }
    }

    /// Reads every row, and returns notes on what was left out or filled in.
    pub(crate) fn rows(&self, stage: &'static str, visit: Visit<'_>) -> Result<Vec<String>> {
        let input = self.input();
        let visit: Visit<'_> =
            &mut |line, cells| visit(line, cells).map_err(|failure| input.place(line, failure));
        let notes = match self {
            Self::Delimited(delimited) => delimited.rows(stage, visit)?,
            Self::Json(json) => json.rows(stage, visit)?,
            Self::Workbook(sheet) => sheet.rows(stage, visit)?,
        };
        input.check_unchanged()?;
        Ok(notes)
    }
}
