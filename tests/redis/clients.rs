//! Real clients, at their default settings.

use std::io::Write;
use std::process::{Command, Stdio};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose,
};
use redis::Commands;

use crate::common::{Node, Process, Ran, WAIT_LIMIT, skip_without, wait_until, words};
use crate::history::audited;
use crate::wire::{RESP, Wire, encode, node, port, tool};

fn python(program: &str, modules: &str) -> Option<Command> {
    let found = Command::new("python3").args(["-c", &format!("import {modules}")]).output();
    if !found.is_ok_and(|output| output.status.success()) {
        skip_without(&format!("python3 with {modules}"));
        return None;
    }
    let mut command = Command::new("python3");
    command.arg(format!("{}/tests/redis/{program}", env!("CARGO_MANIFEST_DIR")));
    Some(command)
}

#[test]
fn the_redis_crate() -> redis::RedisResult<()> {
    let node = node("");
    for suffix in ["", "/2?protocol=resp3"] {
        let url = format!("redis://127.0.0.1:{}{suffix}", port(&node));
        let mut client = redis::Client::open(url)?.get_connection()?;
        let () = client.set_ex("binary", b"\0\xff\r\n", 1000)?;
        assert_eq!(client.get::<_, Vec<u8>>("binary")?, b"\0\xff\r\n");
        assert_eq!(client.get::<_, Option<String>>("missing")?, None);
        let (count,): (i64,) = redis::transaction(&mut client, &["count"], |client, pipe| {
            let before: Option<i64> = client.get("count")?;
            pipe.set("count", before.unwrap_or(40)).ignore().incr("count", 2).query(client)
        })?;
        assert_eq!(count, 42);
        let pairs: Vec<_> = (0..50).map(|n| (format!("n:{n}"), n)).collect();
        let () = client.mset(&pairs)?;
        let keys: Vec<String> = client.scan_match("n:*")?.collect::<Result<_, _>>()?;
        assert_eq!(keys.len(), 50);
    }
    Ok(())
}

#[test]
fn redis_cli() {
    let Some(cli) = tool("cli") else { return };
    let node = node("");
    let run = |line: &str, input: &[u8]| {
        let mut command = Command::new(cli.get_program());
        Ran::of(command.args(["-p", port(&node)]).args(words(line)), input).exits(0).text()
    };
    assert_eq!(run("", b"set k 'a b'\nget k\n"), "OK\na b\n");
    assert_eq!(run("-3 get k", b""), "a b\n");
    let many: Vec<_> = (0..2_000).flat_map(|n| encode(&["SET", &format!("n:{n}"), "v"])).collect();
    assert!(run("--pipe", &many).contains("errors: 0, replies: 2000"));
    assert_eq!(run("--scan --pattern n:1?", b"").lines().count(), 10);
    assert!(run("info", b"").contains("server_name:asof"));
    assert!(run("nosuch l a", b"").starts_with("ERR unknown command 'nosuch'"));
}

#[test]
fn redis_benchmark() {
    let Some(mut benchmark) = tool("benchmark") else { return };
    let node = node("");
    let tests = "ping,set,get,incr,mset,lpush,rpop,sadd,hset,spop,zadd,zpopmin,lrange_100";
    benchmark.args(["-p", port(&node), "-n", "500", "--csv", "-t", tests]);
    let ran = Ran::of(&mut benchmark, b"").exits(0);
    assert_eq!((ran.text().lines().count(), ran.stderr.as_str()), (16, ""), "{}", ran.text());
    Wire::to(&node).script("GET counter:__rand_int__ -> $500");
}

/// Runs a program of real libraries on one node, and then with two addresses in a cluster of three.
fn on_one_node_and_on_three(program: impl Fn() -> Option<Command>) {
    let Some(mut first) = program() else { return };
    let one = node("");
    Ran::of(first.args([port(&one), port(&one)]).current_dir(one.path("")), b"").exits(0);
    let three = Node::three(RESP);
    Ran::of(
        program().unwrap().args([port(&three[1]), port(&three[2])]).current_dir(three[0].path("")),
        b"",
    )
    .exits(0);
}

