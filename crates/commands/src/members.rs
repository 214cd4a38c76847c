//! Shows how two versions of a collection differ, member by member.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use asof_client::collection_json::{self, Pair};
use asof_client::{CollectionType, MemberChange, Record};
use bytes::Bytes;
use similar::{Algorithm, ChangeTag, capture_diff_slices_deadline};

use crate::text;

/// How long to search for the fewest changes between two lists.
const LIST_TIMEOUT: Duration = Duration::from_millis(100);

/// The members that differ between the sides of a diff, if they are collections of one type. An element
/// of a list is named by its index, unless the list is left out.
pub fn changes(before: &Record, after: &Record) -> Option<Vec<MemberChange>> {
    between_records(before, after).or_else(|| after.changes().map(Vec::from))
}

fn between_records(before: &Record, after: &Record) -> Option<Vec<MemberChange>> {
    let kind = before.collection_type().filter(|&kind| after.collection_type() == Some(kind))?;
    between(kind, before.value.as_ref()?, after.value.as_ref()?)
}

pub(crate) fn between(
    kind: CollectionType,
    before: &[u8],
    after: &[u8],
) -> Option<Vec<MemberChange>> {
    let (before, after) =
        (collection_json::parse(kind, before).ok()?, collection_json::parse(kind, after).ok()?);
    if kind == CollectionType::List {
        return Some(between_lists(&before, &after));
    }
    let mut sides = BTreeMap::<_, [_; 2]>::new();
    for (side, members) in [before, after].into_iter().enumerate() {
        members
            .into_iter()
            .for_each(|(name, value)| sides.entry(name).or_default()[side] = Some(value));
    }
    let changes = sides.into_iter().map(|(member, [before, after])| MemberChange {
        member,
        before,
        after,
        place: 0,
    });
    Some(changes.filter(|change| change.before != change.after).collect())
}

fn between_lists(before: &[Pair], after: &[Pair]) -> Vec<MemberChange> {
    let steps = capture_diff_slices_deadline(
        Algorithm::Myers,
        before,
        after,
        Some(Instant::now() + LIST_TIMEOUT),
    );
    let changes = steps.iter().flat_map(|step| step.iter_changes(before, after));
    let described = changes.filter(|it| it.tag() != ChangeTag::Equal).map(|change| {
        let side = |index: Option<usize>| index.map(|_| change.value().1);
        let member =
            change.new_index().or(change.old_index()).unwrap_or_default().to_string().into();
        MemberChange {
            member,
            before: side(change.old_index()),
            after: side(change.new_index()),
            place: 0,
        }
    });
    described.collect()
}

/// The changes as two JSON objects, with a field for each member, to be shown as any two rows are.
pub fn as_rows(kind: CollectionType, changes: &[MemberChange]) -> [Bytes; 2] {
    let mut rows = [serde_json::Map::new(), serde_json::Map::new()];
    for (place, MemberChange { member, before, after, .. }) in changes.iter().enumerate() {
        let name = match (kind, text::visible(member)) {
            (CollectionType::List, _) if member.is_empty() => format!("element {}", place + 1),
            (CollectionType::List, index) => format!("[{index}]"),
            (_, name) => name.into(),
        };
        for (row, side) in rows.iter_mut().zip([before, after]) {
            let shown = |value: &Bytes| {
                if kind == CollectionType::Set {
                    "a member".into()
                } else {
                    text::visible(value).into()
                }
            };
            row.extend(side.as_ref().map(|value| (name.clone(), shown(value))));
        }
    }
    rows.map(|row| serde_json::Value::from(row).to_string().into())
}

/// What to compare of two versions: their values or, of a collection, only the members that differ. Any
/// changes that `after` has must be those since `before`.
pub fn compared(before: Option<&Record>, after: Option<&Record>) -> [Option<Bytes>; 2] {
    let told = |(before, after): (&Record, &Record)| {
        Some(as_rows(after.collection_type()?, &changes(before, after)?))
    };
    before
        .zip(after)
        .and_then(told)
        .map_or_else(|| [before, after].map(|side| shown(side?)), |rows| rows.map(Some))
}

/// The same for two versions from a history, whose changes are those since the version just before.
pub fn compared_versions(older: &Record, newer: &Record) -> [Option<Bytes>; 2] {
    let mut newer = newer.clone();
    if let Some(info) = newer.collection.as_mut().filter(|_| older.version.0 + 1 != newer.version.0)
    {
        info.changes = None;
    }
    compared(Some(older), Some(&newer))
}

/// A record's value, or what is known of a collection that is left out.
pub fn shown(record: &Record) -> Option<Bytes> {
    let is_left_out = record.value.as_ref()?.is_empty();
    describe(record)
        .filter(|_| is_left_out)
        .map(|words| format!("({words})").into())
        .or(record.value.clone())
}

/// Such as `hash of 3`.
pub fn describe(record: &Record) -> Option<String> {
    record.collection.as_ref().map(|it| format!("{} of {}", it.kind.name(), text::count(it.length)))
}

/// The changes on one line, such as `+ a: 1, b: 1 → 2, - c`.
pub(crate) fn summary(changes: &[MemberChange]) -> String {
    let each = changes.iter().map(|MemberChange { member, before, after, .. }| {
        let named = |value: &Bytes| {
            let parts = [member, value].into_iter().filter(|part| !part.is_empty());
            Vec::from_iter(parts.map(|part| text::visible(part))).join(": ")
        };
        match (before, after) {
            (Some(before), Some(after)) => format!("{} → {}", named(before), text::visible(after)),
            (None, Some(after)) => format!("+ {}", named(after)),
            (before, None) => format!("- {}", named(&before.clone().unwrap_or_default())),
        }
    });
    if changes.is_empty() { "no member changed".into() } else { Vec::from_iter(each).join(", ") }
}
