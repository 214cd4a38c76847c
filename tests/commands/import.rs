//! Files as people save them give the rows of the clean file, and bad ones change nothing.

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::json;

use crate::common::Node;
use crate::{column, pick};

const CLEAN: &str =
    "Symbol,Name,Price\nAA,\"Café, \"\"Le\"\" Coin\",1234.50\n007,\"two\nlines\",-2\n";
const COUNTS: &str = "added changed unchanged removed";

#[test]
fn cells_stay_text_and_equal_rows_make_no_version() {
    let node = Node::in_memory("");
    node.write("a.csv", CLEAN);
    assert_eq!(
        pick(&node.json("import a.csv --key Symbol --cache new --dry-run"), COUNTS),
        json!([2, 0, 0, 0])
    );
    node.run("query --cache new").exits(1);
    node.json("import --cache new --key Symbol a.csv");
    assert_eq!(
        node.text("get 007 --cache new"),
        r#"{"Symbol":"007","Name":"two\nlines","Price":"-2"}"#
    );

    node.write("b.csv", "Price,Symbol,Name\n-2,007,\"two\nlines\"\n1,BB,Bee\n");
    assert_eq!(
        pick(&node.json("import b.csv --key Symbol --cache new --replace"), COUNTS),
        json!([1, 0, 1, 1])
    );
    assert_eq!(column(&node.objects("query --cache new"), "version"), json!([1, 1]));

    node.feed("import - --key a --key b", r#"{"a": "x", "b": 1, "n": [9007199254740993.10, {}]}"#)
        .exits(0);
    assert_eq!(node.text("get x:1"), r#"{"a":"x","b":1,"n":[9007199254740993.10,{}]}"#);
}

#[test]
fn a_file_as_people_save_it_gives_the_rows_of_the_clean_one() {
    let node = Node::in_memory("");
    node.feed("import - --key Symbol", CLEAN).exits(0);
    let separated = |by: &str| CLEAN.replace(',', by).replace(&format!("Café{by}"), "Café,");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let objects = [
        json!({"Symbol": "AA", "Name": "Café, \"Le\" Coin", "Price": "1234.50"}),
        json!({"Symbol": "007", "Name": "two\nlines", "Price": "-2"}),
    ];
    let variants: Vec<(&str, Vec<u8>)> = vec![
        ("byte-order mark", format!("\u{feff}{CLEAN}").into()),
        ("CRLF", CLEAN.replace('\n', "\r\n").into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("no last line end", CLEAN.trim_end().into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{}", separated("\t")), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes)),
        ("semicolons", separated(";").into()),
        ("tabs", separated("\t").into()),
        ("spaced", separated(", ").into()),
        ("sep line", format!("sep=;\n{}", separated(";")).into()),
        ("decimal commas", separated(";").replace("1234.50", "1.234,50").into()),
        ("title", format!("Prices, by Symbol\n\n,,\nKey,Symbol\n{CLEAN}").into()),
        ("empty rows", format!("{}\n,,\n  \n", CLEAN.replace("\n007", "\n\n,,\n007")).into()),
        (
            "trailing separators",
            CLEAN.replace("Price\n", "Price,\n").replace("50\n", "50,\n").into(),
        ),
        ("code fence", format!("```csv\n{CLEAN}```\n").into()),
        (
            "JSON Lines",
            format!("{}\r\n\r\n{}", objects[0], objects[1]).replace('é', "\\u00e9").into(),
        ),
        ("JSON", format!("{:#}", json!(objects)).into()),
        ("wrapped JSON", format!("{:#}", json!({"count": 2, "data": objects})).into()),
    ];
    for (name, file) in variants {
        let ran = node.feed("import - --key symbol --dry-run --json", file);
        assert_eq!(ran.code, 0, "{name}: {}", ran.stderr);
        assert_eq!(pick(&ran.object(), COUNTS), json!([0, 0, 2, 0]), "{name}");
        assert_eq!(ran.stderr.contains("decimal commas"), name == "decimal commas", "{name}");
    }
}

#[test]
fn a_bad_file_names_its_line_and_changes_nothing() {
    let node = Node::in_memory("");
    let cases: [(&[u8], &str, &str, &str); 16] = [
        (b"k,v\na,1\n ,2\n", "", "line 3", "key is empty"),
        (b"k,v\r\na,\"1\r\n1\"\r\n\r\nb,2\r\na,3\r\n", "", "line 6", "repeated from line 2"),
        (b"k,v\na:b,c\na,b:c\n", "--key v", "line 3", "colon"),
        (b"k,v\na,1\nb,2,3\n", "", "line 3", "3 cells"),
        (b"k,v\na,\"open\nb,2\n", "", "line 2", "quote"),
        (b"k,v\na,\"open\nb,\"2\"\n", "", "line 2", "quote"),
        (b"k,v,v\na,1,2\n", "", "line 1", "two columns"),
        (b"key1,v\na,1\n", "", "line 1", "the columns are key1, v"),
        (b"k,v\na,caf\xc3\xa9\nb,caf\xe9\n", "", "line 3", "--encoding"),
        (b"k,v\na,\xcf\xf0\xe8\xe2\xe5\xf2\n", "", "line 2", "--encoding"),
        (b"k,d\na,2026-01-02\na,2 Jan 2026\n", "--valid-from d", "line 3", "repeated"),
        (b"k,d\na,2026-01-02\nb,03/04/2026\n", "--valid-from d", "line 3", "ambiguous"),
        (b"{\"k\":\"a\"}\n{\"k\":\"b\",\n{\"k\":\"c\"}\n", "", "line 2", "bad JSON"),
        (b"[{\"k\":1},\n{\"k\":NaN}]", "", "line 2", "at `NaN}]`"),
        (b"PK\x03\x04", "", "stdin", "spreadsheet"),
        (b"\n", "", "stdin", "empty"),
    ];
    for (file, flags, place, cause) in cases {
        node.feed(&format!("import - --cache new --key k {flags}"), file)
            .exits(2)
            .says(place)
            .says(cause);
    }
    node.run("import missing.csv --key k --cache new").exits(2).says("missing.csv");
    node.run("query --cache new").exits(1);
}

#[test]
fn dates_are_read_in_utc_however_they_are_spelt() {
    let node = Node::in_memory("");
    node.write("d.csv", "k;d\na;03/04/2026\nb;25/12/2026\nc;3 Apr 2026\nd;2026/04/03\n");
    let mut import =
        node.command(["import", "d.csv", "--key", "k", "--valid-from", "d", "--cache", "t"]);
    crate::common::Ran::of(import.env("TZ", "JST-9"), b"").exits(0);
    let april = "2026-04-03T00:00:00Z";
    let read = column(&node.objects("query --cache t --valid-at 2027-01-01"), "valid_from");
    assert_eq!(read, json!([april, "2026-12-25T00:00:00Z", april, april]));
    node.feed("import - --key k --valid-from d --cache t --date-order mdy", "k,d\ne,04/03/2026")
        .exits(0);
    assert_eq!(node.json("history e --cache t")["valid_from"], april);
    node.run("import d.csv --key k --valid-from d").exits(2).says("no business time");
}

#[test]
fn a_date_format_reads_other_spellings_and_the_refusal_offers_it() {
    let node = Node::in_memory("");
    for (cell, format, time) in [
        ("1700000000", "%s", "2023-11-14T22:13:20Z"),
        ("1700000000250", "unix-ms", "2023-11-14T22:13:20.25Z"),
        ("45244.5", "excel", "2023-11-14T12:00:00Z"),
        ("11/2023", "%m/%Y", "2023-11-01T00:00:00Z"),
        ("14NOV2023", "%d%b%Y", "2023-11-14T00:00:00Z"),
        ("14/11/23", "%d/%m/%y", "2023-11-14T00:00:00Z"),
    ] {
        let file = format!("k,d\n{cell},{cell}\n");
        node.refuses("--key k --valid-from d", &file, &["line 2", "--date-format", format]);
        let import = format!("import - --key k --valid-from d --cache t --date-format {format}");
        node.feed(&import, &file).exits(0);
        assert_eq!(node.json(&format!("history {cell} --cache t"))["valid_from"], time);
    }
    let flags = "--key k --valid-from d --date-format %m/%Y";
    node.refuses(flags, "k,d\na,11/2023\nb,13/2023\n", &["line 3", "does not fit %m/%Y"]);
    node.refuses("--key k --valid-from d", "k,d\na,2023-02-30\n", &["does not exist"]);
}

#[test]
fn the_last_day_of_the_calendar_is_a_business_time() {
    let node = Node::in_memory("");
    let file = "k,d\na,2020-01-01\na,9999-12-31\nb,9999/12/31 23:59:59\n";
    node.feed("import - --key k --valid-from d --cache t", file).exits(0);
    let at =
        |time| column(&node.objects(&format!("query --cache t --valid-at {time}")), "valid_from");
    assert_eq!(at("9999-12-30"), json!(["2020-01-01T00:00:00Z"]));
    assert_eq!(at("9999-12-31T23:59:59Z"), json!(["9999-12-31T00:00:00Z", "9999-12-31T23:59:59Z"]));
    assert_eq!(node.text("export --cache t"), file);
}

#[test]
fn an_object_of_objects_needs_no_key() {
    let node = Node::in_memory("");
    let keyed = r#"{"oak": {"tall": true}, "box": {"tall": false, "uses": [{"as": "hedge"}]}}"#;
    assert_eq!(node.feed("import - --json", keyed).object()["added"], 2);
    assert_eq!(node.text("get oak"), r#"{"tall":true}"#);
    let wrapped = format!(r#"{{"count": 2, "trees": {keyed}}}"#);
    node.refuses("", &wrapped, &["--rows trees"]);
    assert_eq!(node.feed("import - --rows trees --json", wrapped).object()["unchanged"], 2);
    node.refuses("", "{\n\"a\": {},\n\"a\": {}\n}", &["line 3", "repeated from line 2"]);
}

#[test]
fn a_dotted_path_names_a_key_and_a_field() {
    let node = Node::in_memory("");
    let file = r#"{"ref": {"$oid": "f0"}, "owner": {"no": 4}} {"ref": {"$oid": "f1"}, "owner": {"no": 5}}"#;
    node.refuses("--key ref", file, &["--key 'ref.$oid'"]);
    node.refuses("--key owner.nr", file, &["the nearest is \"owner.no\""]);
    node.feed("import - --key owner.no", file).exits(0);
    assert_eq!(column(&node.objects("query --where 'owner.no > 4'"), "key"), json!(["5"]));
    assert!(!node.run("query --where 'owner.no > 5'").exits(0).stderr.contains("no field"));
}

#[test]
fn only_a_wholly_blank_key_is_refused() {
    let node = Node::in_memory("");
    let file = "shelf,row,slot\nA,1,\nA,1,left\n";
    node.feed("import - --key shelf row slot", file).exits(0);
    assert_eq!(column(&node.objects("query"), "key"), json!(["A:1:", "A:1:left"]));
    assert_eq!(node.text("export"), file);
    node.refuses("--key a b", "a,b,c\nx,,1\n, ,2\n", &["line 3", "key is empty"]);
}

#[test]
fn a_url_is_imported_only_if_it_arrives_whole() {
    let node = Node::in_memory("");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let import =
        format!("import http://{}/a.csv?secret=1 --key Symbol", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (status, length) in
            [("404 Not Found", CLEAN.len()), ("200 OK", 999), ("200 OK", CLEAN.len())]
        {
            let (mut socket, _) = listener.accept().unwrap();
            assert!(socket.read(&mut [0; 4096]).unwrap() > 0);
            write!(socket, "HTTP/1.1 {status}\r\ncontent-length: {length}\r\n\r\n{CLEAN}").unwrap();
        }
    });
    node.run(&import).exits(2).says("404");
    node.run(&import).exits(2).says("cannot fetch");
    assert_eq!(node.json(&import)["added"], 2);
    assert!(!node.text("cluster audit").contains("secret"));
}

#[test]
fn a_file_whose_name_only_looks_like_a_url_is_a_file() {
    let node = Node::in_memory("");
    node.write("httpd:hits.csv", "k\na\n");
    assert_eq!(node.json("import httpd:hits.csv --key k")["added"], 1);
}

#[test]
fn a_key_keeps_its_commas_and_no_row_or_business_time_is_dropped_in_silence() {
    let node = Node::in_memory("");
    node.feed("import - --key code", "code;n\n1,10;a\n1.000;b\n").exits(0);
    assert_eq!(column(&node.objects("query"), "key"), json!(["1,10", "1.000"]));

    let late_header = "id,name,\n1,a,x\n2,b,y\n3,ID,z\n4,d,w\n";
    node.feed("import - --key id", late_header).exits(2).says("line 2");
    let late_time = "{\"k\": 1}\n{\"k\": 2, \"asof.valid_from\": \"2099-01-01\"}";
    node.feed("import - --key k", late_time).exits(2).says("the first has none");
    assert_eq!(node.json("query --count")["count"], 2);
}
