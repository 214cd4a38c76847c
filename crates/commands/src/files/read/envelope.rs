//! Finds the rows in JSON.
//!
//! Usually each top-level item is a row. Otherwise an item contains the rows: in a list, as in
//! `{"result": {"records": [{...}]}}`, or as members, as in `{"AED": {...}, "JPY": {...}}`. The
//! rows are wherever the key columns are found, and `--rows` chooses if that is more than one
//! place.

use super::cell::{Cell, Visit, find_cell};
use super::json::{self, breaks, object};
use super::text::Text;
use crate::files::cells::{self, KEY};
use crate::row::{self, Field};
use crate::text::excerpt;
use crate::{Failure, Result};

/// The path of an item itself.
const ROOT: &str = ".";
/// Limits on the search for rows: the nesting depth, and the number of candidate places.
const SEARCHED_DEPTH: usize = 4;
const SEARCHED_PLACES: usize = 100;

pub(crate) struct JsonRows {
    pub(super) text: Text,
    keys: Vec<String>,
    /// The path to the rows inside each item. `None` if each item is itself a row.
    path: Option<String>,
    /// Whether `--rows` gave the path.
    chosen: bool,
}

/// A list or an object whose values are objects.
struct Place<'a> {
    path: String,
    is_list: bool,
    first_row: &'a str,
}

impl JsonRows {
    pub(super) fn open(text: Text, rows: Option<&str>, keys: &[String]) -> Result<Self> {
        let mut path = rows.map(String::from);
        if path.is_none()
            && let (Some((line, item)), more) = first_item(&text)?
        {
            let alone = !more && text.opening()?[0] == Some(b'{');
            path = locate(&item, keys, alone).map_err(|fault| text.input.place(line, fault))?;
        }
        Ok(Self { text, keys: keys.to_vec(), path, chosen: rows.is_some() })
    }

    pub(super) fn rows(&self, stage: &'static str, visit: Visit<'_>) -> Result<Vec<String>> {
        let reader = self.text.reader(Some(stage))?;
        json::items(&self.text, reader, &mut |line, item| match &self.path {
            Some(path) => self.rows_at(path, line, item, visit),
            None => self.row(line, item, None, visit),
        })?;
        let found = self.path.iter().filter(|path| !self.chosen && *path != ROOT);
        Ok(found.map(|path| format!("the rows are in {path:?}; the rest is left out")).collect())
    }

    fn rows_at(&self, path: &str, line: u64, item: &str, visit: Visit<'_>) -> Result<()> {
        let input = &self.text.input;
        let holder = if path == ROOT { Some(item) } else { row::member(item, path) };
        let Some(holder) = holder.filter(|holder| holder.starts_with(['[', '{'])) else {
            let fault = input.fault(line, format!("there is no list or object at {path:?}"));
            return Err(match &places(item)[..] {
                [] => fault,
                places => fault.advise(format!("nothing was changed; give {}", flags(places))),
            });
        };
        let offset = |part: &str| part.as_ptr().addr() - item.as_ptr().addr();
        let (mut line, mut counted) = (line + breaks(&item[..offset(holder)]), offset(holder));
        let Some(members) = row::fields(holder.as_bytes()) else {
            let take = &mut |within, row: &str| self.row(line + within - 1, row, None, visit);
            return json::items(&self.text, holder.as_bytes(), take);
        };
        if has_keys(holder, &self.keys) || !members.iter().any(is_object) && !members.is_empty() {
            return self.row(line, holder, None, visit);
        }
        for Field { name, json } in members {
            line += breaks(&item[counted..offset(json)]);
            counted = offset(json);
            self.row(line, json, Some(&*name).filter(|_| self.keys == [KEY]), visit)?;
        }
        Ok(())
    }

    /// Visits one row. `key` is its member name, if the rows are the members of an object.
    fn row(&self, line: u64, item: &str, key: Option<&str>, visit: Visit<'_>) -> Result<()> {
        let fields = object(item).map_err(|failure| self.text.input.place(line, failure))?;
        let key = key.map(|key| Cell::new(KEY, cells::encode(key.as_bytes())));
        let cells = key.into_iter().chain(fields.into_iter().map(Cell::from));
        visit(line, &mut cells.collect::<Vec<_>>())
    }
}

/// The first item with its line, and whether another follows.
fn first_item(text: &Text) -> Result<(Option<(u64, String)>, bool)> {
    let (mut first, mut more) = (None, false);
    let read = json::items(text, text.reader(None)?, &mut |line, item| {
        more = first.is_some();
        first.get_or_insert_with(|| (line, item.to_owned()));
        if more { Err(Failure::Declined) } else { Ok(()) }
    });
    if more { Ok((first, true)) } else { read.map(|()| (first, false)) }
}

