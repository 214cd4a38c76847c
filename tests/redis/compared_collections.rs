//! Random commands on every type go to a node and to Valkey: alone, in transactions and from scripts.

use fastrand::Rng;

use crate::pair::{Pair, pick, seed};

/// Each `%` and a letter is filled in at random. The keys `%H`, `%S`, `%Z`, `%L` and `%B` mostly hold a
/// hash, a set, a sorted set, a list and a string.
const TEMPLATES: &str = "HSET %H %n %v; HSET %H %n %v %n %i; HSET %H %P; HSET %H %n %v %n; HMSET %H %n %v; \
    HSETNX %H %n %v; HGET %H %n; HMGET %H %n %n; HEXISTS %H %n; HSTRLEN %H %n; \
    HLEN %H; HDEL %H %n %n; HDEL %H %N; HGETDEL %H FIELDS 2 %n %n; HGETDEL %H FIELDS 2 %n; HINCRBY %H count %r; \
    HINCRBYFLOAT %H f %f; \
    SADD %S %n %n; SADD %S %N; SREM %S %n %n; SREM %S %N; SCARD %S; SISMEMBER %S %n; SMISMEMBER %S %n %n; \
    SMOVE %S %S %n; SUNIONSTORE %S %S %S; SINTERSTORE %S %S %S; SDIFFSTORE %S %S %S; SINTERCARD 2 %S %S; \
    SINTERCARD %c %S %S LIMIT %c; \
    ZADD %Z %s %n; ZADD %Z %s %n %s %n; ZADD %Z %Q; ZADD %Z %a %s %n; ZADD %Z %a %a %s %n; ZINCRBY %Z %s %n; \
    ZREM %Z %n %n; ZCARD %Z; ZSCORE %Z %n; ZMSCORE %Z %n %n; ZRANK %Z %n; ZREVRANK %Z %n WITHSCORE; \
    ZRANGE %Z %r %r; ZRANGE %Z 0 -1 WITHSCORES; ZRANGE %Z %r %r %o; ZRANGE %Z %b %b BYSCORE %o; \
    ZREVRANGE %Z %r %r %o; ZRANGEBYSCORE %Z %b %b %o; ZREVRANGEBYSCORE %Z %b %b %o; ZCOUNT %Z %b %b; \
    ZRANGESTORE %Z %Z %r %r; ZRANGESTORE %Z %Z %b %b BYSCORE %o; ZREMRANGEBYRANK %Z %r %r; \
    ZREMRANGEBYSCORE %Z %b %b; ZADD lex 0 %n 0 %n; ZRANGEBYLEX lex %l %l %o; ZREVRANGEBYLEX lex %l %l; \
    ZRANGE lex %l %l BYLEX %o; ZLEXCOUNT lex %l %l; ZREMRANGEBYLEX lex %l %l; ZPOPMIN %Z; ZPOPMAX %Z %c; \
    ZMPOP 2 %Z %Z MIN; ZMPOP %c %Z MAX COUNT %c; ZUNION 2 %Z %Z %w; ZINTER 2 %Z %S %w %w; ZDIFF 2 %Z %Z %w; \
    ZUNIONSTORE %Z 2 %Z %S %w; ZINTERSTORE %Z %c %Z %Z %w; ZDIFFSTORE %Z 2 %Z %S; ZINTERCARD 2 %Z %Z LIMIT %c; \
    LPUSH %L %v %n; RPUSH %L %n; RPUSH %L %N; LPUSHX %L %n; RPUSHX %L %n %n; LPOP %L; RPOP %L; LPOP %L %c; \
    RPOP %L %c; LLEN %L; LRANGE %L %r %r; LRANGE %L 0 -1; LINDEX %L %r; LSET %L %r %n; LREM %L %r %n; \
    LINSERT %L BEFORE %n %n; LINSERT %L after %n %n; LTRIM %L %r %r; LPOS %L %n; LPOS %L %n RANK %r COUNT %c; \
    LPOS %L %n MAXLEN %c; LMOVE %L %L %e %e; RPOPLPUSH %L %L; LMPOP 2 %L %L %e; LMPOP %c %L %e COUNT %c; \
    SORT %L ALPHA %t; SORT %S ALPHA %t; SORT_RO lex BY nosort %t; SORT %L %t; SORT %L ALPHA GET # GET h*->a STORE %L; \
    SET %B %v; SETRANGE %B %c %v; SUBSTR %B %r %r; SETBIT %B %p %c; GETBIT %B %p; BITCOUNT %B; \
    BITCOUNT %B %r %r %u; BITPOS %B 0; BITPOS %B 1 %r; BITPOS %B 0 %r %r %u; BITPOS %B 1 %r %r %u; \
    BITOP %x %B %B %B; BITOP NOT %B %B; BITFIELD %B SET u8 %p %r; BITFIELD_RO %B GET i5 #1; \
    LCS %B %B; DELIFEQ %B %v; \
    GET %k; MGET %k %k; STRLEN %k; APPEND %k x; INCRBYFLOAT %k x; GETDEL %k; GETEX %k PERSIST; SET %k 1 NX GET; \
    SET %k 1 IFEQ 1; MSETNX %k 1 %k 2; TYPE %k; EXISTS %k %k; TOUCH %k; DEL %k; RENAME %k %k; RENAMENX %k %k; \
    COPY %k %k; COPY %k %k REPLACE; EXPIREAT %k 4000000000; EXPIRETIME %k; EXPIRETIME %k; PERSIST %k; DBSIZE";
