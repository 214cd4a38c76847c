//! What an operator does in an incident, from the first screen of the demo, in a few keystrokes.

use serde_json::Value;

use crate::common::{BINARY, Ran, asof, words};
use crate::pty::{self, ENTER, Pty};

const MOST_KEYSTROKES: usize = 10;

struct Operator {
    console: Pty,
    /// The address of the demo's first node.
    address: String,
    keystrokes: usize,
    _scratch: tempfile::TempDir,
}

impl Operator {
    fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let mut command = pty::command(BINARY, &["demo", "--nodes", "3"]);
        command.env("TMPDIR", scratch.path());
        // Only a wide header has the address.
        let mut console = Pty::open(command, 120, 24);
        let screen = console.see("demo on ").see("healthy").screen().contents();
        let address = screen.split(' ').find(|word| word.starts_with("127.0.0.1:")).unwrap().into();
        console.resize(80, 24).lose("demo on ");
        Self { console, address, keystrokes: 0, _scratch: scratch }
    }

    /// Presses keys once the screen has offered them.
    #[track_caller]
    fn press(&mut self, offer: &str, keys: &str) -> &mut Pty {
        self.keystrokes += keys.len();
        assert!(self.keystrokes <= MOST_KEYSTROKES);
        self.console.see(offer).send(keys)
    }

    fn run(&self, line: &str) -> Ran {
        let flags = ["--endpoint", &self.address, "--cache", "shop", "--timeout", "60s"];
        Ran::of(asof().args(flags).args(words(line)), b"")
    }

    fn field(&self, key: &str, field: &str) -> Value {
        self.run(&format!("get {key}")).exits(0).object()[field].take()
    }
}

#[test]
fn the_growing_prefix_and_its_writer_are_found() {
    let mut operator = Operator::new();
    operator.press("8 Usage", "8").see("▸+ report:").see("written by reports");
    operator.press("enter open", ENTER).see("+ daily:");
}

#[test]
fn only_the_buggy_writer_is_undone() {
    let mut operator = Operator::new();
    let spoiled = operator.field("part:anchor-b03", "price");
    assert_eq!(operator.field("part:valve-s03", "stock"), -1);
    operator.press("7 Log", "7").see("8 writes to part:valve-");
    let row = |text| operator.console.find(text).unwrap().1;
    let down = "j".repeat(row("restock") - row("▸"));
    operator.press("restock", &down).see("stock: 1000 → -1");
    operator.press("r revert", "r").see("--by restock");
    operator.press("enter ok", ENTER).see("Revert 8 keys");
    operator.press("y yes", "y").see("│ 5  ");
    assert_eq!(operator.field("part:valve-s03", "stock"), 1000);
    assert_eq!(operator.field("part:anchor-b03", "price"), spoiled);
}

#[test]
fn who_last_changed_a_field_and_why_is_seen() {
    let mut operator = Operator::new();
    operator.press("2 Keys", "2").see("+ 164  loader: March price");
    operator.press("a blame", "a").see("blame part:anchor-b03").see("#4 March");
}

#[test]
fn a_packed_value_is_read() {
    let mut operator = Operator::new();
    operator.press("2 Keys", "2").see("▸part:anchor-b03");
    operator.press("▸part:", "G").see("▸session:23").see("gzip, json");
    operator.press("enter versions", ENTER).see("enter value");
    operator.press("enter value", ENTER).see(r#""user": "fay""#);
}

#[test]
fn the_staged_load_is_checked_and_published() {
    let mut operator = Operator::new();
    operator.run("get part:washer-s03").exits(1);
    operator.press("7 Log", "7").see("8 added, 0 changed, 0 removed");
    operator.press("p publish", "p").see("change at most");
    operator.press("enter ok", &format!("1%{ENTER}")).see("Are you sure?");
    operator.press("y yes", "y").see("0 removed, in epoch");
    assert_eq!(operator.field("part:washer-s03", "price"), "0.07");
}
