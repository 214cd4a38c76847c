//! `import redis://`, from a real server with a password and TLS.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use crate::clients::certificates;
use crate::common::{Process, Ran, wait_until, words};
use crate::wire::{Wire, node, tool};

#[test]
fn a_running_server_is_copied_as_one_changeset() {
    let (Some(mut server), Some(cli), node) = (tool("server"), tool("cli"), node("")) else {
        return;
    };
    certificates().iter().for_each(|(name, pem)| node.write(name, pem));
    // The server cannot choose a port of its own.
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    server.args(words(&format!(
        "--port 0 --unixsocket peer --save '' --requirepass s3cret --bind 127.0.0.1 --tls-port {port} \
         --tls-cert-file node.pem --tls-key-file node.key --tls-auth-clients no --tls-ca-cert-file ca.pem"
    )));
    let _server = Process(server.current_dir(node.path("")).stdout(Stdio::null()).spawn().unwrap());
    wait_until("the server listens", || node.path("peer").exists());
    let send = |commands: &str| {
        let mut cli = Command::new(cli.get_program());
        Ran::of(
            cli.current_dir(node.path("")).args(words("-s peer -a s3cret -n 2")),
            commands.as_bytes(),
        )
        .exits(0)
    };
    send(
        "SET user:1 \"\\xff\" EX 5000\nHSET user:2 name ana\nSADD tags a b\nZADD board 0.1 a inf b\nRPUSH jobs 1 2 1\n\
         XADD events * a 1\nSETRANGE huge 17000000 x\nEVAL \"for i = 1, 2500 do redis.call('set', 'n:' .. i, i) end\" 0\n\
         SELECT 0\nSET elsewhere 1\n",
    );
    let import = |password: &str, flags: &str| {
        node.run(&format!("--json import rediss://:{password}@127.0.0.1:{port}/2 {flags}"))
    };
    let refused = import("wr0ng", "--source-ca ca.pem");
    assert!(
        refused.stderr.contains("give the password") && !refused.stderr.contains("wr0ng"),
        "{}",
        refused.stderr
    );
    assert!(import("s3cret", "").stderr.contains("--source-ca"));
    assert_eq!(
        import("s3cret", "--source-ca ca.pem --match user:* --dry-run").object()["added"],
        2
    );

    let ran = import("s3cret", "--source-ca ca.pem")
        .says("1 key of the type stream")
        .says("1 key with over 16 MiB")
        .says("keys in db0");
    assert_eq!([&ran.object()["added"], &ran.object()["skipped"]], [2505, 2]);
    let mut wire = Wire::to(&node);
    wire.script(
        "GET user:1 -> $\\xff\nTTL user:1 -> :…\nPERSIST user:1 -> :1\nHGETALL user:2 -> *2 $name $ana\nSCARD tags -> :2\n\
         ZRANGE board 0 -1 WITHSCORES -> *4 $a $0.1 $b $inf\nLRANGE jobs 0 -1 -> *3 $1 $2 $1\nSET user:3 extra -> +OK",
    );
    assert_eq!(node.json("log")["subject"], format!("import rediss://127.0.0.1:{port}/2"));
    let again = import("s3cret", "--source-ca ca.pem --match user:* --replace").object();
    assert_eq!([&again["changed"], &again["unchanged"], &again["removed"]], [1, 1, 1]);
}
