//! Input past a limit, other protocols, and clients that are slow or never read.

use std::io::{Read, Write};
use std::net::Shutdown;

use asof_client::limits::{BATCH_OPS, KEY_BYTES, REDIS_ARGUMENTS, VALUE_BYTES};

use crate::common::{Signal, eventually, wait_until};
use crate::wire::{Wire, encode, node};

#[test]
fn a_length_is_refused_as_it_is_declared_and_the_connection_goes_on() {
    let node = node("");
    let mut wire = Wire::to(&node);
    let (key, value) = ("k".repeat(KEY_BYTES), "v".repeat(VALUE_BYTES));
    assert_eq!(wire.call(&["SET", &key, &value]), "+OK");
    assert!(wire.call(&["GET", &key])[1..] == value);
    assert!(wire.call(&["APPEND", &key, "v"]).contains("past the limit of 16 MiB"));

    let (long_key, long_value) = (format!("{key}k"), format!("{value}v"));
    let cases = [
        (vec!["GET", &long_key], KEY_BYTES + 3, "8 KiB"),
        (vec!["MSET", "a", "1", &long_key, "2"], KEY_BYTES + 10, "8 KiB"),
        (vec!["SET", "a", &long_value], VALUE_BYTES + 3, "16 MiB"),
        (
            vec!["MSET", "a", &value, "b", &value, "c", &value, "d", &value, "e", &value],
            VALUE_BYTES + 2,
            "64 MiB",
        ),
        (vec!["DEL"; REDIS_ARGUMENTS + 1], 9 * (REDIS_ARGUMENTS + 1), "200,001"),
    ];
    for (words, withheld, limit) in cases {
        let request = encode(&words);
        let (start, rest) = request.split_at(request.len() - withheld);
        wire.send(start);
        let reply = wire.reply();
        assert!(reply.starts_with("-ERR") && reply.ends_with(limit), "{reply}");
        wire.send(rest);
        wire.script("EXISTS a -> :0");
    }
    wire.script(&format!("MULTI -> +OK\nSET a 1 -> +QUEUED\nGET {long_key} -> -ERR …8 KiB"));
    wire.script("EXEC -> -EXECABORT …");
    wire.send(format!("GET {long_key}\r\n"));
    assert!(wire.reply().ends_with("8 KiB"));
}

#[test]
fn a_transaction_is_as_long_as_a_batch() {
    let node = node("");
    let mut wire = Wire::to(&node);
    let mut delete = vec!["k"; BATCH_OPS + 1];
    delete[0] = "DEL";
    wire.script("MULTI -> +OK");
    assert_eq!(wire.call(&delete), "+QUEUED");
    wire.script("GET k -> -ERR …the limit is 100,000\nEXEC -> -EXECABORT …");
    delete.push("k");
    assert!(wire.call(&delete).ends_with("the limit is 100,000"));
}

#[test]
fn a_long_reply_is_never_a_cut_one() {
    let node = node("--max-memory 768MiB");
    let mut wire = Wire::to(&node);
    assert_eq!(wire.call(&["SET", "k", &"v".repeat(VALUE_BYTES)]), "+OK");
    wire.script("MGET k k k k k k k -> -TRYAGAIN …no room…\nMULTI -> +OK");
    (0..6).for_each(|_| wire.script("GET k -> +QUEUED"));
    wire.script("STRLEN k -> +QUEUED");
    let reply = wire.ask("EXEC");
    let values: Vec<_> = reply.split(' ').filter(|word| word.starts_with('$')).collect();
    assert!(!values.is_empty() && values.iter().all(|value| value.len() == VALUE_BYTES + 1));
    assert!(reply.ends_with(&format!("its reply has no room :{VALUE_BYTES}")));
}

#[test]
fn the_commands_of_a_pipeline_do_not_share_the_limits_of_a_batch() {
    let node = node("--history 0");
    let (mut wire, value) = (Wire::to(&node), "v".repeat(4 << 20));
    assert_eq!(wire.call(&["SET", "{a}k", &value]), "+OK");
    wire.send("PERSIST {a}k\r\n".repeat(16) + "INCR {a}n\r\n");
    (0..16).for_each(|_| assert_eq!(wire.reply(), ":0"));
    assert_eq!(wire.reply(), ":1");

    wire.send("APPEND {a}k v\r\n".repeat(70) + "GETDEL {a}k\r\n");
    (1..=70).for_each(|n| assert_eq!(wire.reply(), format!(":{}", value.len() + n)));
    assert!(wire.reply() == format!("${value}{}", "v".repeat(70)));
}

#[test]
fn a_write_behind_one_that_found_the_buffers_full_is_not_applied() {
    let node = node("--max-memory 256MiB");
    let large = encode(&["SET", "data", &"v".repeat(VALUE_BYTES)]);
    let mut stalled = Vec::new();
    eventually("the buffers are full", || {
        stalled.push(Wire::to(&node));
        // The node may hang up on either of these before it has read all.
        _ = stalled.last_mut()?.0.get_mut().write_all(&large[..15 << 20]);
        let (mut wire, flag) = (Wire::to(&node), format!("flag:{}", stalled.len()));
        _ = wire.0.get_mut().write_all(&[&large[..], &encode(&["SET", &flag, "1"])].concat());
        _ = wire.0.get_mut().shutdown(Shutdown::Write);
        let mut replies = String::new();
        _ = wire.0.read_to_string(&mut replies);
        replies.starts_with("-TRYAGAIN").then(|| {
            assert_eq!(Wire::to(&node).ask(&format!("EXISTS {flag}")), ":0", "{replies}");
        })
    });
}

