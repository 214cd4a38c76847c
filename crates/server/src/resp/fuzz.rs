//! Fuzzes command arguments against a running node, and fuzzes glob patterns.

use std::time::Duration;

use asof_core::{Keep, glob};
use asof_fuzz::{fuzz, join, split};
use redis_protocol::{resp2, resp3};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::lookup;
use super::tests::encode;
use crate::{Config, Server};

/// Conversations that use every command. A `;` ends a command, and a space an argument.
const SAMPLES: [&str; 25] = [
    "set a 1;memory usage a samples 5;object freq a;object encoding a;slowlog get 2;slowlog len;\
     latency latest;readonly;client kill id 7 skipme yes;client list type normal id 1",
    "set a 1 ex 10 nx get;get a;incr a;decr a;incrby a 5;decrby a 2;incrbyfloat a 1.5e2;type a",
    "mset a 1 b 2;mget a b;msetnx c 3 d 4;exists a b;del a;unlink b;append c x;getrange c 0 -1",
    "setnx a 1;setex a 9 v;psetex a 9 v;getset a w;getex a pxat 5;getdel a;strlen a;set a v keepttl",
    "set a 1;expire a 9 gt;pexpire a 9 xx;expireat a 99999999999;ttl a;pttl a;pexpireat a 9 lt",
    "set a 1 xx ifeq 1;expiretime a;pexpiretime a;persist a;select 0;flushdb async;flushall",
    "watch a b;multi;set a 1;incr b;ping;exec;unwatch;multi;discard;echo hi;auth me secret",
    "set a 1;scan 0 match a* count 5 type string;keys [a-c]?;dbsize;info keyspace;config get max*",
    "hello 3 setname me;client setinfo lib-name x;client list;command info get;get a;quit",
    "asof.set a 1 ifversion 0;asof.del a ifnewer 5;asof.history a count 2;asof.get a at now;\
     asof.get a version 1;asof.use default;asof.at 2026-03-25T16:30:00Z;asof.at now;get a",
    "set a hello;setrange a 3 p;substr a 0 2;lcs a b idx minmatchlen 1;touch a;copy a b replace;rename b c;renamenx c d;delifeq d x;randomkey",
    "setbit a 9 1;getbit a 9;bitcount a 0 -1 bit;bitpos a 1 0 -1;bitop xor b a a;bitfield a overflow sat incrby i5 #1 9 set u8 0 3;bitfield_ro a get u4 0",
    "hset h a 1 b 2;hmset h c 3;hsetnx h d 4;hget h a;hmget h a z;hexists h a;hstrlen h a;hgetall h;hkeys h;hvals h;hlen h",
    "hincrby h a 2;hincrbyfloat h b 0.5;hrandfield h -3 withvalues;hscan h 0 match * count 2 novalues;hgetdel h fields 1 b;hdel h a",
    "sadd s a b c;sadd t b;smove s t a;smembers s;scard s;sismember s a;smismember s a b;srandmember s 2;sscan s 0;spop s 1;srem s b",
    "sadd s a b;sunion s t;sinter s t;sdiff s t;sunionstore u s t;sinterstore u s t;sdiffstore u s t;sintercard 2 s t limit 1",
    "zadd z gt ch 1 a 2 b;zincrby z 1.5 c;zcard z;zscore z a;zmscore z a x;zrank z a withscore;zrevrank z a;zrandmember z 2 withscores;zscan z 0;zrem z c",
    "zadd z 1 a 2 b;zrange z (0 +inf byscore limit 0 2;zrevrange z 0 -1;zrangebyscore z -inf 5 withscores;zrevrangebyscore z 5 0;zrangebylex z - [b;zrevrangebylex z + (a;zcount z 0 9;zlexcount z - +",
    "zadd z 1 a 2 b 3 c;zrangestore y z 0 1;zunion 2 z y weights 1 2 aggregate max;zinter 2 z y withscores;zdiff 2 z y;zunionstore x 1 z;zinterstore x 1 z;zdiffstore x 1 z;zintercard 1 z",
    "zadd z 1 a 2 b;zremrangebyrank z 5 6;zremrangebyscore z 7 8;zremrangebylex z [x [y;zpopmin z;zpopmax z 2;zmpop 1 z min count 2;multi;bzpopmin z 1;bzpopmax z 1;bzmpop 1 1 z max;exec",
    "lpush l a b;rpush l 1 2;lpushx l c;rpushx l d;llen l;lrange l 0 -1;lindex l 1;lpos l a rank -1 count 0;lset l 0 x;linsert l after a y;lrem l 1 b;ltrim l 0 4;sort l alpha limit 0 2 get # store m;sort_ro l by w*",
    "rpush l a b c d;lpop l;rpop l 1;lmove l m left right;rpoplpush m l;lmpop 2 m l left count 1;multi;blpop l 1;brpop l 1;blmove l m left left 1;brpoplpush l m 1;blmpop 1 1 l right;exec",
    "eval return{KEYS[1],redis.call('get',KEYS[1])} 1 a;eval_ro return(cjson.encode(ARGV)) 0 x;script load return(1);script exists 00;evalsha 00 0;evalsha_ro 00 0;script flush",
    "xadd x maxlen ~ 2 * a 1;xlen x;multi;xrange x - + count 1;xrevrange x + 0-0;xread count 1 block 1 streams x 0;exec",
    "publish c m;spublish c m;pubsub channels c*;pubsub numsub c;time;role;wait 0 0;waitaof 0 0 0;readwrite;reset;config set hz 10",
];

