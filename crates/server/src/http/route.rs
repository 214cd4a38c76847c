//! A route: its handler and its OpenAPI operation, declared together.
//!
//! The router takes the method, the path and the accepted query parameters from the same
//! declaration as the OpenAPI document does, so the two cannot differ.

use std::sync::Arc;

use asof_core::{Result, Role};
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use utoipa::openapi::header::HeaderBuilder;
use utoipa::openapi::path::{OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::security::SecurityRequirement;
use utoipa::openapi::{Content, HttpMethod, Ref, RefOr, Required, ResponseBuilder, Schema};

use super::request::HttpRequest;
use super::schemas::{named, text};

pub(super) const JSON: &str = "application/json";
pub(super) const BYTES: &str = "application/octet-stream";
/// The name of the response that every operation gives for an error.
pub(super) const FAILURE: &str = "Failure";

type Handler = Arc<dyn Fn(HttpRequest) -> BoxFuture<'static, Result<Response>> + Send + Sync>;

pub(super) struct Route {
    pub(super) method: HttpMethod,
    /// In axum's syntax, where `{*key}` matches the rest of the path.
    pub(super) path: &'static str,
    /// The query parameters that it takes. Any other is an error.
    pub(super) query_parameters: Vec<String>,
    pub(super) handler: Handler,
    pub(super) operation: OperationBuilder,
}

/// A parameter in the path, the query or a header.
pub(super) struct Parameter {
    place: ParameterIn,
    name: &'static str,
    schema: RefOr<Schema>,
    description: &'static str,
    required: bool,
}

impl Parameter {
    pub(super) fn new(
        place: ParameterIn,
        name: &'static str,
        schema: impl Into<RefOr<Schema>>,
        description: &'static str,
    ) -> Self {
        let required = place == ParameterIn::Path;
        Self { place, name, schema: schema.into(), description, required }
    }

    pub(super) fn required(self) -> Self {
        Self { required: true, ..self }
    }
}

impl Route {
    pub(super) fn new<F: Future<Output = Result<Response>> + Send + 'static>(
        method: HttpMethod,
        path: &'static str,
        handler: fn(HttpRequest) -> F,
    ) -> Self {
        Self {
            method,
            path,
            query_parameters: Vec::new(),
            handler: Arc::new(move |request| handler(request).boxed()),
            operation: OperationBuilder::new()
                .response("default", Ref::from_response_name(FAILURE)),
        }
    }

    fn describe(self, add: impl FnOnce(OperationBuilder) -> OperationBuilder) -> Self {
        Self { operation: add(self.operation), ..self }
    }

    /// Names the operation. `role` is only documented here: the `Caller` enforces it.
    pub(super) fn about(self, id: &str, role: Option<Role>, summary: &str) -> Self {
        let x_role = role.map_or("none".into(), |role| format!("{role:?}").to_lowercase());
        self.describe(|operation| {
            operation
                .operation_id(Some(id))
                .summary(Some(summary))
                .securities(role.is_none().then(Vec::<SecurityRequirement>::new))
                .extensions(Some([("x-role", x_role)].into_iter().collect()))
        })
    }

    pub(super) fn parameters(self, parameters: &[fn() -> Parameter]) -> Self {
        parameters.iter().fold(self, |mut route, parameter| {
            let Parameter { place, name, schema, description, required } = parameter();
            if place == ParameterIn::Query {
                route.query_parameters.push(name.into());
            }
            let parameter = ParameterBuilder::new()
                .name(name)
                .parameter_in(place)
                .required(if required { Required::True } else { Required::False })
                .description(Some(description))
                .schema(Some(schema));
            route.describe(|operation| operation.parameter(parameter))
        })
    }

    pub(super) fn body(self, body: RequestBodyBuilder) -> Self {
        self.describe(|operation| operation.request_body(Some(body.build())))
    }

    pub(super) fn response(self, status: u16, response: ResponseBuilder) -> Self {
        self.describe(|operation| operation.response(status.to_string(), response))
    }
}

/// A response with a body of this content type.
pub(super) fn typed(
    content_type: &str,
    description: &str,
    schema: impl Into<RefOr<Schema>>,
) -> ResponseBuilder {
    ResponseBuilder::new()
        .description(description)
        .content(content_type, Content::new(Some(schema)))
}

pub(super) fn json(description: &str, schema: impl Into<RefOr<Schema>>) -> ResponseBuilder {
    typed(JSON, description, schema)
}

/// A response with a record and its ETag.
pub(super) fn record(description: &str) -> ResponseBuilder {
    let etag = HeaderBuilder::new()
        .schema(Some(text()))
        .description(Some("Names this version, for `If-Match`."));
    json(description, named("Record")).header("ETag", etag.build())
}
