//! The HTTP interface.

use asof_client::{CacheChange, Moment, Op};
use asof_server::Server;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::{CACHE, client, fill, metric, node, request, send, until, value};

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
        (get("/v1/caches/default/diff"), 400, "needs the parameter from"),
        (get("/v1/caches/default/diff?from=now&after_valid_from=2020-01-01"), 400, "needs after"),
        (get("/v1/caches/default/diff?from=now&to=999999999"), 422, "readable"),
        (get("/v1/caches/other/watch"), 404, "cache"),
        (get("/v1/caches/default/watch?until=now"), 400, "until"),
        (request(&node, "PUT", "/v1/caches/c?layout=wide"), 400, "marker or split"),
        (request(&node, "PUT", "/v1/caches/c").body(r#"{"history":"0"}"#), 400, "no body"),
        (request(&node, "PUT", "/v1/caches/two%20words"), 400, "name"),
        (request(&node, "PATCH", "/v1/caches/default?layout=split"), 400, "\"layout\""),
        (request(&node, "PATCH", "/v1/caches/c?history=0"), 404, "cache"),
        (request(&node, "DELETE", "/v1/caches/default"), 400, "default"),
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
    let now = client.resolve(Moment::Now).await.unwrap().epoch.0 as f64;
    assert!(
        metric(&node, "asof_read_time").await >= now
            && metric(&node, "asof_write_time").await > now
    );
    assert!(metric(&node, "asof_memory_bytes{part=\"latest\"}").await >= 10_000.0);
    assert_eq!(metric(&node, "asof_request_seconds_count{request=\"batch\"}").await, 1.0);
    assert_eq!(metric(&node, "asof_errors_total{kind=\"not_found\"}").await, 1.0);
    assert_eq!(metric(&node, "asof_replication_lag_entries{shard=\"1\"}").await, 0.0);
}

async fn batch(node: &Server, cache: &str, batch: Value) -> (u16, Value) {
    send(request(node, "POST", &format!("/v1/caches/{cache}/batch")).body(batch.to_string())).await
}

/// What a JSON pointer finds in each item of a list.
fn each(list: &Value, pointer: &str) -> Value {
    let items = list.as_array().unwrap().iter();
    items.map(|item| item.pointer(pointer).cloned().unwrap_or_default()).collect()
}

/// Asserts that `body` fits the schema at `pointer` in the node's description.
async fn assert_described(node: &Server, body: &Value, pointer: &str) {
    let (_, description) = send(request(node, "GET", "/openapi.json")).await;
    assert!(conforms(body, description.pointer(pointer).unwrap(), &description), "{body}");
}

/// The pointer to the schema of what a route of a cache returns.
fn returned(method: &str, route: &str, subtype: &str) -> String {
    let route = format!("~1v1~1caches~1{{cache}}~1{route}");
    format!("/paths/{route}/{method}/responses/200/content/application~1{subtype}/schema")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_applies_every_kind_of_operation_in_order_and_in_one_epoch() {
    let node = node().await;
    let sent = json!({ "return_outcomes": true, "note": "nightly load", "ops": [
        { "op": "put", "key": "n", "value": "40", "ttl": "1h", "if_absent": true },
        { "op": "increment", "key": "n", "by": 2, "if_version": 1, "return_previous": true },
        { "op": "increment", "key": "n", "by_decimal": "0.5", "if_present": true },
        { "op": "append", "key": "n", "value": " kg" },
        { "op": "increment", "key": "n", "by": 1, "optional": true },
        { "op": "expire", "key": "n", "expires_at": "2999-01-01", "if_later": true },
        { "op": "expire", "key": "n", "if_expiring": false },
        { "op": "put", "key": "n", "value": "light", "keep_ttl": true },
        { "op": "put", "key_base64": "/w==", "value_base64": "/gA=", "if_newer": 7 },
        { "op": "put", "key_base64": "/w==", "value": "stale", "if_newer": 6, "optional": true },
        { "op": "delete", "key": "n" },
        { "op": "read", "key": "nobody" },
    ] });
    let (status, committed) = batch(&node, CACHE, sent.clone()).await;
    assert_eq!(status, 200, "{committed}");
    let outcomes = &committed["outcomes"];
    let verdicts = "written written written written fault written unchanged written written \
                    refused written unchanged";
    assert_eq!(each(outcomes, "/verdict"), Value::from_iter(verdicts.split(' ')));
    let kg = "42.5 kg";
    let values = json!(["40", "42", "42.5", kg, kg, kg, kg, "light", null, null, null, null]);
    assert_eq!(each(outcomes, "/record/value"), values);
    assert_eq!(
        each(outcomes, "/record/arrived_at").as_array().unwrap()[..11],
        vec![committed["epoch"].clone(); 11]
    );
    assert!(outcomes[0]["record"]["expires_at"].is_string());
    assert_eq!(outcomes[1]["previous"]["value"], "40");
    assert_eq!(outcomes[7]["record"]["expires_at"], "2999-01-01T00:00:00Z");
    assert_described(&node, &sent, "/components/schemas/Batch").await;
    assert_described(&node, &committed, &returned("post", "batch", "json")).await;

    let (_, stored) = send(request(&node, "GET", "/v1/caches/default/keys/%FF")).await;
    assert_eq!(stored["value_base64"], "/gA=");
    let audit = client(&node).audit(10).await.unwrap();
    assert!(audit.iter().any(|event| event.action.contains("nightly load")), "{audit:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_with_one_bad_operation_writes_nothing_and_names_it() {
    let node = node().await;
    let client = client(&node);
    let held = client.write(CACHE, Op::put("held", "v")).await.unwrap().record.unwrap();
    let with = async |op| {
        let ops = json!([{ "op": "put", "key": "first", "value": "v" }, op]);
        batch(&node, CACHE, json!({ "ops": ops })).await
    };
    let read_held = |epoch: u64| json!({ "op": "read", "key": "held", "if_version": 1, "if_arrived_at": epoch });
    let (status, refusal) = with(read_held(held.arrived_at.0 + 1)).await;
    assert_eq!(
        json!([status, refusal["key"], refusal["current"]["value"]]),
        json!([412, "held", "v"])
    );

    let cases = [
        (r#""op":"increment","key":"held","by":1"#, "not a 64-bit integer"),
        (r#""op":"increment","key":"k""#, "ops[1]: give either by or by_decimal"),
        (r#""op":"increment","key":"k","by":1.5"#, "1.5"),
        (r#""op":"set","key":"k""#, "`set`"),
        (r#""op":"put","key":"k""#, "ops[1]: give either value or value_base64"),
        (r#""op":"put","key":"k","value":{"a":1}"#, "expected a string"),
        (r#""op":"put","key_base64":"?","value":"""#, "bad value for key_base64"),
        (r#""op":"put","key":"k","value":"","ttl":"5""#, "bad value for ttl"),
        (r#""op":"put","key":"k","value":"","ttl":"5s","keep_ttl":true"#, "at most one of ttl"),
        (r#""op":"append","key":"k","value":"","ttl":"5s""#, "takes no ttl"),
        (r#""op":"delete","key":"k","if_absent":true,"if_version":1"#, "at most one condition"),
        (r#""op":"delete","key":"k","if_arrived_at":1"#, "needs if_version"),
        (r#""op":"delete","key":"k","if_verison":1"#, "`if_verison`"),
    ];
    for (op, words) in cases {
        let (status, body) = with(serde_json::from_str(&format!("{{{op}}}")).unwrap()).await;
        assert!(status == 400 && body["message"].as_str().unwrap().contains(words), "{op}: {body}");
    }
    assert_eq!(value(&client, "first").await, None);
    assert_eq!(with(read_held(held.arrived_at.0)).await.0, 200);
    assert_eq!(value(&client, "first").await.unwrap(), "v");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_takes_exactly_the_fields_that_are_described() {
    let node = node().await;
    let (_, description) = send(request(&node, "GET", "/openapi.json")).await;
    let cases = [("Batch", json!({ "x": 1 })), ("Operation", json!({ "ops": [{ "x": 1 }] }))];
    for (schema, sent) in cases {
        let (_, refusal) = batch(&node, CACHE, sent).await;
        let (_, taken) = refusal["message"].as_str().unwrap().split_once("expected").unwrap();
        let mut taken: Vec<_> = taken.split('`').skip(1).step_by(2).collect();
        taken.sort_unstable();
        let described = description["components"]["schemas"][schema]["properties"].as_object();
        assert_eq!(taken, Vec::from_iter(described.unwrap().keys()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_may_be_large_but_not_past_its_limits() {
    let node = node().await;
    let post = async |body: Vec<u8>| {
        let (status, body) =
            send(request(&node, "POST", "/v1/caches/default/batch").body(body)).await;
        (status, body["message"].as_str().unwrap_or_default().to_owned())
    };
    let put = |key: &str, value: &str| {
        json!({ "ops": [{ "op": "put", "key": key, "value": value }] }).to_string()
    };
    assert_eq!(post(put("k", &"x".repeat(1 << 20)).into()).await.0, 200);
    assert_eq!(post(format!("\u{feff}{}\r\n", put("k", "é")).into()).await.0, 200);
    let too_many = format!(r#"{{"ops":[{}{{}}]}}"#, "{},".repeat(100_000));
    let latin = br#"{"ops":[{"op":"put","key":"k","value":"?"}]}"#
        .map(|b| if b == b'?' { 0xe9 } else { b });
    let cases = [
        (too_many.into(), 413, "100,000"),
        (put(&"k".repeat(8193), "").into(), 413, "8 KiB"),
        (latin.into(), 400, "not UTF-8"),
        (Vec::new(), 400, "bad JSON"),
    ];
    for (body, expected, words) in cases {
        let (status, message) = post(body).await;
        assert!(status == expected && message.contains(words), "{status} {message}");
    }
    assert_eq!(value(&client(&node), "k").await.unwrap(), "é");

    let mut socket = tokio::net::TcpStream::connect(node.listen()).await.unwrap();
    let head = "POST /v1/caches/default/batch HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\
                content-length: 67108865\r\n\r\n";
    socket.write_all(head.as_bytes()).await.unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    assert!(response.starts_with("HTTP/1.1 413") && response.contains("64 MiB"), "{response}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_pages_of_a_diff_are_of_the_same_two_epochs() {
    let node = node().await;
    let client = client(&node);
    let diff = async |query: &str| {
        send(request(&node, "GET", &format!("/v1/caches/default/diff?{query}"))).await.1
    };
    fill(&client, 0..3, 1).await;
    let (_, snapshot) = send(request(&node, "PUT", "/v1/snapshots/close")).await;
    let same = Op::put("row00000", "x");
    for op in [same, Op::put("row00001", "y"), Op::delete("row00002"), Op::put("z", "new")] {
        client.write(CACHE, op).await.unwrap();
    }
    let first = diff("from=close&limit=2").await;
    assert_eq!([&first["from"], &first["more"]], [&snapshot["epoch"], &json!(true)]);
    assert_eq!(each(&first["differences"], "/key"), json!(["row00001", "row00002"]));
    assert_eq!(each(&first["differences"], "/before/value"), json!(["x", "x"]));
    assert_eq!(each(&first["differences"], "/after/value"), json!(["y", null]));

    client.write(CACHE, Op::put("z", "too late")).await.unwrap();
    let second = diff(&format!("from={}&to={}&after=row00002", first["from"], first["to"])).await;
    let added = &second["differences"][0];
    assert_eq!(
        json!([added["before"], added["after"]["value"], second["more"]]),
        json!([null, "new", false])
    );
    assert_described(&node, &second, &returned("get", "diff", "json")).await;

    let written = diff("from=close&by_version&prefix=row").await;
    assert_eq!(each(&written["differences"], "/key"), json!(["row00000", "row00001", "row00002"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bitemporal_diff_resumes_within_a_key() {
    let node = node().await;
    assert_eq!(send(request(&node, "PUT", "/v1/caches/rates?bitemporal")).await.0, 201);
    let from = client(&node).resolve(Moment::Now).await.unwrap().epoch;
    let put = |date| json!({ "op": "put", "key": "k", "value": date, "valid_from": date });
    let retract = json!({ "op": "retract", "key": "k", "valid_from": "2022-01-01" });
    let ops = json!([put("2020-01-01"), put("2021-01-01"), put("2022-01-01"), retract]);
    assert_eq!(batch(&node, "rates", json!({ "ops": ops })).await.0, 200);

    let diff = async |query: &str| {
        send(request(&node, "GET", &format!("/v1/caches/rates/diff?from={from}&{query}"))).await.1
    };
    let first = diff("limit=1").await;
    assert_eq!(each(&first["differences"], "/valid_from"), json!(["2020-01-01T00:00:00Z"]));
    assert_described(&node, &first, &returned("get", "diff", "json")).await;
    let second = diff("after=k&after_valid_from=2020-01-01T00:00:00Z").await;
    assert_eq!(each(&second["differences"], "/after/value"), json!(["2021-01-01"]));
}

/// A response that is read line by line, as it comes.
struct Lines {
    response: reqwest::Response,
    unread: Vec<u8>,
}

impl Lines {
    async fn watch(node: &Server, query: &str) -> Self {
        let watch = request(node, "GET", &format!("/v1/caches/default/watch?{query}"));
        let response = watch.send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "application/x-ndjson");
        Self { response, unread: Vec::new() }
    }

    async fn next(&mut self) -> Option<Value> {
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = self.unread.drain(..=end).collect();
                return Some(serde_json::from_slice(&line).unwrap());
            }
            self.unread.extend(self.response.chunk().await.unwrap()?);
        }
    }

    /// The next line that is more than a report of progress.
    async fn news(&mut self) -> Option<Value> {
        loop {
            let line = self.next().await?;
            if line["records"] != json!([]) {
                return Some(line);
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_streams_writes_as_they_come_and_ends_at_until() {
    let node = node().await;
    let client = client(&node);
    client.write(CACHE, Op::put("a0", "before the watch")).await.unwrap();
    let mut live = Lines::watch(&node, "prefix=a").await;
    let start = live.next().await.unwrap();
    assert_eq!(start["records"], json!([]));

    client.write(CACHE, Op::put("b", "another prefix")).await.unwrap();
    client.write(CACHE, Op::put("a1", "two\nlines")).await.unwrap();
    let put = live.news().await.unwrap();
    assert_eq!(each(&put["records"], "/value"), json!(["two\nlines"]));
    assert_described(&node, &put, &returned("get", "watch", "x-ndjson")).await;
    client.write(CACHE, Op::delete("a1")).await.unwrap();
    assert_eq!(each(&live.news().await.unwrap()["records"], "/deleted"), json!([true]));

    let until = &put["records"][0]["arrived_at"];
    let mut past =
        Lines::watch(&node, &format!("prefix=a&from={}&until={until}", start["epoch"])).await;
    assert_eq!(each(&past.news().await.unwrap()["records"], "/value"), json!(["two\nlines"]));
    assert_eq!(past.news().await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_ends_with_its_client_or_in_a_line_that_says_why() {
    let node = node().await;
    // The connection that asks for the metrics counts too.
    let connections = async |count| metric(&node, "asof_connections").await == count;
    let (left, mut stays) = (Lines::watch(&node, "").await, Lines::watch(&node, "").await);
    until("both watches are connected", async || connections(3.0).await).await;
    drop(left);
    until("one is gone", async || connections(2.0).await).await;

    let (last, ()) = tokio::join!(stays.news(), node.shutdown());
    assert_eq!(last.unwrap()["error"], "unavailable");
    assert_eq!(stays.next().await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_is_created_changed_and_dropped() {
    let node = node().await;
    let call =
        async |method, rest: &str| send(request(&node, method, &format!("/v1/caches{rest}"))).await;
    let settings = |(status, cache): (u16, Value)| {
        json!([status, cache["layout"], cache["history"], cache["eviction"], cache["race_window"]])
    };
    let created = call("PUT", "/prices?layout=split&history=1h&race_window=5s").await;
    assert_eq!(settings(created), json!([201, "split", "1h", "none", "5s"]));
    assert_eq!(call("PUT", "/prices").await.0, 409);
    let changed = call("PATCH", "/prices?history=forever&eviction=lru").await;
    assert_eq!(settings(changed), json!([200, "split", "forever", "lru", "5s"]));
    assert_eq!(call("PUT", "/prices/keys/k").await.0, 200);
    // A key that is empty, or that a client has normalized away, must not mean the whole cache.
    for path in ["/prices/keys/", "/prices/keys/..", "/prices/"] {
        assert_eq!(call("DELETE", path).await.0, 404);
    }
    assert_eq!(each(&call("GET", "").await.1["caches"], "/name"), json!(["default", "prices"]));
    assert_eq!(call("DELETE", "/prices").await.0, 200);
    assert_eq!(each(&call("GET", "").await.1["caches"], "/name"), json!(["default"]));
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
        ("put", "/v1/caches/{cache}", "new", "layout=split", "201"),
        ("patch", "/v1/caches/{cache}", "new", "history=forever", "200"),
        ("delete", "/v1/caches/{cache}", "new", "", "200"),
        ("get", "/v1/caches", "", "", "200"),
        ("get", "/v1/status", "", "", "200"),
    ];
    for (method, route, cache, query, expected) in calls {
        let path = route.replace("{cache}", cache).replace("{key}", "k").replace("{name}", "close");
        let call = request(&node, &method.to_uppercase(), &format!("{path}?{query}"));
        let (status, body) = send(if method == "put" && path.contains("/keys/") {
            call.body(r#"{"n":2}"#)
        } else {
            call
        })
        .await;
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
