//! Every command, with each role and with none.

use std::collections::BTreeSet;

use crate::common::Node;
use crate::wire::{RESP, Wire, encode};

const ANYBODY: &str = "hello 2; auth wrong; reset; quit";
const READS: &str = "get k; mget k; exists k; strlen k; getrange k 0 1; ttl k; pttl k; \
    expiretime k; pexpiretime k; type k; scan 0; keys *; dbsize; multi; exec; discard; watch k; \
    unwatch; select 0; ping; echo a; client id; command count; config get save; info; asof.use; \
    asof.at; asof.get k; asof.history k; slowlog len; latency latest; memory usage k; \
    object encoding k; readonly; readwrite; substr k 0 1; lcs k k; getbit k 0; bitcount k; bitpos k 1; \
    bitfield_ro k; touch k; sort_ro l; randomkey; time; role; wait 0 0; waitaof 0 0 0; hget h a; hmget h a; \
    hexists h a; hstrlen h a; hgetall h; hkeys h; hvals h; hlen h; hrandfield h; hscan h 0; smembers s; \
    scard s; sismember s a; smismember s a; srandmember s; sscan s 0; sunion s; sinter s; sdiff s; \
    sintercard 1 s; zcard z; zscore z a; zmscore z a; zrank z a; zrevrank z a; zrange z 0 1; \
    zrevrange z 0 1; zrangebyscore z 0 1; zrevrangebyscore z 1 0; zrangebylex z - +; zrevrangebylex z + -; \
    zcount z 0 1; zlexcount z - +; zrandmember z; zscan z 0; zunion 1 z; zinter 1 z; zdiff 1 z; \
    zintercard 1 z; llen l; lrange l 0 1; lindex l 0; lpos l a; xlen x; xrange x - +; xrevrange x + -; \
    xread streams x 0; script load return(1); eval return(1) 0; eval_ro return(1) 0; \
    evalsha 930269f31393d0be681588b6ab08dccee7d6bb67 0; evalsha_ro 930269f31393d0be681588b6ab08dccee7d6bb67 0; \
    subscribe c; unsubscribe; psubscribe c; punsubscribe; ssubscribe c; sunsubscribe; pubsub numpat";
const ADMINS: &str =
    "monitor; slowlog reset; client kill id 9999; config set slowlog-log-slower-than 9";
const WRITES: &str = "set k 1; setnx k 1; setex k 99 1; psetex k 99999 1; getset k 1; getex k; \
    mset k 1; msetnx k 1; incr k; decr k; incrby k 1; decrby k 1; incrbyfloat k 1; append k 1; \
    expire k 99; pexpire k 99999; expireat k 1; pexpireat k 1; persist k; getdel k; del k; \
    unlink k; asof.set k 1; asof.del k; setrange k 0 a; setbit k 0 1; bitop not k k; bitfield k; \
    copy k j; rename k k; renamenx k k; delifeq k a; hset h a 1; hmset h a 1; hsetnx h a 1; hincrby h a 1; \
    hincrbyfloat h a 1; hgetdel h fields 1 a; hdel h a; sadd s a; srem s a; spop s; smove s s a; \
    sunionstore s s; sinterstore s s; sdiffstore s s; zadd z 1 a; zincrby z 1 a; zrem z a; zrangestore z z 0 1; \
    zremrangebyrank z 0 1; zremrangebyscore z 0 1; zremrangebylex z - +; zpopmin z; zpopmax z; zmpop 1 z min; \
    bzpopmin z 0.001; bzpopmax z 0.001; bzmpop 0.001 1 z min; zunionstore z 1 z; zinterstore z 1 z; \
    zdiffstore z 1 z; lpush l 1; rpush l 1; lpushx l 1; rpushx l 1; lset l 0 1; linsert l after 1 1; sort l; \
    lrem l 0 1; ltrim l 0 1; lpop l; rpop l; lmove l l left left; rpoplpush l l; lmpop 1 l left; blpop l 0.001; \
    brpop l 0.001; blmove l l left left 0.001; brpoplpush l l 0.001; blmpop 0.001 1 l left; \
    xadd x maxlen 1 * a 1; publish c m; spublish c m; flushdb; flushall";