/// Their replies have no order, or numbers that Lua would round. So they are nested in no other.
const ALONE: &str = "SMEMBERS %S; SUNION %S %S; SINTER %S %S; SDIFF %S %S; SPOP %S 500; SPOP %S 0; \
    SRANDMEMBER %S 500; HRANDFIELD %H 500 WITHVALUES; ZRANDMEMBER %Z 500 WITHSCORES; HSCAN %H 0 COUNT 500; \
    SSCAN %S 0 MATCH m1* COUNT 500; ZSCAN %Z 0 COUNT 500 NOSCORES; KEYS *; WATCH %k; \
    HGETALL %H; HKEYS %H; HVALS %H; HINCRBY %H %n %i; INCR %k; LCS %B %B IDX WITHMATCHLEN; BITFIELD %B GET %y %p; \
    BITFIELD %B OVERFLOW %O SET %y %p %i INCRBY %y %p %i";
/// In a transaction these do not wait.
const BLOCKING: &str = "BLPOP %L %L 0; BRPOP %L %T; BLMOVE %L %L %e %e 0; BRPOPLPUSH %L %L %T; \
    BLMPOP 0 2 %L %L %e COUNT %c; BZPOPMIN %Z %Z 0; BZPOPMAX %Z %T; BZMPOP 0 1 %Z MAX";
const SCRIPTS: &str =
    "return redis.pcall(unpack(ARGV))|redis.setresp(3) return redis.pcall(unpack(ARGV))";

fn fill_word(rng: &mut Rng, word: &str) -> Vec<String> {
    let many = |rng: &mut Rng, each: fn(u8) -> String| {
        (0..40).map(|_| each(rng.u8(..70))).collect::<Vec<_>>().join(" ")
    };
    let choices = match word {
        "%H" | "%S" | "%Z" | "%L" | "%B" if rng.u8(..12) > 0 => {
            &format!("{0}a|{0}b", word[1..].to_lowercase())
        }
        "%H" | "%S" | "%Z" | "%L" | "%B" | "%k" => "ha|hb|sa|sb|za|zb|la|lb|ba|bb|none",
        "%n" => "a|b|c|m1|m2|m33|é|",
        "%N" => &many(rng, |n| format!("m{n}")),
        "%P" => &many(rng, |n| format!("m{n} {}", n % 3)),
        "%Q" => &many(rng, |n| format!("{} m{n}", n % 5)),
        "%v" => "|x|ohmytext|mynewtext|7|-3|9223372036854775807",
        "%i" => "0|1|-1|100|x|9223372036854775807",
        "%f" => "1|0.5|-2.25|1e2|x|inf",
        "%s" => "0|1|2|1.5|-3|0.1|1e20|1e-7|inf|-inf|1700000000.123|nan|x",
        "%a" => "NX|XX|GT|LT|CH|INCR",
        "%b" => "0|1|(1|2|(2|4|-inf|+inf|(-inf|1.5|x",
        "%l" => "-|+|[a|(a|[c|(m1|[m2|[|a",
        "%o" => "WITHSCORES|LIMIT 0 2|LIMIT 1 -1|LIMIT 2 1|REV|LIMIT 0 0|no",
        "%w" => "WITHSCORES|WEIGHTS 2 0|WEIGHTS 1 x|AGGREGATE MIN|AGGREGATE max|AGGREGATE SUM",
        "%c" => "0|1|1|2|2|5|-1|x",
        "%r" => "0|0|1|2|5|-1|-1|-2|-5|100|-100",
        "%e" => "LEFT|RIGHT|left|up",
        "%t" => "ASC|DESC|LIMIT 1 2|LIMIT 0 -1|DESC LIMIT 0 1|GET #|GET b*",
        "%p" => "0|1|7|8|13|70|-1|x",
        "%u" => "BIT|BYTE|bit|no",
        "%x" => "AND|OR|XOR|NOT|no",
        "%y" => "u8|i8|u1|i5|i64|u63|u64",
        "%O" => "WRAP|SAT|FAIL|no",
        "%T" => "0|0.5|-1|x",
        _ => word,
    };
    pick(rng, choices, "|").split(' ').map(String::from).collect()
}

