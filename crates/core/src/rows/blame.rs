//! Finds the version that last changed each field, by going back through a key's history.
//!
//! ```text
//! v3  {"price": 12, "unit": "kg"}    price: v3, since v2 has another
//! v2  {"price": 10, "unit": "kg"}
//! v1  {"price": 10, "unit": "lb"}    unit: v2
//! ```

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::fields::text_of;
use crate::{BlamedField, Record, Version, WallTime};

/// The blame of one value. Give it the older versions, newest first.
pub struct Blamer {
    /// Each field, with the oldest version so far that has its value.
    fields: Vec<BlamedField>,
    /// The fields that are not settled yet: their places, and their JSON.
    open: Vec<(usize, Bytes)>,
    /// The number of the last version that it was given.
    last: Version,
    row: Option<WallTime>,
}

type Members<'a> = BTreeMap<String, &'a RawValue>;

fn members(value: &[u8]) -> Option<Members<'_>> {
    serde_json::from_slice(value).ok()
}

/// Whether two pieces of JSON differ at most in spacing and in how their strings are escaped.
fn is_same(ours: &[u8], theirs: &[u8]) -> bool {
    // Numbers are compared as written, since a float could round two of them to one.
    let digits = |json: &[u8]| Vec::from_iter(json.iter().copied().filter(u8::is_ascii_digit));
    let parsed = |json| serde_json::from_slice::<Value>(json).ok();
    ours == theirs
        || parsed(ours).is_some_and(|value| {
            (value.is_string() || digits(ours) == digits(theirs)) && Some(value) == parsed(theirs)
        })
}

pub fn without_data(record: &Record) -> Record {
    let value = record.value.as_ref().map(|_| Bytes::new());
    Record { key: Bytes::new(), value, omitted: 0, collection: None, ..record.clone() }
}

impl Blamer {
    pub fn new(record: &Record) -> Self {
        let whole = record.value.clone().unwrap_or_default();
        let blamed = |field, value| BlamedField {
            field,
            value,
            record: without_data(record),
            ..BlamedField::default()
        };
        let (mut fields, mut open) = (Vec::new(), Vec::new());
        let members = members(&whole).unwrap_or_default();
        let in_order = serde_json::from_slice::<Map<String, Value>>(&whole).ok();
        let names =
            in_order.as_ref().map_or(Vec::from_iter(members.keys()), |it| it.keys().collect());
        for (name, json) in names.into_iter().filter_map(|name| members.get_key_value(name)) {
            open.push((fields.len(), whole.slice_ref(json.get().as_bytes())));
            let text = text_of(json).unwrap_or(json.get().into());
            fields.push(blamed(Some(name.clone()), text.into_owned().into()));
        }
        if fields.is_empty() {
            open.push((0, whole.clone()));
            fields.push(blamed(None, whole.clone()));
        }
        Self { fields, open, last: record.version, row: record.valid_from }
    }

    /// Whether older versions can still change the result.
    pub fn needs_older(&self) -> bool {
        !self.open.is_empty() && self.last > Version(1)
    }

    /// Takes the next older version that is kept.
    pub fn take(&mut self, older: &Record) {
        if older.version.0 + 1 != self.last.0 {
            return self.give_up();
        }
        self.last = older.version;
        if older.valid_from != self.row {
            return;
        }
        let (whole, fields) =
            (older.value.as_deref().filter(|_| older.collection.is_none()), &mut self.fields);
        let members = whole.and_then(members).unwrap_or_default();
        self.open.retain(|(place, ours)| {
            let BlamedField { field, record, .. } = &mut fields[*place];
            let is_unchanged = match field {
                Some(name) => {
                    members.get(name).is_some_and(|it| is_same(ours, it.get().as_bytes()))
                }
                None => whole == Some(ours),
            };
            if is_unchanged {
                *record = without_data(older);
            }
            is_unchanged
        });
    }

    /// The open fields may have been changed by versions that are gone.
    fn give_up(&mut self) {
        for (place, _) in self.open.drain(..) {
            let field = &mut self.fields[place];
            (field.or_earlier, field.record.origin) = (true, None);
        }
    }

    pub fn finish(mut self) -> Vec<BlamedField> {
        if self.needs_older() {
            self.give_up();
        }
        self.fields
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Blames the first of these versions, and gives each field's version, negated if uncertain.
    fn blame(versions: &[(u64, Option<&'static str>)]) -> Vec<(String, i64)> {
        let mut records = versions.iter().map(|&(version, value)| Record {
            version: Version(version),
            value: value.map(Bytes::from),
            ..Record::default()
        });
        let mut blamer = Blamer::new(&records.next().unwrap());
        records.for_each(|older| blamer.take(&older));
        let brief = |it: BlamedField| {
            let sign = if it.or_earlier { -1 } else { 1 };
            (it.field.unwrap_or_default(), sign * it.record.version.0 as i64)
        };
        blamer.finish().into_iter().map(brief).collect()
    }

    fn named<const N: usize>(fields: [(&str, i64); N]) -> [(String, i64); N] {
        fields.map(|(name, version)| (name.into(), version))
    }

    #[test]
    fn a_field_is_blamed_on_its_last_change_whatever_the_spelling_of_later_versions() {
        let versions = [
            (4, Some(r#"{"z": 9007199254740993, "a": "\u00e9", "l": [1, 2], "new": null}"#)),
            (3, Some(r#"{"z":9007199254740992,"l":[1,2],"a":"é"}"#)),
            (2, Some(r#"{"l":[1,2],"a":"e"}"#)),
            (1, Some(r#"{"l":[1,2],"a":"é"}"#)),
        ];
        assert_eq!(blame(&versions), named([("z", 4), ("a", 3), ("l", 1), ("new", 4)]));
    }

    #[test]
    fn a_delete_ends_the_search_and_missing_versions_leave_it_open() {
        let (new, old) = (Some(r#"{"a":1,"b":2}"#), Some(r#"{"a":1}"#));
        assert_eq!(blame(&[(3, new), (2, None), (1, new)]), named([("a", 3), ("b", 3)]));
        assert_eq!(blame(&[(9, new), (8, old)]), named([("a", -8), ("b", 9)]));
        assert_eq!(blame(&[(9, new), (2, old)]), named([("a", -9), ("b", -9)]));
        assert_eq!(blame(&[(3, Some("x")), (2, Some("x")), (1, Some("y"))]), named([("", 2)]));
    }
}
