//! Builds JSON responses, and gives each kind of error its status.

use asof_api::json;
use asof_core::{Error, Result};
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::ETAG;
use serde_json::{Value, json};

use super::request::etag;

pub(super) fn ok(body: Value) -> Result<Response> {
    Ok(Json(body).into_response())
}

pub(super) fn created(body: Value) -> Result<Response> {
    Ok((StatusCode::CREATED, Json(body)).into_response())
}

pub(super) fn list<T>(items: &[T], each: impl Fn(&T) -> Value) -> Value {
    items.iter().map(each).collect()
}

/// The response that reports `error`.
pub(crate) fn failure(error: &Error) -> Response {
    let status = match error {
        Error::NotFound(..) => StatusCode::NOT_FOUND,
        Error::Exists(..) => StatusCode::CONFLICT,
        Error::Invalid(_) => StatusCode::BAD_REQUEST,
        Error::Refused { .. } | Error::CheckFailed(_) => StatusCode::PRECONDITION_FAILED,
        Error::TooOld(_) => StatusCode::GONE,
        Error::TooNew(_) => StatusCode::UNPROCESSABLE_ENTITY,
        Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        // Proxies repeat a request after 502, 503 and 504, and this one must not be repeated.
        Error::Unknown(_) | Error::Damaged(_) => StatusCode::INTERNAL_SERVER_ERROR,
        Error::Denied(_) => StatusCode::FORBIDDEN,
        Error::OverLimit(_) => StatusCode::PAYLOAD_TOO_LARGE,
        Error::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
    };
    let etag = match error {
        Error::Refused { current: Some(record), .. } => Some([(ETAG, etag(record))]),
        _ => None,
    };
    (status, etag, Json(error_json(error))).into_response()
}

pub(super) fn error_json(error: &Error) -> Value {
    let mut body = json!({ "error": error.kind(), "message": error.to_string() });
    match error {
        Error::Refused { key, current } => {
            json::set_bytes(&mut body, "key", key);
            body["current"] = current.as_deref().map(json::record).into();
        }
        Error::TooOld(range) | Error::TooNew(range) => {
            body["horizon"] = json!(range.horizon);
            body["read_time"] = json!(range.read_time);
        }
        _ => {}
    }
    body
}
