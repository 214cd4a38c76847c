//! A node beside a real Valkey or Redis server, and a connection to each.

use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use fastrand::Rng;

use crate::common::{Node, Process, WAIT_LIMIT, eventually, skip_without, words};
use crate::wire::{Wire, encode, node, tool};

/// The commands whose replies have no order.
const UNORDERED: &str = "KEYS HGETALL HKEYS HVALS SMEMBERS SPOP SRANDMEMBER SUNION SINTER SDIFF SSCAN HSCAN ZSCAN HRANDFIELD ZRANDMEMBER";

pub(crate) struct Pair {
    pub(crate) ours: Wire,
    pub(crate) theirs: Wire<UnixStream>,
    /// Redis 7.0 lacks some options, and words a few errors otherwise.
    pub(crate) is_valkey: bool,
    running: (Process, Node),
}

fn connect(beside: &Node) -> Wire<UnixStream> {
    let socket = eventually("the server listens", || UnixStream::connect(beside.path("peer")).ok());
    socket.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    Wire(BufReader::new(socket))
}

impl Pair {
    pub(crate) fn start() -> Option<Self> {
        let (mut server, node) = (tool("server")?, node(""));
        server.args(["--port", "0", "--save", "", "--unixsocket", "peer"]);
        let server = server.current_dir(node.path("")).stdout(Stdio::null()).spawn().unwrap();
        let server = Process(server);
        let mut theirs = connect(&node);
        let is_valkey = theirs.ask("INFO server").contains("valkey_version:9");
        Some(Self { ours: Wire::to(&node), theirs, is_valkey, running: (server, node) })
    }

    /// The same, but only beside Valkey 9, and speaking this version of the protocol.
    pub(crate) fn with_valkey(protocol: u64) -> Option<Self> {
        let mut pair = Self::start()?;
        if !pair.is_valkey {
            skip_without("valkey-server 9");
            return None;
        }
        pair.hello(protocol);
        Some(pair)
    }

    pub(crate) fn second_connections(&self) -> (Wire, Wire<UnixStream>) {
        (Wire::to(&self.running.1), connect(&self.running.1))
    }

    pub(crate) fn hello(&mut self, protocol: u64) {
        self.send(format!("HELLO {protocol}\r\n").as_bytes());
        assert_eq!(self.ours.reply()[..3], self.theirs.reply()[..3]);
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.ours.send(bytes);
        self.theirs.send(bytes);
    }

    /// Sends the commands as one pipeline.
    #[track_caller]
    pub(crate) fn compare(&mut self, commands: &[Vec<String>], context: &str) {
        self.send(&commands.iter().flat_map(|command| encode(command)).collect::<Vec<_>>());
        let mut differences = Vec::new();
        for (index, command) in commands.iter().enumerate() {
            let mut replies = [self.ours.reply(), self.theirs.reply()];
            if UNORDERED.split(' ').any(|name| name == command[0]) {
                replies = replies.map(|reply| {
                    let mut keys: Vec<_> = reply.split(' ').collect();
                    keys.sort_unstable();
                    keys.join(" ")
                });
            }
            if replies[0] != replies[1] {
                let ([ours, theirs], before) = (replies, &commands[..index]);
                differences.push(format!(
                    "{command:?}\n  ours: {ours}\ntheirs: {theirs}\nafter {before:?}"
                ));
            }
        }
        assert!(differences.is_empty(), "{context}: {}", differences[0]);
    }

    #[track_caller]
    pub(crate) fn compare_lines(&mut self, lines: &str) {
        for line in lines.split(';') {
            self.compare(&[words(line)], "a script");
        }
    }
}

pub(crate) fn pick<'a>(rng: &mut Rng, choices: &'a str, separator: &str) -> &'a str {
    rng.choice(choices.split(separator).collect::<Vec<_>>()).unwrap()
}

/// `ASOF_SEED` tries another sequence.
pub(crate) fn seed() -> u64 {
    std::env::var("ASOF_SEED").map_or(1, |seed| seed.parse().unwrap())
}
