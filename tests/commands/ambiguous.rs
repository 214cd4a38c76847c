//! A file that can be read in two ways stops the import, and a flag gives each reading.

use serde_json::{Value, json};

use crate::column;
use crate::common::Node;

impl Node {
    /// Replaces the cache's rows with a file's, and returns one field of each in key order.
    #[track_caller]
    pub(crate) fn imported(&self, flags: &str, file: impl AsRef<[u8]>, field: &str) -> Value {
        self.feed(&format!("import - --replace {flags}"), file).exits(0);
        column(&self.run("export --format jsonl").exits(0).objects(), field)
    }

    /// Asserts that a file is refused with all these words, and that nothing is made.
    #[track_caller]
    pub(crate) fn refuses(&self, flags: &str, file: impl AsRef<[u8]>, words: &[&str]) {
        let ran = self.feed(&format!("import - --cache refused {flags}"), file).exits(2);
        words.iter().fold(ran, |ran, words| ran.says(words));
        self.run("query --cache refused").exits(1);
    }
}

#[test]
fn quotes_that_swallow_whole_rows_are_ambiguous() {
    let node = Node::in_memory("");
    let tabs = "sku\tpart\tbin\na\t\"Long nail\t1\nb\tWasher\t2\nc\tPipe 3\"\t3\nd\tNut\t4\n";
    for file in [tabs.into(), tabs.replace('\t', ","), tabs.replace('\n', "\r\n")] {
        node.refuses("--key sku", &file, &["line 2", "3 rows", "--quote double", "--quote none"]);
        let parts = node.imported("--key sku --quote none", &file, "part");
        assert_eq!(parts, json!(["\"Long nail", "Washer", "Pipe 3\"", "Nut"]));
        assert_eq!(node.imported("--key sku --quote double", &file, "bin"), json!(["3", "4"]));
    }
    let ditto = "sku\tmaker\tbin\na\tAcme\t1\nb\t\"\t2\nc\t\"\t3\n";
    node.refuses("--key sku", ditto, &["line 3", "2 rows"]);
    node.refuses("--key sku", "sku\ta\tb\nx\t\"1\t2\"\n", &["line 2", "too short"]);
    node.refuses("--key sku", "sku\tpart\na\t\"Long nail\nb\tNut\n", &["line 2", "--quote none"]);

    let letters = "k,to\na,\"1 Mill Lane\nLeeds, UK\"\nb,\"Bath, UK\"\n";
    assert_eq!(
        node.imported("--key k", letters, "to"),
        json!(["1 Mill Lane\nLeeds, UK", "Bath, UK"])
    );
    assert_eq!(node.imported("--key k --quote single", "k,v\na,'x, y'\n", "v"), json!(["x, y"]));
}

