//! The handlers for caches, snapshots, status and health.

use asof_api::json;
use asof_core::{CacheChange, Error, Eviction, Layout, NewSnapshot, Result};
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use serde_json::json;

use super::request::{HttpRequest, flag, text};
use super::response::{created, list, ok};
use crate::spelling::{interval, keep, moment};

pub(super) async fn caches(request: HttpRequest) -> Result<Response> {
    ok(json!({ "caches": list(&request.caller()?.caches(None).await?, json::cache) }))
}

pub(super) async fn create_cache(request: HttpRequest) -> Result<Response> {
    let settings = cache_settings(&request)?;
    created(json::cache(&request.caller()?.create_cache(&request.name(), settings).await?))
}

pub(super) async fn change_cache(request: HttpRequest) -> Result<Response> {
    let change = cache_settings(&request)?;
    ok(json::cache(&request.caller()?.change_cache(&request.name(), change).await?))
}

pub(super) async fn drop_cache(request: HttpRequest) -> Result<Response> {
    request.refuse_body()?;
    ok(json::cache(&request.caller()?.drop_cache(&request.name()).await?))
}

fn cache_settings(request: &HttpRequest) -> Result<CacheChange> {
    request.refuse_body()?;
    Ok(CacheChange {
        layout: request.one("layout", |word| choose(word, Layout::ALL, Layout::name))?,
        bitemporal: request.one("bitemporal", flag)?,
        history: request.one("history", keep)?,
        eviction: request.one("eviction", |word| choose(word, Eviction::ALL, Eviction::name))?,
        race_window: request.one("race_window", asof_api::span::parse_span)?,
    })
}

fn choose<T: Copy>(word: &str, choices: &[T], name: fn(T) -> &'static str) -> Result<T, String> {
    choices.iter().copied().find(|&choice| name(choice) == word).ok_or_else(|| {
        format!("give {}", Vec::from_iter(choices.iter().copied().map(name)).join(" or "))
    })
}

pub(super) async fn snapshots(request: HttpRequest) -> Result<Response> {
    ok(json!({ "snapshots": list(&request.caller()?.snapshots(false).await?, json::snapshot) }))
}

pub(super) async fn create_snapshot(request: HttpRequest) -> Result<Response> {
    let snapshot = NewSnapshot {
        name: request.name(),
        at: request.one("at", moment)?.unwrap_or_default(),
        ttl: request.one("ttl", interval)?,
        only: request.all("only", text)?,
        message: request.one("message", text)?,
    };
    let snapshot = request.caller()?.create_snapshot(snapshot).await?;
    created(json::snapshot(&snapshot))
}

pub(super) async fn drop_snapshot(request: HttpRequest) -> Result<Response> {
    ok(json::snapshot(&request.caller()?.drop_snapshot(&request.name()).await?))
}

pub(super) async fn status(request: HttpRequest) -> Result<Response> {
    ok(json::status(&request.caller()?.status().await))
}

pub(super) async fn metrics(request: HttpRequest) -> Result<Response> {
    Ok(([(CONTENT_TYPE, crate::metrics::CONTENT_TYPE)], request.caller()?.metrics().await)
        .into_response())
}

pub(super) async fn healthz(_: HttpRequest) -> Result<Response> {
    Ok("ok\n".into_response())
}

pub(super) async fn readyz(request: HttpRequest) -> Result<Response> {
    if request.service.is_serving() {
        return Ok("ready\n".into_response());
    }
    Err(Error::Unavailable("the node is starting, stopping, or cut off from its peers".into()))
}
