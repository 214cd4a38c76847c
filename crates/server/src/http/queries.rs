//! The handlers that read many keys: queries, totals, diffs and watches.

use std::convert::Infallible;
use std::future::ready;

use asof_api::json;
use asof_cluster::Pages;
use asof_core::{
    Aggregate, Diff, Difference, Epoch, Error, Moment, Position, Record, Result, Scan, Watch,
};
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt};
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::request::{HttpRequest, flag, number, text};
use super::response::{error_json, list, ok};
use crate::service::Caller;
use crate::spelling::{moment, time};

/// The content type of a watch: one JSON object on each line.
pub(super) const JSON_LINES: &str = "application/x-ndjson";

const DEFAULT_ROWS: usize = 1000;
const MAX_ROWS: usize = 10_000;
/// A response ends with the row that takes it past this size.
const PAGE_BYTES: usize = 4 << 20;

/// The rows of a stream that fit in one response.
struct FirstRows<T> {
    epoch: Option<Epoch>,
    rows: Vec<T>,
    more: bool,
}

fn row_limit(request: &HttpRequest) -> Result<usize> {
    Ok(request.one("limit", number)?.unwrap_or(DEFAULT_ROWS).min(MAX_ROWS))
}

async fn first_rows<T>(
    mut pages: Pages<T>,
    limit: usize,
    size: fn(&T) -> usize,
) -> Result<FirstRows<T>> {
    let (mut rows, mut bytes, mut epoch) = (Vec::new(), 0, None);
    while let Some(page) = pages.try_next().await? {
        epoch = Some(page.epoch);
        for row in page.rows {
            if rows.len() == limit || bytes > PAGE_BYTES {
                return Ok(FirstRows { epoch, rows, more: true });
            }
            bytes += size(&row);
            rows.push(row);
        }
    }
    Ok(FirstRows { epoch, rows, more: false })
}

pub(super) async fn query(request: HttpRequest) -> Result<Response> {
    let limit = row_limit(&request)?;
    let scan = Scan {
        at: Some(request.one("at", moment)?.unwrap_or_default()),
        selection: request.selection()?,
        after: request.bytes("after")?.map(|key| Position { key, valid_from: None }),
        limit: Some(limit as u64 + 1),
        staged: request.one("staged", text)?,
        ..Scan::default()
    };
    let pages = request.caller()?.scan(&request.name(), scan).await?;
    let FirstRows { epoch, rows, more } = first_rows(pages, limit, Record::size).await?;
    ok(json!({ "epoch": epoch, "records": list(&rows, json::record), "more": more }))
}

pub(super) async fn totals(request: HttpRequest) -> Result<Response> {
    let aggregate = Aggregate {
        at: request.one("at", moment)?.unwrap_or_default(),
        selection: request.selection()?,
        fields: request.one("field", text)?.into_iter().collect(),
        group_by: request.one("group_by", text)?,
        staged: request.one("staged", text)?,
    };
    let grouped = aggregate.group_by.is_some();
    let totals = request.caller()?.aggregate(&request.name(), aggregate).await?;
    let groups = list(&totals.groups, |group| json::group(totals.epoch, group, grouped));
    ok(json!({ "epoch": totals.epoch, "groups": groups }))
}

pub(super) async fn diff(request: HttpRequest) -> Result<Response> {
    let (caller, limit) = (request.caller()?, row_limit(&request)?);
    let from = request.one("from", moment)?;
    let from = from.ok_or_else(|| Error::Invalid("a diff needs the parameter from".into()))?;
    let to = request.one("to", moment)?.unwrap_or_default();
    let after = match (request.bytes("after")?, request.one("after_valid_from", time)?) {
        (None, Some(_)) => return Err(Error::Invalid("after_valid_from needs after".into())),
        (key, valid_from) => key.map(|key| Position { key, valid_from }),
    };
    let prefix = request.bytes("prefix")?.unwrap_or_default();
    let by_version = request.one("by_version", flag)?.unwrap_or_default();

    let ((from_epoch, from), (to_epoch, to)) = (fix(caller, from).await?, fix(caller, to).await?);
    let (by, staged) = (request.by()?, request.one("staged", text)?);
    let diff = Diff { from, to, prefix, after, by_version, by, staged, onto: None };
    let pages = caller.diff(&request.name(), diff).await?;
    let size = |row: &Difference| row.before.iter().chain(&row.after).map(Record::size).sum();
    let FirstRows { rows, more, .. } = first_rows(pages, limit, size).await?;
    let differences = list(&rows, difference_json);
    ok(json!({ "from": from_epoch, "to": to_epoch, "differences": differences, "more": more }))
}

/// Resolves a moment to its epoch, and to a moment that will always mean that epoch. A snapshot
/// keeps its name, since it may cover a cache that has been dropped.
async fn fix(caller: &Caller, moment: Moment) -> Result<(Epoch, Moment)> {
    let epoch = match moment {
        Moment::Epoch(epoch) => epoch,
        _ => caller.resolve(moment.clone()).await?.epoch,
    };
    Ok((epoch, if matches!(moment, Moment::Snapshot(_)) { moment } else { Moment::Epoch(epoch) }))
}

fn difference_json(difference: &Difference) -> Value {
    let mut object = json!({});
    json::set_bytes(&mut object, "key", &difference.position.key);
    if let Some(valid_from) = difference.position.valid_from {
        object["valid_from"] = json::time(valid_from);
    }
    object["before"] = difference.before.as_ref().map(json::record).into();
    object["after"] = difference.after.as_ref().map(json::record).into();
    object
}

/// Streams one line per page. The HTTP status is already sent, so an error is reported as the last
/// line.
pub(super) async fn watch(request: HttpRequest) -> Result<Response> {
    let watch = Watch {
        from: request.one("from", moment)?.unwrap_or_default(),
        until: request.one("until", number)?.map(Epoch),
        prefix: request.bytes("prefix")?.unwrap_or_default(),
        by: request.by()?,
        ..Watch::default()
    };
    let pages = request.caller()?.watch(&request.name(), watch).await?;
    let service = request.service;
    let pages = pages.scan(false, |failed, page| {
        ready((!std::mem::replace(failed, page.is_err())).then_some(page))
    });
    let lines = pages.map(move |page| {
        let line = match page {
            Ok(page) => {
                let records = list(&page.rows, json::record);
                json!({ "epoch": page.epoch, "records": records, "floor": service.floor() })
            }
            Err(error) => error_json(&error),
        };
        Ok::<_, Infallible>(format!("{line}\n"))
    });
    Ok(([(CONTENT_TYPE, JSON_LINES)], Body::from_stream(lines)).into_response())
}
