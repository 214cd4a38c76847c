//! `node`, `status`, `bench`, and what a command does when its node is away.

use std::collections::BTreeMap;
use std::fs;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::common::{BINARY, Node, Process, Ran, Signal, WAIT_LIMIT, asof, skip_without, words};
use crate::pick;

#[test]
fn nothing_is_lost_and_no_time_goes_back_across_kill_9() {
    let mut node = Node::durable("--tick 50ms --history 0");
    let first = node.json("put k one")["arrived_at"].as_u64().unwrap();
    node.wait_until_aged_out("default", first);
    node.json("snapshot create kept");
    node.json("put k two");
    let before = node.json("status");
    node.crash_and_restart();

    let after = node.json("status");
    for time in ["write_time", "read_time"] {
        assert!(
            after[time].as_u64().unwrap() >= before[time].as_u64().unwrap(),
            "{before} {after}"
        );
    }
    assert_eq!([node.text("get k"), node.text("get k --at kept")], ["two", "one"]);
    for signal in [Signal::TERM, Signal::INT] {
        assert!(node.stop(signal).success());
        node.start();
    }
    assert_eq!(node.json("get k")["version"], 2);
}

#[test]
fn a_command_says_whether_its_write_may_have_been_applied() {
    let mut node = Node::in_memory("--shards 2 --name solo");
    let status = node.json(&format!("--endpoint 127.0.0.1:1,{} status", node.address));
    assert_eq!(pick(&status, "clock healthy problems"), json!(["solo", true, []]));
    assert_eq!(pick(&status["nodes"][0], "name address up"), json!(["solo", node.address, true]));
    assert_eq!(
        pick(&status["shards"][1], "id leader replicas keys"),
        json!([1, "solo", ["solo"], 0])
    );

    node.signal(Signal::STOP);
    let frozen = node.run("put k v --timeout 300ms");
    node.signal(Signal::CONT);
    // Only a node that was handed the write can have applied it.
    let applied = node.run("get k").code == 0;
    assert!(frozen.code == 6 || (frozen.code == 5 && !applied), "{frozen:?}");
    node.kill();
    node.run("put k v --timeout 2s").exits(5).says(&node.address);
}

#[test]
fn a_token_comes_from_a_file_or_the_environment() {
    let mut node = Node::stopped("--in-memory --tokens tokens");
    node.write("tokens", "ann write writer-token-0123456789\n");
    node.write("token", "\u{feff}writer-token-0123456789\r\n");
    node.start();
    node.run("put k v").exits(7).says("--token-file");
    node.run("--token-file token put k v").exits(0);
    node.run("put k w --token-file token --read-only").exits(7);
    node.run("cache create c --token-file token").exits(7);
    let get = Ran::of(node.command(["get", "k"]).env("ASOF_TOKEN", "writer-token-0123456789"), b"");
    assert_eq!(get.exits(0).text(), "v");
}

#[test]
fn settings_tokens_and_certificates_are_read_however_they_were_saved() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let settings = "tokens = 'tokens'\ncluster_secret_file = 'secret'\n\
                    tls_cert = 'node.pem'\ntls_key = 'node.key'\ntls_ca = 'node.pem'\n";
    let files = [
        ("asof.toml", settings.to_owned()),
        ("tokens", "ann write t0ken\n".into()),
        ("token", "t0ken\n".into()),
        ("secret", "s3cret\n".into()),
        ("node.pem", made.cert.pem()),
        ("node.key", made.signing_key.serialize_pem()),
    ];
    let editors: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}\n\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| format!("\u{feff}{}\r\n\r\n", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\r  {}", text.replace('\n', " \r  ")).into(),
    ];
    for save in editors {
        let mut node = Node::stopped("--in-memory --config asof.toml");
        files.iter().for_each(|(name, text)| node.write(name, save(text)));
        node.start();
        node.run("put k v --ca-file node.pem").exits(7);
        node.run("put k v --ca-file node.pem --token-file token").exits(0);
    }

    for (name, text) in &files {
        let mut node = Node::stopped("--in-memory --config asof.toml");
        files.iter().for_each(|(name, text)| node.write(name, text));
        node.write(name, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
        if ["token", "node.pem"].contains(name) {
            let get = node.run("get k --ca-file node.pem --token-file token");
            get.exits(2).says(name).says("byte-order mark");
        }
        if *name != "token" {
            assert_eq!(node.try_start().unwrap_err().code(), Some(2));
            let cause = format!("{name}: line 1 has a NUL byte");
            assert!(node.log().contains(&cause), "{}", node.log());
        }
    }
}

