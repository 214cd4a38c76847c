//! `diff` and `watch`: what changed.

use asof_client::{Difference, Error, Moment, Position, Record, json};
use bytes::Bytes;
use futures_util::TryStreamExt;
use serde_json::{Map, Value, json};

use super::keys::value_cell;
use crate::grammar::{Diff, Watch};
use crate::plan::{Change, Counts, Planned, State};
use crate::row::{self, Field};
use crate::table::Table;
use crate::{Failure, Result, Session, Span, Tone, members, text, time, who};

pub(super) async fn diff(session: &Session, diff: Diff) -> Result<()> {
    let (by, Diff { from, to, prefix, .. }) = (diff.writer.selected(), diff);
    let request = asof_client::Diff { from, to, prefix: prefix.bytes, by, ..Default::default() };
    list_differences(session, request).await
}

pub(super) async fn list_differences(session: &Session, request: asof_client::Diff) -> Result<()> {
    let mut pages = session.client.diff(&session.cache, request).await?;
    let (mut table, mut counts) = (change_table(session), Counts::default());
    while let Some(page) = pages.try_next().await? {
        if session.json {
            session.show_json(page.rows.iter().filter_map(difference_json)).await?;
            continue;
        }
        let changes: Vec<_> = page.rows.iter().filter_map(classify).collect();
        changes.iter().for_each(|change| *counts.of(change.change) += 1);
        session.show(change_lines(&mut table, &changes)).await?;
    }
    if !session.json {
        session.note(if counts.writes() == 0 { "no differences".into() } else { tally(counts) });
    }
    Ok(())
}

fn classify(difference: &Difference) -> Option<Planned> {
    let Difference { position, before, after } = difference;
    let change = State::before(difference).change_to(&State::of(after.as_ref()))?;
    let [before, after] = members::compared(before.as_ref(), after.as_ref());
    Some(Planned { position: position.clone(), change, before, after })
}

pub(super) fn tally(counts: Counts) -> String {
    let [added, changed, removed] = [counts.added, counts.changed, counts.removed].map(text::count);
    format!("{added} added, {changed} changed, {removed} removed")
}

fn word(change: Change) -> (&'static str, Tone) {
    match change {
        Change::Added => ("added", Tone::Good),
        Change::Changed => ("changed", Tone::Warning),
        Change::Removed => ("removed", Tone::Bad),
    }
}

fn difference_json(difference: &Difference) -> Option<Value> {
    let change = classify(difference)?;
    let mut object = json!({});
    json::set_bytes(&mut object, "key", &change.position.key);
    object["change"] = word(change.change).0.into();
    let Difference { before, after, .. } = difference;
    for (name, side) in [("before", before), ("after", after)] {
        match side.as_ref().and_then(|side| Some((side, side.value.as_ref()?))) {
            Some((side, _)) if !side.is_whole() => {
                object[format!("{name}_omitted")] = side.omitted.into()
            }
            Some((_, value)) => json::set_bytes(&mut object, name, value),
            None => object[name] = Value::Null,
        }
    }
    if let Some(kind) =
        after.iter().chain(before).find(|side| !side.is_deleted()).and_then(Record::collection_type)
    {
        object["type"] = kind.name().into();
    }
    if let Some(changes) =
        before.as_ref().zip(after.as_ref()).and_then(|(old, new)| members::changes(old, new))
    {
        object["changes"] = changes.iter().map(json::member_change).collect();
    }
    let changes = before
        .as_ref()
        .and_then(|it| it.value.as_ref())
        .zip(after.as_ref().and_then(|it| it.value.as_ref()));
    let changes = changes.and_then(|(before, after)| row::changes(before, after));
    let fields = changes.into_iter().flatten().map(|field| {
        (field.name.into_owned(), json!([field_json(field.before), field_json(field.after)]))
    });
    object["fields"] = Map::from_iter(fields).into();
    if let Some(from) = change.position.valid_from {
        object["valid_from"] = json::time(from);
    }
    difference.after.iter().for_each(|after| json::set_origin(&mut object, after));
    Some(object)
}

/// A field as JSON; or as text, if reading it as JSON would round a number in it.
fn field_json(field: Option<Field<'_>>) -> Value {
    let Some(field) = field else { return Value::Null };
    match serde_json::from_str::<Value>(field.json) {
        Ok(value) if value.is_string() || *value.to_string() == *row::compact(field.json) => value,
        _ => field.text().into(),
    }
}

