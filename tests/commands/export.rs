//! Whatever is exported comes back through `import`.

use serde_json::json;

use crate::column;
use crate::common::Node;

#[test]
fn an_imported_file_comes_out_as_it_went_in_but_for_guarded_formulas() {
    let node = Node::in_memory("");
    let file = "a,b,=note\nx,1,=SUM(A1)\nx,2,-5\ny,1,\"@a, \"\"b\"\"\"\ny,2,+x\nz,1,-\n";
    node.feed("import - --key a b", file).exits(0);
    let exported = node.run("export").exits(0).says("--key a --key b");
    let guarded = "a,b,'=note,asof.escaped\nx,1,'=SUM(A1),true\nx,2,-5,\n\
                   y,1,\"'@a, \"\"b\"\"\",true\ny,2,'+x,true\nz,1,'-,true\n";
    assert_eq!(exported.text(), guarded);
    assert_eq!(node.feed("import - --key a b --json", guarded).object()["unchanged"], 5);
    let filtered = node.run("export --format jsonl --prefix x --where 'b = 2'").object();
    assert_eq!(filtered, json!({"a": "x", "b": "2", "=note": "-5"}));
}

#[test]
fn any_keys_and_values_come_back() {
    let node = Node::in_memory("");
    let values = [
        "plain",
        "",
        " ",
        "=1+1",
        "'=1+1",
        "base64:AA==",
        "1,5",
        "a\r\nb",
        "[1]",
        "{}",
        "null",
        r#"{"a":"1"}"#,
        r#"{"a":1.10,"b":null,"c":{"d":[9007199254740993]}}"#,
        r#"{"a":"1","a":"2"}"#,
        r#"{"asof.key":"x","":"y"," padded ":"z"}"#,
        r#"{"a":"'-x","b":"x\r\ny","c":""}"#,
    ];
    let puts = values
        .iter()
        .zip(values)
        .map(|(key, value)| json!({"op": "put", "key": key, "value": value}));
    let binary = json!({"op": "put", "key_base64": "/wA=", "value_base64": "/v8="});
    node.feed("batch -", json!(puts.chain([binary]).collect::<Vec<_>>()).to_string()).exits(0);
    for format in ["csv", "jsonl"] {
        assert_eq!(node.json(&format!("export -o all.{format}"))["rows"], values.len() + 1);
        node.json(&format!("import all.{format} --cache {format}"));
        assert_eq!(node.rows(&format!("--cache {format}")), node.rows(""), "{format}");
    }
}

#[test]
fn rows_that_look_like_faults_come_back_with_the_flags_that_the_export_names() {
    let node = Node::in_memory("");
    let tables = [
        json!([{"k": "a", "v": "x\nb,y\nc,z"}]),
        json!([{"k": "a", "v": "1"}, {"k": "k", "v": "v"}]),
        json!([{"k": "a", "v": "1,5"}, {"k": "b", "v": "1,500"}]),
        json!([{"k": "a", "v": "1,5", "w": "1.500"}]),
        json!([{"k": "a", "v": "3"}, {"k": "total", "v": "3"}]),
        json!([{"k": "a", "v": "'-ish"}, {"k": "b", "v": "say \\\"hi\\\""}]),
    ];
    for table in tables {
        node.feed("import - --key k --replace", table.to_string()).exits(0);
        let exported = node.run("export").exits(0);
        let flags =
            exported.stderr.split_once("`import FILE").unwrap().1.split('`').next().unwrap();
        node.feed(&format!("import - --cache copy --replace {flags}"), &exported.stdout).exits(0);
        assert_eq!(node.rows("--cache copy"), node.rows(""), "{table}");
    }
    let counters = "asof.key,asof.value\nhits,3\ntotal,3\n";
    assert_eq!(node.feed("import - --json", counters).object()["added"], 2);
}

#[test]
fn an_expiry_travels_with_its_value() {
    let node = Node::in_memory("");
    node.json("put brief v --ttl 1h");
    node.json("put lasting v");
    let expiries =
        |cache: &str| column(&node.objects(&format!("query --cache {cache}")), "expires_at");
    let expected = expiries("default");
    assert!(expected[0].is_string() && expected[1].is_null());
    for format in ["csv", "jsonl"] {
        let file = node.text(&format!("export --format {format}"));
        assert!(file.contains("asof.expires_at"), "{file}");
        let import = || node.feed(&format!("import - --cache {format} --json"), &file).object();
        assert_eq!(import()["added"], 2);
        assert_eq!(expiries(format), expected);
        assert_eq!(import()["unchanged"], 2);

        node.json(&format!("put brief v --cache {format}"));
        node.json(&format!("put lasting v --ttl 1h --cache {format}"));
        assert_eq!(import()["changed"], 2);
        assert_eq!(expiries(format), expected);
    }
    node.feed("import -", "asof.key,asof.value\nbrief,v\n").exits(0);
    assert_eq!(expiries("default"), expected);
}

#[test]
fn a_row_that_has_expired_is_one_that_the_file_lacks() {
    let node = Node::in_memory("");
    node.json("put a fresh");
    let file = "k,asof.expires_at\na,2001-01-01T00:00:00Z\nb,2001-01-01T00:00:00Z\n";
    node.feed("import - --key k", file).exits(0).says("2 values had expired");
    assert_eq!(column(&node.objects("query"), "value"), json!(["fresh"]));
    assert_eq!(node.feed("import - --key k --replace --json", file).object()["removed"], 1);

    node.refuses("--key k", "k,asof.expires_at\na,3600\n", &["line 2", "is no time"]);
    let timed = "k,d,asof.expires_at\na,2020,2999-01-01\n";
    node.refuses("--key k --valid-from d", timed, &["has no expiry"]);
}

#[test]
fn a_cell_edited_beside_a_whole_value_is_taken() {
    let node = Node::in_memory("");
    node.json(r#"put k '{"n":1,"s":"a"}'"#);
    let edited = node.text("export").replace("k,1,a,", "k,2,b,");
    node.feed("import -", edited).exits(0);
    assert_eq!(node.text("get k"), r#"{"n":2,"s":"b"}"#);
}

#[test]
fn every_business_time_comes_back() {
    let node = Node::in_memory("");
    node.json("cache create t --bitemporal");
    for write in [
        "put k a --valid-from 2001-01-01",
        "del k --valid-from 2002-01-01",
        "put k b --valid-from 2003-01-01T12:00:00.5Z",
    ] {
        node.json(&format!("{write} --cache t"));
    }
    let timeline = node.text("export --cache t");
    assert_eq!(timeline.lines().count(), 4, "{timeline}");
    for format in ["csv", "jsonl"] {
        let file = node.text(&format!("export --cache t --format {format}"));
        node.feed(&format!("import - --cache {format}"), file).exits(0);
        assert_eq!(node.text(&format!("export --cache {format}")), timeline);
        node.run(&format!("get k --cache {format} --valid-at 2002-06-01")).exits(1);
    }
}