#[test]
fn an_unclear_variable_never_means_keep_nothing() {
    let mut node = asof();
    node.args(["node", "--listen", "127.0.0.1:0"]).env("ASOF_IN_MEMORY", "disabled");
    let mut node = Process(node.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    assert_eq!(node.wait().code(), Some(2));
    let complaint = std::io::read_to_string(node.0.stderr.take().unwrap()).unwrap();
    assert!(complaint.contains("ASOF_IN_MEMORY is true or false"), "{complaint}");
}

#[test]
fn an_empty_variable_is_an_unset_one() {
    let help = |line: &str| Ran::of(asof().args(words(line)), b"").exits(0).text();
    let help = help("--help") + &help("node --help");
    let names = help.split(|c: char| !c.is_ascii_uppercase() && c != '_');
    let names = names.filter(|name| name.starts_with("ASOF_"));
    let empty: BTreeMap<_, _> =
        names.chain(["ASOF_LOG", "ASOF_CLOCK_OFFSET"]).map(|name| (name, "")).collect();
    for name in ["ASOF_JOIN", "ASOF_TIMEOUT", "ASOF_CACHE", "ASOF_TOKEN", "ASOF_DATA_DIR"] {
        assert!(empty.contains_key(name), "{name}");
    }

    let folder = tempfile::tempdir().unwrap();
    let settings = "in_memory = true\nlisten = '127.0.0.1:0'\nname = 'from-the-file'";
    fs::write(folder.path().join("asof.toml"), settings).unwrap();
    let mut node = asof();
    node.args(["node", "--config", "asof.toml"]).envs(&empty).current_dir(&folder);
    let mut node = Process(node.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let ready = node.lines().recv_timeout(WAIT_LIMIT).unwrap();
    let address = ready.strip_prefix("ready listen=").unwrap();
    let run = |line: &str| {
        Ran::of(asof().envs(&empty).args(words(line)).args(["--endpoint", address]), b"").exits(0)
    };
    run("put k v --timeout 60s");
    assert_eq!(run("get k").text(), "v");
    assert_eq!(run("status --json").object()["node"], "from-the-file");

    node.signal(Signal::TERM);
    let log = std::io::read_to_string(node.0.stderr.take().unwrap()).unwrap();
    assert!(log.contains("stopping"), "{log}");
}

#[test]
fn a_port_in_use_is_no_bad_setting() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    for flag in ["--listen", "--resp-listen"] {
        let mut node =
            Node::stopped(&format!("--in-memory {flag} {}", taken.local_addr().unwrap()));
        assert_eq!(node.try_start().unwrap_err().code(), Some(5));
        assert!(node.log().contains("in use") && node.log().contains(flag), "{}", node.log());
    }
}

#[test]
fn a_network_that_is_not_up_yet_is_no_bad_setting() {
    // In a network namespace of its own, a process has no addresses and reaches no name server.
    let offline = |program: &str| {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", program]);
        command
    };
    if !offline("true").output().is_ok_and(|output| output.status.success()) {
        return skip_without("unshare and user namespaces");
    }
    for address in ["cache.invalid:7420", "[::1]:7420"] {
        let mut node = offline(BINARY);
        node.args(["node", "--in-memory", "--listen", address]);
        Ran::of(&mut node, b"").exits(5).says(&format!("cannot listen on {address}"));
    }
}

#[test]
fn what_needs_no_node_starts_none() {
    let home = tempfile::TempDir::new().unwrap();
    let run = |line: &str| {
        let mut command = asof();
        command.args(line.split_whitespace()).env("HOME", home.path()).env_remove("XDG_DATA_HOME");
        Ran::of(command.current_dir(&home), b"")
    };
    run("").exits(2).says("needs a terminal");
    run("--in-memory get k").exits(2).says("--endpoint");
    run("--data-dir d node").exits(2).says("after `node`");
    run("put k").exits(2).says("Usage");
    assert!(run("completions bash").exits(0).text().contains("--if-absent"));
    assert!(run("man").exits(0).text().contains(".TH asof"));
    assert_eq!(fs::read_dir(&home).unwrap().count(), 0);
    run("man pages").exits(0);
    assert!(home.path().join("pages/asof-snapshot-save.1").exists());
}

#[test]
fn bench_sends_what_it_reports() {
    let node = Node::in_memory("");
    let report = node.json("bench --connections 3 --depth 2 --requests 300 --keys 10 --mix 1:1:1");
    assert_eq!(pick(&report, "requests errors"), json!([300, 0]));
    assert!(report["get_past"]["p99_us"].as_u64().unwrap() > 0);
    let puts = report["put"]["requests"].as_u64().unwrap();
    assert_eq!(
        pick(&node.objects("cache list")[0], "name keys versions"),
        json!(["bench", 10, 10 + puts])
    );
}