/// The length of the first reply, in either protocol.
fn reply_length(replies: &[u8]) -> usize {
    let old = resp2::decode::decode(replies).ok().flatten().map(|(_, length)| length);
    let new = || resp3::decode::complete::decode(replies).ok().flatten().map(|(_, length)| length);
    old.or_else(new).unwrap_or_else(|| panic!("no reply in {}", replies.escape_ascii()))
}

/// Whether a pop that can block may be outside a transaction.
fn may_block(commands: &[Vec<Vec<u8>>]) -> bool {
    let mut is_queueing = false;
    commands.iter().any(|words| {
        let name = words[0].to_ascii_lowercase();
        is_queueing = name == b"multi" && words.len() == 1
            || is_queueing && !matches!(&name[..], b"exec" | b"discard" | b"reset");
        !is_queueing && [b"bl", b"br", b"bz", b"xr"].iter().any(|start| name.starts_with(*start))
    })
}

/// Whether a command can be followed by more than its one reply.
fn has_other_replies(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    name == b"monitor" || name.ends_with(b"subscribe")
}

#[test]
fn fuzz_redis_commands() {
    let used =
        |name| SAMPLES.iter().any(|sample| sample.split([';', ' ']).any(|word| word == name));
    let commands = lookup::all().filter(|command| !has_other_replies(command.name.as_bytes()));
    commands.for_each(|command| assert!(used(command.name), "{}", command.name));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (resp_listen, history) = (Some("127.0.0.1:0".into()), Keep::For(Duration::ZERO));
    let (shards, tick) = (Some(2), Duration::from_secs(3600));
    let config = Config { resp_listen, history, shards, tick, ..Config::throwaway() };
    let node = runtime.block_on(Server::start(config)).unwrap();
    let mut conversations = 0_u64..;
    fuzz(&SAMPLES, 100, |input| {
        // A flush closes epochs, which costs far more than a conversation does.
        let flush = if conversations.next().unwrap() % 100 == 99 { "flushall;" } else { "" };
        let script = [flush.as_bytes(), input, b";quit"].concat();
        let words = |line: &[u8]| line.split(|&byte| byte == b' ').map(Vec::from).collect();
        let commands: Vec<Vec<_>> = script.split(|&byte| byte == b';').map(words).collect();
        if commands.iter().any(|words| has_other_replies(&words[0])) || may_block(&commands) {
            return false;
        }
        let mut replies = Vec::new();
        runtime.block_on(async {
            let mut stream = TcpStream::connect(node.resp_listen().unwrap()).await.unwrap();
            // Without this, a long run would use up the machine's ports.
            stream.set_zero_linger().unwrap();
            stream.write_all(&encode(&commands)).await.unwrap();
            stream.read_to_end(&mut replies).await.unwrap();
        });
        // Each command gets exactly one reply, and a healthy node never reports an unknown outcome.
        let last = commands.iter().position(|words| words[0].eq_ignore_ascii_case(b"quit"));
        let (mut rest, mut refused) = (&replies[..], 0);
        for _ in 0..=last.unwrap() {
            assert!(!rest.starts_with(b"-UNKNOWN"), "{}", rest.escape_ascii());
            refused += usize::from(rest.starts_with(b"-"));
            rest = &rest[reply_length(rest)..];
        }
        assert_eq!(rest, b"");
        refused <= last.unwrap() / 2
    });
    runtime.block_on(node.shutdown());
}

#[test]
fn fuzz_redis_patterns() {
    let samples = [join(["user:*:[a-c]?", "user:7:bx"]), join([r"a\*[^\]x]*b*", "a*yzb"])];
    fuzz(&samples, 5_000, |input| {
        let [pattern, text] = split(input)[..] else { return false };
        let escaped: Vec<u8> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
        assert!(glob::matches(&escaped, text));
        // A scan reads only keys that have the prefix, so every match must start with it.
        let matches = glob::matches(pattern, text);
        assert!(!matches || text.starts_with(glob::prefix(pattern)));
        assert!(!matches || glob::matches(&[b"*", pattern].concat(), &[b"ab", text].concat()));
        matches
    });
}
