//! Reads rows from files as people really save them.
//!
//! An [`Input`] is bytes that can be read more than once, a [`Text`] knows their encoding, and a
//! [`Sheet`] their format. Everything here blocks, and holds no more than one row at a time.

mod commas;
mod dates;
mod delimited;
mod header;
mod input;
pub(super) mod json;
mod text;

use std::borrow::Cow;
use std::fmt::Display;

use asof_client::Error;

pub(super) use self::commas::Commas;
pub(super) use self::dates::{Dates, parse_date};
use self::header::Header;
pub(super) use self::header::{find_column, no_column};
pub(super) use self::input::Input;
pub(super) use self::text::Text;
use crate::row::Field;
use crate::{Failure, Result};

/// One cell of a row, under its column's name.
pub(super) struct Cell<'a> {
    pub(super) name: Cow<'a, str>,
    pub(super) text: Cow<'a, str>,
    /// In JSON input, a value that is no string, as it was written.
    pub(super) json: Option<&'a str>,
}

impl<'a> From<Field<'a>> for Cell<'a> {
    fn from(field: Field<'a>) -> Self {
        match field.string() {
            Some(text) => Self { name: field.name, text, json: None },
            None => Self { text: field.text(), json: Some(field.json), name: field.name },
        }
    }
}

/// Takes a row and the line on which it starts.
pub(super) type Visit<'v> = &'v mut dyn FnMut(u64, &mut [Cell<'_>]) -> Result<()>;

/// A text file of rows.
pub(super) struct Sheet {
    pub(super) text: Text,
    /// How it is laid out, unless it is JSON.
    header: Option<Header>,
    keys: Vec<String>,
}

impl Sheet {
    /// Finds the format, and the header that has the columns `keys`.
    pub(super) fn open(text: Text, keys: Vec<String>) -> Result<Self> {
        let header = if text.is_json()? { None } else { Some(Header::find(&text, &keys)?) };
        Ok(Self { text, header, keys })
    }

    /// What separates its cells, unless it is JSON.
    pub(super) fn separator(&self) -> Option<u8> {
        self.header.as_ref().map(Header::separator)
    }

    /// The names of its columns, unless it is JSON.
    pub(super) fn columns(&self) -> Option<&[String]> {
        self.header.as_ref().map(Header::names)
    }

    /// Reads every row, and returns what was odd but could be read.
    pub(super) fn rows(&self, stage: &'static str, visit: Visit<'_>) -> Result<Vec<String>> {
        let reader = self.text.reader(Some(stage))?;
        let visit: Visit<'_> =
            &mut |line, cells| visit(line, cells).map_err(|failure| self.text.place(line, failure));
        let notes = match &self.header {
            Some(header) => header.rows(&self.text, reader, visit)?,
            None => json::rows(&self.text, reader, &self.keys, visit).map(|()| Vec::new())?,
        };
        self.text.input.check_unchanged()?;
        Ok(notes)
    }
}

impl Text {
    /// A fault on a line of this file.
    pub(super) fn fault(&self, line: u64, why: impl Display) -> Failure {
        self.place(line, Failure::invalid(why.to_string()))
    }

    /// Says on which line of this file a failure arose.
    pub(super) fn place(&self, line: u64, failure: Failure) -> Failure {
        let here = |why| format!("{}, line {line}: {why}", self.input.name);
        let placed: Failure = match failure {
            Failure::Advised { cause, advice } => return self.place(line, *cause).advise(advice),
            Failure::Request(Error::Invalid(why)) => Error::Invalid(here(why)).into(),
            Failure::Request(Error::OverLimit(why)) => Error::OverLimit(here(why)).into(),
            other => return other,
        };
        placed.advise("nothing was changed; mend the file, and run this again")
    }
}
