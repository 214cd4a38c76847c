//! Every route of the HTTP interface.

use std::sync::LazyLock;

use asof_core::Result;
use asof_core::Role::{Admin, Read, Write};
use axum::Json;
use axum::response::{IntoResponse, Response};
use utoipa::openapi::HttpMethod::{Delete, Get, Patch, Post, Put};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::{Content, OpenApi, Required, ResponseBuilder, Type};

use super::parameters::*;
use super::request::HttpRequest;
use super::route::{BYTES, JSON, Route, json, record, typed};
use super::schemas::{SchemaExt, boolean, either, integer, list, named, object, or_null, text};
use super::{admin, authorship, batch, erasure, inspection, keys, openapi, queries, staging};

pub(super) fn all() -> Vec<Route> {
    [
        for_keys(),
        for_queries(),
        for_authors(),
        for_stages(),
        for_erasure(),
        for_caches(),
        for_snapshots(),
        for_inspection(),
        for_monitoring(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn for_keys() -> Vec<Route> {
    const KEY: &str = "/v1/caches/{cache}/keys/{*key}";
    let found = record("The version, or with `raw` its value.").content(BYTES, Content::default());
    let value = RequestBodyBuilder::new()
        .description(Some("The value as it is, whatever its content type. At most 16 MiB."))
        .content(BYTES, Content::default());
    let versions = object().field("records", list(named("Record"))).field("more", boolean());
    let operations = RequestBodyBuilder::new()
        .description(Some("At most 100,000 operations, and 64 MiB."))
        .required(Some(Required::True))
        .content(JSON, Content::new(Some(named("Batch"))));
    let committed = object()
        .field("epoch", integer())
        .property("changeset", integer())
        .property("outcomes", list(named("Outcome")));
    vec![
        Route::new(Get, KEY, keys::get)
            .about("getKey", Some(Read), "Read a version of a key")
            .parameters(&[cache, key, at, version, valid_at, raw, decode, if_none_match, floor])
            .response(200, found)
            .response(304, ResponseBuilder::new().description("The client has this version.")),
        Route::new(Put, KEY, keys::put)
            .about("putKey", Some(Write), "Write a value")
            .parameters(&[cache, key, ttl, valid_from, if_newer, if_match, if_none_match, floor])
            .parameters(&[collection_type, message, client])
            .body(value)
            .response(200, record("The new version.")),
        Route::new(Delete, KEY, keys::delete)
            .about("deleteKey", Some(Write), "Delete a key")
            .parameters(&[cache, key, valid_from, if_newer, if_match, message, client, floor])
            .response(200, record("The tombstone.")),
        Route::new(Get, "/v1/caches/{cache}/history/{*key}", keys::history)
            .about("getHistory", Some(Read), "List the kept versions of a key")
            .parameters(&[cache, key, before, limit, floor])
            .response(200, json("The versions, newest first.", versions)),
        Route::new(Post, "/v1/caches/{cache}/batch", batch::apply)
            .about("batch", Some(Write), "Apply operations in order, all or none, in one epoch")
            .parameters(&[cache, client, floor])
            .body(operations)
            .response(200, json("The epoch that holds the batch's writes.", committed)),
    ]
}

fn for_queries() -> Vec<Route> {
    let rows = object()
        .field("epoch", integer())
        .field("records", list(named("Record")))
        .field("more", boolean());
    let groups = object().field("epoch", integer()).field("groups", list(named("Group")));
    let differences = object()
        .fields(&["from", "to"], integer)
        .field("differences", list(named("Difference")))
        .field("more", boolean());
    let lines = typed(
        queries::JSON_LINES,
        "A stream with one of these on each line. An error is the last line.",
        either(named("WatchPage"), named("Error")),
    );
    vec![
        Route::new(Get, "/v1/caches/{cache}/query", queries::query)
            .about("query", Some(Read), "List rows at a moment")
            .parameters(&[
                cache, at, prefix, key_glob, filters, valid_at, staged, after, limit, floor,
            ])
            .response(200, json("The rows in key order, cut at about 4 MiB.", rows)),
        Route::new(Get, "/v1/caches/{cache}/totals", queries::totals)
            .about("totals", Some(Read), "Count rows and total a field")
            .parameters(&[
                cache, at, prefix, key_glob, filters, valid_at, staged, field, group_by, floor,
            ])
            .response(200, json("The groups; without `group_by`, exactly one.", groups)),
        Route::new(Get, "/v1/caches/{cache}/diff", queries::diff)
            .about("diff", Some(Read), "List the rows that differ between two moments")
            .parameters(&[cache, diff_from, diff_to, prefix, by_version, by, changeset])
            .parameters(&[staged, diff_after, after_valid_from, limit, floor])
            .response(200, json("The rows in key order, cut at about 4 MiB.", differences)),
        Route::new(Get, "/v1/caches/{cache}/watch", queries::watch)
            .about("watch", Some(Read), "Follow every write, as its epoch closes")
            .parameters(&[cache, watch_from, until, prefix, by, changeset, floor])
            .response(200, lines),
    ]
}

fn for_authors() -> Vec<Route> {
    let log = object().field("changesets", list(named("Changeset"))).field("more", boolean());
    let writers =
        object().fields(&["after", "epoch"], integer).field("authors", list(named("Writer")));
    let fields = object().field("fields", list(named("BlamedField")));
    vec![
        Route::new(Get, "/v1/caches/{cache}/log", authorship::log)
            .about("log", Some(Read), "List changesets")
            .parameters(&[cache, since, log_until, by, changeset, log_before, limit, floor])
            .response(200, json("At most 1,000 changesets, newest first.", log)),
        Route::new(Get, "/v1/caches/{cache}/authors", authorship::authors)
            .about("authors", Some(Read), "Count writes by who made them")
            .parameters(&[cache, since, prefix, floor])
            .response(
                200,
                json("The writers of the epochs after `after`, busiest first.", writers),
            ),
        Route::new(Get, "/v1/caches/{cache}/blame/{*key}", authorship::blame)
            .about("blame", Some(Read), "Find the version that last changed each field")
            .parameters(&[cache, key, at, floor])
            .response(200, json("The fields, in their order.", fields)),
    ]
}

fn for_stages() -> Vec<Route> {
    let stages = object().field("stages", list(named("Stage")));
    let published = object()
        .fields(&["added", "changed", "removed", "epoch"], integer)
        .field("changeset", or_null(Type::Integer));
    vec![
        Route::new(Get, "/v1/stages", staging::stages)
            .about("listStages", Some(Read), "List the staged loads")
            .response(200, json("The loads, oldest first.", stages)),
        Route::new(Post, "/v1/stages/{name}/publish", staging::publish)
            .about("publishStage", Some(Write), "Write a staged load as one changeset")
            .parameters(&[stage, max_changed, max_removed, of_timeline, message, client, floor])
            .response(200, json("What it has done.", published)),
        Route::new(Delete, "/v1/stages/{name}", staging::drop_stage)
            .about("dropStage", Some(Write), "Drop a staged load")
            .parameters(&[stage])
            .response(200, json("What it was.", named("Stage"))),
    ]
}

fn for_erasure() -> Vec<Route> {
    let wanted = object()
        .property("keys", list(text()))
        .property("keys_base64", list(text()))
        .property("prefix", text().about("Instead of keys, every key that starts with this."))
        .property("message", text().about("Why, for the audit log."))
        .property("dry_run", boolean().about("Only count."));
    let wanted = RequestBodyBuilder::new()
        .description(Some("At most 10,000 keys."))
        .required(Some(Required::True))
        .content(JSON, Content::new(Some(wanted)));
    let confirmations = || object().field("replicas", integer()).field("pending", list(text()));
    let receipt = confirmations().fields(&["erasure", "keys", "versions"], integer);
    vec![
        Route::new(Post, "/v1/caches/{cache}/erase", erasure::erase)
            .about("erase", Some(Admin), "Remove keys from every epoch, for good")
            .parameters(&[cache, floor])
            .body(wanted)
            .response(
                200,
                json("The receipt. The nodes in `pending` still have the keys.", receipt),
            ),
        Route::new(Get, "/v1/erasures/{number}", erasure::confirmations)
            .about("confirmErasure", Some(Admin), "Ask which nodes have rewritten their files")
            .parameters(&[erasure_number])
            .response(200, json("How many have, and the names of the others.", confirmations())),
    ]
}

fn for_caches() -> Vec<Route> {
    const CACHE: &str = "/v1/caches/{cache}";
    let caches = object().field("caches", list(named("Cache")));
    vec![
        Route::new(Get, "/v1/caches", admin::caches)
            .about("listCaches", Some(Read), "List the caches")
            .response(200, json("The caches, by name.", caches)),
        Route::new(Put, CACHE, admin::create_cache)
            .about("createCache", Some(Admin), "Create a cache")
            .parameters(&[cache, layout, bitemporal, history, eviction, race_window, floor])
            .response(201, json("The new cache.", named("Cache"))),
        Route::new(Patch, CACHE, admin::change_cache)
            .about("changeCache", Some(Admin), "Change some of a cache's settings")
            .parameters(&[cache, history, eviction, race_window, floor])
            .response(200, json("The cache, with its new settings.", named("Cache"))),
        Route::new(Delete, CACHE, admin::drop_cache)
            .about("dropCache", Some(Admin), "Drop a cache")
            .parameters(&[cache, floor])
            .response(200, json("What it was.", named("Cache"))),
    ]
}

fn for_snapshots() -> Vec<Route> {
    const SNAPSHOT: &str = "/v1/snapshots/{name}";
    let snapshots = object().field("snapshots", list(named("Snapshot")));
    vec![
        Route::new(Get, "/v1/snapshots", admin::snapshots)
            .about("listSnapshots", Some(Read), "List the snapshots")
            .response(200, json("The snapshots, oldest epoch first.", snapshots)),
        Route::new(Put, SNAPSHOT, admin::create_snapshot)
            .about("createSnapshot", Some(Admin), "Name a moment, and keep it readable")
            .parameters(&[snapshot, at, ttl, only, message, floor])
            .response(201, json("The new snapshot.", named("Snapshot"))),
        Route::new(Delete, SNAPSHOT, admin::drop_snapshot)
            .about("dropSnapshot", Some(Admin), "Drop a snapshot")
            .parameters(&[snapshot])
            .response(200, json("What it was.", named("Snapshot"))),
    ]
}

fn for_inspection() -> Vec<Route> {
    let rest = either(named("Branch"), object().schema_type(Type::Null));
    let level = object().field("branches", list(named("Branch"))).field("rest", rest);
    let gathered =
        |name, kind| object().field(name, list(named(kind))).field("missing", list(text()));
    vec![
        Route::new(Get, "/v1/caches/{cache}/usage", inspection::usage)
            .about("usage", Some(Read), "Add up one level of the key tree")
            .parameters(&[cache, prefix, separator, branch_limit, floor])
            .response(
                200,
                json(
                    "The largest branches first, and the sum of the rest.",
                    level.field("span_ms", integer()),
                ),
            ),
        Route::new(Get, "/v1/caches/{cache}/top", inspection::top)
            .about("top", Some(Read), "Find the hottest or the largest keys")
            .parameters(&[cache, top_span, top_sort, top_limit, floor])
            .response(
                200,
                json("The keys, and the nodes that did not answer.", gathered("keys", "HotKey")),
            ),
        Route::new(Get, "/v1/clients", inspection::clients)
            .about("listClients", Some(Read), "List the connections of every node")
            .response(
                200,
                json("Only an admin sees those of other tokens.", gathered("clients", "Client")),
            ),
        Route::new(Delete, "/v1/clients/{id}", inspection::kill_client)
            .about("killClient", Some(Admin), "Close a connection")
            .parameters(&[connection_id])
            .response(200, json("It is closed.", object().field("id", integer()))),
        Route::new(Get, "/v1/slowlog", inspection::slow_log)
            .about("slowLog", Some(Read), "List the latest slow requests of every node")
            .response(
                200,
                json(
                    "Newest first. Only an admin sees those of other tokens.",
                    gathered("requests", "SlowRequest"),
                ),
            ),
    ]
}

fn for_monitoring() -> Vec<Route> {
    let status = json("The cluster as this node sees it, healthy or not.", named("Status"));
    vec![
        Route::new(Get, "/v1/status", admin::status)
            .about("status", Some(Read), "Describe the cluster")
            .response(200, status),
        Route::new(Get, "/metrics", admin::metrics)
            .about("metrics", Some(Read), "Figures for Prometheus")
            .response(200, typed("application/openmetrics-text", "The figures.", text())),
        Route::new(Get, "/openapi.json", description)
            .about("description", Some(Read), "This description")
            .response(200, json("OpenAPI 3.1.", object())),
        Route::new(Get, "/healthz", admin::healthz)
            .about("healthz", None, "Whether the process answers")
            .response(200, typed("text/plain", "It does.", text())),
        Route::new(Get, "/readyz", admin::readyz)
            .about("readyz", None, "Whether the node can serve")
            .response(200, typed("text/plain", "It can. Otherwise the status is 503.", text())),
    ]
}

async fn description(_: HttpRequest) -> Result<Response> {
    static DOCUMENT: LazyLock<OpenApi> = LazyLock::new(|| openapi::document(all()));
    Ok(Json(&*DOCUMENT).into_response())
}
