//! What a terminal, a signal or a hostile value can do to the console.

use std::sync::Arc;

use asof_console::{NodeSwitch, Options};
use futures_util::future::BoxFuture;
use rustix::process::{Pid, kill_process};

use crate::common::{BINARY, Ran, Signal, asof, wait_until};
use crate::pty::{self, ENTER, ESC, Pty};
use crate::{attach, attaching, node, open};

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

#[test]
fn the_window_can_shrink_to_one_cell_and_grow_back() {
    let node = node();
    node.text("put k v");
    let mut console = attach(&node);
    for (keys, shows) in [("1", "Shards"), ("5", "steps of"), ("6", "Audit log"), ("2n", "New key")]
    {
        console.send(keys).see(shows).resize(1, 1).lose(shows).resize(80, 24).see(shows);
    }
}

#[test]
fn wide_and_combining_characters_line_up_and_are_edited_whole() {
    let node = node();
    node.text("put plain x");
    node.text("put 缓存 '缓e\u{301}🙂存'");
    let mut console = attach(&node);
    console.send("2").see("缓存").see("version 1");
    let screen = console.screen();
    let size_column = |row| (0..40).find(|&x| screen.cell(row, x).unwrap().contents() == "B");
    assert_eq!(size_column(4).unwrap(), size_column(5).unwrap());

    console.send("je").see("Edit version 1").send("\x1b[D\x7f\x7f").send(ENTER).see("at version 2");
    assert_eq!(node.json("get 缓存")["value"], "缓存");
}

#[test]
fn escape_sequences_and_raw_bytes_never_reach_the_terminal() {
    let node = node();
    node.feed("put 'k\x1b[31;1;4m' -", b"\x1b]0;owned\x07\t\0\xff").exits(0);
    let mut console = attach(&node);
    console.send("2").see(r"k\x1b[31;1;4m").see(r"\x1b]0;owned\x07\t\x00\xff");
    console.send(ENTER).send(ENTER).see("1b 5d 30 3b").send(ESC).lose("1b 5d");
    console.send("4").see("column 1 of 2").see(r"\x1b]0;owned");
    console.run("query --json").see("value_base64");
    let raw = console.raw();
    for hostile in [&b"\x1b]0;"[..], b"\x1b[31;1;4m", b"\x07", b"\t", b"\0", b"\xff"] {
        assert!(!contains(&raw, hostile), "{hostile:?}");
    }
}

#[test]
fn a_paste_is_text_and_never_keystrokes() {
    let node = node();
    node.text("put kept 1");
    let mut console = attach(&node);
    console.send("2").see("version 1").paste("d\ry\rq\r").see("paste was dropped");
    console.send("nnote\t").paste("q\rd\r:quit").send(ENTER).see("note is at version 1");
    assert_eq!(node.json("get note")["value"], "q\nd\n:quit");
    assert_eq!(node.json("get kept")["version"], 1);
}

#[test]
fn quitting_and_signals_end_it_and_restore_the_terminal() {
    let node = node();
    for way in [Err("q"), Err("i\x03"), Ok(Signal::HUP), Ok(Signal::TERM), Ok(Signal::INT)] {
        let mut console = attach(&node);
        assert!(console.screen().alternate_screen());
        match way {
            Ok(signal) => {
                kill_process(Pid::from_raw(console.pid() as i32).unwrap(), signal).unwrap()
            }
            Err(keys) => _ = console.send(keys),
        }
        assert_eq!(console.wait(), 0, "{way:?}");
        console.assert_restored();
    }
}

#[test]
fn closing_the_terminal_ends_it_with_or_without_a_sighup() {
    let node = node();
    for controlling in [true, false] {
        let mut command = attaching(&node);
        command.set_controlling_tty(controlling);
        let mut console = open(command);
        console.hang_up();
        assert_eq!(console.wait(), 0);
    }
}

struct Faulty;

impl NodeSwitch for Faulty {
    fn toggle(self: Arc<Self>, _: String) -> BoxFuture<'static, Result<String, String>> {
        panic!("a planted fault")
    }
}