#[test]
fn python_libraries() {
    on_one_node_and_on_three(|| {
        python("libraries.py", "celery, django_redis, limits, requests_cache, rq")
    });
}

#[test]
fn node_libraries() {
    on_one_node_and_on_three(|| {
        if !Command::new("node")
            .args(["-e", "require('ioredis'); require('connect-redis')"])
            .output()
            .is_ok_and(|it| it.status.success())
        {
            skip_without("node with ioredis and connect-redis in NODE_PATH");
            return None;
        }
        let mut command = Command::new("node");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/redis/libraries.js"));
        Some(command)
    });
}

#[test]
fn redis_py() {
    let Some(mut program) = python("tour.py", "redis") else { return };
    let node = node("");
    Ran::of(program.arg(port(&node)), b"").exits(0);
}

/// A certificate for 127.0.0.1, its key and its authority, by the names of their files.
pub(crate) fn certificates() -> [(&'static str, String); 3] {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    authority.distinguished_name.push(DnType::CommonName, "the shop's authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let (mut own, key) =
        (CertificateParams::new(["127.0.0.1".into()]).unwrap(), KeyPair::generate().unwrap());
    own.use_authority_key_identifier_extension = true;
    let own = own.signed_by(&key, &authority).unwrap();
    [("ca.pem", authority.pem()), ("node.pem", own.pem()), ("node.key", key.serialize_pem())]
}

#[test]
fn a_program_outlives_a_node_and_an_operator_reverts_its_flush() {
    const OPERATOR: &str = "--ca-file ca.pem --token-file operator";
    let Some(mut program) = python("shop.py", "redis") else { return };
    let certificates = certificates();
    let start = |flags: &str| {
        let mut node = Node::stopped(&format!(
            "--in-memory {RESP} --tokens tokens --cluster-secret-file secret --tls-cert node.pem \
             --tls-key node.key --tls-ca ca.pem {flags}"
        ));
        certificates.iter().for_each(|(name, pem)| node.write(name, pem));
        node.write("tokens", "shop write token-of-the-shop\nana admin token-of-ana\n");
        node.write("operator", "token-of-ana");
        node.write("secret", "secret-of-the-cluster");
        node.start();
        node
    };
    let first = start("--shards 3");
    let join = format!("--join {}", first.address);
    let mut nodes = [first, start(&join), start(&join)];
    wait_until("every group has three replicas", || {
        let status = nodes[0].run(&format!("--json {OPERATOR} status")).object();
        let shards = status["shards"].as_array().unwrap();
        shards.iter().all(|shard| shard["replicas"].as_array().unwrap().len() == 3)
    });
    nodes[0].text(&format!("{OPERATOR} cluster rebalance"));

    let (port, ca) = (port(&nodes[2]), nodes[2].path("ca.pem"));
    let url = format!("rediss://:token-of-the-shop@127.0.0.1:{port}?ssl_ca_certs={}", ca.display());
    program.env("REDIS_URL", url).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut program = Process(program.spawn().unwrap());
    let (lines, mut input) = (program.lines(), program.0.stdin.take().unwrap());
    let line = || lines.recv_timeout(WAIT_LIMIT).unwrap();
    assert_eq!(line(), "taking orders");
    // The first node has the clock.
    nodes[0].kill();
    writeln!(input, "take 60 more").unwrap();
    let orders: u64 = line().strip_prefix("flushed ").unwrap().parse().unwrap();
    assert!(orders >= 80);

    let flush = audited(&nodes[1], OPERATOR, "FLUSHDB");
    assert_eq!(flush["actor"], "shop");
    let reverted = nodes[1].json(&format!("{OPERATOR} revert {} --yes", flush["epoch"]));
    assert_eq!(reverted["reverted"], orders + 1);
    writeln!(input, "look again").unwrap();
    assert_eq!(line(), format!("found {orders}"));
    assert!(program.wait().success());
}
