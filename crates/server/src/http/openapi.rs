//! Puts the routes together as an OpenAPI 3.1 document.

use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{ComponentsBuilder, InfoBuilder, OpenApi, OpenApiBuilder, Paths};

use super::route::{FAILURE, Route, json};
use super::schemas::{self, named};

const DESCRIPTION: &str = "Any node takes any request. `x-role` is the least role that an \
    operation takes, on a node with tokens.";
const STATUSES: &str = "400 invalid, 401 or 403 denied, 404 not_found, 409 exists, 410 too_old, \
    412 refused, 413 or 429 over_limit, 422 too_new, 500 unknown or damaged, 503 unavailable, \
    507 full. Nothing was written, except perhaps with `unknown`.";

pub(super) fn document(routes: Vec<Route>) -> OpenApi {
    let mut paths = Paths::new();
    for Route { method, path, operation, .. } in routes {
        paths.add_path_operation(path.replace('*', ""), vec![method], operation);
    }
    let components = ComponentsBuilder::new()
        .schemas_from_iter(schemas::components())
        .response(FAILURE, json(STATUSES, named("Error")))
        .security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    // The empty requirement is for a node without tokens.
    let security = [SecurityRequirement::new("token", [""; 0]), SecurityRequirement::default()];
    OpenApiBuilder::new()
        .info(InfoBuilder::new().title("asof").version("1").description(Some(DESCRIPTION)))
        .security(Some(security))
        .paths(paths)
        .components(Some(components.build()))
        .build()
}