pub(super) fn change_table(session: &Session) -> Table {
    Table::of(session.frontend.width(), &["change", "key", "field", "before", "after"])
}

/// A line for each row that changes, or for each of its fields if it is an object on both sides.
pub(super) fn change_lines(table: &mut Table, changes: &[Planned]) -> Vec<Vec<Span>> {
    let mut rows = Vec::new();
    for Planned { position, change, before, after } in changes {
        let (word, tone) = word(*change);
        let mut lead = [tone.on(word), row_name(table, position)];
        let mut push = |field: &str, before: &[u8], after: &[u8]| {
            let sides = [table.cell(Tone::Bad, before), table.cell(Tone::Good, after)];
            let field = table.cell(Tone::Plain, field.as_bytes());
            rows.push(std::mem::take(&mut lead).into_iter().chain([field]).chain(sides).collect());
        };
        let (before, after) = (before.as_ref(), after.as_ref());
        let fields = before.zip(after).and_then(|(before, after)| row::changes(before, after));
        match fields.filter(|fields| !fields.is_empty()) {
            Some(fields) => fields.iter().for_each(|field| {
                let side = |side: &Option<Field<'_>>| {
                    side.as_ref().map_or("(none)".into(), |field| field.text().into_owned())
                };
                push(&field.name, side(&field.before).as_bytes(), side(&field.after).as_bytes());
            }),
            None => push("", &outline(before), &outline(after)),
        }
    }
    table.lines(rows)
}

/// A short form of a value. For a JSON object, that is its first field values without their names.
fn outline(value: Option<&Bytes>) -> Vec<u8> {
    let value = value.map_or(&[][..], |value| value);
    match row::fields(value).filter(|fields| !fields.is_empty()) {
        Some(fields) => {
            let cells: Vec<_> = fields.iter().map(Field::text).collect();
            text::excerpt(cells.join(", ").as_bytes(), 48).into_bytes()
        }
        None => value.to_vec(),
    }
}

fn row_name(table: &Table, position: &Position) -> Span {
    let mut name = table.cell(Tone::Strong, &position.key);
    if let Some(from) = position.valid_from {
        name.text += &format!(" from {}", time::business(from));
    }
    name
}

pub(super) async fn watch(session: &Session, watch: Watch) -> Result<()> {
    let client = &session.client;
    let mut delivered = client.resolve(watch.from.unwrap_or_default()).await?.epoch;
    let until = match watch.until {
        Some(Moment::Epoch(epoch)) => Some(epoch),
        Some(moment) => Some(client.resolve(moment).await?.epoch),
        None => None,
    };
    let (from, prefix) = (Moment::Epoch(delivered), watch.prefix.bytes);
    let request =
        asof_client::Watch { from, until, prefix, value_limit: None, by: watch.writer.selected() };
    let mut pages = client.watch(&session.cache, request).await?;
    let mut table =
        Table::of(session.frontend.width(), &["epoch", "key", "#version", "author", "value"]);
    if !session.json {
        session.note(format!("watching the epochs after {delivered}"));
    }
    loop {
        let page = match pages.try_next().await {
            Ok(Some(page)) => page,
            Ok(None) => return Ok(()),
            Err(error) => {
                let next = match &error {
                    Error::TooOld(range) => format!(
                        "what followed is gone, so read the cache anew and watch --from {} or later",
                        range.horizon
                    ),
                    _ => format!("resume with `watch --from {delivered}`"),
                };
                let advice = format!("every write up to epoch {delivered} was delivered; {next}");
                return Err(Failure::from(error).advise(advice));
            }
        };
        if session.json {
            session.show_json(page.rows.iter().map(json::record)).await?;
        } else if !page.rows.is_empty() {
            let stamps = session.stamps(page.rows.iter().map(|row| row.arrived_at).collect()).await;
            let rows = page.rows.iter().map(|record| {
                vec![
                    Tone::Faint.on(stamps.show(record.arrived_at)),
                    table.cell(Tone::Strong, &record.key),
                    Tone::Plain.on(record.version.to_string()),
                    Tone::Plain.on(who::author(record)),
                    value_cell(&table, record),
                ]
            });
            let rows = rows.collect();
            session.show(table.lines(rows)).await?;
        }
        delivered = page.epoch;
    }
}
