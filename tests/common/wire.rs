//! A client that shows replies as they were spelled, and finds the programs that tests need.
#![allow(dead_code, reason = "each test binary uses a part")]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::common::{Node, WAIT_LIMIT, skip_without, words};

pub(crate) const RESP: &str = "--resp-listen 127.0.0.1:0";

pub(crate) fn node(flags: &str) -> Node {
    Node::in_memory(&format!("{RESP} {flags}"))
}

pub(crate) fn port(node: &Node) -> &str {
    node.resp.as_ref().unwrap().rsplit_once(':').unwrap().1
}

/// Valkey's program of this kind, or else that of Redis.
pub(crate) fn tool(kind: &str) -> Option<Command> {
    let names = [format!("valkey-{kind}"), format!("redis-{kind}")];
    let found = names.iter().find(|name| Command::new(name).arg("--version").output().is_ok());
    if found.is_none() {
        skip_without(&names.join(" or "));
    }
    found.map(Command::new)
}

pub(crate) fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

pub(crate) struct Wire<S = TcpStream>(pub(crate) BufReader<S>);

impl Wire {
    pub(crate) fn to(node: &Node) -> Self {
        let stream = TcpStream::connect(node.resp.as_ref().unwrap()).unwrap();
        stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
        stream.set_write_timeout(Some(WAIT_LIMIT)).unwrap();
        Self(BufReader::new(stream))
    }
}

impl<S: Read + Write> Wire<S> {
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// The next reply: its lines, with a space between them and without the lengths of strings.
    #[track_caller]
    pub(crate) fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line.strip_suffix("\r\n").expect("the node hung up");
        let (kind, length) = (&line[..1], line[1..].parse::<usize>());
        match (kind, length) {
            ("$" | "=", Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).unwrap();
                let bytes = bytes.strip_suffix(b"\r\n").unwrap();
                let text = str::from_utf8(bytes).map(String::from);
                format!("{kind}{}", text.unwrap_or_else(|_| bytes.escape_ascii().to_string()))
            }
            ("*" | "~" | "%" | ">", Ok(length)) => {
                let items = 0..length * if kind == "%" { 2 } else { 1 };
                items.fold(line.to_owned(), |all, _| all + " " + &self.reply())
            }
            _ => line.into(),
        }
    }

    #[track_caller]
    pub(crate) fn call(&mut self, words: &[impl AsRef<[u8]>]) -> String {
        self.send(encode(words));
        self.reply()
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> String {
        self.call(&words(line))
    }

    /// Runs lines of the form `COMMAND -> REPLY`. A `…` in the reply stands for anything.
    #[track_caller]
    pub(crate) fn script(&mut self, lines: &str) {
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" -> ").unwrap();
            let reply = self.ask(command);
            assert!(fits(&reply, expected), "{line}\nbut the reply was {reply:.500}");
        }
    }

    /// All that still comes before the node hangs up.
    pub(crate) fn rest(mut self) -> String {
        let mut rest = String::new();
        self.0.read_to_string(&mut rest).unwrap();
        rest
    }
}

fn fits(text: &str, pattern: &str) -> bool {
    let Some((start, later)) = pattern.split_once('…') else { return text == pattern };
    let Some(rest) = text.strip_prefix(start) else { return false };
    (0..=rest.len()).any(|at| rest.get(at..).is_some_and(|rest| fits(rest, later)))
}
