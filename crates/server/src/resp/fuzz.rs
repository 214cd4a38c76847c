//! Fuzzes command arguments against a running node, and fuzzes glob patterns.

use std::time::Duration;

use asof_core::{Keep, glob};
use asof_fuzz::{fuzz, join, split};
use redis_protocol::{resp2, resp3};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::command::COMMANDS;
use super::tests::encode;
use crate::{Config, Server};

/// Conversations that use every command. A `;` ends a command, and a space an argument.
const SAMPLES: [&str; 10] = [
    "set a 1;memory usage a samples 5;object freq a;object encoding a;slowlog get 2;slowlog len;\
     latency latest;readonly;client kill id 7 skipme yes;client list type normal id 1",
    "set a 1 ex 10 nx get;get a;incr a;decr a;incrby a 5;decrby a 2;incrbyfloat a 1.5e2;type a",
    "mset a 1 b 2;mget a b;msetnx c 3 d 4;exists a b;del a;unlink b;append c x;getrange c 0 -1",
    "setnx a 1;setex a 9 v;psetex a 9 v;getset a w;getex a pxat 5;getdel a;strlen a;set a v keepttl",
    "set a 1;expire a 9 gt;pexpire a 9 xx;expireat a 99999999999;ttl a;pttl a;pexpireat a 9 lt",
    "set a 1 xx ifeq 1;expiretime a;pexpiretime a;persist a;select 0;flushdb async;flushall",
    "watch a b;multi;set a 1;incr b;ping;exec;unwatch;multi;discard;echo hi;auth me secret",
    "set a 1;scan 0 match a* count 5 type string;keys [a-c]?;dbsize;info keyspace;config get max*",
    "hello 3 setname me;client setinfo lib-name x;client list;command info get;get a;quit",
    "asof.set a 1 ifversion 0;asof.del a ifnewer 5;asof.history a count 2;asof.get a at now;\
     asof.get a version 1;asof.use default;asof.at 2026-03-25T16:30:00Z;asof.at now;get a",
];

/// The length of the first reply, in either protocol.
fn reply_length(replies: &[u8]) -> usize {
    let old = resp2::decode::decode(replies).ok().flatten().map(|(_, length)| length);
    let new = || resp3::decode::complete::decode(replies).ok().flatten().map(|(_, length)| length);
    old.or_else(new).unwrap_or_else(|| panic!("no reply in {}", replies.escape_ascii()))
}

#[test]
fn fuzz_redis_commands() {
    let used =
        |name| SAMPLES.iter().any(|sample| sample.split([';', ' ']).any(|word| word == name));
    // A monitor is sent lines that are no replies.
    let commands = COMMANDS.iter().filter(|command| command.name != "monitor");
    commands.for_each(|command| assert!(used(command.name), "{}", command.name));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (resp_listen, history) = (Some("127.0.0.1:0".into()), Keep::For(Duration::ZERO));
    let (shards, tick) = (Some(2), Duration::from_secs(3600));
    let config = Config { resp_listen, history, shards, tick, ..Config::throwaway() };
    let node = runtime.block_on(Server::start(config)).unwrap();
    let mut conversations = 0_u64..;
    fuzz(&SAMPLES, 100, |input| {
        // A flush closes epochs, which costs far more than a conversation does.
        let flush = if conversations.next().unwrap() % 100 == 99 { "flushall;" } else { "" };
        let script = [flush.as_bytes(), input, b";quit"].concat();
        let words = |line: &[u8]| line.split(|&byte| byte == b' ').map(Vec::from).collect();
        let commands: Vec<Vec<_>> = script.split(|&byte| byte == b';').map(words).collect();
        let mut replies = Vec::new();
        runtime.block_on(async {
            let mut stream = TcpStream::connect(node.resp_listen().unwrap()).await.unwrap();
            // Without this, a long run would use up the machine's ports.
            stream.set_zero_linger().unwrap();
            stream.write_all(&encode(&commands)).await.unwrap();
            stream.read_to_end(&mut replies).await.unwrap();
        });
        // Each command gets exactly one reply, and a healthy node never reports an unknown outcome.
        let last = commands.iter().position(|words| words[0].eq_ignore_ascii_case(b"quit"));
        let (mut rest, mut refused) = (&replies[..], 0);
        for _ in 0..=last.unwrap() {
            assert!(!rest.starts_with(b"-UNKNOWN"), "{}", rest.escape_ascii());
            refused += usize::from(rest.starts_with(b"-"));
            rest = &rest[reply_length(rest)..];
        }
        assert_eq!(rest, b"");
        refused <= last.unwrap() / 2
    });
    runtime.block_on(node.shutdown());
}

#[test]
fn fuzz_redis_patterns() {
    let samples = [join(["user:*:[a-c]?", "user:7:bx"]), join([r"a\*[^\]x]*b*", "a*yzb"])];
    fuzz(&samples, 5_000, |input| {
        let [pattern, text] = split(input)[..] else { return false };
        let escaped: Vec<u8> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
        assert!(glob::matches(&escaped, text));
        // A scan reads only keys that have the prefix, so every match must start with it.
        let matches = glob::matches(pattern, text);
        assert!(!matches || text.starts_with(glob::prefix(pattern)));
        assert!(!matches || glob::matches(&[b"*", pattern].concat(), &[b"ab", text].concat()));
        matches
    });
}
