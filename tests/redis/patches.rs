//! Undoing changes to members: while others go on writing, and in a collection larger than any value.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use asof_client::CollectionType::{self, Hash, List, Set, SortedSet};
use asof_client::{
    Action, Diff, Epoch, Error, Expiry, MemberChange, Moment, NewStage, Op, Patch, Publish, limits,
};
use futures_util::TryStreamExt;
use serde_json::json;

use crate::collections::{named, padding};
use crate::common::{Node, wait_until};
use crate::wire::{RESP, Wire, node};

fn change(member: &'static str, [before, after]: [Option<&'static str>; 2]) -> MemberChange {
    let [before, after] = [before, after].map(|side| side.map(Into::into));
    MemberChange { member: member.into(), before, after, place: 0 }
}

fn patch(key: &'static str, kind: CollectionType, changes: Vec<MemberChange>) -> Op {
    Op::new(key, Action::Patch(Patch { kind, seen_at: Epoch(u64::MAX), changes }, Expiry::Keep))
}

/// The patches that take back all that was written after an epoch.
async fn undo(node: &Node, from: u64) -> Vec<Op> {
    let [from, to] = [from, node.now()].map(|epoch| Moment::Epoch(Epoch(epoch)));
    let diff = Diff { from, to: to.clone(), onto: Some(to), ..Diff::default() };
    let pages: Vec<_> =
        node.client().diff("default", diff).await.unwrap().try_collect().await.unwrap();
    let ops = pages.into_iter().flat_map(|page| page.rows).map(|row| {
        Op::new(row.position.key, Action::Patch(row.after.unwrap().undo().unwrap(), Expiry::Keep))
    });
    ops.collect()
}

#[test]
fn a_revert_goes_through_while_others_keep_writing_the_collection() {
    let node = node("");
    let (mut good, mut bad) = (named(&node, "good"), named(&node, "bad"));
    good.script("ZADD board 1 ana 2 bob -> :2\nRPUSH jobs a b -> :2");
    let before = node.now();
    bad.script("ZADD board 999 ana 999 eve -> :1\nLPUSH jobs junk -> :3");
    let (after, is_done) = (node.now(), AtomicBool::new(false));
    let (ran, rounds) = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let write = |_: &_| {
                good.script("ZINCRBY board 1 bob -> $…\nRPUSH jobs c -> :…");
                !is_done.load(Relaxed)
            };
            (0..).take_while(write).count() + 1
        });
        let ran = node.run(&format!("--json revert {before} {after} --by bad --yes"));
        is_done.store(true, Relaxed);
        (ran, writer.join().unwrap())
    });
    assert_eq!([&ran.object()["reverted"], &ran.object()["skipped"]], [2, 0]);
    good.script(&format!(
        "ZRANGE board 0 -1 WITHSCORES -> *4 $ana $1 $bob ${}\nLRANGE jobs 0 2 -> *3 $a $b $c\nLLEN jobs -> :{}",
        rounds + 2,
        rounds + 2
    ));
}

#[test]
fn popped_elements_come_back_though_others_have_pushed_at_that_end() {
    let node = node("");
    let (mut good, mut bad) = (named(&node, "good"), named(&node, "bad"));
    good.script("RPUSH l c d e -> :3\nLPUSH l b -> :4");
    let before = node.now();
    bad.script("RPOP l 2 -> *2 $e $d\nLPOP l -> $b");
    good.script("RPUSH l f g -> :3\nLPUSH l a -> :4");
    node.text(&format!("revert {before} now --by bad --yes"));
    good.script("LRANGE l 0 -1 -> *7 $a $b $c $d $e $f $g");
}

#[tokio::test]
async fn a_patch_spares_what_was_written_since_it_was_made() {
    for (pad, is_staged) in [(0, false), (200, false), (0, true), (200, true)] {
        let node = node("");
        let (mut wire, client) = (Wire::to(&node), node.client());
        wire.ask(&format!("HSET h a 1 b 1 c 1{}", padding(pad)));
        wire.ask(&format!("RPUSH queue x y{}", padding(pad)));
        wire.ask(&format!("RPUSH stack{} x y", padding(pad)));
        wire.script("RPUSH remade a b -> :2\nSADD retyped m -> :1\nEXPIRE h 9999 -> :1");
        let before = node.now();
        wire.script("HSET h a 2 b 2 junk 2 -> :1\nHDEL h c -> :1\nLREM queue 1 y -> :1\nLPUSH queue junk -> …");
        wire.script("RPOP stack -> $y\nSADD retyped junk -> :1\nLSET remade 0 x -> +OK");
        let patches = undo(&node, before).await;
        wire.script(
            "HSET h b 3 d 3 -> :1\nLPUSH queue w -> …\nRPUSH stack z -> …\nSET retyped text -> +OK\nDEL remade -> :1\nRPUSH remade x -> :1",
        );

        let mut spared = Vec::new();
        if is_staged {
            let mut load = client.stage("default", NewStage::default()).await.unwrap();
            load.add(patches).await.unwrap();
            spared = load.publish(Publish::default()).await.unwrap().spared;
            spared.sort();
        } else {
            for op in patches {
                match client.write("default", op).await {
                    Err(Error::Refused { key, .. }) => spared.push(key),
                    written => drop(written.unwrap()),
                }
            }
        }
        assert_eq!(spared, ["remade", "retyped"]);
        wire.script(
            "HMGET h a b c d junk -> *5 $1 $3 $1 $3 $-1\nTTL h -> :9…\nLRANGE queue 0 2 -> *3 $w $x $y\n\
             LRANGE stack -3 -1 -> *3 $x $y $z\nLRANGE remade 0 -1 -> *1 $x\nGET retyped -> $text",
        );
    }
}