/// The path to the rows in a file's first item, or `None` if that item is itself a row. `alone`
/// means that the item is the whole file.
fn locate(item: &str, keys: &[String], alone: bool) -> Result<Option<String>> {
    let is_row = has_keys(item, keys);
    if is_row && (!alone || keys == [KEY]) {
        return Ok(None);
    }
    let mut places = places(item);
    places.retain(|place| place.is_list || alone);
    let choose = |places: &[Place<'_>], why: String| {
        Err(Failure::invalid(why).advise(format!("nothing was changed; give {}", flags(places))))
    };
    let (fitting, others): (Vec<_>, Vec<_>) =
        places.into_iter().partition(|place| has_keys(place.first_row, keys));
    match (&fitting[..], &others[..]) {
        ([], _) if is_row => Ok(None),
        (_, _) if is_row => {
            let inner: Vec<_> = fitting.into_iter().filter(|place| place.path != ROOT).collect();
            let why = format!("the object may be one row, or hold the rows in {}", paths(&inner));
            let advice =
                format!("nothing was changed; give {}, or --rows . for one row", flags(&inner));
            if inner.is_empty() { Ok(None) } else { Err(Failure::invalid(why).advise(advice)) }
        }
        ([only], _) => Ok(Some(only.path.clone())),
        ([_, _, ..], _) => choose(&fitting, format!("the rows may be in {}", paths(&fitting))),
        ([], []) => Ok(None),
        // The key is probably wrong. Read the rows anyway, so that the error lists their columns.
        ([], [only]) if alone && (only.is_list || only.path == ROOT) => Ok(Some(only.path.clone())),
        ([], [root, ..]) if root.path == ROOT && members_are_alike(item) => Ok(Some(ROOT.into())),
        ([], _) if alone && keys == [KEY] => {
            let why = format!("no key column was named, and the rows may be in {}", paths(&others));
            Err(Failure::invalid(why)
                .advise(format!("nothing was changed; give {}, or --key COLUMN", flags(&others))))
        }
        ([], _) => Ok(None),
    }
}

fn is_object(field: &Field<'_>) -> bool {
    field.json.starts_with('{')
}

fn has_keys(object: &str, keys: &[String]) -> bool {
    let fields = row::fields(object.as_bytes()).unwrap_or_default();
    let cells: Vec<_> = fields.into_iter().map(Cell::from).collect();
    keys.iter().all(|key| !matches!(find_cell(&cells, key), Ok(None)))
}

/// Whether the first two members of an object have a field in common. Rows do, whereas `meta` and
/// `data` do not.
fn members_are_alike(object: &str) -> bool {
    let members = row::fields(object.as_bytes()).unwrap_or_default();
    let mut rows = members.iter().filter_map(|member| row::fields(member.json.as_bytes()));
    let (Some(one), Some(other)) = (rows.next(), rows.next()) else { return false };
    one.iter().take(100).any(|field| other.iter().any(|same| same.name == field.name))
}

/// The places in an item that could hold rows, the outer ones first.
fn places(item: &str) -> Vec<Place<'_>> {
    let (mut places, mut level) = (Vec::new(), vec![(String::new(), item)]);
    for _ in 0..SEARCHED_DEPTH {
        for (prefix, object) in std::mem::take(&mut level) {
            let members = row::fields(object.as_bytes()).unwrap_or_default();
            if let Some(first) = members.first().filter(|_| members.iter().all(is_object)) {
                let path = prefix.strip_suffix('.').unwrap_or(ROOT).to_owned();
                places.push(Place { path, is_list: false, first_row: first.json });
            }
            for member in members {
                let path = format!("{prefix}{}", member.name);
                if let Some(first_row) = first_object(member.json) {
                    places.push(Place { path, is_list: true, first_row });
                } else if is_object(&member) && level.len() < SEARCHED_PLACES {
                    level.push((path + ".", member.json));
                }
            }
        }
    }
    places.truncate(SEARCHED_PLACES);
    places
}

/// The first element of a list, if that is an object.
fn first_object(list: &str) -> Option<&str> {
    let rest = list.strip_prefix('[')?.trim_start();
    let mut values = serde_json::Deserializer::from_str(rest).into_iter::<serde::de::IgnoredAny>();
    (rest.starts_with('{') && values.next()?.is_ok()).then(|| &rest[..values.byte_offset()])
}

fn paths(places: &[Place<'_>]) -> String {
    let shown = |place: &Place<'_>| match &*place.path {
        ROOT => "the object's own members".into(),
        path => format!("\"{}\"", excerpt(path.as_bytes(), 60)),
    };
    places.iter().take(6).map(shown).collect::<Vec<_>>().join(" or ")
}

fn flags(places: &[Place<'_>]) -> String {
    let flag = |place: &Place<'_>| crate::text::flag("rows", &place.path);
    places.iter().take(6).map(flag).collect::<Vec<_>>().join(" or ")
}
