//! What each HTTP route does.

use asof_api::json;
use asof_core::{
    Action, Aggregate, Error, Expiry, Get, History, NewSnapshot, Op, Position, Record, Result,
    Scan, Thing, Verdict, Version,
};
use axum::Json;
use axum::response::{IntoResponse, Response};
use futures_util::TryStreamExt;
use http::StatusCode;
use http::header::{CONTENT_TYPE, ETAG};
use serde_json::{Value, json};

use super::ask::{Ask, etag, flag, number, text};
use crate::spelling::{interval, moment, time};

pub(super) const DESCRIPTION: &str = include_str!("openapi.json");

const DEFAULT_ROWS: usize = 1000;
const MOST_ROWS: usize = 10_000;
/// A query's answer ends with the row that takes it past this.
const PAGE_BYTES: usize = 4 << 20;

fn ok(body: Value) -> Result<Response> {
    Ok(Json(body).into_response())
}

fn list<T>(items: &[T], each: impl Fn(&T) -> Value) -> Value {
    items.iter().map(each).collect()
}

fn tagged(record: &Record) -> Response {
    ([(ETAG, etag(record))], Json(json::record(record))).into_response()
}

fn missing(key: &[u8]) -> Error {
    Error::NotFound(Thing::Key, String::from_utf8_lossy(key).into_owned())
}

pub(super) async fn get(ask: Ask) -> Result<Response> {
    let (raw, version) = (ask.one("raw", flag)?, ask.one("version", number)?.map(Version));
    let (at, valid_at) = (ask.one("at", moment)?, ask.one("valid_at", time)?);
    let get = Get { key: ask.key(), at, version, valid_at, ..Get::default() };
    let record = ask.caller()?.get(&ask.name(), get).await?.ok_or_else(|| match version {
        Some(version) => Error::NotFound(Thing::Version, version.to_string()),
        None => missing(&ask.key()),
    })?;
    let tag = etag(&record);
    Ok(if ask.has(&tag) {
        (StatusCode::NOT_MODIFIED, [(ETAG, tag)]).into_response()
    } else if raw == Some(true) {
        ([(ETAG, tag)], record.value.ok_or_else(|| missing(&record.key))?).into_response()
    } else {
        tagged(&record)
    })
}

pub(super) async fn put(ask: Ask) -> Result<Response> {
    let expiry = ask.one("ttl", interval)?.map_or(Expiry::Never, Expiry::After);
    write(&ask, Action::Put(ask.body.clone(), expiry)).await
}

pub(super) async fn delete(ask: Ask) -> Result<Response> {
    write(&ask, Action::Delete).await
}

async fn write(ask: &Ask, action: Action) -> Result<Response> {
    let key = ask.key();
    let op = Op::new(key.clone(), action)
        .when(ask.condition()?)
        .valid_from(ask.one("valid_from", time)?);
    let outcome = ask.caller()?.write(&ask.name(), op).await?.accepted(&key)?;
    let written = outcome.record.filter(|_| outcome.verdict == Verdict::Written);
    written.as_ref().map(tagged).ok_or_else(|| missing(&key))
}

pub(super) async fn history(ask: Ask) -> Result<Response> {
    let (before, limit) = (ask.one("before", number)?.map(Version), ask.one("limit", number)?);
    let history = History { key: ask.key(), before, limit, ..History::default() };
    let page = ask.caller()?.history(&ask.name(), history).await?;
    if page.records.is_empty() && before.is_none() && limit != Some(0) {
        return Err(missing(&ask.key()));
    }
    ok(json!({ "records": list(&page.records, json::record), "more": page.more }))
}

pub(super) async fn query(ask: Ask) -> Result<Response> {
    let limit = ask.one("limit", number)?.unwrap_or(DEFAULT_ROWS).min(MOST_ROWS);
    let scan = Scan {
        at: Some(ask.one("at", moment)?.unwrap_or_default()),
        selection: ask.selection()?,
        after: ask.bytes("after")?.map(|key| Position { key, valid_from: None }),
        limit: Some(limit as u64 + 1),
        ..Scan::default()
    };
    let mut pages = ask.caller()?.scan(&ask.name(), scan).await?;
    let (mut records, mut bytes, mut epoch, mut more) = (Vec::new(), 0, None, false);
    while !more && let Some(page) = pages.try_next().await? {
        epoch = Some(page.epoch);
        for row in page.rows {
            more = records.len() == limit || bytes > PAGE_BYTES;
            if more {
                break;
            }
            bytes += row.size();
            records.push(json::record(&row));
        }
    }
    ok(json!({ "epoch": epoch, "records": records, "more": more }))
}

pub(super) async fn totals(ask: Ask) -> Result<Response> {
    let aggregate = Aggregate {
        at: ask.one("at", moment)?.unwrap_or_default(),
        selection: ask.selection()?,
        fields: ask.one("field", text)?.into_iter().collect(),
        group_by: ask.one("group_by", text)?,
    };
    let grouped = aggregate.group_by.is_some();
    let totals = ask.caller()?.aggregate(&ask.name(), aggregate).await?;
    let groups = list(&totals.groups, |group| json::group(totals.epoch, group, grouped));
    ok(json!({ "epoch": totals.epoch, "groups": groups }))
}

pub(super) async fn caches(ask: Ask) -> Result<Response> {
    ok(json!({ "caches": list(&ask.caller()?.caches(None).await?, json::cache) }))
}

pub(super) async fn snapshots(ask: Ask) -> Result<Response> {
    ok(json!({ "snapshots": list(&ask.caller()?.snapshots(false).await?, json::snapshot) }))
}

pub(super) async fn create_snapshot(ask: Ask) -> Result<Response> {
    let snapshot = NewSnapshot {
        name: ask.name(),
        at: ask.one("at", moment)?.unwrap_or_default(),
        ttl: ask.one("ttl", interval)?,
        only: ask.all("only", text)?,
    };
    let snapshot = ask.caller()?.create_snapshot(snapshot).await?;
    Ok((StatusCode::CREATED, Json(json::snapshot(&snapshot))).into_response())
}

pub(super) async fn drop_snapshot(ask: Ask) -> Result<Response> {
    ok(json::snapshot(&ask.caller()?.drop_snapshot(&ask.name()).await?))
}

pub(super) async fn status(ask: Ask) -> Result<Response> {
    ok(json::status(&ask.caller()?.status().await))
}

pub(super) async fn metrics(ask: Ask) -> Result<Response> {
    Ok(([(CONTENT_TYPE, crate::metrics::CONTENT_TYPE)], ask.caller()?.metrics().await)
        .into_response())
}

pub(super) async fn description(_: Ask) -> Result<Response> {
    Ok(([(CONTENT_TYPE, "application/json")], DESCRIPTION).into_response())
}

pub(super) async fn healthz(_: Ask) -> Result<Response> {
    Ok("ok\n".into_response())
}

pub(super) async fn readyz(ask: Ask) -> Result<Response> {
    if ask.service.is_serving() {
        return Ok("ready\n".into_response());
    }
    Err(Error::Unavailable("the node is starting, stopping, or cut off from its peers".into()))
}
