//! The same commands go to a node and to a real Valkey or Redis server, and the replies must agree.

use fastrand::Rng;

use crate::pair::{Pair, pick, seed};

/// Each `%` and a letter is filled in at random. Times are far off or past, so that clocks agree.
const TEMPLATES: &str = "GET %k; get %k; SET %k %v; SET %k %v; SET %k %i; SET %k %v %o; \
    SET %k %v %o %o; SET %k %v %o %o %o; SETNX %k %v; SETEX %k %z %v; PSETEX %k %z %v; \
    GETSET %k %v; GETDEL %k; GETEX %k; GETEX %k %g; GETEX %k PERSIST PXAT 5; MGET %k; \
    MGET %k %k %k; MSET %k %v %k %v; MSET %k %v %k; MSETNX %k %v; MSETNX %k %v %k %v; DEL %k; \
    DEL %k %k %k; UNLINK %k %k; EXISTS %k; EXISTS %k %k %k; INCR %k; DECR %k; INCRBY %k %i; \
    DECRBY %k %i; APPEND %k %v; STRLEN %k; GETRANGE %k %r %r; GETRANGE %k %r %r; \
    GETRANGE %k %i %r; EXPIREAT %k %s; EXPIREAT %k %s %e; PEXPIREAT %k %m %e; \
    PEXPIREAT %k %m %e %e; EXPIRE %k %z %e; PEXPIRE %k %z; EXPIRETIME %k; PEXPIRETIME %k; \
    PEXPIRETIME %k; PERSIST %k; TYPE %k; TTL missing; INCRBYFLOAT f %f; INCRBYFLOAT f %f; \
    SET f %f; INCR f; DEL f; PING; PING %v; ECHO %v";
const RARE: &str = "GET; SET %k; TTL %k %k; NOSUCH %v %k; PING a b; EXEC a";
const OUTSIDE: &str = "WATCH %k; WATCH %k %k; UNWATCH; EXEC; DISCARD; KEYS *; KEYS [a-c]*; DBSIZE";

fn fill(rng: &mut Rng, template: &str) -> Vec<String> {
    let fill_word = |word| {
        let choices = match word {
            "%k" => "a|b|c|{a}d|é|",
            "%v" => "|x|text\r\nmore|0|7|-3|007|+1| 1|9223372036854775807|-9223372036854775808",
            "%i" => {
                "0|1|-1|41|x|1.5|-0|9223372036854775807|-9223372036854775808|9223372036854775808"
            }
            "%f" => "1|0.5|-2.25|1e2|-0.125|3.0|x||1.5x",
            "%r" => "0|1|2|5|-1|-2|-5|100|-100",
            "%z" => "0|-1|-5000|x|9223372036854775807",
            "%s" => "4000000000|4000000001|4100000000|1|0|-1|9223372036854775807",
            "%m" => "4000000000000|4000000000499|4000000000500|4100000000000|1|-1|x",
            "%e" => "NX|XX|GT|LT|gt|lt|no",
            "%g" => "PERSIST|EXAT 4000000001|PXAT 4000000000500|PXAT 1|KEEPTTL|EX",
            "%o" => "NX|XX|nx|GET|GET|KEEPTTL|EXAT 4000000000|PXAT 4000000000700|EX 0|PX x|PERSIST",
            _ => return vec![String::from(word)],
        };
        let choice = pick(rng, choices, "|");
        if word == "%v" {
            vec![choice.into()]
        } else {
            choice.split(' ').map(String::from).collect()
        }
    };
    template.split(' ').flat_map(fill_word).collect()
}

fn episode(rng: &mut Rng) -> Vec<Vec<String>> {
    let mut templates = Vec::new();
    let transaction = rng.u8(..3) == 0;
    templates.extend(transaction.then_some("MULTI"));
    for _ in 0..rng.u8(..12) {
        templates.push(match rng.u8(..100) {
            0..2 => pick(rng, RARE, "; "),
            2..12 if !transaction => pick(rng, OUTSIDE, "; "),
            2..12 => "MSETNX %k %v %k %v",
            _ => pick(rng, TEMPLATES, "; "),
        });
    }
    templates.extend(transaction.then(|| pick(rng, "EXEC EXEC EXEC EXEC DISCARD", " ")));
    templates.extend((rng.u8(..60) == 0).then(|| pick(rng, "FLUSHDB|FLUSHALL ASYNC", "|")));
    templates.into_iter().map(|template| fill(rng, template)).collect()
}

fn random_commands_agree(protocol: u64) {
    let Some(mut pair) = Pair::start() else { return };
    pair.hello(protocol);
    let seed = seed();
    let mut rng = Rng::with_seed(seed * 4 + protocol);
    for number in 0..600 {
        pair.compare(&episode(&mut rng), &format!("seed {seed}, episode {number}"));
    }
}

