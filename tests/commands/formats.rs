//! Workbooks, compressed files, and files that hold no rows.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::column;
use crate::common::Node;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zip(parts: &[(String, String)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(content.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A worksheet from lines of cells between `|`. A cell is text, or the rest of its XML after `<c `.
/// The styles are 1 for a date, 2 for a date and time, 3 for `00000` and 4 for a duration.
fn sheet(rows: &str, merged: &str) -> String {
    let rows = (1..).zip(rows.lines()).map(|(row, cells)| {
        let cells = ('A'..).zip(cells.split('|')).map(|(column, cell)| match cell {
            "" => String::new(),
            _ if cell.contains('>') => format!("<c r='{column}{row}' {cell}</c>"),
            _ => format!("<c r='{column}{row}' t='inlineStr'><is><t>{cell}</t></is></c>"),
        });
        format!("<row r='{row}'>{}</row>", cells.collect::<String>())
    });
    let merged = merged.split_whitespace().map(|range| format!("<mergeCell ref='{range}'/>"));
    let (rows, merged) = (rows.collect::<String>(), merged.collect::<String>());
    format!("<worksheet><sheetData>{rows}</sheetData><mergeCells>{merged}</mergeCells></worksheet>")
}

fn workbook(from_1904: bool, sheets: &[(&str, String)]) -> Vec<u8> {
    const KINDS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let (mut listed, mut links, mut parts) = (String::new(), String::new(), Vec::new());
    for (n, (name, sheet)) in (1..).zip(sheets) {
        listed += &format!("<sheet name='{name}' sheetId='{n}' r:id='s{n}'/>");
        links += &format!(
            "<Relationship Id='s{n}' Type='{KINDS}/worksheet' Target='worksheets/{n}.xml'/>"
        );
        parts.push((format!("xl/worksheets/{n}.xml"), sheet.clone()));
    }
    let root =
        format!("<Relationship Id='w' Type='{KINDS}/officeDocument' Target='xl/workbook.xml'/>");
    let book = format!(
        "<workbook xmlns:r='{KINDS}'><workbookPr date1904='{}'/><sheets>{listed}</sheets></workbook>",
        u8::from(from_1904)
    );
    let styles = [0, 14, 22, 164, 46].map(|id| format!("<xf numFmtId='{id}'/>")).concat();
    let styles = format!(
        "<styleSheet><numFmts><numFmt numFmtId='164' formatCode='00000'/></numFmts>\
         <cellXfs>{styles}</cellXfs></styleSheet>"
    );
    parts.extend([
        ("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{links}</Relationships>")),
        ("xl/workbook.xml".into(), book),
        ("xl/styles.xml".into(), styles),
        ("xl/sharedStrings.xml".into(), "<sst><si><t>Thé &amp; co</t></si></sst>".into()),
    ]);
    zip(&parts)
}

#[test]
fn a_workbook_gives_its_cells_as_text() {
    let node = Node::in_memory("");
    let rows = "Stock list\n\n|zip|name|n|day|seen|took|ok|gap\n\
        |s='3'><v>501</v>|t='s'><v>0</v>|><f>0.1+0.2</f><v>0.30000000000000004</v>|s='1'><v>46106</v>\
        |s='2'><v>46106.6875</v>|s='4'><v>1.5</v>|t='b'><v>1</v>|t='e'><v>#N/A</v>\n\
        |><v>12345678901</v>||><v>1.234</v>|s='1'><v>2958465</v>";
    node.write("a.xlsx", workbook(false, &[("Stock", sheet(rows, "A1:C1 C4:C5"))]));
    node.run("import a.xlsx --key zip --decimal comma").exits(0).says("the header is on row 3");
    let expected = "zip,name,n,day,seen,took,ok,gap\n\
        00501,Thé & co,0.3,2026-03-25,2026-03-25T16:30:00,36:00:00,TRUE,#N/A\n\
        12345678901,Thé & co,1.234,9999-12-31,,,,\n";
    assert_eq!(node.text("export"), expected);

    for (from_1904, serial) in [(false, 46106), (true, 44644)] {
        let rows = format!("k|day\na|s='1'><v>{serial}</v>\nb|25MAR2026");
        let file = workbook(from_1904, &[("Days", sheet(&rows, ""))]);
        let cache = format!("--cache from-{serial}");
        node.feed(&format!("import - --key k --valid-from day --date-format %d%b%Y {cache}"), file)
            .exits(0);
        let read =
            column(&node.objects(&format!("query --valid-at 2027-01-01 {cache}")), "valid_from");
        assert_eq!(read, json!(["2026-03-25T00:00:00Z", "2026-03-25T00:00:00Z"]));
    }
}

#[test]
fn numbers_that_a_workbook_holds_as_text_are_judged_as_with_semicolons() {
    let node = Node::in_memory("");
    let file = |rows| workbook(false, &[("S", sheet(rows, ""))]);
    let commas = file("k|n\na|3,5\nb|2.750\nc|><v>2.125</v>");
    assert_eq!(node.imported("--key k", commas, "n"), json!(["3.5", "2750", "2.125"]));
    node.refuses("--key k", file("k|n\na|2.750"), &["row 2", "--decimal comma"]);
}

#[test]
fn the_sheet_is_the_one_with_the_key_or_the_one_that_is_named() {
    let node = Node::in_memory("");
    let sheets = [("Notes", "About|this"), ("Q1", "k|v\na|old"), ("Q 2", "k|v\na|new")];
    let sheets = sheets.map(|(name, rows)| (name, sheet(rows, "")));
    assert_eq!(node.imported("--key k", workbook(false, &sheets[..2]), "v"), json!(["old"]));
    let file = workbook(false, &sheets);
    node.refuses("--key k", &file, &["--sheet Q1 or --sheet 'Q 2'"]);
    node.refuses("--key k --sheet Q3", &file, &["no sheet \"Q3\"", "--sheet Notes"]);
    node.refuses("--key id", &file, &["\"Q1\" (k, v)"]);
    assert_eq!(node.imported("--key k --sheet 'q 2'", &file, "v"), json!(["new"]));
    node.refuses("--key k --sheet Q1", "k\na\n", &["--sheet is for a workbook"]);
}

#[test]
fn a_bad_workbook_names_its_sheet_and_row() {
    let node = Node::in_memory("");
    let file = |rows| workbook(false, &[("S", sheet(rows, ""))]);
    node.refuses("--key k", file("k|v\na|1\n\na|2"), &["sheet \"S\", row 4", "from row 2"]);
    node.refuses("--key k", file("k|v\na|><f>1+1</f><v/>"), &["row 2", "no saved result"]);
    node.refuses("--key k", &file("k|v\na|1")[..200], &["cut short"]);
    node.refuses("--key k", zip(&[("a.csv".into(), "k\na\n".into())]), &["zip archive", "unpack"]);
}

#[test]
fn gzip_is_unpacked_whole_and_within_a_limit() {
    let node = Node::in_memory("");
    let joined = [gzip(b"k,v\na,1\n"), gzip(b"b,2\n")].concat();
    node.write("a.csv.gz", &joined);
    assert_eq!(node.json("import a.csv.gz --key k")["added"], 2);
    assert_eq!(node.imported("--key k", gzip(br#"{"k": "c"}"#), "k"), json!(["c"]));
    node.refuses("--key k", &joined[..joined.len() - 3], &["cut short"]);
    let huge = gzip(&[b'\n'; 1 << 20]).repeat(65);
    node.feed("import - --key k", huge).exits(8).says("limit of 64.0 MiB");
}

#[test]
fn a_file_that_holds_no_rows_is_named_for_what_it_is() {
    let node = Node::in_memory("");
    for dump in [&b"REDIS0011\xfa\x09redis-ver"[..], b"VALKEY080\xfa\x0avalkey-ver"] {
        node.refuses("--key k", dump, &["Redis or Valkey dump"]);
        node.refuses("", gzip(dump), &["Redis or Valkey dump"]);
    }
    let tar = [&b"a.csv"[..], &[0; 252], b"ustar\0", &[0; 249], b"k\na\n"].concat();
    node.refuses("--key k", gzip(&tar), &["tar archive"]);
}
