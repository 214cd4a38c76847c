//! A program in a real pseudo-terminal, and the screen that a terminal would make of its output.
#![allow(dead_code, reason = "the tests and the examples each use a part")]
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};

const WAIT_LIMIT: Duration = Duration::from_secs(60);

pub(crate) const ENTER: &str = "\r";
pub(crate) const ESC: &str = "\x1b";

struct Output {
    parser: vt100::Parser,
    raw: Vec<u8>,
    /// When the last of it came.
    at: Instant,
    closing: bool,
}

pub(crate) struct Pty {
    child: Box<dyn Child + Send + Sync>,
    master: Option<(Box<dyn MasterPty + Send>, Box<dyn Write + Send>)>,
    output: Arc<(Mutex<Output>, Condvar)>,
    modes_at_first: String,
}

/// A command in UTC, deaf to the settings of whoever runs it.
pub(crate) fn command(program: impl AsRef<OsStr>, args: &[&str]) -> CommandBuilder {
    let mut command = CommandBuilder::new(program);
    command.args(args);
    command.env_clear();
    command.env("PATH", std::env::var_os("PATH").unwrap_or_default());
    command.env("TERM", "xterm-256color");
    command.env("TZ", "UTC");
    command.env("XDG_CONFIG_HOME", "/dev/null/nowhere");
    command.env("XDG_STATE_HOME", "/dev/null/nowhere");
    command
}

impl Pty {
    pub(crate) fn open(command: CommandBuilder, cols: u16, rows: u16) -> Self {
        let pair =
            native_pty_system().openpty(PtySize { rows, cols, ..PtySize::default() }).unwrap();
        let modes_at_first = format!("{:?}", pair.master.get_termios());
        let child = pair.slave.spawn_command(command).unwrap();
        let (parser, at) = (vt100::Parser::new(rows, cols, 0), Instant::now());
        let output = Output { parser, raw: Vec::new(), at, closing: false };
        let output = Arc::new((Mutex::new(output), Condvar::new()));
        let (mut reader, shared) = (pair.master.try_clone_reader().unwrap(), output.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 1 << 16];
            while let Ok(length @ 1..) = reader.read(&mut buffer) {
                let at = Instant::now();
                let mut output = shared.0.lock().unwrap();
                if output.closing {
                    break;
                }
                output.parser.process(&buffer[..length]);
                output.raw.extend(&buffer[..length]);
                output.at = at;
                shared.1.notify_all();
            }
        });
        let writer = pair.master.take_writer().unwrap();
        Self { child, master: Some((pair.master, writer)), output, modes_at_first }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.process_id().unwrap()
    }

    pub(crate) fn send(&mut self, keys: &str) -> &mut Self {
        self.master.as_mut().unwrap().1.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Types a line after `:`.
    pub(crate) fn run(&mut self, line: &str) -> &mut Self {
        self.send(&format!(":{line}{ENTER}"))
    }

    pub(crate) fn paste(&mut self, text: &str) -> &mut Self {
        self.send(&format!("\x1b[200~{text}\x1b[201~"))
    }

    /// Uses a mouse button where `text` is. 0 is the left one, and 65 the wheel turned down.
    pub(crate) fn mouse(&mut self, button: u8, text: &str) -> &mut Self {
        let (x, y) = self.see(text).find(text).unwrap();
        self.send(&format!("\x1b[<{button};{};{}M", x + 1, y + 1))
    }

    pub(crate) fn resize(&mut self, cols: u16, rows: u16) -> &mut Self {
        self.master
            .as_ref()
            .unwrap()
            .0
            .resize(PtySize { rows, cols, ..PtySize::default() })
            .unwrap();
        self
    }

    pub(crate) fn screen(&self) -> vt100::Screen {
        self.output.0.lock().unwrap().parser.screen().clone()
    }

    /// All that the program has written.
    pub(crate) fn raw(&self) -> Vec<u8> {
        self.output.0.lock().unwrap().raw.clone()
    }

    /// The column and row of `text`, where all before it on its row is narrow.
    pub(crate) fn find(&self, text: &str) -> Option<(usize, usize)> {
        let screen = self.screen();
        let mut rows = screen.rows(0, screen.size().1).enumerate();
        rows.find_map(|(y, row)| Some((row[..row.find(text)?].chars().count(), y)))
    }

    /// Waits until `holds` for the screen, and returns when the output that made it so came.
    #[track_caller]
    pub(crate) fn until(
        &self,
        what: &str,
        mut holds: impl FnMut(&vt100::Screen) -> bool,
    ) -> Instant {
        let (output, changed) = &*self.output;
        let waiting = |output: &mut Output| !holds(output.parser.screen());
        let (output, wait) =
            changed.wait_timeout_while(output.lock().unwrap(), WAIT_LIMIT, waiting).unwrap();
        let (at, screen) = (output.at, wait.timed_out().then(|| output.parser.screen().contents()));
        drop(output);
        assert!(screen.is_none(), "gave up waiting for {what}:\n{}", screen.unwrap_or_default());
        at
    }

    #[track_caller]
    pub(crate) fn see(&mut self, text: &str) -> &mut Self {
        self.until(text, |screen| screen.contents().contains(text));
        self
    }

    #[track_caller]
    pub(crate) fn lose(&mut self, text: &str) -> &mut Self {
        self.until(&format!("the end of {text}"), |screen| !screen.contents().contains(text));
        self
    }

    /// Closes the terminal, as closing its window does, once the program next writes.
    pub(crate) fn hang_up(&mut self) {
        self.output.0.lock().unwrap().closing = true;
        self.master = None;
    }

    /// Waits for the program to end, and returns its exit code.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> u32 {
        let started = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                return status.exit_code();
            }
            assert!(started.elapsed() < WAIT_LIMIT, "the program did not end");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    pub(crate) fn assert_restored(&self) {
        self.until("the terminal to be restored", |screen| {
            let mouse = screen.mouse_protocol_mode() != vt100::MouseProtocolMode::None;
            !(screen.alternate_screen()
                || screen.hide_cursor()
                || screen.bracketed_paste()
                || mouse)
        });
        assert_eq!(
            format!("{:?}", self.master.as_ref().unwrap().0.get_termios()),
            self.modes_at_first
        );
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}
