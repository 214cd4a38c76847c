//! The handlers that say who wrote what: the log, the authors, and blame.

use asof_api::json;
use asof_core::{Authors, Blame, ChangesetId, Log, Result};
use axum::response::Response;
use serde_json::json;

use super::request::{HttpRequest, number};
use super::response::{list, ok};
use crate::spelling::moment;

pub(super) async fn log(request: HttpRequest) -> Result<Response> {
    let log = Log {
        since: request.one("since", moment)?,
        until: request.one("until", moment)?.unwrap_or_default(),
        by: request.by()?,
        before: request.one("before", number)?.map(ChangesetId),
        limit: request.one("limit", number)?,
    };
    let page = request.caller()?.log(&request.name(), log).await?;
    ok(json!({ "changesets": list(&page.entries, json::log_entry), "more": page.more }))
}

pub(super) async fn authors(request: HttpRequest) -> Result<Response> {
    let (since, prefix) = (request.one("since", moment)?, request.bytes("prefix")?);
    let authors = Authors { since, prefix: prefix.unwrap_or_default() };
    let found = request.caller()?.authors(&request.name(), authors).await?;
    let authors = list(&found.writers, json::writer);
    ok(json!({ "after": found.after, "epoch": found.epoch, "authors": authors }))
}

pub(super) async fn blame(request: HttpRequest) -> Result<Response> {
    let blame = Blame { key: request.key(), at: request.one("at", moment)? };
    let fields = request.caller()?.blame(&request.name(), blame).await?;
    ok(json!({ "fields": list(&fields, json::blamed_field) }))
}
