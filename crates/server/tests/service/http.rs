//! The HTTP interface.

use asof_client::{CacheChange, Op};
use serde_json::{Value, json};

use crate::harness::{CACHE, client, fill, metric, node, request, send};

const KEY: &str = "/v1/caches/default/keys/k";

#[tokio::test(flavor = "multi_thread")]
async fn of_two_writers_with_one_etag_the_second_is_refused() {
    let node = node().await;
    let put = |header: &str, tag: &str| request(&node, "PUT", KEY).header(header, tag).body("v");
    assert_eq!(send(put("If-Match", "*")).await.0, 412);
    let created = put("If-None-Match", "*").send().await.unwrap();
    let tag = created.headers()["etag"].to_str().unwrap();
    assert_eq!(send(put("If-None-Match", "*")).await.0, 412);
    assert_eq!(send(request(&node, "GET", KEY).header("If-None-Match", tag)).await.0, 304);

    let (status, winner) = send(put("If-Match", tag)).await;
    assert_eq!((status, &winner["version"]), (200, &json!(2)));
    let (status, refusal) = send(put("If-Match", tag)).await;
    assert_eq!((status, &refusal["current"]), (412, &winner));
    assert_eq!(send(request(&node, "DELETE", KEY).header("If-Match", tag)).await.0, 412);
    assert_eq!(send(request(&node, "GET", KEY).header("If-None-Match", tag)).await, (200, winner));
    assert_eq!(send(put("If-Match", "\"2-999999\"")).await.0, 412, "another epoch");
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_and_values_may_be_any_bytes() {
    let node = node().await;
    let path = "/v1/caches/default/keys/a/b+%20%FF";
    let (_, record) = send(request(&node, "PUT", path).body(&b"\xfe\0"[..])).await;
    assert_eq!([&record["key_base64"], &record["value_base64"]], ["YS9iKyD/", "/gA="]);
    let raw = request(&node, "GET", &format!("{path}?raw")).send().await.unwrap();
    assert_eq!(raw.headers()["content-type"], "application/octet-stream");
    assert_eq!(raw.bytes().await.unwrap(), &b"\xfe\0"[..]);

    let longest = format!("/v1/caches/default/keys/{}", "%FF".repeat(8192));
    assert_eq!(send(request(&node, "PUT", &longest)).await.0, 200);
    assert_eq!(send(request(&node, "PUT", &format!("{longest}x"))).await.0, 413);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_pages_of_a_query_are_of_one_epoch() {
    let node = node().await;
    let client = client(&node);
    fill(&client, 0..4, 1).await;
    let keys = |page: &Value| {
        Value::from_iter(page["records"].as_array().unwrap().iter().map(|r| r["key"].clone()))
    };
    let (_, first) = send(request(&node, "GET", "/v1/caches/default/query?limit=2")).await;
    assert_eq!((keys(&first), &first["more"]), (json!(["row00000", "row00001"]), &json!(true)));
    client.write(CACHE, Op::delete("row00003")).await.unwrap();
    let next = format!("/v1/caches/default/query?limit=2&after=row00001&at={}", first["epoch"]);
    let (_, second) = send(request(&node, "GET", &next)).await;
    assert_eq!((keys(&second), &second["more"]), (json!(["row00002", "row00003"]), &json!(false)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_request_names_its_fault_and_writes_nothing() {
    let node = node().await;
    let put = |query: &str| request(&node, "PUT", &format!("{KEY}{query}"));
    let get = |path: &str| request(&node, "GET", path);
    let cases = [
        (put("?tll=5s"), 400, "\"tll\""),
        (put("?ttl=5"), 400, "a number with a unit"),
        (put("?ttl=5s&ttl=6s"), 400, "twice"),
        (put("?valid_from=2026-03-25T16:30"), 400, "valid_from"),
        (put("?valid_from=2026-03-25"), 400, "no business time"),
        (put("").header("If-Match", "W/\"1-1\""), 400, "If-Match"),
        (put("").header("If-None-Match", "\"1-1\""), 400, "If-None-Match"),
        (put("?if_newer=1").header("If-Match", "*"), 400, "one condition"),
        (put("").header("asof-floor", "soon"), 400, "asof-floor"),
        (put("").header("asof-floor", "999999999"), 400, "999999999"),
        (get("/v1/caches/default/query?where=price"), 400, "FIELD OP VALUE"),
        (get("/v1/caches/default/query?at=999999999"), 422, "readable"),
        (get("/v1/caches/default/query?at=close"), 404, "snapshot"),
        (get("/v1/caches/other/keys/k"), 404, "cache"),
        (get("/v2"), 404, "/openapi.json"),
        (request(&node, "POST", KEY), 405, "/openapi.json"),
        (request(&node, "DELETE", KEY), 404, "key"),
        (get("/v1/caches/default/history/k"), 404, "key"),
    ];
    for (request, expected, words) in cases {
        let (status, body) = send(request).await;
        assert!(
            status == expected && body["message"].as_str().unwrap().contains(words),
            "{status} {body}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_miss_carries_the_floor_too() {
    let node = node().await;
    let written = client(&node).write(CACHE, Op::put("other", "")).await.unwrap().record.unwrap();
    let miss = request(&node, "GET", KEY).send().await.unwrap();
    let floor: u64 = miss.headers()["asof-floor"].to_str().unwrap().parse().unwrap();
    assert!(miss.status() == 404 && floor >= written.arrived_at.0);
    assert_eq!(send(request(&node, "PUT", KEY).header("asof-floor", floor)).await.0, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_follow_the_node() {
    let node = node().await;
    let client = client(&node);
    fill(&client, 0..10, 1000).await;
    client.drop_cache("missing").await.unwrap_err();
    let now = client.resolve(asof_client::Moment::Now).await.unwrap().epoch.0 as f64;
    assert!(
        metric(&node, "asof_read_time").await >= now
            && metric(&node, "asof_write_time").await > now
    );
    assert!(metric(&node, "asof_memory_bytes{part=\"latest\"}").await >= 10_000.0);
    assert_eq!(metric(&node, "asof_request_seconds_count{request=\"batch\"}").await, 1.0);
    assert_eq!(metric(&node, "asof_errors_total{kind=\"not_found\"}").await, 1.0);
    assert_eq!(metric(&node, "asof_replication_lag_entries{shard=\"1\"}").await, 0.0);
}

/// Checks the part of JSON Schema that the description uses, and that no field is left out of it.
fn conforms(value: &Value, schema: &Value, description: &Value) -> bool {
    let fits = |value, schema| conforms(value, schema, description);
    if let Some(pointer) = schema["$ref"].as_str() {
        return fits(value, description.pointer(&pointer[1..]).unwrap());
    }
    if let Some(choices) = schema["oneOf"].as_array() {
        return choices.iter().any(|choice| fits(value, choice));
    }
    let (kind, within) = match value {
        Value::Null => ("null", true),
        Value::Bool(_) => ("boolean", true),
        Value::Number(_) => ("integer", true),
        Value::String(_) => {
            ("string", schema["enum"].as_array().is_none_or(|words| words.contains(value)))
        }
        Value::Array(items) => ("array", items.iter().all(|item| fits(item, &schema["items"]))),
        Value::Object(fields) => {
            let mut required = schema["required"].as_array().into_iter().flatten();
            let complete = required.all(|name| fields.contains_key(name.as_str().unwrap()));
            (
                "object",
                complete
                    && fields.iter().all(|(name, field)| fits(field, &schema["properties"][name])),
            )
        }
    };
    within
        && (schema["type"] == kind
            || schema["type"].as_array().is_some_and(|kinds| kinds.contains(&kind.into())))
}

#[tokio::test(flavor = "multi_thread")]
async fn responses_are_as_the_description_says() {
    let node = node().await;
    let bitemporal = CacheChange { bitemporal: Some(true), ..CacheChange::default() };
    client(&node).create_cache("rates", bitemporal).await.unwrap();
    let (_, description) = send(request(&node, "GET", "/openapi.json")).await;
    let calls = [
        ("put", "/v1/caches/{cache}/keys/{key}", "default", "ttl=1h&if_newer=7", "200"),
        ("put", "/v1/caches/{cache}/keys/{key}", "default", "if_newer=6", "default"),
        ("put", "/v1/caches/{cache}/keys/{key}", "rates", "valid_from=2020-01-01", "200"),
        ("get", "/v1/caches/{cache}/keys/{key}", "rates", "valid_at=2021-01-01T00:00:00Z", "200"),
        ("get", "/v1/caches/{cache}/query", "default", "where=n+>+1", "200"),
        ("get", "/v1/caches/{cache}/query", "default", "at=999999999", "default"),
        ("get", "/v1/caches/{cache}/totals", "default", "field=n&group_by=n", "200"),
        ("delete", "/v1/caches/{cache}/keys/{key}", "default", "", "200"),
        ("get", "/v1/caches/{cache}/history/{key}", "default", "", "200"),
        ("put", "/v1/snapshots/{name}", "", "ttl=1d&only=rates", "201"),
        ("get", "/v1/snapshots", "", "", "200"),
        ("delete", "/v1/snapshots/{name}", "", "", "200"),
        ("get", "/v1/caches", "", "", "200"),
        ("get", "/v1/status", "", "", "200"),
    ];
    for (method, route, cache, query, expected) in calls {
        let path = route.replace("{cache}", cache).replace("{key}", "k").replace("{name}", "close");
        let call = request(&node, &method.to_uppercase(), &format!("{path}?{query}"));
        let (status, body) =
            send(if method == "put" { call.body(r#"{"n":2}"#) } else { call }).await;
        let response = match expected {
            "default" if status >= 400 => &description["components"]["responses"]["Failure"],
            _ if status.to_string() == expected => {
                &description["paths"][route][method]["responses"][expected]
            }
            _ => panic!("{method} {path}: {status} {body}"),
        };
        let schema = &response["content"]["application/json"]["schema"];
        assert!(conforms(&body, schema, &description), "{method} {path}: {body}");
        assert!(!conforms(&json!({ "stray": 1 }), schema, &description));
    }
}
