//! The HTTP adapter: the service's calls as routes that take and return JSON.
//!
//! `routes` declares each route once. The router and the OpenAPI document are both made from that.

mod admin;
mod authorship;
mod batch;
mod erasure;
mod inspection;
mod keys;
mod openapi;
mod parameters;
mod queries;
mod request;
mod response;
mod route;
mod routes;
mod schemas;
mod staging;

use std::sync::Arc;

use asof_core::Error;
use axum::Router;
use axum::extract::Request;
use axum::routing::{MethodFilter, on};
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use utoipa::openapi::HttpMethod;

use self::request::HttpRequest;
pub(crate) use self::response::failure;
use self::route::Route;
use crate::service::Service;

pub(crate) fn router(service: &Arc<Service>) -> Router {
    let add = |router: Router, Route { method, path, query_parameters, handler, .. }| {
        let (service, known) = (service.clone(), Arc::<[String]>::from(query_parameters));
        let handler = move |request: Request| async move {
            let result = async { handler(HttpRequest::new(service, &known, request).await?).await };
            let mut response = result.await.unwrap_or_else(|error| failure(&error));
            let headers = response.headers_mut();
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            response
        };
        router.route(path, on(method_filter(method), handler))
    };
    let no_route = |status: StatusCode| async move {
        let error = Error::Invalid("there is no such route; /openapi.json lists them".into());
        (status, failure(&error))
    };
    routes::all()
        .into_iter()
        .fold(Router::new(), add)
        .fallback(move || no_route(StatusCode::NOT_FOUND))
        .method_not_allowed_fallback(move || no_route(StatusCode::METHOD_NOT_ALLOWED))
        .with_state(())
}

fn method_filter(method: HttpMethod) -> MethodFilter {
    match method {
        HttpMethod::Get => MethodFilter::GET,
        HttpMethod::Post => MethodFilter::POST,
        HttpMethod::Put => MethodFilter::PUT,
        HttpMethod::Delete => MethodFilter::DELETE,
        HttpMethod::Options => MethodFilter::OPTIONS,
        HttpMethod::Head => MethodFilter::HEAD,
        HttpMethod::Patch => MethodFilter::PATCH,
        HttpMethod::Trace => MethodFilter::TRACE,
    }
}
