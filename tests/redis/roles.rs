//! Every command, with each role and with none.

use std::collections::BTreeSet;

use crate::common::Node;
use crate::wire::{RESP, Wire, encode};

const ANYBODY: &str = "hello 2; auth wrong; quit";
const READS: &str = "get k; mget k; exists k; strlen k; getrange k 0 1; ttl k; pttl k; \
    expiretime k; pexpiretime k; type k; scan 0; keys *; dbsize; multi; exec; discard; watch k; \
    unwatch; select 0; ping; echo a; client id; command count; config get save; info; asof.use; \
    asof.at; asof.get k; asof.history k; slowlog len; latency latest; memory usage k; \
    object encoding k; readonly";
const ADMINS: &str =
    "monitor; slowlog reset; client kill id 9999; config set slowlog-log-slower-than 9";
const WRITES: &str = "set k 1; setnx k 1; setex k 99 1; psetex k 99999 1; getset k 1; getex k; \
    mset k 1; msetnx k 1; incr k; decr k; incrby k 1; decrby k 1; incrbyfloat k 1; append k 1; \
    expire k 99; pexpire k 99999; expireat k 1; pexpireat k 1; persist k; getdel k; del k; \
    unlink k; asof.set k 1; asof.del k; flushdb; flushall";

fn guarded(flags: &str) -> Node {
    let mut node = Node::stopped(&format!("--in-memory --tokens tokens {RESP} {flags}"));
    node.write("tokens", "rita read read-token\nwalt write write-token\nada admin admin-token\n");
    node.start();
    node
}

fn signed_in(node: &Node, role: &str) -> Wire {
    let mut wire = Wire::to(node);
    if role != "none" {
        wire.script(&format!("AUTH {role}-token -> +OK"));
    }
    wire
}

#[test]
fn every_command_takes_its_role() {
    let node = guarded("");
    let mut admin = signed_in(&node, "admin");
    let listed = admin.ask("COMMAND LIST");
    let tried = [ANYBODY, READS, WRITES, ADMINS].join("; ");
    let tried: BTreeSet<_> = tried.split("; ").filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(tried, listed.split(" $").skip(1).collect());
    let manual = include_str!("../../docs/redis.md");
    for name in tried.iter().map(|name| name.to_uppercase()) {
        let shown = [format!("`{name}`"), format!("`{name} ")];
        assert!(shown.iter().any(|name| manual.contains(name)), "the manual lacks {name}");
    }

    admin.script("SET k 5 -> +OK");
    for role in ["none", "read", "write", "admin"] {
        for lines in [READS, WRITES, ADMINS] {
            for line in lines.split("; ") {
                let reply = signed_in(&node, role).ask(line);
                let fits = match role {
                    "none" => reply == "-NOAUTH Authentication required.",
                    "read" if lines != READS => reply.starts_with("-NOPERM"),
                    "write" if lines == ADMINS => reply.starts_with("-NOPERM"),
                    _ => !reply.starts_with('-') || reply.ends_with("without MULTI"),
                };
                assert!(fits, "{role}: {line} -> {reply}");
            }
        }
        if role == "read" {
            admin.script("ASOF.HISTORY k -> *1 *24 $value $5 …");
        }
    }
    signed_in(&node, "read").script(
        "WATCH k -> +OK
         MULTI -> +OK
         GET k -> +QUEUED
         EXEC -> *1 $-1
         MULTI -> +OK
         SET k 1 -> -NOPERM …
         EXEC -> -EXECABORT …",
    );
    signed_in(&node, "write").script("SELECT 1 -> -ERR …have an admin run `asof cache create db1`");
    admin.script("SELECT 1 -> +OK");
    signed_in(&node, "read").script("SELECT 1 -> +OK");
    assert!(!node.log().contains("-token"));
}

#[test]
fn a_token_is_shown_with_auth_or_hello() {
    let node = guarded("");
    Wire::to(&node).script(
        "HELLO 3 -> -NOAUTH HELLO must be called…
         HELLO 3 AUTH default wrong -> -WRONGPASS invalid username-password pair or user is disabled.
         AUTH '' -> -WRONGPASS …
         GET k -> -NOAUTH …
         HELLO 3 AUTH default read-token SETNAME shop -> %7 $server $asof …
         SET k 1 -> -NOPERM …
         AUTH walt write-token -> +OK
         AUTH wrong -> -WRONGPASS …
         SET k 1 -> +OK",
    );
    // A write in a pipeline runs with the role that it was sent under.
    let mut wire = signed_in(&node, "write");
    wire.send("SET k 2\nAUTH read-token\nSET k 3\nGET k\n");
    assert_eq!([(); 4].map(|()| wire.reply()[..2].to_owned()), ["+O", "+O", "-N", "$2"]);
    signed_in(&node, "none").script("QUIT -> +OK");
}

#[test]
fn a_stranger_can_neither_send_much_nor_stay() {
    let node = guarded("--stall-timeout 1s");
    for (request, why) in [(encode(&["a"; 11]), "multibulk"), (b"*1\r\n$16385\r\n".into(), "bulk")]
    {
        let mut wire = Wire::to(&node);
        wire.send(request);
        assert_eq!(wire.rest(), format!("-ERR Protocol error: unauthenticated {why} length\r\n"));
    }
    assert_eq!(Wire::to(&node).rest(), "");
}