#[test]
fn random_commands_agree_in_resp2() {
    random_commands_agree(2);
}

#[test]
fn random_commands_agree_in_resp3() {
    random_commands_agree(3);
}

#[test]
fn what_clients_send_on_connecting_agrees() {
    let Some(mut pair) = Pair::start() else { return };
    pair.compare_lines(
        "HELLO 4; HELLO x; HELLO 3 NOPE; HELLO 3 AUTH a; AUTH default a; AUTH a b c; AUTH a; \
         CLIENT GETNAME; CLIENT SETNAME 'a b'; CLIENT SETNAME shop; CLIENT GETNAME; CLIENT ID 1; \
         CONFIG GET save; CONFIG GET APPENDO*; CONFIG GET nothing; CONFIG GET; COMMAND INFO nope; \
         SET k 0; SELECT 1; GET k; SET k 1; SELECT 16; SELECT -1; SELECT x; SELECT 99999999999; \
         GET k; FLUSHDB x; FLUSHDB; SELECT 0; GET k; SCAN x; SCAN 0 COUNT 0; SCAN 0 MATCH; \
         SCAN 0 TYPE string; SCAN 0 TYPE hash; INCRBYFLOAT k inf; INCRBYFLOAT k nan; \
         SET k v PXAT 1; GET k; TYPE k; DBSIZE",
    );
    if pair.is_valkey {
        pair.compare_lines(
            "CLIENT SETINFO lib-name x; CLIENT SETINFO lib-ver 'a b'; CLIENT SETINFO a b; \
             SET k 1 IFEQ 1; SET k 1; SET k 2 IFEQ 0; SET k 2 IFEQ 0 GET; SET k 2 IFEQ 1 GET; \
             SET k 3 IFEQ 2; SET k 4 IFEQ 3 NX; GET k; GETEX none EX 0; SCAN 0 TYPE nope; \
             MULTI; MULTI; WATCH k; EXEC",
        );
    }
    pair.compare_lines("QUIT");
    assert_eq!(pair.ours.rest(), "");
}

#[test]
fn lifetimes_agree_but_for_the_time_between_the_two_servers() {
    let Some(mut pair) = Pair::start() else { return };
    let changes = "SET k v EX 1000; SET k w KEEPTTL; SET k v PX 2000000; SETEX k 3000 1; INCR k; \
        PSETEX k 4000000 v; APPEND k w; GETEX k EX 5000; GETEX k PX 6000000; EXPIRE k 7000 GT; \
        EXPIRE k 8000 LT; PEXPIRE k 9000000 XX; EXPIRE k 1000 NX";
    for change in changes.split(';') {
        pair.compare_lines(change);
        for (question, unit) in [("TTL k", 1), ("PTTL k", 1000)] {
            let number = |reply: String| reply[1..].parse::<u64>().unwrap();
            let (ours, theirs) =
                (number(pair.ours.ask(question)), number(pair.theirs.ask(question)));
            assert!(ours.abs_diff(theirs) < 120 * unit, "{change}: {ours} and {theirs}");
        }
    }
}

#[test]
fn random_patterns_match_the_same_keys() {
    let Some(mut pair) = Pair::start() else { return };
    let mut rng = Rng::with_seed(1);
    let mut word = |letters: &str, most| -> String {
        (0..rng.u8(1..=most)).map(|_| pick(&mut rng, letters, " ")).collect()
    };
    let keys = (0..80).map(|_| vec!["SET".into(), word("a a b c - ] ^ * \\", 3), "v".into()]);
    pair.compare(&keys.collect::<Vec<_>>(), "keys");
    for _ in 0..400 {
        pair.compare(&[vec!["KEYS".into(), word("a b c * * ? [ [ ] ^ - \\", 6)]], "patterns");
    }
}

#[test]
fn inline_commands_agree() {
    let Some(mut pair) = Pair::start() else { return };
    let lines = [
        "\r\n\n  set  k\tv  \n",
        "*0\r\n*-1\r\nGET k\r\n",
        r#"ECHO "a b\n\x41\xzz\"\q""#,
        r"ECHO 'it\'s \n'",
        r#"ECHO a"b c""#,
        r#"ECHO """#,
        "SET k HTTP/1.1",
        r#"ECHO "open"#,
    ];
    for line in lines {
        pair.send(format!("{line}\r\n").as_bytes());
        assert_eq!(pair.ours.reply(), pair.theirs.reply(), "{line}");
    }
    assert_eq!(pair.ours.rest(), "");
}
