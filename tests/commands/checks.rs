//! The checks of `import`.

use crate::common::Node;

/// A file of `rows` rows, of which the first `changed` have another value.
fn file(rows: u32, changed: u32) -> String {
    let row = |n| format!("{n},{},2020-01-0{}\n", u8::from(n < changed), 1 + n % 2);
    format!("k,v,from\n{}", String::from_iter((0..rows).map(row)))
}

#[test]
fn a_file_that_changes_too_much_writes_nothing() {
    let node = Node::in_memory("");
    for target in ["--cache plain", "--cache timed --valid-from from"] {
        let import = |rows, changed, flags: &str| {
            node.feed(&format!("import - --key k {target} {flags}"), file(rows, changed))
        };
        import(1000, 0, "--max-changed 0 --max-removed 0%").exits(0);
        import(1000, 30, "--max-changed 2.9%").exits(3).says("30 rows").says("allows 29");
        import(1000, 30, "--max-changed 29 --dry-run").exits(3);
        import(990, 20, "--replace --max-changed 2.9%").exits(3);
        import(990, 0, "--replace --max-removed 9").exits(3).says("remove 10 rows");
        // A share is of the cache's rows, and not of the file's.
        import(29, 29, "--max-changed 2.9% --dry-run").exits(0);
        import(2000, 30, "--max-changed 2.9%").exits(3);
        assert!(import(1000, 0, "--replace").exits(0).text().contains("1,000 unchanged"));
        import(990, 19, "--replace --max-changed 2.9% --max-removed 1%").exits(0);
    }
    for bound in ["101%", "NaN%", "five", "0.5"] {
        node.feed(&format!("import - --key k --max-changed {bound}"), "k\na\n").exits(2);
    }
}

#[test]
fn a_required_field_must_be_in_every_row() {
    let node = Node::in_memory("");
    let import = |field, rows| node.feed(&format!("import - --key k --require {field}"), rows);
    import("unit_price", "k,Unit Price\na,1\nb, \n").exits(3).says("line 3").says("blank");
    import("price", "k,cost\na,1\n").exits(3).says("cost");
    let nested = "{\"k\":1,\"a\":{\"b\":0}}\n{\"k\":2,\"a\":{\"b\":null}}\n";
    import("a.b", nested).exits(3).says("line 2");
    assert!(node.rows("--at now").is_empty());
    import("a", nested).exits(0);
    import("unit_price", "k,Unit Price\na,0\n").exits(0);
}
