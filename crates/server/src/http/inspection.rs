//! The handlers that look inside the cluster: the key tree, hot keys, clients and slow requests.

use asof_api::json;
use asof_core::{Error, KeyTree, Result, Top};
use axum::response::Response;
use futures_util::TryStreamExt;
use serde_json::json;

use super::request::{HttpRequest, number, text};
use super::response::{list, ok};
use crate::spelling::interval;

pub(super) async fn usage(request: HttpRequest) -> Result<Response> {
    let tree = KeyTree {
        prefix: request.bytes("prefix")?.unwrap_or_default(),
        separator: request.one("separator", text)?,
        limit: request.one("limit", number)?,
    };
    let reports = request.caller()?.key_tree(&request.name(), tree).await?;
    let level = reports.try_fold(Default::default(), async |_, report| Ok(report)).await?;
    let rest = (level.others > 0).then(|| json::branch(&level.rest, Some(level.others)));
    let branches = list(&level.branches, |branch| json::branch(branch, None));
    ok(json!({ "branches": branches, "rest": rest, "span_ms": level.span.as_millis() as u64 }))
}

pub(super) async fn top(request: HttpRequest) -> Result<Response> {
    let top = Top {
        span: request.one("for", interval)?,
        sort: request.one("sort", str::parse)?.unwrap_or_default(),
        limit: request.one("limit", number)?,
    };
    let found = request.caller()?.top(&request.name(), top).await?;
    ok(json!({ "keys": list(&found.keys, json::hot_key), "missing": found.missing }))
}

pub(super) async fn clients(request: HttpRequest) -> Result<Response> {
    let found = request.caller()?.clients().await?;
    ok(json!({ "clients": list(&found.clients, json::client), "missing": found.missing }))
}

pub(super) async fn kill_client(request: HttpRequest) -> Result<Response> {
    let id = number(&request.name()).map_err(Error::Invalid)?;
    request.caller()?.kill_client(id).await?;
    ok(json!({ "id": id }))
}

pub(super) async fn slow_log(request: HttpRequest) -> Result<Response> {
    let found = request.caller()?.slow_log().await?;
    ok(json!({ "requests": list(&found.requests, json::slow_request), "missing": found.missing }))
}