#[test]
fn a_backslash_before_a_quote_is_ambiguous() {
    let node = Node::in_memory("");
    let file = r#"k,v
a,"the \"big\" one"
"#;
    node.refuses("--key k", file, &["line 2", "--escape backslash", "--escape none"]);
    assert_eq!(node.imported("--key k --escape none", file, "v"), json!([r#""the \"big\" one""#]));
    let more = format!("{file}{}\n{}\n", r#"b,"6\", or 7\"""#, r#"c,"C:\temp\\""#);
    let expected = json!([r#"the "big" one"#, r#"6", or 7""#, r"C:\temp\"]);
    assert_eq!(node.imported("--key k --escape backslash", more, "v"), expected);
    node.refuses("--key k", "k,v\nb,\"6\\\", or 7\"\n", &["line 2", "--escape backslash"]);
    assert_eq!(node.imported("--key k", "k,v\na,\"C:\\temp\\\"\n", "v"), json!([r"C:\temp\"]));
}

#[test]
fn an_encoding_is_never_guessed() {
    let node = Node::in_memory("");
    let polish = b"k,town\na,Opole\nb,Bia\xb3ystok\n";
    let readings = ["line 3", "--encoding windows-1252", "Bia³ystok", "windows-1250 \"Białystok\""];
    node.refuses("--key k", polish, &readings);
    let towns = node.imported("--key k --encoding windows-1250", polish, "town");
    assert_eq!(towns, json!(["Opole", "Białystok"]));

    let unmarked: Vec<u8> = "k,v\na,b\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    node.refuses("--key k", &unmarked, &["line 1", "--encoding utf-16le"]);
    assert_eq!(node.imported("--key k --encoding utf-16le", unmarked, "v"), json!(["b"]));

    let batch = b"{\"op\": \"put\", \"key\": \"b\", \"value\": \"\xb3\"}";
    node.feed("batch -", batch).exits(2).says("--encoding");
    node.feed("batch - --encoding windows-1250", batch).exits(0);
    assert_eq!(node.text("get b"), "ł");
}

#[test]
fn a_mark_before_three_digits_is_ambiguous() {
    let node = Node::in_memory("");
    let points = "k;n\na;9\nb;2.750\nc;31.000\n";
    node.refuses(
        "--key k",
        points,
        &["line 3", "2750", "2.750", "--decimal comma", "--decimal point"],
    );
    for (mark, sum) in [("comma", "33759"), ("point", "42.75")] {
        node.feed(&format!("import - --key k --decimal {mark}"), points).exits(0);
        assert_eq!(node.json("query --sum n")["sum"], sum);
    }
    for commas in ["k;n\na;2,750\n", "k\tn\na\t2,750\n"] {
        node.refuses("--key k", commas, &["line 2", "--decimal"]);
        assert_eq!(node.imported("--key k --decimal comma", commas, "n"), json!(["2.750"]));
        assert_eq!(node.imported("--key k --decimal point", commas, "n"), json!(["2750"]));
    }
    node.refuses("--key k", "k\tprice\tn\na\t0,5\t2.750\n", &["\"2.750\" is ambiguous"]);
    node.refuses("--key k", "k,price,n\na,\"0,5\",2.750\n", &["\"2.750\" is ambiguous"]);
    assert_eq!(node.imported("--key k", "k;n\na;2.750\nb;0.5\n", "n"), json!(["2.750", "0.5"]));
}

#[test]
fn decimal_commas_can_be_left_alone_or_asked_for() {
    let node = Node::in_memory("");
    let lists = "k;n\na;3,14\nb;8,21\n";
    assert_eq!(node.imported("--key k", lists, "n"), json!(["3.14", "8.21"]));
    assert_eq!(node.imported("--key k --decimal none", lists, "n"), json!(["3,14", "8,21"]));

    let quoted = "k,n\na,\"1,5\"\n";
    node.feed("import - --key k", quoted).exits(0).says("stay text");
    assert_eq!(node.text("get a"), r#"{"k":"a","n":"1,5"}"#);
    assert_eq!(node.imported("--key k --decimal comma", quoted, "n"), json!(["1.5"]));
}

#[test]
fn an_apostrophe_stays_unless_asof_put_it_there() {
    let node = Node::in_memory("");
    let file = "k,'=v\na,'-ish\nb,'@home\n";
    node.feed("import - --key k", file).exits(0).says("--strip-apostrophes");
    assert_eq!(node.imported("--key k", file, "'=v"), json!(["'-ish", "'@home"]));
    assert_eq!(node.imported("--key k --strip-apostrophes", file, "=v"), json!(["-ish", "@home"]));
    let edited = "k,v,asof.escaped\na,'-ish,TRUE\nb,'-ish,\n";
    assert_eq!(node.imported("--key k", edited, "v"), json!(["-ish", "'-ish"]));
}

#[test]
fn the_header_again_is_no_row() {
    let node = Node::in_memory("");
    for joined in ["k,v\na,1\nk,v\nb,2\n", "\"k\",v\na,1\n\u{feff}\"k\",V\nb,2\n"] {
        assert_eq!(node.imported("--key k", joined, "k"), json!(["a", "b"]));
    }
    node.refuses("--key k", "k,v\na,1\nv,k\n2,b\n", &["line 3", "another order"]);
    let words = "word\napple\nword\n";
    node.refuses("--key word", words, &["line 3", "--repeated-header"]);
    assert_eq!(node.imported("--key word --repeated-header skip", words, "word"), json!(["apple"]));
    let kept = node.imported("--key word --repeated-header keep", words, "word");
    assert_eq!(kept, json!(["apple", "word"]));
}

#[test]
fn a_last_row_that_sums_the_others_is_ambiguous() {
    let node = Node::in_memory("");
    let file = "k;n\na;1,5\nb;2\nTotal;3,5\n";
    node.refuses("--key k", file, &["line 4", "--total-row skip", "--total-row keep"]);
    assert_eq!(node.imported("--key k --total-row skip", file, "k"), json!(["a", "b"]));
    assert_eq!(node.imported("--key k --total-row keep", file, "k"), json!(["Total", "a", "b"]));
    let keyless = "k,name,n\na,x,1\nb,y,2\n,Total,3\n";
    assert_eq!(node.imported("--key k --total-row skip", keyless, "k"), json!(["a", "b"]));
    node.refuses("--key k --total-row keep", keyless, &["line 4", "key is empty"]);
    assert_eq!(node.imported("--key k", "k,n\nBP,4\nTotal,7\n", "k"), json!(["BP", "Total"]));
}

#[test]
fn rows_within_a_json_object_are_found_or_named() {
    let node = Node::in_memory("");
    let reply = r#"{"k": "call-9", "hits": [{"k": "a"}, {"k": "b"}]}"#;
    node.refuses("--key k", reply, &["line 1", "--rows hits", "--rows ."]);
    assert_eq!(node.imported("--key k --rows hits", reply, "k"), json!(["a", "b"]));
    assert_eq!(node.imported("--key k --rows .", reply, "k"), json!(["call-9"]));
    let pages = format!("{reply}\n{}", r#"{"k": "call-10", "hits": [{"k": "c"}]}"#);
    assert_eq!(node.imported("--key k", &pages, "k"), json!(["call-10", "call-9"]));
    assert_eq!(node.imported("--key k --rows hits", &pages, "k"), json!(["a", "b", "c"]));

    let deep = r#"{"ok": true, "body": {"links": [{"to": 1}], "list": [{"k": "d"}]}}"#;
    assert_eq!(node.imported("--key k", deep, "k"), json!(["d"]));
    assert_eq!(node.imported("--key k --rows body.list", deep, "k"), json!(["d"]));
    node.refuses("--key k --rows body.rows", deep, &["\"body.rows\"", "--rows body.list"]);
    node.refuses("--key k", deep.replace("to", "k"), &["--rows body.links or --rows body.list"]);
    node.refuses("", r#"{"body": {"list": [{"k": "d"}]}}"#, &["--rows body.list", "--key"]);
    node.refuses("--key k", "{\"list\": [\n{\"k\": 1},\n{\"k\": 1}]}", &["line 3", "from line 2"]);
}
