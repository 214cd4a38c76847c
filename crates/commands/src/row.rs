//! Values seen as rows: a JSON object has a field for each member.
//!
//! Numbers are never converted to floats, so `9007199254740993` and `1.10` stay as they were
//! written.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// One member of a JSON object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    /// Its name.
    pub name: Cow<'a, str>,
    /// Its value as it was written, in JSON.
    pub json: &'a str,
}

impl<'a> Field<'a> {
    /// The field as a cell shows it: a string without its quotes, nothing for null, and anything
    /// else as JSON.
    pub fn text(&self) -> Cow<'a, str> {
        match self.json {
            "null" => "".into(),
            json => self.string().unwrap_or_else(|| compact(json)),
        }
    }

    /// The field's value, if that is a string.
    pub(crate) fn string(&self) -> Option<Cow<'a, str>> {
        let inner = self.json.strip_prefix('"')?.strip_suffix('"')?;
        if inner.contains('\\') {
            return serde_json::from_str::<String>(self.json).ok().map(Cow::Owned);
        }
        Some(inner.into())
    }

    fn means_the_same_as(&self, other: &Field<'_>) -> bool {
        self.json == other.json
            || match (self.string(), other.string()) {
                (Some(ours), Some(theirs)) => ours == theirs,
                _ => compact(self.json) == compact(other.json),
            }
    }
}

/// The fields of a value in their order, or `None` if it is no JSON object.
pub fn fields(value: &[u8]) -> Option<Vec<Field<'_>>> {
    serde_json::from_slice::<Fields<'_>>(value).ok().map(|fields| fields.0)
}

/// The JSON at a dotted path in an object. A member named with the whole path takes precedence.
pub(crate) fn member<'a>(object: &'a str, path: &str) -> Option<&'a str> {
    let fields = fields(object.as_bytes())?;
    let whole = fields.iter().find(|field| field.name == path).map(|field| field.json);
    whole.or_else(|| {
        fields.iter().find_map(|field| {
            member(field.json, path.strip_prefix(&*field.name)?.strip_prefix('.')?)
        })
    })
}

struct Fields<'a>(Vec<Field<'a>>);

#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Name(name), json)) = map.next_entry::<Name<'de>, &RawValue>()? {
            self.0.push(Field { name, json: json.get() });
        }
        Ok(self)
    }
}

/// The bytes of valid JSON that lie outside its strings, with their offsets.
fn structure(json: &str) -> impl Iterator<Item = (usize, u8)> {
    let (mut quoted, mut escaped) = (false, false);
    json.bytes().enumerate().filter(move |&(_, byte)| {
        let outside = !quoted;
        quoted ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        outside
    })
}

/// How deeply valid JSON is nested.
pub(crate) fn depth(json: &str) -> usize {
    let levels = structure(json).scan(0, |level, (_, byte)| {
        *level += usize::from(matches!(byte, b'[' | b'{'));
        *level -= usize::from(matches!(byte, b']' | b'}'));
        Some(*level)
    });
    if json.starts_with(['[', '{']) { levels.max().unwrap_or(0) } else { 0 }
}

/// A name that more than one field has.
pub(crate) fn repeated<'a>(fields: &'a [Field<'_>]) -> Option<&'a str> {
    let mut names: Vec<_> = fields.iter().map(|field| &*field.name).collect();
    names.sort_unstable();
    names.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0])
}

/// Valid JSON without the white space between its tokens.
pub(crate) fn compact(json: &str) -> Cow<'_, str> {
    let (mut kept, mut start) = (String::new(), 0);
    for (offset, _) in structure(json).filter(|(_, byte)| byte.is_ascii_whitespace()) {
        kept += &json[start..offset];
        start = offset + 1;
    }
    if start == 0 { json.into() } else { (kept + &json[start..]).into() }
}

/// A field that differs between two rows. A side is `None` where the row lacks the field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldChange<'a> {
    /// The field's name.
    pub name: Cow<'a, str>,
    /// The field in the first row.
    pub before: Option<Field<'a>>,
    /// The field in the second row.
    pub after: Option<Field<'a>>,
}

/// The fields that differ between two values, or `None` unless both are JSON objects.
pub fn changes<'a>(before: &'a [u8], after: &'a [u8]) -> Option<Vec<FieldChange<'a>>> {
    let mut columns = Columns::default();
    let mut pairs: Vec<[Option<Field<'a>>; 2]> = Vec::new();
    for (side, row) in [fields(before)?, fields(after)?].into_iter().enumerate() {
        for field in row {
            let column = columns.add(&field.name);
            pairs.resize(columns.names().len(), [None, None]);
            pairs[column][side] = Some(field);
        }
    }
    let changed = pairs.into_iter().filter_map(|[before, after]| match (&before, &after) {
        (Some(old), Some(new)) if old.means_the_same_as(new) => None,
        (Some(field), _) | (_, Some(field)) => {
            Some(FieldChange { name: field.name.clone(), before, after })
        }
        (None, None) => None,
    });
    Some(changed.collect())
}

/// Whether two values are equal, or are rows that differ only in spacing and the order of fields.
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    a == b || changes(a, b).is_some_and(|changes| changes.is_empty())
}

/// Whether a value is an object whose field at `path` is neither missing, null nor blank.
pub(crate) fn is_filled(value: &[u8], path: &str) -> bool {
    let json = str::from_utf8(value).ok().and_then(|object| member(object, path));
    json.is_some_and(|json| match serde_json::from_str::<Option<String>>(json) {
        Ok(text) => text.is_some_and(|text| !text.trim().is_empty()),
        Err(_) => true,
    })
}

/// The columns of a set of rows, in the order in which they were first seen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Columns {
    names: Vec<String>,
    places: HashMap<String, usize>,
}

impl Columns {
    /// Returns the index of the column with this name, adding it if it is new.
    pub fn add(&mut self, name: &str) -> usize {
        self.places.get(name).copied().unwrap_or_else(|| {
            self.places.insert(name.to_owned(), self.names.len());
            self.names.push(name.to_owned());
            self.names.len() - 1
        })
    }

    /// The names.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// A row's text for each column, which is empty if the row lacks that field.
    pub fn cells<'a>(&self, fields: &[Field<'a>]) -> Vec<Cow<'a, str>> {
        let mut cells = vec![Cow::Borrowed(""); self.names.len()];
        for field in fields {
            if let Some(&place) = self.places.get(&*field.name) {
                cells[place] = field.text();
            }
        }
        cells
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_every_digit_and_strings_lose_their_quotes() {
        let row = br#"{"n": 9007199254740993.10, "s\n": "a\"b", "l": [1, " \\", 2], "z": null}"#;
        let texts: Vec<_> = fields(row).unwrap().iter().map(Field::text).collect();
        assert_eq!(texts, ["9007199254740993.10", "a\"b", r#"[1," \\",2]"#, ""]);
        assert_eq!(fields(b"[1]"), None);
    }

    #[test]
    fn only_the_fields_that_differ_are_listed() {
        let changed = changes(br#"{"a":"1","b":"2","c":3}"#, br#"{"d":0,"b":2,"a":"\u0031"}"#);
        let names: Vec<_> = changed.unwrap().into_iter().map(|change| change.name).collect();
        assert_eq!(names, ["b", "c", "d"]);
        assert!(same(br#"{"a":[1, 2],"b":2}"#, br#"{ "b":2, "a":[1,2] }"#));
        assert!(!same(b"1", b"1 "));
    }
}