#[tokio::test]
async fn a_change_that_does_not_fit_its_collection_is_refused() {
    let node = node("");
    let (mut wire, client) = (Wire::to(&node), node.client());
    wire.script("SADD s a -> :1\nZADD z 1 a -> :1\nRPUSH l a -> :1\nHSET h a 1 -> :1");
    let added = |member, value| change(member, [None, Some(value)]);
    let long = Some(vec![b'v'; limits::VALUE_BYTES].into());
    for (op, why) in [
        (patch("s", Set, vec![added("b", "value")]), "collection"),
        (patch("z", SortedSet, vec![added("b", "nan")]), "collection"),
        (patch("l", List, vec![MemberChange { place: i64::MAX, ..added("", "b") }]), "collection"),
        (
            patch("l", List, vec![added("", "b"), MemberChange { place: 1, ..added("", "c") }]),
            "version 1",
        ),
        (patch("h", Hash, vec![MemberChange { after: long, ..added("b", "") }]), "16 MiB"),
    ] {
        let error = client.write("default", op).await.unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
    client.write("default", patch("h", Hash, vec![change("a", [Some("1"), None])])).await.unwrap();
    wire.script("EXISTS h -> :0\nSCARD s -> :1\nZCARD z -> :1\nLLEN l -> :1");
}

#[test]
fn a_collection_larger_than_a_value_is_compared_undone_and_saved() {
    let mut node = Node::durable(RESP);
    let (mut good, mut bad) = (named(&node, "good"), named(&node, "bad"));
    let third = "v".repeat(limits::VALUE_BYTES / 3 + 1);
    for field in ["x", "y", "z"] {
        assert_eq!(good.call(&["HSET", "big", field, &third]), ":1");
    }
    good.script("HSET big a 1 b 1 -> :2");
    let before = node.now();
    bad.script("HSET big a 2 junk 2 -> :1");
    let diff = node.json(&format!("diff {before} now"));
    let change =
        |member, before: Option<&str>| json!({ "member": member, "before": before, "after": "2" });
    assert_eq!(diff["changes"], json!([change("a", Some("1")), change("junk", None)]));

    good.script("HSET big b 3 -> :0");
    assert_eq!(node.json(&format!("revert {before} now --by bad --yes"))["reverted"], 1);
    good.script("HMGET big a b junk -> *3 $1 $3 $-1");
    node.text(&format!("restore {before} --yes"));
    assert_eq!(node.objects(&format!("diff {before} now")).len(), 0);

    node.text("snapshot save now big.asof");
    let kept = node.now();
    good.script("PEXPIRE big 1500 -> :1");
    let expiring = node.now();
    wait_until("it has expired", || good.ask("EXISTS big") == ":0");
    assert_eq!(node.json(&format!("revert {kept} {expiring} --yes"))["reverted"], 1);
    node.crash_and_restart();
    let is_whole =
        format!("HMGET big a b -> *2 $1 $1\nHSTRLEN big z -> :{}\nHLEN big -> :5", third.len());
    Wire::to(&node).script(&format!("{is_whole}\nDEL big -> :1"));
    node.text("snapshot load big.asof");
    Wire::to(&node).script(&is_whole);
}

#[test]
fn a_collection_that_cannot_be_written_back_is_named() {
    let node = node("");
    let (mut good, mut bad) = (named(&node, "good"), named(&node, "bad"));
    let [old, new] = ["o", "n"].map(|byte| byte.repeat(limits::VALUE_BYTES - 16));
    for field in ["a", "b", "c", "d"] {
        good.call(&["HSET", "huge", field, &old]);
    }
    let before = node.now();
    for field in ["a", "b"] {
        bad.call(&["HSET", "huge", field, &new]);
    }
    good.script("HSET huge e 1 -> :1");
    let ran = node.run(&format!("--json revert {before} now --by bad --yes"));
    assert_eq!(ran.says("cannot be written back at once: huge").object()["skipped"], 1);

    // With these strings, the undo is too large for one batch.
    let strings = ["s1", "s2", "s3", "s4", "s5"];
    strings.iter().for_each(|key| assert_eq!(good.call(&["SET", key, &old]), "+OK"));
    let before = node.now();
    bad.script(&format!("HSET huge e 2 -> :0\nDEL {} -> :5", strings.join(" ")));
    let ran = node.run(&format!("--json restore {before} --yes")).says("huge; try each by itself");
    assert_eq!(ran.object()["added"], 5);
    node.text(&format!("restore {before} --prefix huge --yes"));
    good.script("HGET huge e -> $1");
}
