//! The HTTP adapter: keys, histories, queries, snapshots and status as JSON.
//!
//! [`ROUTES`] makes the router, and a test holds `openapi.json` to it.

mod ask;
mod routes;

use std::sync::Arc;

use ask::Ask;
use asof_api::json;
use asof_core::{Error, Result};
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, ETAG, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::service::Service;

struct Route {
    method: MethodFilter,
    path: &'static str,
    /// The query parameters that it takes. Any other is an error.
    parameters: &'static [&'static str],
    handler: fn(Ask) -> BoxFuture<'static, Result<Response>>,
}

macro_rules! routes {
    ($($method:ident $path:literal [$($parameter:literal),*] => $handler:ident;)*) => {
        &[$(Route {
            method: MethodFilter::$method,
            path: $path,
            parameters: &[$($parameter),*],
            handler: |ask| Box::pin(routes::$handler(ask)),
        }),*]
    };
}

const ROUTES: &[Route] = routes! {
    GET "/v1/caches" [] => caches;
    GET "/v1/caches/{cache}/keys/{*key}" ["at", "version", "valid_at", "raw"] => get;
    PUT "/v1/caches/{cache}/keys/{*key}" ["ttl", "valid_from", "if_newer"] => put;
    DELETE "/v1/caches/{cache}/keys/{*key}" ["valid_from", "if_newer"] => delete;
    GET "/v1/caches/{cache}/history/{*key}" ["before", "limit"] => history;
    GET "/v1/caches/{cache}/query" ["at", "prefix", "where", "valid_at", "after", "limit"] => query;
    GET "/v1/caches/{cache}/totals" ["at", "prefix", "where", "valid_at", "field", "group_by"] => totals;
    GET "/v1/snapshots" [] => snapshots;
    PUT "/v1/snapshots/{name}" ["at", "ttl", "only"] => create_snapshot;
    DELETE "/v1/snapshots/{name}" [] => drop_snapshot;
    GET "/v1/status" [] => status;
    GET "/metrics" [] => metrics;
    GET "/openapi.json" [] => description;
    GET "/healthz" [] => healthz;
    GET "/readyz" [] => readyz;
};

pub(crate) fn router(service: &Arc<Service>) -> Router {
    let add = |router: Router, route: &'static Route| {
        let service = service.clone();
        let handler = move |request: Request| async move {
            let answer = async {
                (route.handler)(Ask::new(service, route.parameters, request).await?).await
            };
            let mut response = answer.await.unwrap_or_else(|error| failure(&error));
            let headers = response.headers_mut();
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            response
        };
        router.route(route.path, on(route.method, handler))
    };
    let lost = |status: StatusCode| async move {
        let error = Error::Invalid("there is no such route; /openapi.json lists them".into());
        (status, failure(&error))
    };
    ROUTES
        .iter()
        .fold(Router::new(), add)
        .fallback(move || lost(StatusCode::NOT_FOUND))
        .method_not_allowed_fallback(move || lost(StatusCode::METHOD_NOT_ALLOWED))
        .with_state(())
}

/// The response that tells of `error`.
pub(crate) fn failure(error: &Error) -> Response {
    let status = match error {
        Error::NotFound(..) => StatusCode::NOT_FOUND,
        Error::Exists(..) => StatusCode::CONFLICT,
        Error::Invalid(_) => StatusCode::BAD_REQUEST,
        Error::Refused { .. } => StatusCode::PRECONDITION_FAILED,
        Error::TooOld(_) => StatusCode::GONE,
        Error::TooNew(_) => StatusCode::UNPROCESSABLE_ENTITY,
        Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        // Proxies repeat a request after 502, 503 and 504, and this one must not be repeated.
        Error::Unknown(_) | Error::Damaged(_) => StatusCode::INTERNAL_SERVER_ERROR,
        Error::Denied(_) => StatusCode::FORBIDDEN,
        Error::OverLimit(_) => StatusCode::PAYLOAD_TOO_LARGE,
        Error::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
    };
    let mut body = json!({ "error": error.kind(), "message": error.to_string() });
    let mut etag = None;
    match error {
        Error::Refused { current, .. } => {
            body["current"] = current.as_deref().map(json::record).into();
            etag = current.as_deref().map(|record| [(ETAG, ask::etag(record))]);
        }
        Error::TooOld(range) | Error::TooNew(range) => {
            body["horizon"] = json!(range.horizon);
            body["read_time"] = json!(range.read_time);
        }
        _ => {}
    }
    (status, etag, Json(body)).into_response()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_description_has_exactly_the_routes_and_their_parameters() {
        let description: Value = serde_json::from_str(routes::DESCRIPTION).unwrap();
        let resolve = |value: &Value| match value["$ref"].as_str() {
            Some(pointer) => description.pointer(&pointer[1..]).unwrap().clone(),
            None => value.clone(),
        };
        let mut described = 0;
        for (path, operations) in description["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let method: http::Method = method.to_uppercase().parse().unwrap();
                let filter = MethodFilter::try_from(method.clone()).unwrap();
                let route =
                    ROUTES.iter().find(|r| r.method == filter && r.path.replace('*', "") == *path);
                let route = route.unwrap_or_else(|| panic!("{method} {path} is not served"));
                let parameters =
                    operation["parameters"].as_array().into_iter().flatten().map(resolve);
                let in_query = parameters.filter(|parameter| parameter["in"] == "query");
                let names: BTreeSet<_> =
                    in_query.map(|p| p["name"].as_str().unwrap().to_owned()).collect();
                assert_eq!(
                    names,
                    route.parameters.iter().map(|p| p.to_string()).collect(),
                    "{method} {path}"
                );
                described += 1;
            }
        }
        assert_eq!(described, ROUTES.len());
    }
}
