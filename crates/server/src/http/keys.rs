//! The handlers for one key: read it, write it, delete it, and list its versions.

use asof_api::json;
use asof_core::{Action, Error, Expiry, Get, History, Op, Record, Result, Thing, Verdict, Version};
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::ETAG;
use serde_json::json;

use super::request::{HttpRequest, etag, flag, number, text};
use super::response::{list, ok};
use crate::spelling::{interval, moment, time};

pub(super) async fn get(request: HttpRequest) -> Result<Response> {
    let (raw, version) = (request.one("raw", flag)?, request.one("version", number)?.map(Version));
    let (at, valid_at) = (request.one("at", moment)?, request.one("valid_at", time)?);
    let get = Get { key: request.key(), at, version, valid_at, ..Get::default() };
    let record =
        request.caller()?.get(&request.name(), get).await?.ok_or_else(|| match version {
            Some(version) => Error::NotFound(Thing::Version, version.to_string()),
            None => missing(&request.key()),
        })?;
    let tag = etag(&record);
    if raw == Some(true) {
        record.check_whole()?;
    }
    Ok(if request.client_has(&tag) {
        (StatusCode::NOT_MODIFIED, [(ETAG, tag)]).into_response()
    } else if request.one("decode", flag)? == Some(true) {
        let value = record.value.clone().ok_or_else(|| missing(&record.key))?;
        let respond = request.caller()?.unpack(value, move |unpacked| match raw {
            Some(true) => unpacked.value.to_vec().into_response(),
            _ => Json(json::unpacked(&record, unpacked)).into_response(),
        });
        ([(ETAG, tag)], respond.await?).into_response()
    } else if raw == Some(true) {
        ([(ETAG, tag)], record.value.ok_or_else(|| missing(&record.key))?).into_response()
    } else {
        with_etag(&record)
    })
}

pub(super) async fn put(request: HttpRequest) -> Result<Response> {
    let expiry = request.one("ttl", interval)?.map_or(Expiry::Never, Expiry::After);
    write(&request, Action::put(request.one("type", str::parse)?, request.body.clone(), expiry))
        .await
}

pub(super) async fn delete(request: HttpRequest) -> Result<Response> {
    write(&request, Action::Delete).await
}

async fn write(request: &HttpRequest, action: Action) -> Result<Response> {
    let key = request.key();
    let op = Op::new(key.clone(), action)
        .when(request.condition()?)
        .valid_from(request.one("valid_from", time)?);
    let message = request.one("message", text)?;
    let outcome =
        request.caller()?.write_with(&request.name(), op, message).await?.accepted(&key)?;
    let written = outcome.record.filter(|_| outcome.verdict == Verdict::Written);
    written.as_ref().map(with_etag).ok_or_else(|| missing(&key))
}

pub(super) async fn history(request: HttpRequest) -> Result<Response> {
    let (before, limit) =
        (request.one("before", number)?.map(Version), request.one("limit", number)?);
    let history = History { key: request.key(), before, limit, ..History::default() };
    let page = request.caller()?.history(&request.name(), history).await?;
    if page.records.is_empty() && before.is_none() && limit != Some(0) {
        return Err(missing(&request.key()));
    }
    ok(json!({ "records": list(&page.records, json::record), "more": page.more }))
}

fn with_etag(record: &Record) -> Response {
    ([(ETAG, etag(record))], Json(json::record(record))).into_response()
}

fn missing(key: &[u8]) -> Error {
    Error::NotFound(Thing::Key, String::from_utf8_lossy(key).into_owned())
}
