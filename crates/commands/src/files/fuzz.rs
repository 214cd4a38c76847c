//! Fuzzes file input. Each file must either be refused as invalid, or give rows that survive
//! conversion to another format.

use std::sync::Arc;

use asof_client::{Client, Options, Position};
use asof_fuzz::{fuzz, join, split, store};
use futures_util::future::BoxFuture;
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::batch::operation;
use super::cells::{KEY, RESERVED};
use super::read::{Input, Source, Text, json};
use super::shape::Shape;
use crate::grammar::Import;
use crate::plan::State;
use crate::{Failure, Frontend, Output, Result, Session};

struct Silent;

impl Frontend for Silent {
    fn show(&self, _: Output) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    fn note(&self, _: String) {}
}

/// Opens files as a command does. Its client is never used.
struct Desk {
    runtime: Runtime,
    session: Session,
    folder: TempDir,
}

impl Desk {
    fn new() -> Self {
        let client = Client::new(Options::new(["127.0.0.1:0"])).unwrap();
        let (cache, frontend) = (String::new(), Arc::new(Silent));
        Self {
            runtime: tokio::runtime::Builder::new_current_thread().build().unwrap(),
            session: Session { client, cache, json: false, yes: true, frontend },
            folder: TempDir::new().unwrap(),
        }
    }

    fn read<T>(&self, file: &[u8], read: impl FnOnce(Input) -> Result<T>) -> Result<T> {
        let path = self.folder.path().join("file");
        store(&path, file);
        let open = Input::open(&self.session, &path, u64::MAX);
        let (input, _wanted) = self.runtime.block_on(open).unwrap();
        let is_bad_input = |failure: &Failure| matches!(failure.exit_code(), 2 | 8);
        read(input).inspect_err(|failure| assert!(is_bad_input(failure)))
    }

    /// The rows of a file, and whether any has a reserved column.
    fn import(&self, file: &[u8], import: &Import) -> Result<(Vec<(Position, State)>, bool)> {
        self.read(file, |input| {
            let source = Source::open(input, import, &import.key)?;
            let shape = Shape::survey(&source, import, import.key.clone())?;
            let (mut rows, mut reserved, mut last) = (Vec::new(), false, 1);
            let lines = 1 + file.iter().filter(|byte| b"\r\n".contains(byte)).count() as u64;
            source.rows("reading", &mut |line, cells| {
                assert!((last..=lines).contains(&line), "line {line} follows line {last}");
                last = line;
                reserved |= cells.iter().any(|cell| cell.name.starts_with(RESERVED));
                Ok(())
            })?;
            shape.each_row(&source, "reading", &mut |_, position, state| {
                rows.push((position, state));
                Ok(())
            })?;
            assert_eq!(rows.len(), shape.rows);
            Ok((rows, reserved))
        })
    }
}

#[test]
fn fuzz_import_files() {
    let utf16 = "\u{feff}id\tname\r\n1\t漢\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    // The column of the key, that of the business time, and the file.
    let samples = [
        join(["id", "", "id,name,price\n1,\"a \"\"b\"\"\nc\",'=2\n2, x,\"1,5\"\ntotal,,3\n"]),
        join(["Id", "day", "sep=;\nA title\n\nid;day;n\r\n1;25.12.2026 4:30 pm;1.234,5\r\n"]),
        join(["id", "day", "id|day\n1|Wed, March 25th 2026\n2|03/04/2026\n3|13/04/2026\n"]),
        join([
            "id",
            "",
            r#"{"data": [{"id": 1, "a": {"b": [null]}}, {"id": "\u00e9", "n": 1.10}]}"#,
        ]),
        join([KEY, "", "asof.key,asof.value,n,asof.deleted\nbase64:AP8=,\"{\"\"n\"\":1}\",2,\n"]),
        join([
            "id",
            "",
            "{\"id\": 1, \"asof.valid_from\": \"2026-03-25\"}\n{\"id\": 2, \"asof.valid_from\": \"2026-03-25\"}\n",
        ]),
        join([b"id".to_vec(), Vec::new(), utf16.collect()]),
        join(["id", "", "id, name\n1, café\nid, name\n2, \"a, b\"\n"]),
        join([KEY, "", r#"{"a": {"n": 1}, "b": {"n": 2, "asof.expires_at": "2026-03-25"}}"#]),
        join([
            "u.id",
            "",
            r#"{"ok": true, "result": {"rows": [{"u": {"id": 1}}, {"u": {"id": 2}}]}}"#,
        ]),
    ];
    let desk = Desk::new();
    fuzz(&samples, 300, |input| {
        let [key, day, file] = split(input)[..] else { return false };
        let [key, day] = [key, day].map(|name| String::from_utf8_lossy(name).into_owned());
        let valid_from = Some(day).filter(|day| !day.is_empty());
        let import = Import { key: vec![key], valid_from, ..Import::default() };
        let Ok((rows, reserved)) = desk.import(file, &import) else { return false };
        if !reserved && !rows.is_empty() {
            let lines = rows.iter().map(|(_, state)| match state {
                State::Value(object, _) => &object.bytes[..],
                other => panic!("a plain row is {other:?}"),
            });
            let lines = lines.collect::<Vec<_>>().join(&b'\n');
            let import = Import { rows: Some(".".into()), ..import };
            assert_eq!(desk.import(&lines, &import), Ok((rows, false)));
        }
        true
    });
}

#[test]
fn fuzz_batch_files() {
    let samples = [
        r#"{"op": "put", "key": "k", "value": {"n": 1.10}, "if_absent": true, "ttl": "1h30m"}
           {"op": "del", "key_base64": "AP8=", "if_version": 2, "if_arrived": "7"}"#,
        r#"[{"op": "PUT", "key": "\u00e9", "value_base64": "", "valid_from": "2026-03-25"},
            {"op": "del", "key": 5, "if_newer": 65536.0, "value": null}]"#,
    ];
    let desk = Desk::new();
    fuzz(&samples, 500, |input| {
        let mut ops = Vec::new();
        let read = desk.read(input, |input| {
            let text = Text::open(input, None)?;
            let mut take = |_, item: &str| operation(item).map(|op| ops.push(op));
            json::items(&text, text.reader(None)?, &mut take)
        });
        let items: Result<Vec<Value>, _> =
            serde_json::Deserializer::from_slice(input).into_iter().collect();
        if let (Ok(()), Ok(items)) = (&read, &items) {
            let items: Vec<_> = (items.iter())
                .flat_map(|item| item.as_array().map_or(std::slice::from_ref(item), Vec::as_slice))
                .collect();
            assert_eq!(ops.len(), items.len());
            for (op, item) in ops.iter().zip(items) {
                assert!(item["key"].as_str().is_none_or(|key| op.key == key));
                // A condition in the input must never be dropped.
                let guards = ["if_version", "if_newer"].iter().any(|name| !item[name].is_null());
                let guarded = guards || item["if_absent"] == true || item["if_absent"] == "true";
                assert_eq!(op.condition != Default::default(), guarded);
            }
        }
        read.is_ok()
    });
}
