//! The JSON form of a collection, which loses nothing.
//!
//! Bytes that are not UTF-8 are written as `{"base64": "…"}`. If a hash or a sorted set has such a
//! name, it is an array of pairs instead of an object. An infinite score is `"inf"` or `"-inf"`.

use std::collections::BTreeSet;
use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::collection::CollectionType::{self, Hash, List, Set, SortedSet};
use crate::score::Score;

/// A member's name and value. A set's members have no value, and a list's no name.
pub type Pair = (Bytes, Bytes);

/// Writes members as JSON. It stops soon after `limit` bytes, and the result is then not whole.
pub fn render<'a>(
    kind: CollectionType,
    members: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    limit: usize,
) -> Vec<u8> {
    let is_text = |(name, _): (&[u8], _)| str::from_utf8(name).is_ok();
    let is_object = matches!(kind, Hash | SortedSet) && members.clone().take(limit).all(is_text);
    let mut json = vec![if is_object { b'{' } else { b'[' }];
    for (name, value) in members {
        if json.len() > limit {
            return json;
        }
        json.extend((json.len() > 1).then_some(b','));
        if matches!(kind, Set | List) {
            write_bytes(&mut json, if kind == Set { name } else { value });
            continue;
        }
        json.extend((!is_object).then_some(b'['));
        write_bytes(&mut json, name);
        json.push(if is_object { b':' } else { b',' });
        match kind {
            SortedSet if !value.ends_with(b"inf") => json.extend_from_slice(value),
            _ => write_bytes(&mut json, value),
        }
        json.extend((!is_object).then_some(b']'));
    }
    json.push(if is_object { b'}' } else { b']' });
    json
}

fn write_bytes(json: &mut Vec<u8>, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        // Writing a string to a vector cannot fail.
        Ok(text) => _ = serde_json::to_writer(json, text),
        Err(_) => {
            json.extend(format!(r#"{{"base64":"{}"}}"#, BASE64_STANDARD.encode(bytes)).bytes())
        }
    }
}

/// Reads the members, in their order. A number, or any other JSON, counts as its text.
pub fn parse(kind: CollectionType, json: &[u8]) -> Result<Vec<Pair>, String> {
    let wrong =
        |why: &dyn fmt::Display| format!("this is not the JSON of a {}: {why}", kind.name());
    let mut pairs = read_pairs(kind, json).map_err(|error| wrong(&error))?;
    if kind == SortedSet {
        for (_, value) in &mut pairs {
            *value = Score::parse(value).ok_or_else(|| wrong(&"a score is no number"))?.text();
        }
    }
    let mut names = BTreeSet::new();
    if kind != List && !pairs.iter().all(|(name, _)| names.insert(name)) {
        return Err(wrong(&"a member is repeated"));
    }
    if pairs.is_empty() { Err(wrong(&"it has no members")) } else { Ok(pairs) }
}

fn read_pairs(kind: CollectionType, json: &[u8]) -> serde_json::Result<Vec<Pair>> {
    let items = || serde_json::from_slice::<Vec<&RawValue>>(json).map(Vec::into_iter);
    match kind {
        Set => items()?.map(|item| Ok((read_bytes(item)?, Bytes::new()))).collect(),
        List => items()?.map(|item| Ok((Bytes::new(), read_bytes(item)?))).collect(),
        _ if json.trim_ascii_start().starts_with(b"[") => {
            let pairs: Vec<(&RawValue, &RawValue)> = serde_json::from_slice(json)?;
            pairs
                .into_iter()
                .map(|(name, value)| Ok((read_bytes(name)?, read_bytes(value)?)))
                .collect()
        }
        _ => {
            let mut reader = serde_json::Deserializer::from_slice(json);
            let pairs = reader.deserialize_map(Object)?;
            reader.end().map(|()| pairs)
        }
    }
}

/// Reads an object's members in their order, repeated ones too.
struct Object;

impl<'de> Visitor<'de> for Object {
    type Value = Vec<Pair>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Vec<Pair>, A::Error> {
        let mut pairs = Vec::new();
        while let Some((name, value)) = map.next_entry::<String, &RawValue>()? {
            pairs.push((name.into(), read_bytes(value).map_err(serde::de::Error::custom)?));
        }
        Ok(pairs)
    }
}

fn read_bytes(item: &RawValue) -> serde_json::Result<Bytes> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Binary {
        base64: String,
    }
    let json = item.get();
    if json.starts_with('"') {
        return serde_json::from_str::<String>(json).map(Bytes::from);
    }
    match json.starts_with('{').then(|| serde_json::from_str::<Binary>(json)) {
        Some(Ok(Binary { base64 })) => {
            BASE64_STANDARD.decode(base64).map(Bytes::from).map_err(serde::de::Error::custom)
        }
        _ => Ok(Bytes::copy_from_slice(json.as_bytes())),
    }
}

