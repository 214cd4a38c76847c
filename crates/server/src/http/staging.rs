//! The handlers for staged loads.

use asof_api::json;
use asof_core::{Bound, Checks, Publish, Result, StageRef};
use axum::response::Response;
use serde_json::json;

use super::request::{HttpRequest, flag, text};
use super::response::{list, ok};

pub(super) async fn stages(request: HttpRequest) -> Result<Response> {
    ok(json!({ "stages": list(&request.caller()?.stages().await?, json::stage) }))
}

pub(super) async fn publish(request: HttpRequest) -> Result<Response> {
    request.refuse_body()?;
    let bound = |text: &str| text.parse::<Bound>().map_err(String::from);
    let checks = Checks {
        max_changed: request.one("max_changed", bound)?,
        max_removed: request.one("max_removed", bound)?,
        of_timeline: request.one("of_timeline", flag)?.unwrap_or_default(),
    };
    let publish = Publish { checks, message: request.one("message", text)? };
    ok(json::published(&request.caller()?.publish(StageRef::Name(request.name()), publish).await?))
}

pub(super) async fn drop_stage(request: HttpRequest) -> Result<Response> {
    ok(json::stage(&request.caller()?.drop_stage(request.name()).await?))
}