fn guarded(flags: &str) -> Node {
    let mut node = Node::stopped(&format!("--in-memory --tokens tokens {RESP} {flags}"));
    node.write("tokens", "rita read read-token\nwalt write write-token\nada admin admin-token\n");
    node.start();
    node
}

fn signed_in(node: &Node, role: &str) -> Wire {
    let mut wire = Wire::to(node);
    if role != "none" {
        wire.script(&format!("AUTH {role}-token -> +OK"));
    }
    wire
}

#[test]
fn every_command_takes_its_role() {
    let node = guarded("");
    let mut admin = signed_in(&node, "admin");
    let listed = admin.ask("COMMAND LIST");
    let tried = [ANYBODY, READS, WRITES, ADMINS].join("; ");
    let tried: BTreeSet<_> = tried.split("; ").filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(tried, listed.split(" $").skip(1).collect());

    admin.script("SET k 5 -> +OK");
    for role in ["none", "read", "write", "admin"] {
        for lines in [READS, WRITES, ADMINS] {
            for line in lines.split("; ") {
                let reply = signed_in(&node, role).ask(line);
                let fits = match role {
                    "none" => reply == "-NOAUTH Authentication required.",
                    "read" if lines != READS => reply.starts_with("-NOPERM"),
                    "write" if lines == ADMINS => reply.starts_with("-NOPERM"),
                    _ => !reply.starts_with('-') || reply.ends_with("without MULTI"),
                };
                assert!(fits, "{role}: {line} -> {reply}");
            }
        }
        if role == "read" {
            admin.script("ASOF.HISTORY k -> *1 *24 $value $5 …");
        }
    }
    signed_in(&node, "read").script(
        "WATCH k -> +OK
         MULTI -> +OK
         GET k -> +QUEUED
         EXEC -> *1 $-1
         MULTI -> +OK
         SET k 1 -> -NOPERM …
         EXEC -> -EXECABORT …",
    );
    signed_in(&node, "write").script("SELECT 1 -> -ERR …have an admin run `asof cache create db1`");
    admin.script("SELECT 1 -> +OK");
    signed_in(&node, "read").script("SELECT 1 -> +OK");
    assert!(!node.log().contains("-token"));
}

#[test]
fn a_token_is_shown_with_auth_or_hello() {
    let node = guarded("");
    Wire::to(&node).script(
        "HELLO 3 -> -NOAUTH HELLO must be called…
         HELLO 3 AUTH default wrong -> -WRONGPASS invalid username-password pair or user is disabled.
         AUTH '' -> -WRONGPASS …
         GET k -> -NOAUTH …
         HELLO 3 AUTH default read-token SETNAME shop -> %7 $server $asof …
         SET k 1 -> -NOPERM …
         AUTH walt write-token -> +OK
         AUTH wrong -> -WRONGPASS …
         SET k 1 -> +OK",
    );
    // A write in a pipeline runs with the role that it was sent under.
    let mut wire = signed_in(&node, "write");
    wire.send("SET k 2\nAUTH read-token\nSET k 3\nGET k\n");
    assert_eq!([(); 4].map(|()| wire.reply()[..2].to_owned()), ["+O", "+O", "-N", "$2"]);
    signed_in(&node, "none").script("QUIT -> +OK");
}

#[test]
fn a_stranger_can_neither_send_much_nor_stay() {
    let node = guarded("--stall-timeout 1s");
    for (request, why) in [(encode(&["a"; 11]), "multibulk"), (b"*1\r\n$16385\r\n".into(), "bulk")]
    {
        let mut wire = Wire::to(&node);
        wire.send(request);
        assert_eq!(wire.rest(), format!("-ERR Protocol error: unauthenticated {why} length\r\n"));
    }
    assert_eq!(Wire::to(&node).rest(), "");
}
