//! Collections have a history as strings do. Each test runs on a small one, and on one in rows.

use serde_json::{Value, json};

use crate::common::Node;
use crate::wire::{RESP, Wire, node};

/// Words that add so many members to a hash, which no test looks at.
pub(crate) fn padding(count: usize) -> String {
    (0..count).map(|n| format!(" pad{n} {n}")).collect()
}

pub(crate) fn named(node: &Node, name: &str) -> Wire {
    let mut wire = Wire::to(node);
    wire.script(&format!("CLIENT SETNAME {name} -> +OK"));
    wire
}

fn value_of(record: &Value) -> Value {
    serde_json::from_str(record["value"].as_str().unwrap()).unwrap()
}

#[test]
fn every_version_can_be_read_compared_and_blamed() {
    for pad in [0, 200] {
        let node = node("");
        let (mut ana, mut bob) = (named(&node, "ana"), named(&node, "bob"));
        ana.ask(&format!("HSET cart apples 1 pears 2{}", padding(pad)));
        let first = node.now();
        bob.script(
            "HSET cart apples 5 plums 3 -> :1\nHDEL cart pears -> :1\nHINCRBY cart plums 1 -> :4",
        );
        let last = node.now();
        bob.script(&format!("DEL cart -> :1\nHSET cart apples 9{} -> …", padding(pad)));

        ana.script(&format!(
            "ASOF.AT {first} -> …\nHMGET cart apples pears plums -> *3 $1 $2 $-1\nHLEN cart -> :{}\n\
             EVAL_RO \"return redis.call('hget', 'cart', 'pears')\" 0 -> $2\nGET cart -> -WRONGTYPE…",
            pad + 2
        ));
        let second = node.json("get cart --version 2");
        assert_eq!((&second["type"], &second["length"]), (&json!("hash"), &json!(pad + 3)));
        let value = value_of(&second);
        assert_eq!([&value["apples"], &value["pears"], &value["plums"]], ["5", "2", "3"]);

        let history = node.objects("history cart");
        let changes = Vec::from_iter(history.iter().map(|version| &version["changes"]));
        let change = |member, before: Option<&str>, after: Option<&str>| json!({ "member": member, "before": before, "after": after });
        assert_eq!(changes[2], &json!([change("plums", Some("3"), Some("4"))]));
        assert_eq!(changes[3], &json!([change("pears", Some("2"), None)]));
        assert_eq!(
            changes[4],
            &json!([change("apples", Some("1"), Some("5")), change("plums", None, Some("3"))])
        );
        assert_eq!(value_of(&history[5])["pears"], "2");
        assert!(node.text("history cart").contains("apples: 1 → 5, + plums: 3"));
        let watched = node.objects(&format!("watch --from {first} --until {last}"));
        assert_eq!(Vec::from_iter(watched.iter().rev().map(|it| &it["changes"])), changes[2..5]);

        let diff = node.json(&format!("diff {first} {last}"));
        assert_eq!(
            diff["fields"],
            json!({ "apples": ["1", "5"], "pears": ["2", null], "plums": [null, "4"] })
        );
        assert_eq!(node.text(&format!("diff {first} {last}")).lines().count(), 4);
        let blame = node.objects(&format!("blame cart --at {last}"));
        let blamed = |field: &str| {
            blame
                .iter()
                .find(|it| it["field"] == field)
                .map(|it| (it["version"].clone(), it["author"].clone()))
        };
        assert_eq!(
            [blamed("apples"), blamed("plums")],
            [Some((json!(2), json!("bob"))), Some((json!(4), json!("bob")))]
        );
        assert_eq!(blamed("pad7"), (pad > 0).then(|| (json!(1), json!("ana"))));
        assert_eq!(
            node.json(&format!("query --at {last} --where 'plums > 3' --sum apples"))["sum"],
            "5"
        );
        assert_eq!(node.objects(&format!("query --at {last} --where 'plums > 4'")).len(), 0);
    }
}

#[test]
fn a_revert_takes_back_one_writers_members_and_keeps_the_others() {
    for pad in [0, 200] {
        let node = node("");
        let (mut good, mut bad) = (named(&node, "good"), named(&node, "bad"));
        good.ask(&format!("HSET h a 1 b 1 c 1{}", padding(pad)));
        good.ask(&format!("RPUSH l{} x y", padding(pad)));
        good.script("SADD s m n -> :2\nZADD z 1 m -> :1");
        let before = node.now();
        bad.script("HSET h a 2 b 2 junk 2 -> :1\nRPOP l -> $y\nLPUSH l junk -> …\nDEL s -> :1\nSET z oops -> +OK");
        good.script("HSET h b 3 d 3 -> :1\nLPUSH l w -> …\nSADD s o -> :1");
        bad.script("HDEL h c -> :1");
        assert_eq!(node.json(&format!("revert {before} now --by bad --yes"))["reverted"], 4);
        good.script(&format!(
            "HMGET h a b c d junk -> *5 $1 $3 $1 $3 $-1\nLRANGE l -2 -1 -> *2 $x $y\nLINDEX l 0 -> $w\nLLEN l -> :{}\n\
             SORT s ALPHA -> *3 $m $n $o\nZSCORE z m -> $1",
            2 * pad + 3
        ));
        node.text(&format!("restore {before} --yes"));
        assert_eq!(node.objects(&format!("diff {before} now")).len(), 0);
    }
}

