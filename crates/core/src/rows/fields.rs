//! Picks fields out of a JSON object as text, in one pass and without building a tree.

use std::borrow::Cow;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::limits::JSON_DEPTH;

/// The text of a field: a string without its quotes, or else the JSON as written. A field that is
/// missing or `null` has none.
pub(crate) type Field<'a> = Option<Cow<'a, str>>;

/// Reads the same fields from one row after another.
pub(super) struct Fields<'a> {
    names: Vec<&'a str>,
    members: Vec<Option<&'a RawValue>>,
    texts: Vec<Field<'a>>,
}

impl<'a> Fields<'a> {
    pub(super) fn new(names: Vec<&'a str>) -> Self {
        Self { members: vec![None; names.len()], texts: vec![None; names.len()], names }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// The fields of `value`, in the order of their names.
    pub(super) fn read(&mut self, value: &'a [u8]) -> &[Field<'a>] {
        self.texts.fill(None);
        self.members.fill(None);
        if !self.is_empty()
            && let Ok(json) = str::from_utf8(value)
            && find_members(json, &self.names, &mut self.members)
            && !is_too_deep(value)
        {
            for ((text, member), name) in self.texts.iter_mut().zip(&self.members).zip(&self.names)
            {
                *text = member.or_else(|| nested(json, name)).and_then(text_of);
            }
        }
        &self.texts
    }
}

/// Follows a dotted path such as `a.b.c`. At each level, a member named with the whole remaining
/// path (`b.c`) takes precedence.
fn nested<'a>(mut json: &'a str, mut path: &str) -> Option<&'a RawValue> {
    let member = |json, name| {
        let mut found = [None];
        find_members(json, &[name], &mut found);
        found[0]
    };
    loop {
        let (step, rest) = path.split_once('.')?;
        (json, path) = (member(json, step)?.get(), rest);
        if let Some(found) = member(json, path) {
            return Some(found);
        }
    }
}

pub(super) fn text_of(member: &RawValue) -> Field<'_> {
    let json = member.get();
    match json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) if text.contains('\\') => serde_json::from_str(json).ok().map(Cow::Owned),
        Some(text) => Some(text.into()),
        None => (json != "null").then_some(json.into()),
    }
}

/// Checks the nesting depth of valid JSON. serde_json applies no depth limit to the values that it
/// skips.
fn is_too_deep(json: &[u8]) -> bool {
    if json.len() <= 2 * JSON_DEPTH
        || memchr::memchr2_iter(b'{', b'[', json).nth(JSON_DEPTH).is_none()
    {
        return false;
    }
    let (mut depth, mut in_string, mut bytes) = (0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            b'{' | b'[' if !in_string && depth == JSON_DEPTH => return true,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth -= 1,
            _ => {}
        }
    }
    false
}

/// Stores the members with these names in `found`, and returns whether `json` is an object.
fn find_members<'a>(json: &'a str, names: &[&str], found: &mut [Option<&'a RawValue>]) -> bool {
    let mut parser = serde_json::Deserializer::from_str(json);
    parser.deserialize_map(Object { names, found }).and_then(|()| parser.end()).is_ok()
}

struct Object<'n, 'a> {
    names: &'n [&'n str],
    found: &'n mut [Option<&'a RawValue>],
}

impl<'a> Visitor<'a> for Object<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(wanted) = map.next_key_seed(Wanted(self.names))? {
            let Some(wanted) = wanted else {
                map.next_value::<IgnoredAny>()?;
                continue;
            };
            let member = Some(map.next_value()?);
            let slots = self.names.iter().zip(&mut *self.found);
            slots.filter(|(name, _)| **name == wanted).for_each(|(_, slot)| *slot = member);
        }
        Ok(())
    }
}

/// Deserializes a member's name, and returns it if it is one of the wanted names.
struct Wanted<'n>(&'n [&'n str]);

impl<'a, 'n> DeserializeSeed<'a> for Wanted<'n> {
    type Value = Option<&'n str>;

    fn deserialize<D: Deserializer<'a>>(self, parser: D) -> Result<Self::Value, D::Error> {
        parser.deserialize_str(self)
    }
}

impl<'n> Visitor<'_> for Wanted<'n> {
    type Value = Option<&'n str>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(self.0.iter().copied().find(|&wanted| wanted == name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(json: &str, name: &str) -> Option<String> {
        let mut fields = Fields::new(vec![name, "other", name]);
        let texts = fields.read(json.as_bytes());
        assert_eq!(texts[0], texts[2]);
        texts[0].as_deref().map(Into::into)
    }

    #[test]
    fn fields_come_as_text_with_every_digit() {
        let row =
            r#" {"a\u0062": "x\ty", "n": 9007199254740993.10, "t": true, "z": null, "l": [1]} "#;
        let texts = ["ab", "n", "t", "l"].map(|name| field(row, name).unwrap());
        assert_eq!(texts, ["x\ty", "9007199254740993.10", "true", "[1]"]);
        assert_eq!((field(row, "z"), field(row, "missing")), (None, None));
    }

    #[test]
    fn a_dotted_name_is_a_member_before_it_is_a_path() {
        let row = r#"{"a": {"b": 1, "c": {"d": 2}, "e.f": 3}, "a.b": 4}"#;
        let texts = ["a.b", "a.c.d", "a.e.f"].map(|name| field(row, name).unwrap());
        assert_eq!(texts, ["4", "2", "3"]);
        assert_eq!(field(row, "a.b.x"), None);
    }

    #[test]
    fn what_is_not_a_whole_object_has_no_fields() {
        for value in ["", "7", r#"["a"]"#, r#"{"a": 1"#, r#"{"a": 1} x"#, r#"{"a": 1, "b": nul}"#] {
            assert_eq!(field(value, "a"), None, "{value}");
        }
    }

    #[test]
    fn json_past_the_depth_limit_is_not_a_row() {
        let row = |levels| format!(r#"{{"a":1,"b":{}{}}}"#, "[".repeat(levels), "]".repeat(levels));
        assert_eq!(field(&row(JSON_DEPTH - 1), "a").unwrap(), "1");
        assert_eq!((field(&row(JSON_DEPTH), "a"), field(&row(100_000), "a")), (None, None));
        let brackets_in_text = format!(r#"{{"a":1,"b":"\"{}"}}"#, "[".repeat(300));
        assert_eq!(field(&brackets_in_text, "a").unwrap(), "1");
    }
}