/// The binary has no way to panic on demand, so the test runs itself as the console.
#[test]
fn a_panic_ends_it_and_is_told_on_a_restored_terminal() {
    const NAME: &str = "terminal::a_panic_ends_it_and_is_told_on_a_restored_terminal";
    if let Ok(endpoint) = std::env::var("CONSOLE_FOR") {
        let ended = tokio::runtime::Runtime::new().unwrap().block_on(async {
            let client = asof_client::Client::new(asof_client::Options::new([endpoint])).unwrap();
            asof_console::run(
                client,
                Options { switch: Some(Arc::new(Faulty)), ..Options::default() },
            )
            .await
        });
        return assert!(matches!(ended, Err(asof_console::Error::Panicked)));
    }
    let node = node();
    let mut command =
        pty::command(std::env::current_exe().unwrap(), &["--exact", NAME, "--nocapture"]);
    command.env("CONSOLE_FOR", &node.address);
    let mut console = open(command);
    console.send("6").see("● up").send("K");
    assert_eq!(console.wait(), 0);
    console.assert_restored();
    console.see("a planted fault");
}

#[test]
fn keys_respond_with_a_huge_value_open_and_the_node_frozen() {
    let node = node();
    let mut value = vec![b'x'; (16 << 20) - 7];
    value.extend(b"the end");
    node.feed("put huge -", value).exits(0);
    let mut command = attaching(&node);
    // No request gives up within the test, so a key that waited for one would never be drawn.
    command.args(["--timeout", "1h"]);
    let mut console = open(command);
    console.send("2").see("here are the first").send(ENTER).send(ENTER).see("16.0 MiB · 0%");
    node.signal(Signal::STOP);
    console.send("G").see("100%").see("end").send(ESC).lose("100%");
    console.send("[").run("compare 3 65530").see("A is newer than B").see("stale");
    node.signal(Signal::CONT);
    console.see("healthy");
}

#[test]
fn nothing_is_drawn_while_nothing_changes() {
    let node = node();
    let mut console = attach(&node);
    console.send("p").see("PAUSED");
    let read_time = || node.json("status")["read_time"].as_u64().unwrap();
    wait_until("more than a second passes with no output", || {
        let (written, start) = (console.raw().len(), read_time());
        wait_until("the clock moves on", || read_time() > start + 6);
        console.raw().len() == written
    });
}

#[test]
fn no_color_sends_no_colour_and_copying_uses_the_terminal() {
    let node = node();
    node.text("put k hello");
    let mut command = attaching(&node);
    command.env("NO_COLOR", "1");
    let mut console = open(command);
    console.send("2").see("version 1").send("y").see("Copied the value");
    let raw = console.raw();
    assert!(contains(&raw, b"\x1b]52;c;aGVsbG8="));
    assert!(!contains(&raw, b"38;5;") && !contains(&raw, b"48;5;"));
}

#[test]
fn keys_come_from_the_configuration_and_a_wrong_one_is_named() {
    let node = node();
    let with = |settings: &str| {
        node.write("asof.toml", settings);
        let mut command = attaching(&node);
        command.args(["--config", "asof.toml"]);
        Pty::open(command, 80, 24)
    };
    with("[console.keys]\nhelp = 'f1'").see("F1 help").send("\x1bOP").see("Everywhere");
    let mut refused = with("[console.keys]\nhlep = 'f1'");
    assert_eq!(refused.see("keys.hlep is not a command").wait(), 2);
}

#[test]
fn without_a_terminal_it_says_so() {
    Ran::of(asof().arg("demo"), b"").exits(2).says("needs a terminal");
    let embedded =
        pty::command(BINARY, &["--in-memory", "--name", "one", "--listen", "127.0.0.1:0"]);
    Pty::open(embedded, 120, 24).see("in memory on 127.0.0.1:").see("Start here");
}

#[test]
fn ctrl_z_gives_the_terminal_back_to_the_shell_until_fg() {
    let node = node();
    let mut shell = pty::command("sh", &["-i"]);
    shell.env("PS1", "ready> ");
    let mut console = Pty::open(shell, 80, 24);
    console.see("ready>").send(&format!("{BINARY} --endpoint {}\r", node.address)).see("healthy");
    console.send("\x1a").see("Stopped").assert_restored();
    console.send("fg\r").see("healthy").send("6").see("Audit log").send("q").see("Stopped");
}
