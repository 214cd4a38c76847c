//! `put`, `del`, `get` and `history`.

use std::io::Read;

use asof_client::{
    Action, Cause, ChangesetKind, Error, Expiry, Op, Record, Thing, Verdict, Version,
    collection_json, json, limits, unpack,
};
use bytes::Bytes;

use crate::blocking::blocking;
use crate::grammar::{Del, Get, History, Put, Why};
use crate::lookup::stamped;
use crate::table::Table;
use crate::{Failure, Output, Result, Session, Span, Tone, members, text, time, who};

pub(super) async fn put(session: &Session, put: Put) -> Result<()> {
    let value = if put.value == "-" { value_from_stdin(session).await? } else { put.value };
    put.kind
        .map(|kind| collection_json::parse(kind, &value))
        .transpose()
        .map_err(Failure::invalid)?;
    let op = Op::new(
        put.key,
        Action::put(put.kind, value, put.ttl.map_or(Expiry::Never, Expiry::After)),
    );
    write(session, put.guard.on(op, put.if_absent), put.why).await
}

pub(super) async fn del(session: &Session, del: Del) -> Result<()> {
    write(session, del.guard.on(Op::delete(del.key.unwrap_or_default()), false), del.why).await
}

async fn value_from_stdin(session: &Session) -> Result<Bytes> {
    let stdin = session.stdin()?;
    blocking(move || {
        let mut value = Vec::new();
        let read = stdin.take(limits::VALUE_BYTES as u64 + 1).read_to_end(&mut value);
        if read.map_err(|error| Failure::io("read stdin", &error))? > limits::VALUE_BYTES {
            return Err(Error::OverLimit("the value is past the limit of 16 MiB".into()).into());
        }
        Ok(value.into())
    })
    .await
}

async fn write(session: &Session, op: Op, Why { message }: Why) -> Result<()> {
    op.check_limits()?;
    let key = op.key.clone();
    let outcome = match message {
        None => session.client.write(&session.cache, op).await?,
        message => session.write_changeset(op, ChangesetKind::Write, message).await?,
    };
    let record = outcome.record.filter(|_| outcome.verdict == Verdict::Written);
    let record = record.ok_or_else(|| no_key(&key))?;
    let sentence = format!(
        "{} {} as version {}, in epoch {}{}",
        if record.is_deleted() { "deleted" } else { "wrote" },
        text::excerpt(&key, 80),
        record.version,
        stamped(record.arrived_at, time::now()),
        remarks(&record).iter().map(|remark| format!(", {remark}")).collect::<String>(),
    );
    session.answer(json::record(&record), sentence).await?;
    session.offer_undo(record.changeset().map(|changeset| changeset.id));
    Ok(())
}

fn no_key(key: &[u8]) -> Failure {
    Error::NotFound(Thing::Key, String::from_utf8_lossy(key).into()).into()
}

/// A version's optional attributes: type, business time, expiry and source version.
fn remarks(record: &Record) -> Vec<String> {
    let remarks = [
        members::describe(record),
        record.valid_from.map(|from| format!("valid from {}", time::business(from))),
        record.expires_at.map(|end| format!("expires {}", time::local_brief(end, time::now()))),
        record.source_version.map(|source| format!("source version {source}")),
    ];
    remarks.into_iter().flatten().collect()
}

/// A version's value as a table cell, preceded by its optional attributes.
pub(super) fn value_cell(table: &Table, record: &Record) -> Span {
    let mut cell = match &record.value {
        Some(_) if let Some(changes) = record.changes() => {
            table.cell(Tone::Plain, members::summary(changes).as_bytes())
        }
        Some(value) => table.cell(Tone::Plain, value),
        None if record.retracted => Tone::Bad.on("(retracted)"),
        None => Tone::Bad.on(format!("({})", record.cause.unwrap_or(Cause::Deleted).name())),
    };
    let remarks = remarks(record);
    if !remarks.is_empty() {
        cell.text = format!("[{}] {}", remarks.join(", "), cell.text);
    }
    cell
}

pub(super) async fn get(session: &Session, get: Get) -> Result<()> {
    let Get { key, at, version, valid_at, decode } = get;
    limits::check_key(key.len())?;
    let version = version.map(Version);
    let request = asof_client::Get { key: key.clone(), at, version, valid_at, with_deleted: false };
    let record =
        session.client.get(&session.cache, request).await?.ok_or_else(|| match version {
            Some(version) => Error::NotFound(Thing::Version, version.to_string()).into(),
            None => no_key(&key),
        })?;
    if !session.json {
        record.check_whole()?;
    }
    if let Some(value) = record.value.clone().filter(|_| decode) {
        return show_unpacked(session, record, value).await;
    }
    if session.json {
        return session.show_json([json::record(&record)]).await;
    }
    let deleted = || no_key(&key).advise(format!("version {} is its deletion", record.version));
    session.frontend.show(Output::Data(record.value.clone().ok_or_else(deleted)?)).await
}

async fn show_unpacked(session: &Session, record: Record, value: Bytes) -> Result<()> {
    let as_json = session.json;
    let (output, note) = blocking(move || {
        let unpacked = unpack::unpack(&value);
        if as_json {
            return Ok((format!("{}\n", json::unpacked(&record, &unpacked)).into(), None));
        }
        let note = match &unpacked.problem {
            Some(problem) => Some(format!("shown as it is stored: {problem}")),
            None => unpacked.was_packed().then(|| format!("encoding: {}", unpacked.encoding())),
        };
        Ok((unpacked.value.into_owned().into(), note))
    })
    .await?;
    session.frontend.show(Output::Data(output)).await?;
    note.into_iter().for_each(|note| session.note(note));
    Ok(())
}

pub(super) async fn history(session: &Session, history: History) -> Result<()> {
    limits::check_key(history.key.len())?;
    let mut table = Table::of(
        session.frontend.width(),
        &["#version", "arrived", "superseded", "author", "value", "why"],
    );
    let (mut left, mut before) = (history.limit.unwrap_or(u64::MAX), None);
    while left > 0 {
        let (key, limit) = (history.key.clone(), u32::try_from(left).ok());
        let request = asof_client::History { key, before, limit, value_limit: None };
        let page = session.client.history(&session.cache, request).await?;
        let Some(oldest) = page.records.last() else {
            return if before.is_none() { Err(no_key(&history.key)) } else { Ok(()) };
        };
        before = Some(oldest.version);
        left = if page.more { left.saturating_sub(page.records.len() as u64) } else { 0 };
        if session.json {
            session.show_json(page.records.iter().map(json::record)).await?;
            continue;
        }
        let epochs = page.records.iter().flat_map(|r| [Some(r.arrived_at), r.superseded_at]);
        let stamps = session.stamps(epochs.flatten().collect()).await;
        let rows = page.records.iter().map(|record| {
            vec![
                Tone::Plain.on(record.version.to_string()),
                Tone::Plain.on(stamps.show(record.arrived_at)),
                record
                    .superseded_at
                    .map_or(Tone::Good.on("latest"), |e| Tone::Faint.on(stamps.show(e))),
                Tone::Plain.on(who::author(record)),
                value_cell(&table, record),
                Tone::Faint.on(who::why(record).unwrap_or_default()),
            ]
        });
        let rows = rows.collect();
        session.show(table.lines(rows)).await?;
    }
    Ok(())
}
