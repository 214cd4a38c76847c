//! Runs the built binary from outside: as a node on a free port, and as commands against it.
//!
//! A test binary takes it in with `#[path = "../common/mod.rs"] mod common;`.
#![allow(dead_code, reason = "each test binary uses a part")]
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

pub(crate) use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// How long any wait may take. It is generous, for loaded machines: only a failure pays for it.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(60);

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_asof");

/// A folder that cannot exist.
const NOWHERE: &str = "/dev/null/nowhere";

/// The binary, in UTC and deaf to the `ASOF_*` variables and contexts of whoever runs the tests.
pub(crate) fn asof() -> Command {
    let mut command = Command::new(BINARY);
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"ASOF_") {
            command.env_remove(name);
        }
    }
    command.env("TZ", "UTC").env("XDG_CONFIG_HOME", NOWHERE).stdin(Stdio::null());
    command
}

/// Splits a line as a shell would.
pub(crate) fn words(line: &str) -> Vec<String> {
    shlex::split(line).unwrap_or_else(|| panic!("a quote is not closed: {line}"))
}

/// Tries until `attempt` gives something.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(started.elapsed() < WAIT_LIMIT, "gave up waiting until {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Waits until `holds`.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Says that a test cannot run here, or fails it where all tools are promised.
pub(crate) fn skip_without(what: &str) {
    assert!(std::env::var_os("ASOF_REQUIRE_TOOLS").is_none(), "this test needs {what}");
    let test = thread::current().name().unwrap_or_default().to_owned();
    // Written directly, since the test runner hides what a passing test prints.
    _ = writeln!(std::io::stderr(), "NOT RUN: {test} needs {what}");
}

/// A process that is killed when this goes, even by a failed assertion.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.0.try_wait().unwrap())
    }

    /// The lines of its piped stdout, as they come.
    pub(crate) fn lines(&mut self) -> mpsc::Receiver<String> {
        let (sender, lines) = mpsc::channel();
        let stdout = BufReader::new(self.0.stdout.take().unwrap());
        thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|l| sender.send(l))
        });
        lines
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// What a finished command left behind.
#[derive(Debug)]
pub(crate) struct Ran {
    /// The exit code, or -1 after a signal.
    pub(crate) code: i32,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
    command: String,
}

impl Ran {
    /// Runs a command to its end, with `stdin` for its input.
    pub(crate) fn of(command: &mut Command, stdin: &[u8]) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        let output = thread::scope(|scope| {
            // A command may refuse its input before it has read all of it.
            scope.spawn(move || drop(pipe.write_all(stdin)));
            child.wait_with_output().unwrap()
        });
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into(),
            command: format!("{:.300}", format!("{:?}", command.get_args().collect::<Vec<_>>())),
        }
    }

    /// Asserts the exit code.
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}\n{:.2000}\n{}", self.command, self.text(), self.stderr);
        self
    }

    /// Asserts that stderr has these words.
    #[track_caller]
    pub(crate) fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "{}: no {words:?} in\n{}", self.command, self.stderr);
        self
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Each line of stdout, as JSON.
    #[track_caller]
    pub(crate) fn objects(&self) -> Vec<Value> {
        self.text().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    /// The only line of stdout, as JSON.
    #[track_caller]
    pub(crate) fn object(&self) -> Value {
        let mut objects = self.objects();
        assert_eq!(objects.len(), 1, "{}\n{}\n{}", self.command, self.text(), self.stderr);
        objects.remove(0)
    }
}

/// A node in a process and a folder of its own. Commands run in that folder.
pub(crate) struct Node {
    /// Where it listens, which stays the same across restarts.
    pub(crate) address: String,
    /// Where it speaks the Redis protocol, if it does. That stays the same too.
    pub(crate) resp: Option<String>,
    /// What it is started with. A change takes effect at the next start.
    pub(crate) flags: Vec<String>,
    process: Option<Process>,
    folder: TempDir,
}

impl Node {
    /// Starts a node that keeps nothing, and waits until it is ready.
    pub(crate) fn in_memory(flags: &str) -> Self {
        Self::started(&format!("--in-memory {flags}"))
    }

    /// Starts three nodes in memory, and waits until every shard has a copy on each.
    pub(crate) fn three(flags: &str) -> [Self; 3] {
        let first = Self::in_memory(&format!("--name one --shards 4 {flags}"));
        let join =
            |name| Self::in_memory(&format!("--name {name} --join {} {flags}", first.address));
        let (second, third) = (join("two"), join("three"));
        let copies = if flags.contains("--replicas 1") { 1 } else { 3 };
        wait_until("every shard has its copies", || {
            let status = first.run("--json status").object();
            let mut shards = status["shards"].as_array().unwrap().iter();
            shards.all(|shard| shard["replicas"].as_array().unwrap().len() == copies)
        });
        first.text("cluster rebalance");
        [first, second, third]
    }

    /// Starts a node with a data folder, and waits until it is ready.
    pub(crate) fn durable(flags: &str) -> Self {
        Self::started(&format!("--data-dir data {flags}"))
    }

