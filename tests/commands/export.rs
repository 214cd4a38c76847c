//! Whatever is exported comes back through `import`.

use serde_json::json;

use crate::common::Node;

#[test]
fn an_imported_file_comes_out_as_it_went_in_but_for_guarded_formulas() {
    let node = Node::in_memory("");
    let file = "a,b,=note\nx,1,=SUM(A1)\nx,2,-5\ny,1,\"@a, \"\"b\"\"\"\ny,2,+x\nz,1,-\n";
    node.feed("import - --key a b", file).exits(0);
    let exported = node.run("export").exits(0).says("--key a --key b");
    let guarded = "a,b,'=note\nx,1,'=SUM(A1)\nx,2,-5\ny,1,\"'@a, \"\"b\"\"\"\ny,2,'+x\nz,1,'-\n";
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
