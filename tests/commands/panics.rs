//! A panic in the background stops the process. Only a debug build can be made to panic: in a task
//! by SIGUSR1, and in a thread by SIGUSR2.
#![cfg(debug_assertions)]

#[path = "../console/pty.rs"]
mod pty;

use rustix::process::{Pid, kill_process};

use self::pty::Pty;
use crate::common::{BINARY, Node, Signal};

#[test]
fn a_panic_stops_a_node_and_its_log_has_the_cause() {
    let mut node = Node::durable("");
    node.text("put k v");
    for (signal, cause) in [(Signal::USR1, "fault in a task"), (Signal::USR2, "fault in a thread")]
    {
        assert_eq!(node.stop(signal).code(), Some(101));
        assert!(node.log().contains(cause) && node.log().contains("panics.rs"), "{}", node.log());
        node.start();
        assert_eq!(node.text("get k"), "v");
    }
}

#[test]
fn a_panic_ends_the_console_and_the_demo_on_a_restored_terminal() {
    let cases: [(&[&str], _); 3] = [
        (&["--in-memory", "--listen", "127.0.0.1:0"], "in memory on"),
        // Before the console has opened, and after.
        (&["demo", "--nodes", "3"], "Starting 3 nodes"),
        (&["demo"], "Shards"),
    ];
    for (arguments, shown) in cases {
        let temporary = tempfile::tempdir().unwrap();
        let mut command = pty::command(BINARY, arguments);
        command.env("TMPDIR", temporary.path());
        let mut console = Pty::open(command, 100, 40);
        let pid = Pid::from_raw(console.see(shown).pid() as i32).unwrap();
        kill_process(pid, Signal::USR1).unwrap();
        assert_eq!(console.wait(), 101, "{arguments:?}");
        console.see("a planted fault in a task").assert_restored();
        assert_eq!(std::fs::read_dir(&temporary).unwrap().count(), 0, "{arguments:?}");
    }
}