#[test]
fn other_protocols_and_broken_framing_run_nothing() {
    let node = node("");
    let openings = [
        ("POST / HTTP/1.1\r\nHost: localhost\r\n\r\n", ""),
        ("GET /it's HTTP/1.1\r\n\r\n", ""),
        ("PUT /k HTTP/1.0\r\n\r\n", ""),
        ("PRI * HTTP/2.0\r\n\r\n", ""),
        ("Host: localhost\r\n", ""),
        ("\x16\x03\x01\r\n", ""),
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n*1\r\n", "expected '$', got '*'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$99999999999\r\n", "the limits are 16 MiB"),
        ("*1\r\n$1\r\nabc\r\n", "invalid CRLF"),
        (&"a".repeat(70_000), "too big inline request"),
    ];
    for (opening, why) in openings {
        let mut wire = Wire::to(&node);
        wire.send(format!("{opening}SET k 1\r\n"));
        let rest = wire.rest();
        assert!(rest.contains(why) && rest.is_empty() == why.is_empty(), "{opening:.40}: {rest}");
    }
    let mut wire = Wire::to(&node);
    let reply = wire.call(&["NO\r\n+OK", "\x1b[2J\n"]);
    assert_eq!(reply, "-ERR unknown command 'NO  +OK', with args beginning with: ' [2J ' ");
    wire.script("EXISTS k -> :0");
}

#[test]
fn a_client_may_send_everything_before_it_reads() {
    let node = node("");
    let mut wire = Wire::to(&node);
    // More than the sockets and the backlog of replies hold, in both directions.
    let word = "w".repeat(8_000);
    wire.send(encode(&["ECHO", &word]).repeat(4_000));
    wire.0.get_ref().shutdown(Shutdown::Write).unwrap();
    (0..4_000).for_each(|_| assert!(wire.reply()[1..] == word));
    assert_eq!(wire.rest(), "");
}

#[test]
fn connections_are_counted() {
    let node = node("--max-connections 2");
    let mut seated = [Wire::to(&node), Wire::to(&node)];
    seated.iter_mut().for_each(|wire| wire.script("PING -> +PONG"));
    assert!(Wire::to(&node).rest().starts_with("-ERR max number of clients reached"));
    drop(seated);
    wait_until("a seat is free", || Wire::to(&node).ask("PING") == "+PONG");
}

#[test]
fn only_a_client_that_stalls_is_cut_off_and_none_holds_up_a_stop() {
    let mut node = node("--stall-timeout 300ms");
    let (mut idle, mut stalled, mut hoarding) = (Wire::to(&node), Wire::to(&node), Wire::to(&node));
    idle.script("MULTI -> +OK");
    stalled.send("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$9\r\nhalf");
    hoarding.send([encode(&["MULTI"]), encode(&["SET", "k", &"v".repeat(40_000)])].concat());
    assert_eq!(stalled.rest(), "");
    assert_eq!(hoarding.rest(), "+OK\r\n+QUEUED\r\n");
    idle.script("EXISTS k -> +QUEUED\nEXEC -> *1 :0");
    assert!(node.stop(Signal::TERM).success());
    assert!(!node.log().contains("still busy"));
    assert_eq!(idle.rest(), "");
}

#[test]
fn at_the_memory_limit_writes_get_oom_and_a_flush_frees_it() {
    let node = node("--max-memory 96MiB");
    let (mut wire, value) = (Wire::to(&node), "v".repeat(4 << 20));
    let mut replies = (0..40).map(|key| wire.call(&["SET", &key.to_string(), &value]));
    let refusal = replies.find(|reply| reply != "+OK").unwrap();
    assert!(refusal.starts_with("-OOM "), "{refusal}");
    // An append would write the whole value again, but a new expiry shares it.
    wire.script("EXPIRE 0 1000 -> :1\nAPPEND 0 v -> -OOM …\nEXPIRE missing 1000 -> :0");
    wire.script("STRLEN 0 -> :4194304\nFLUSHDB -> +OK");
    wait_until("there is room", || wire.call(&["SET", "k", &value]) == "+OK");
}

#[cfg(target_os = "linux")]
#[test]
fn clients_that_never_read_or_never_finish_take_bounded_memory() {
    let node = node("--max-memory 256MiB");
    let (mut modest, value) = (Wire::to(&node), "v".repeat(2 << 20));
    assert_eq!(modest.call(&["SET", "big", &value]), "+OK");
    let unfinished = encode(&["SET", "k", &"v".repeat(VALUE_BYTES)]);
    // Together they ask for 40 GiB of replies, and send 600 MiB that is never complete.
    let greedy = (0..140).map(|number| {
        let mut wire = Wire::to(&node);
        let request =
            if number % 7 < 2 { &unfinished[..15 << 20] } else { &b"GET big\n".repeat(200) };
        // The node may have cut it off already.
        _ = wire.0.get_mut().write_all(request);
        modest.script("INCR served -> :…");
        wire
    });
    let _greedy: Vec<_> = greedy.collect();
    eventually("those who stall have made room", || {
        let reply = modest.ask("GET big");
        assert!(reply.starts_with("$v") || reply.starts_with("-TRYAGAIN"), "{reply}");
        reply.strip_prefix("$v").map(drop)
    });
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let peak_kib: u64 = peak.trim_end_matches("kB").trim().parse().unwrap();
    assert!(peak_kib < 450 << 10, "the node took {peak}");
}
