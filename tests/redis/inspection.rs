//! The tools that operators already use with Redis.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use crate::common::{Node, Process, Ran, eventually, skip_without};
use crate::wire::{RESP, Wire, node, port, tool};

#[test]
fn the_cli_finds_big_and_hot_keys() {
    let Some(cli) = tool("cli") else { return };
    let node = node("");
    let mut redis = Wire::to(&node);
    redis.script("MSET small 1 large 0123456789 busy 22 -> +OK");
    (0..40).for_each(|_| redis.script("GET busy -> $22"));
    for (flag, finding) in [
        ("--hotkeys", "counter: 41\tkeyname: \"busy\""),
        ("--bigkeys", "large\" has 10 bytes"),
        ("--memkeys", "large\" has 15 bytes"),
    ] {
        let mut command = Command::new(cli.get_program());
        let shown = Ran::of(command.args(["-p", port(&node), flag]), b"").exits(0).text();
        assert!(shown.replace('\'', "").contains(finding), "{flag}: {shown}");
    }
}

#[test]
fn the_exporter_scrapes_without_an_error() {
    const EXPORTER: &str = "prometheus-redis-exporter";
    if Command::new(EXPORTER).arg("--version").output().is_err() {
        return skip_without(EXPORTER);
    }
    let node = node("");
    Wire::to(&node).script("SET k v -> +OK\nGET k -> $v\nGET none -> $-1");
    // It cannot say which port it was given, so it is started again if the chosen one is taken.
    let (mut exporter, mut address) = (None::<Process>, String::new());
    let metrics = eventually("it has seen the key", || {
        if exporter.as_mut().is_none_or(|it| it.0.try_wait().unwrap().is_some()) {
            address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
            let mut command = Command::new(EXPORTER);
            command.args(["-redis.addr", node.resp.as_ref()?, "-web.listen-address", &address]);
            exporter = Some(Process(command.stderr(Stdio::null()).spawn().unwrap()));
        }
        let (mut socket, mut metrics) = (TcpStream::connect(&address).ok()?, String::new());
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").ok()?;
        socket.read_to_string(&mut metrics).ok()?;
        metrics.contains("redis_db_keys{db=\"db0\"} 1\n").then_some(metrics)
    });
    for line in [
        "redis_up 1",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
        "redis_keyspace_hits_total 1",
        "redis_keyspace_misses_total 1",
        "redis_connected_clients ",
        "redis_memory_used_bytes ",
        "redis_slowlog_length ",
    ] {
        assert!(metrics.contains(&format!("\n{line}")), "no {line} in\n{metrics}");
    }
}

#[test]
fn a_monitor_the_slow_log_and_the_client_list_cover_every_node() {
    let nodes = Node::three(RESP);
    let (mut monitor, mut admin) = (Wire::to(&nodes[0]), Wire::to(&nodes[0]));
    monitor.script("MONITOR -> +OK");
    let mut client = Wire::to(&nodes[2]);
    client.call(&["SET", "k", "a\r\n\"b\""]);
    client.ask("AUTH secret");
    assert!(monitor.reply().ends_with(r#"] "SET" "k" "a\r\n\"b\"""#));
    assert!(monitor.reply().ends_with(r#"] "AUTH" "(redacted)""#));

    client.script(
        "CLIENT SETNAME far -> +OK
        CONFIG SET slowlog-log-slower-than 0 -> +OK
        DEL k other -> :1
        CONFIG SET slowlog-log-slower-than -1 -> +OK",
    );
    admin.script(
        "SLOWLOG GET -1 -> *… $k $... (1 more keys) $127.0.0.1:… $far…
        CLIENT LIST -> $…name=far …",
    );
    assert_eq!(admin.ask(&format!("CLIENT KILL ID {}", &client.ask("CLIENT ID")[1..])), ":1");
    assert_eq!(client.rest(), "");
}
