//! What differs on a terminal, and a pipe that closes.

use std::io::{Read, Write};
use std::sync::mpsc;

use portable_pty::{Child, CommandBuilder, PtySize, native_pty_system};

use crate::common::{BINARY, Node, WAIT_LIMIT, eventually, words};

/// A command on a terminal of 60 columns.
struct Typed {
    child: Box<dyn Child + Send + Sync>,
    keyboard: Box<dyn Write + Send>,
    output: mpsc::Receiver<Vec<u8>>,
    seen: Vec<u8>,
}

impl Typed {
    fn start(node: &Node, line: &str) -> Self {
        let pty = native_pty_system().openpty(PtySize { cols: 60, ..PtySize::default() }).unwrap();
        let mut command = CommandBuilder::new(BINARY);
        command.args(words(&format!("{line} --endpoint {} --timeout 60s", node.address)));
        command.env_clear();
        command.env("TERM", "xterm");
        command.cwd(node.path(""));
        let child = pty.slave.spawn_command(command).unwrap();
        let (mut reader, (sender, output)) =
            (pty.master.try_clone_reader().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            let mut piece = [0; 4096];
            while let Ok(read @ 1..) = reader.read(&mut piece) {
                drop(sender.send(piece[..read].to_vec()));
            }
        });
        Self { child, keyboard: pty.master.take_writer().unwrap(), output, seen: Vec::new() }
    }

    /// Waits for `words`, and returns all that was printed since the last wait.
    #[track_caller]
    fn until(&mut self, words: &str) -> String {
        while !String::from_utf8_lossy(&self.seen).contains(words) {
            let piece = self.output.recv_timeout(WAIT_LIMIT);
            assert!(piece.is_ok(), "no {words:?} in {:?}", String::from_utf8_lossy(&self.seen));
            self.seen.extend(piece.unwrap());
        }
        String::from_utf8_lossy(&std::mem::take(&mut self.seen)).into()
    }

    fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    fn exit_code(&mut self) -> u32 {
        eventually("the command ends", || self.child.try_wait().unwrap()).exit_code()
    }
}

impl Drop for Typed {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            drop(self.child.kill());
        }
    }
}

#[test]
fn a_write_that_races_with_a_question_is_never_overwritten_unseen() {
    let node = Node::in_memory("");
    node.json("put a good");
    node.json("put b good");
    let good = node.now();
    node.json("put a bad");
    node.json("put b bad");
    let bad = node.now();

    let mut revert = Typed::start(&node, &format!("revert {good} {bad}"));
    assert!(revert.until("[y/N]").contains("Revert 2 keys"));
    node.json("put a racing");
    revert.press("y\n");
    revert.until("written since: a");
    assert_eq!(revert.exit_code(), 0);
    assert_eq!([node.text("get a"), node.text("get b")], ["racing", "good"]);

    let mut restore = Typed::start(&node, &format!("restore {bad}"));
    restore.until("[y/N]");
    node.json("put a again");
    restore.press("y\n");
    assert!(restore.until("[y/N]").contains("comparing again"));
    restore.press("\n");
    assert_eq!(restore.exit_code(), 2);
    assert_eq!([node.text("get a"), node.text("get b")], ["again", "good"]);
}

#[test]
fn replace_asks_only_if_it_would_remove_keys_and_ctrl_c_changes_nothing() {
    let node = Node::in_memory("");
    node.write("a.csv", "k\na\n");
    assert_eq!(Typed::start(&node, "import a.csv --key k --replace").exit_code(), 0);
    node.json("put b v");
    let mut import = Typed::start(&node, "import a.csv --key k --replace");
    assert!(import.until("[y/N]").contains("Remove 1 key"));
    import.press("\x03");
    assert_eq!(import.exit_code(), 130);
    assert_eq!(node.text("get b"), "v");
}

#[test]
fn a_terminal_gets_colour_and_fitted_tables_but_no_raw_bytes() {
    let node = Node::in_memory("");
    node.feed("put k -", format!("\x1b[2J{}", "漢".repeat(100))).exits(0);
    assert!(Typed::start(&node, "get k").until("\n").starts_with(r"\x1b[2J漢"));
    let table = Typed::start(&node, "query").until("1 row");
    assert!(table.contains("\x1b[1mkey") && table.contains("漢…"), "{table}");
    assert!(!node.text("query").contains('\x1b'));
}

#[test]
fn a_closed_pipe_is_a_quiet_exit() {
    let node = Node::in_memory("");
    node.fill("default", 50);
    for listing in ["query", "query --json", "export", "completions zsh"] {
        let (mut process, mut stderr) = (node.spawn(listing), String::new());
        drop(process.0.stdout.take());
        process.0.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        assert_eq!((process.wait().code(), stderr.as_str()), (Some(0), ""), "{listing}");
    }
}