#[test]
fn collections_survive_files_backups_and_restarts() {
    let mut source = Node::durable(RESP);
    let mut wire = Wire::to(&source);
    wire.script("HSET h name =1+1 n 7 -> :2\nSADD s a b -> :2\nZADD z 1.5 name -inf n -> :2\nSET t text -> +OK\nEXPIRE s 9999 -> :1");
    wire.call(&[&b"HSET"[..], b"binary", b"\xff", b"\0\xfe"]);
    wire.ask(&format!("RPUSH l{}", padding(300)));
    wire.ask(&format!("HSET big{}", padding(300)));
    wire.call(&["HSET", "wide", "name", &"n".repeat(70_000)]);
    let first = source.now();
    wire.script("LPOP l 7 -> …\nHDEL big pad1 -> :1");
    let digest =
        |node: &Node, at: &str| node.json(&format!("snapshot verify {at}"))["digest"].clone();
    let (old, new) = (digest(&source, &first.to_string()), digest(&source, "now"));
    assert_ne!(old, new);
    source.crash_and_restart();
    assert_eq!(
        [digest(&source, &first.to_string()), digest(&source, "now")],
        [old.clone(), new.clone()]
    );

    let ways = [
        ("export -o FILE.csv", "import FILE.csv"),
        ("export -o FILE.jsonl", "import FILE.jsonl"),
        ("snapshot save now FILE.asof", "snapshot load FILE.asof"),
        ("backup create FILE", "backup restore FILE --yes"),
    ];
    for (out, back) in ways {
        let (copy, file) = (Node::durable(&format!("{RESP} --shards 3")), source.path("copy"));
        let [out, back] = [out, back].map(|line| line.replace("FILE", file.to_str().unwrap()));
        source.text(&out);
        copy.text(&back);
        assert_eq!(digest(&copy, "now"), new, "{back}");
        Wire::to(&copy).script("TTL s -> :9…\nHGET big pad299 -> $299\nLPUSH l x -> :594");
        if back.starts_with("backup") {
            assert_eq!(digest(&copy, &first.to_string()), old);
        }
    }
}

#[test]
fn an_erasure_takes_every_member() {
    let node = Node::durable(RESP);
    let mut wire = Wire::to(&node);
    wire.ask(&format!("HSET person{} address 12-Secret-Street", padding(100)));
    wire.script("HSET person address 13-Secret-Street -> :0");
    node.text("erase person --yes");
    wire.script("EXISTS person -> :0\nHSET person a 1 -> :1\nHGETALL person -> *2 $a $1");
    let found = std::process::Command::new("grep")
        .args(["-rl", "Secret-Street"])
        .arg(node.path(""))
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&found.stdout), "");
}

#[test]
fn other_protocols_write_a_collection_as_json_and_cannot_reach_its_rows() {
    let node = node("");
    node.text(r#"put scores '{"ana": 2, "bob": 1}' --type zset"#);
    node.run("put scores '[1]' --type hash").exits(2).says("not the JSON of a hash");
    let mut wire = Wire::to(&node);
    wire.script("ZRANGE scores 0 -1 -> *2 $bob $ana\nSCAN 0 TYPE zset -> *2 $0 *1 $scores\nASOF.GET scores -> …$type $zset $length :2");
    wire.ask(&format!("HSET big{}", padding(100)));
    wire.script("DBSIZE -> :2\nKEYS * -> *2 $big $scores\nXADD s * a 1 -> -ERR asof has no streams…\nPFADD p a -> -ERR unknown command 'PFADD': asof has no HyperLogLog");
    assert!(wire.call(&[&b"SET"[..], b"\xff\xff\xff\xffasofx", b"1"]).contains("reserved"));
}

#[test]
fn a_capped_stream_keeps_its_newest_entries_and_wakes_a_reader() {
    let node = node("");
    let (mut reader, mut wire) = (Wire::to(&node), Wire::to(&node));
    reader.send("XREAD COUNT 1 BLOCK 0 STREAMS log 0-0\r\n");
    let first = wire.ask("XADD log MAXLEN 2 * n 1");
    assert_eq!(reader.reply(), format!("*1 *2 $log *1 *2 {first} *2 $n $1"));
    wire.script(
        "XADD log MAXLEN ~ 2 * n 2 -> $…\nXADD log MAXLEN 2 * n 3 n '' -> $…\nXLEN log -> :2\n\
         XRANGE log - + -> *2 *2 $… *2 $n $2 *2 $… *4 $n $3 $n $\nXREVRANGE log + - COUNT 1 -> *1 *2 $… *4 $n $3 …\n\
         HSET h a 1 -> :1\nXLEN h -> -WRONGTYPE…",
    );
}