    fn started(flags: &str) -> Self {
        let mut node = Self::stopped(flags);
        node.start();
        node
    }

    /// A node that is yet to be started, so that files can be put in its folder first.
    pub(crate) fn stopped(flags: &str) -> Self {
        let (address, folder) = ("127.0.0.1:0".into(), TempDir::new().unwrap());
        Self { address, resp: None, flags: words(flags), process: None, folder }
    }

    /// Starts the node, and waits until it is ready.
    #[track_caller]
    pub(crate) fn start(&mut self) {
        if let Err(status) = self.try_start() {
            panic!("the node did not start: {status}");
        }
    }

    /// Starts the node. If it ends before it is ready, [`Self::log`] says why.
    pub(crate) fn try_start(&mut self) -> Result<(), ExitStatus> {
        self.try_start_watched(drop)
    }

    /// The same, and tells `spawned` the process id before the node is ready.
    pub(crate) fn try_start_watched(
        &mut self,
        spawned: impl FnOnce(u32),
    ) -> Result<(), ExitStatus> {
        let mut process = self.launch();
        spawned(process.0.id());
        let ready = match process.lines().recv_timeout(WAIT_LIMIT) {
            Ok(line) => line,
            Err(mpsc::RecvTimeoutError::Disconnected) => return Err(process.wait()),
            Err(mpsc::RecvTimeoutError::Timeout) => panic!("the node never became ready"),
        };
        let field =
            |name| ready.split(' ').find_map(|word| word.strip_prefix(name)).map(String::from);
        assert!(ready.starts_with("ready listen="), "{ready}");
        (self.address, self.resp) = (field("listen=").unwrap(), field("resp="));
        self.process = Some(process);
        if let (Some(at), Some(resp)) =
            (self.flags.iter().position(|flag| flag == "--resp-listen"), &self.resp)
        {
            self.flags[at + 1].clone_from(resp);
        }
        Ok(())
    }

    /// Starts a node that has run before, and does not wait for it to be ready.
    pub(crate) fn start_unready(&mut self) {
        self.process = Some(self.launch());
    }

    fn launch(&self) -> Process {
        let log = File::options().create(true).append(true).open(self.path("node.log")).unwrap();
        let mut command = asof();
        command.arg("node").args(&self.flags).current_dir(&self.folder);
        if !self.flags.iter().any(|flag| flag == "--listen") {
            command.args(["--listen", &self.address]);
        }
        Process(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap())
    }

    /// `kill -9`, and waits until the process is gone.
    pub(crate) fn kill(&mut self) {
        self.process = None;
    }

    /// `kill -9`, and a new start on the same folder and address.
    #[track_caller]
    pub(crate) fn crash_and_restart(&mut self) {
        self.kill();
        self.start();
    }

    /// Sends a signal, and waits for the process to end.
    #[track_caller]
    pub(crate) fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    /// Waits for the process to end by itself.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        self.process.take().unwrap().wait()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    /// All that the node has written to stderr, in all its lives.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("node.log")).unwrap_or_default()).into()
    }

    /// A path in the node's folder. A durable node's data is in `data`.
    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Puts a file where commands find it by its name alone.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// A command that reaches this node, yet to be run.
    pub(crate) fn command(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = asof();
        command.env("ASOF_ENDPOINT", &self.address).env("ASOF_TIMEOUT", "60s");
        command.current_dir(&self.folder).args(args);
        command
    }

    /// Runs a line such as `put k 'a value'`.
    pub(crate) fn run(&self, line: &str) -> Ran {
        self.feed(line, "")
    }

    /// Runs a line with this input.
    pub(crate) fn feed(&self, line: &str, stdin: impl AsRef<[u8]>) -> Ran {
        Ran::of(&mut self.command(words(line)), stdin.as_ref())
    }

    /// Starts a line in the background, with its stdout and stderr piped.
    pub(crate) fn spawn(&self, line: &str) -> Process {
        let mut command = self.command(words(line));
        Process(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// The stdout of a line that must succeed.
    #[track_caller]
    pub(crate) fn text(&self, line: &str) -> String {
        self.run(line).exits(0).text()
    }

    /// The one object that a line prints with `--json`. It must succeed.
    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        self.run(&format!("--json {line}")).exits(0).object()
    }

    /// All objects that a line prints with `--json`. It must succeed.
    #[track_caller]
    pub(crate) fn objects(&self, line: &str) -> Vec<Value> {
        self.run(&format!("--json {line}")).exits(0).objects()
    }

    /// Closes an epoch, and returns it.
    #[track_caller]
    pub(crate) fn now(&self) -> u64 {
        self.json("query --count")["epoch"].as_u64().unwrap()
    }

    /// A library client that sends everything through this node. It needs a tokio runtime.
    pub(crate) fn client(&self) -> asof_client::Client {
        let mut options = asof_client::Options::new([&self.address]);
        (options.timeout, options.route_to_leaders) = (WAIT_LIMIT, false);
        asof_client::Client::new(options).unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the end of the log of {}\n{tail}", self.address);
        }
    }
}