/// How many members some JSON has, or 0 if it is malformed. It allocates nothing.
pub fn count(json: &[u8]) -> usize {
    let items = serde_json::from_slice::<Vec<IgnoredAny>>(json).map(|items| items.len());
    let fields = |_| serde_json::Deserializer::from_slice(json).deserialize_map(FieldCount);
    items.or_else(fields).unwrap_or(0)
}

struct FieldCount;

impl<'de> Visitor<'de> for FieldCount {
    type Value = usize;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<usize, A::Error> {
        let fields = std::iter::from_fn(|| map.next_entry::<IgnoredAny, IgnoredAny>().transpose());
        { fields }.try_fold(0, |count, field| field.map(|_| count + 1))
    }
}

/// Whether two forms have the same members. Only a list's order counts.
pub fn is_same(kind: CollectionType, ours: &[u8], theirs: &[u8]) -> bool {
    let members = |json| {
        let mut pairs = parse(kind, json).ok()?;
        if kind != List {
            pairs.sort_unstable();
        }
        Some(pairs)
    };
    ours == theirs || members(ours).is_some_and(|ours| Some(ours) == members(theirs))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rendered(kind: CollectionType, pairs: &[Pair]) -> Vec<u8> {
        render(kind, pairs.iter().map(|(name, value)| (&name[..], &value[..])), usize::MAX)
    }

    #[test]
    fn what_is_not_a_collection_is_refused_with_the_reason() {
        for (kind, json, why) in [
            (Hash, r#"{"a":1,"a":2}"#, "repeated"),
            (Set, "[]", "no members"),
            (List, r#"{"a":1}"#, "expected a sequence"),
            (SortedSet, r#"{"a":"nan"}"#, "no number"),
            (Hash, r#"{"a":{"base64":"?"}}"#, "Invalid"),
            (Hash, r#"{"a":1} 2"#, "trailing"),
        ] {
            let error = parse(kind, json.as_bytes()).unwrap_err();
            assert!(error.contains(why), "{json}: {error}");
        }
    }

    #[test]
    fn fuzz_collections_as_json() {
        let samples = [
            r#"{"a":"1","é":{"base64":"/w=="},"n":1.10,"o":{"x":[1]}}"#,
            r#"[[{"base64":"/w=="},"-inf"],["b",1e+21]]"#,
            r#"["a",{"base64":"AP8="},7]"#,
            r#"{"a":0.1,"b":"inf"}"#,
        ];
        asof_fuzz::fuzz(&samples, 5_000, |json| {
            let read = CollectionType::ALL.map(|kind| Some((kind, parse(kind, json).ok()?)));
            for (kind, pairs) in read.iter().flatten() {
                assert_eq!(parse(*kind, &rendered(*kind, pairs)).as_ref(), Ok(pairs));
                assert_eq!(count(json), pairs.len());
            }
            read.iter().any(Option::is_some)
        });
    }
}