fn command(rng: &mut Rng, templates: &str) -> Vec<String> {
    pick(rng, templates, "; ").split(' ').flat_map(|word| fill_word(rng, word)).collect()
}

fn episode(rng: &mut Rng) -> Vec<Vec<String>> {
    let is_transaction = rng.u8(..3) == 0;
    let mut commands = Vec::from_iter(is_transaction.then(|| vec!["MULTI".into()]));
    for _ in 0..rng.u8(..12) {
        commands.push(match rng.u8(..20) {
            0..3 => command(rng, if is_transaction { BLOCKING } else { ALONE }),
            3..6 => [
                ["EVAL", pick(rng, SCRIPTS, "|"), "0"].map(String::from).into(),
                command(rng, TEMPLATES),
            ]
            .concat(),
            _ => command(rng, TEMPLATES),
        });
    }
    commands.extend((rng.u8(..100) == 0).then(|| vec!["FLUSHDB".into()]));
    commands.extend(is_transaction.then(|| vec!["EXEC".into()]));
    commands
}

fn random_commands_agree(protocol: u64) {
    let Some(mut pair) = Pair::with_valkey(protocol) else { return };
    let mut rng = Rng::with_seed(seed() * 4 + protocol);
    for number in 0..2_000 {
        pair.compare(&episode(&mut rng), &format!("seed {}, episode {number}", seed()));
    }
}

#[test]
fn in_resp2() {
    random_commands_agree(2);
}

#[test]
fn in_resp3() {
    random_commands_agree(3);
}

#[test]
fn subscriptions_and_notifications_agree() {
    for protocol in [2, 3] {
        let Some(mut pair) = Pair::with_valkey(protocol) else { return };
        pair.compare_lines(
            "CONFIG SET notify-keyspace-events KEA; CONFIG GET notify-keyspace-events; CONFIG SET notify-keyspace-events ?; \
             UNSUBSCRIBE; PUBLISH c m; SUBSCRIBE c; SUBSCRIBE c; PSUBSCRIBE c*; SSUBSCRIBE c; PING; PING x; GET k; \
             UNSUBSCRIBE c; SUNSUBSCRIBE; \
             PUNSUBSCRIBE; GET k; SUBSCRIBE c; RESET; GET k; CONFIG SET notify-keyspace-events AKn",
        );
        let (mut ours, mut theirs) = pair.second_connections();
        assert_eq!(ours.ask("PSUBSCRIBE __key*:k"), theirs.ask("PSUBSCRIBE __key*:k"));
        pair.compare_lines(
            "PUBSUB NUMSUB c d; PUBSUB CHANNELS; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS",
        );
        pair.compare_lines(
            "SET k 1 EX 100; INCR k; PERSIST k; SETRANGE k 1 x; RENAME k j; RENAME j k; DEL k; HSET k a 1; HINCRBY k a 1; \
             HDEL k a; RPUSH k a b; LSET k 0 c; LPOP k 2; SADD k a; SPOP k; ZADD k 1 a; ZINCRBY k 1 a; \
             ZUNIONSTORE k 1 k; ZPOPMIN k; SET k 1 PX 1",
        );
        let mut event = String::new();
        while !event.ends_with("expired") {
            event = theirs.reply();
            assert_eq!(ours.reply(), event);
        }
    }
}
