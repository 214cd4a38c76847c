//! Scripts: their results beside Valkey's, their sandbox, and their atomicity across nodes.

use std::thread;

use crate::common::Node;
use crate::pair::Pair;
use crate::wire::{RESP, Wire, node};

const COMPARED: &str = r#"return {1, 2.9, -2.9, 'a', true, false, {}, {ok='fine'}, {err='MY bad'}, nil, 5}
return {KEYS[1], ARGV[1], #KEYS, #ARGV}
return {{double=1.5}, {map={a=1}}, {set={a=true}}, {big_number='123'}, {verbatim_string={format='txt', string='hi'}}}
redis.setresp(3) return {true, false, redis.call('get', 'none') == nil}
return {redis.error_reply('plain'), redis.error_reply('CODE and words'), redis.status_reply('so'), server.sha1hex('')}
return redis.call('incr', 'text')
redis.call('set', 'kept', 1) error('midway')
return {redis.call('get', 'kept'), redis.pcall('incr', 'text'), select(2, pcall(redis.call, 'incr', 'text'))}
error({err='OWN error'})
return undefined
global = 1
redis.call = 1
return redis.call()
return redis.call('nosuch')
return redis.call('get')
return redis.call('get', {})
return 1 +
redis.call('mset', 'i', 3, 'f', 0.1, 'big', 1e15, 'small', 1/3) return redis.call('mget', 'i', 'f', 'big', 'small')
return {xpcall(function() error('x', 0) end, function(e) return e .. '!' end)}
local next = coroutine.wrap(function() coroutine.yield(1) return 2 end) return {next(), next()}
local t = {3, 1, 2} table.sort(t) table.insert(t, 1, 0) table.insert(t, 4) return {table.remove(t), table.remove(t, 1), table.concat(t, '-'), unpack(t, 2)}
return {string.find('a.b', '.', 1, true), ('x=1, y=22'):match('(%a)=(%d%d)'), ('abc'):find('b()', -2)}
local all = {} for k, v in ('a=1,b=2'):gmatch('(%w+)=(%w+)') do all[#all + 1] = k .. v end for e in ('ab'):gmatch('x*') do all[#all + 1] = e end return all
return {(('hello world'):gsub('(o)(%s?)', '%2%1%%%0')), (('abc'):gsub('%w', {a='1', b=true and 'B'})), (('abc'):gsub('', '-')), (('aaa'):gsub('^a', string.upper)), ('a b c'):gsub('%w', '<%1>', 2)}
return {cjson.encode({1, 'a/b\n\1', {x=1.5}, {}, cjson.null, true, 1e15, 0.1}), cjson.encode({[1]=1, [3]=3}), cjson.encode({[2.5]=1})}
local v = cjson.decode('{"a":[1,null,"\\u00e9"],"n":-2.5e1}') return {v.a[1], v.a[2] == cjson.null, v.a[3], v.n, (pcall(cjson.decode, '{')), (pcall(cjson.encode, {[99]=1}))}
return {cmsgpack.pack({1, -200, 2.5, 0.1, 'x', {a=true}, {}, 2^40}, nil), cmsgpack.unpack(cmsgpack.pack({a={1, 2}})).a, cmsgpack.unpack_one(cmsgpack.pack(1, 2))}
return {struct.pack('>HBc0s<i3d', 258, 2, 'hi', 'yo', -2, 1.5), struct.size('!4bi'), struct.unpack('>hBc0', '\255\254\2hi')}
return {bit.band(12, 10, 8), bit.bor(1, 2), bit.bxor(5, 1), bit.bnot(0), bit.lshift(1, 31), bit.rshift(-1, 28), bit.arshift(-16, 2), bit.tohex(255, -4), bit.tobit(2^32 + 1), bit.rol(1, 33), bit.bswap(1)}
redis.call('del', 'kept', 'i', 'f', 'big', 'small') redis.call('set', 'new', 1) return {redis.call('dbsize'), redis.call('keys', 'n*'), redis.call('publish', 'c', 'm')}"#;

#[test]
fn results_and_errors_agree_with_valkey() {
    for protocol in [2, 3] {
        let Some(mut pair) = Pair::with_valkey(protocol) else { return };
        pair.compare_lines("SET text words");
        for script in COMPARED.lines() {
            pair.compare(
                &[["EVAL", script, "1", "key", "value"].map(String::from).into()],
                "a script",
            );
        }
        pair.compare_lines(
            "EVAL 'return 1' 2 a; EVAL 'return 1' -1; EVALSHA ffff 0; SCRIPT LOAD 'return 7'; SCRIPT KILL; \
             SCRIPT EXISTS 59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9 E0E1F9FABFC9D4800C877A703B823AC0578FF8DB ff; \
             EVALSHA_RO E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0; EVAL_RO \"return redis.call('del', 'a')\" 0; \
             SCRIPT FLUSH x; SCRIPT FLUSH; EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0",
        );
    }
}

#[test]
fn a_script_leaves_nothing_for_the_next_and_reaches_nothing_outside() {
    let node = node("");
    let mut wire = Wire::to(&node);
    let escapes = "return os|return io|return debug|return load|return loadstring|return dofile|return require|\
        return getfenv|return newproxy|return string.dump()|rawset(_G, 'x', 1)|rawset(redis, 'call', 1)|\
        setmetatable(_G, nil)|getmetatable('').__index.len = 1|table.insert(string, 1)|math.pi = 3|\
        return unpack({}, -2^31, 2^31 - 1)|return ('a'):rep(300):find(('a?'):rep(300))|\x1bLuaQ|\
        return redis.call('eval', 'return 1', 0)|return redis.call('select', 1)|return redis.call('config', 'get', '*')|\
        #!lua flags=no-writes\nreturn redis.call('set', 'a', 1)";
    for script in escapes.split('|') {
        let reply = wire.call(&["EVAL", script, "0"]);
        assert!(reply.starts_with("-ERR"), "{script}: {reply}");
    }
    let reply = wire.call(&["EVAL", "local t = {} t[1] = t return t", "0"]);
    assert!(reply.ends_with("reached lua stack limit"), "{reply}");
}

#[test]
fn an_endless_script_is_stopped_and_holds_nobody_up() {
    let node = node("");
    let endless = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(function() while true do end end, function() while true do end end)",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "return ('a'):rep(100):find(('a*'):rep(30) .. 'b')",
    ];
    let mut wires = endless.map(|script| {
        let mut wire = Wire::to(&node);
        wire.send(crate::wire::encode(&[
            "EVAL",
            &format!("redis.call('set', KEYS[1], 'lost') {script}"),
            "1",
            "k",
        ]));
        wire
    });
    let mut other = Wire::to(&node);
    other.script("EVAL \"return redis.call('incr', KEYS[1])\" 1 k -> :1\nINCR k -> :2");
    for wire in &mut wires {
        wire.0.get_ref().set_nonblocking(true).unwrap();
        assert!(wire.0.get_ref().peek(&mut [0]).is_err(), "the others were answered only after it");
        wire.0.get_ref().set_nonblocking(false).unwrap();
    }
    wires.iter_mut().for_each(|wire| assert!(wire.reply().contains("ran for over 5 seconds")));
    let greedy = [
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do pcall(function() t[#t + 1] = ('x'):rep(1e6) .. #t end) end",
        "local t = {('x'):rep(1e5)} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
    ];
    for script in greedy {
        let reply = other.call(&["EVAL", &format!("redis.call('set', 'k', 'lost') {script}"), "0"]);
        assert!(reply.ends_with("was stopped; nothing was written"), "{script}: {reply}");
    }
    other.script("GET k -> $2");
}

#[test]
fn scripts_are_atomic_across_shards_and_known_to_every_node() {
    const TRANSFER: &str = "local from, to = KEYS[1], ARGV[1] \
        redis.call('decr', from) redis.call('hincrby', to, 'total', 1) \
        return redis.call('get', from) + redis.call('hget', to, 'total')";
    let mut nodes = Node::three(RESP);
    let sha = Wire::to(&nodes[0]).call(&["SCRIPT", "LOAD", TRANSFER]);
    thread::scope(|scope| {
        for node in nodes.iter().chain(&nodes) {
            let (mut wire, sha) = (Wire::to(node), &sha[1..]);
            scope.spawn(move || {
                (0..30).for_each(|_| {
                    assert_eq!(wire.call(&["EVALSHA", sha, "1", "source", "sink"]), ":0")
                })
            });
        }
    });
    nodes[0].kill();
    assert_eq!(Wire::to(&nodes[1]).call(&["SCRIPT", "EXISTS", &sha[1..]]), "*1 :1");
    Wire::to(&nodes[2]).script("GET source -> $-180\nHGET sink total -> $180\nSCRIPT FLUSH -> +OK");
    assert_eq!(Wire::to(&nodes[1]).call(&["SCRIPT", "EXISTS", &sha[1..]]), "*1 :0");
}

#[test]
fn a_script_finishes_while_its_key_keeps_changing() {
    let node = Node::durable(RESP);
    let (mut busy, mut wire) = (Wire::to(&node), Wire::to(&node));
    thread::scope(|scope| {
        let script = "local seen = redis.call('incr', KEYS[1]) for i = 1, 1e6 do end \
            redis.call('publish', 'done', 'once') return redis.call('set', 'other', seen)";
        let mut listener = Wire::to(&node);
        listener.ask("SUBSCRIBE done");
        let running = scope.spawn(move || wire.call(&["EVAL", script, "1", "hot"]));
        let mut increments = 1;
        while !running.is_finished() {
            busy.ask("INCR hot");
            increments += 1;
        }
        assert_eq!(running.join().unwrap(), "+OK");
        assert_eq!(busy.ask("GET hot"), format!("${increments}"));
        busy.ask("PUBLISH done last");
        assert_eq!(
            [listener.reply(), listener.reply()].map(|it| it[18..].to_owned()),
            ["$once", "$last"]
        );
    });
}
