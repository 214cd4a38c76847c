//! The handlers that erase keys. The keys come in the body, since proxies log what is in a URL.

use asof_api::json;
use asof_core::{Erase, Error, Result};
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;

use super::request::{HttpRequest, number};
use super::response::ok;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an object with the field `keys` or `prefix`")]
struct EraseJson {
    keys: Vec<String>,
    keys_base64: Vec<String>,
    prefix: String,
    message: Option<String>,
    dry_run: bool,
}

pub(super) async fn erase(request: HttpRequest) -> Result<Response> {
    let invalid = |why: String| Error::Invalid(format!("bad JSON in the erasure: {why:.500}"));
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&request.body);
    if malformed {
        return Err(invalid("it is not UTF-8; other bytes go in keys_base64".into()));
    }
    let EraseJson { keys, keys_base64, prefix, message, dry_run } =
        serde_json::from_str(&text).map_err(|error| invalid(error.to_string()))?;
    let raw = keys_base64.iter().map(|key| BASE64_STANDARD.decode(key).map(Bytes::from));
    let keys = keys.into_iter().map(|key| Ok(key.into())).chain(raw).collect::<Result<_, _>>();
    let keys = keys.map_err(|error| invalid(format!("keys_base64: {error}")))?;
    let (caller, erase) =
        (request.caller()?, Erase { keys, prefix: prefix.into(), message, dry_run });
    let mut receipt = caller.erase(&request.name(), erase).await?;
    if !dry_run && let Ok(confirmations) = caller.confirm_erasure(receipt.erasure).await {
        receipt.confirmations = confirmations;
    }
    ok(json::receipt(&receipt))
}

pub(super) async fn confirmations(request: HttpRequest) -> Result<Response> {
    let erasure = number(&request.name()).map_err(Error::Invalid)?;
    let confirmed = request.caller()?.confirm_erasure(erasure).await?;
    ok(json!({ "replicas": confirmed.replicas, "pending": confirmed.pending }))
}
