//! The command table: each command's name, arity, required role, key positions and handler.

use asof_cluster::Topic::{Channel, Pattern, ShardChannel};
use asof_core::CollectionType::{Hash, List, Set, SortedSet};
use asof_core::Role::{self, Admin, Read, Write};

use super::arguments::{Arguments, Call};
use super::collections::algebra::Goal::{self, Count, Store};
use super::collections::algebra::Operator::{Difference, Intersection, Union};
use super::collections::algebra::{of_sets, of_sorted_sets};
use super::collections::pops::Pop;
use super::collections::ranges::By;
use super::collections::wanted::Wanted;
use super::collections::{hashes, lists, members, ranges, sets, sort, sorted_sets, streams};
use super::command::Keys::{self, Counted};
use super::command::{Command, Control, Keyless, Kind, NotInTransaction as Alone, Other, Steps};
use super::listing::Listing;
use super::reply::Failure;
use super::shape::Part::{Exists, Length, Name, Score, Value};
use super::shape::Shape::{self, Each, One};
use super::timing::Timing;
use super::work::{Planned, event};
use super::{bits, lcs, rewrites, strings, versions};

const fn work(
    name: &'static str,
    arity: i8,
    role: Role,
    keys: Keys,
    plan: fn(Call) -> Planned,
) -> Command {
    Command { name, arity, role: Some(role), keys, kind: Kind::Work(plan) }
}

const fn steps(name: &'static str, arity: i8, role: Role, keys: Keys, steps: Steps) -> Command {
    Command { name, arity, role: Some(role), keys, kind: Kind::Steps(steps) }
}

macro_rules! run {
    ($handler:path $(, $option:expr)*) => {
        |attempt, arguments| Box::pin($handler(attempt, arguments $(, $option)*))
    };
}

const fn pop(
    name: &'static str,
    arity: i8,
    keys: Keys,
    parse: fn(Arguments) -> Result<Wanted, Failure>,
) -> Command {
    Command { name, arity, role: Some(Write), keys, kind: Kind::Waits(parse) }
}

/// A script needs no role of its own, since each of its commands does.
const fn eval(name: &'static str, by_sha: bool, is_read_only: bool) -> Command {
    Command {
        name,
        arity: -3,
        role: Some(Read),
        keys: Counted(2, false),
        kind: Kind::Eval { by_sha, is_read_only },
    }
}

const fn other(
    name: &'static str,
    arity: i8,
    role: Option<Role>,
    keys: Keys,
    other: Other,
) -> Command {
    Command { name, arity, role, keys, kind: Kind::Other(other) }
}

const fn keyless(name: &'static str, arity: i8, role: Role, keys: Keys, which: Keyless) -> Command {
    other(name, arity, Some(role), keys, Other::Keyless(which))
}

const fn alone(
    name: &'static str,
    arity: i8,
    role: Option<Role>,
    keys: Keys,
    which: Alone,
) -> Command {
    other(name, arity, role, keys, Other::NotInTransaction(which))
}

/// The commands, under the headings that the manual has for them.
pub(super) static GROUPS: &[(&str, &[Command])] = &[
    ("Strings", STRINGS),
    ("Bits", BITS),
    ("Keys", KEYS),
    ("Hashes", HASHES),
    ("Sets", SETS),
    ("Sorted sets", SORTED_SETS),
    ("Lists", LISTS),
    ("Capped streams", STREAMS),
    ("Scripts", SCRIPTS),
    ("Pub/sub", PUB_SUB),
    ("Transactions", TRANSACTIONS),
    ("A whole cache", WHOLE_CACHE),
    ("Connections", CONNECTIONS),
    ("The server", SERVER),
    ("History", HISTORY),
];

#[rustfmt::skip]
const STRINGS: &[Command] = &[
    work("get", 2, Read, Keys::FIRST, strings::get),
    work("set", -3, Write, Keys::FIRST, strings::set),
    work("mget", -2, Read, Keys::ALL, strings::get_many),
    work("mset", -3, Write, Keys::EVERY_OTHER, strings::set_many),
    work("msetnx", -3, Write, Keys::EVERY_OTHER, strings::set_many_if_absent),
    work("setnx", 3, Write, Keys::FIRST, strings::set_if_absent),
    work("setex", 4, Write, Keys::FIRST, |it| strings::set_expiring(it, Timing::EX)),
    work("psetex", 4, Write, Keys::FIRST, |it| strings::set_expiring(it, Timing::PX)),
    work("getset", 3, Write, Keys::FIRST, strings::get_and_set),
    work("getdel", 2, Write, Keys::FIRST, strings::get_and_delete),
    work("getex", -2, Write, Keys::FIRST, strings::get_and_expire),
    work("incr", 2, Write, Keys::FIRST, |it| strings::increment(it, 1)),
    work("decr", 2, Write, Keys::FIRST, |it| strings::increment(it, -1)),
    work("incrby", 3, Write, Keys::FIRST, |it| strings::increment(it, 1)),
    work("decrby", 3, Write, Keys::FIRST, |it| strings::increment(it, -1)),
    work("incrbyfloat", 3, Write, Keys::FIRST, strings::increment_decimal),
    work("append", 3, Write, Keys::FIRST, strings::append),
    work("strlen", 2, Read, Keys::FIRST, strings::length),
    work("getrange", 4, Read, Keys::FIRST, strings::range),
    work("substr", 4, Read, Keys::FIRST, strings::range),
    steps("setrange", 4, Write, Keys::FIRST, run!(rewrites::set_range)),
    steps("delifeq", 3, Write, Keys::FIRST, run!(rewrites::delete_if_equal)),
    steps("lcs", -3, Read, Keys::FIRST_TWO, run!(lcs::lcs)),
];

#[rustfmt::skip]
const BITS: &[Command] = &[
    work("getbit", 3, Read, Keys::FIRST, bits::get),
    steps("setbit", 4, Write, Keys::FIRST, run!(bits::set)),
    work("bitcount", -2, Read, Keys::FIRST, bits::count),
    work("bitpos", -3, Read, Keys::FIRST, bits::find),
    steps("bitop", -4, Write, Keys::Range(2, -1, 1), run!(bits::combine)),
    steps("bitfield", -2, Write, Keys::FIRST, run!(bits::fields, true)),
    steps("bitfield_ro", -2, Read, Keys::FIRST, run!(bits::fields, false)),
];

#[rustfmt::skip]
const KEYS: &[Command] = &[
    work("del", -2, Write, Keys::ALL, strings::delete),
    work("unlink", -2, Write, Keys::ALL, strings::delete),
    work("exists", -2, Read, Keys::ALL, strings::exists),
    work("touch", -2, Read, Keys::ALL, strings::exists),
    work("type", 2, Read, Keys::FIRST, strings::kind),
    work("expire", -3, Write, Keys::FIRST, |it| strings::expire(it, Timing::EX)),
    work("pexpire", -3, Write, Keys::FIRST, |it| strings::expire(it, Timing::PX)),
    work("expireat", -3, Write, Keys::FIRST, |it| strings::expire(it, Timing::EXAT)),
    work("pexpireat", -3, Write, Keys::FIRST, |it| strings::expire(it, Timing::PXAT)),
    work("ttl", 2, Read, Keys::FIRST, |it| strings::expiry(it, Timing::EX)),
    work("pttl", 2, Read, Keys::FIRST, |it| strings::expiry(it, Timing::PX)),
    work("expiretime", 2, Read, Keys::FIRST, |it| strings::expiry(it, Timing::EXAT)),
    work("pexpiretime", 2, Read, Keys::FIRST, |it| strings::expiry(it, Timing::PXAT)),
    work("persist", 2, Write, Keys::FIRST, strings::persist),
    steps("rename", 3, Write, Keys::FIRST_TWO, run!(rewrites::rename, true)),
    steps("renamenx", 3, Write, Keys::FIRST_TWO, run!(rewrites::rename, false)),
    steps("copy", -3, Write, Keys::FIRST_TWO, run!(rewrites::copy)),
    steps("sort", -2, Write, Keys::FIRST, run!(sort::sort, true)),
    steps("sort_ro", -2, Read, Keys::FIRST, run!(sort::sort, false)),
    keyless("object", -2, Read, Keys::SECOND, Keyless::Object),
    keyless("memory", -2, Read, Keys::SECOND, Keyless::Memory),
];

#[rustfmt::skip]
const HASHES: &[Command] = &[
    work("hset", -4, Write, Keys::FIRST, |it| hashes::set(it, None, Shape::Number)),
    work("hmset", -4, Write, Keys::FIRST, |it| hashes::set(it, None, Shape::Ok)),
    work("hsetnx", 4, Write, Keys::FIRST, |it| hashes::set(it, Some(false), Shape::Number)),
    work("hget", 3, Read, Keys::FIRST, |it| members::get(it, Hash, One(Value))),
    work("hmget", -3, Read, Keys::FIRST, |it| members::get(it, Hash, Each(Value))),
    work("hexists", 3, Read, Keys::FIRST, |it| members::get(it, Hash, One(Exists))),
    work("hstrlen", 3, Read, Keys::FIRST, |it| members::get(it, Hash, One(Length))),
    work("hgetall", 2, Read, Keys::FIRST, |it| members::all(it, Hash, Shape::Map)),
    work("hkeys", 2, Read, Keys::FIRST, |it| members::all(it, Hash, Each(Name))),
    work("hvals", 2, Read, Keys::FIRST, |it| members::all(it, Hash, Each(Value))),
    work("hlen", 2, Read, Keys::FIRST, |it| members::length(it, Hash)),
    work("hdel", -3, Write, Keys::FIRST, |it| members::remove(it, Hash, event!("hdel"))),
    work("hgetdel", -5, Write, Keys::FIRST, hashes::take),
    work("hincrby", 4, Write, Keys::FIRST, hashes::increment),
    work("hincrbyfloat", 4, Write, Keys::FIRST, hashes::increment_decimal),
    work("hrandfield", -2, Read, Keys::FIRST, |it| members::sample(it, Hash, Some(("WITHVALUES", Value)))),
    steps("hscan", -3, Read, Keys::FIRST, run!(members::scan, Hash)),
];

#[rustfmt::skip]
const SETS: &[Command] = &[
    work("sadd", -3, Write, Keys::FIRST, sets::add),
    work("srem", -3, Write, Keys::FIRST, |it| members::remove(it, Set, event!("srem"))),
    work("smembers", 2, Read, Keys::FIRST, |it| members::all(it, Set, Shape::NameSet)),
    work("scard", 2, Read, Keys::FIRST, |it| members::length(it, Set)),
    work("sismember", 3, Read, Keys::FIRST, |it| members::get(it, Set, One(Exists))),
    work("smismember", -3, Read, Keys::FIRST, |it| members::get(it, Set, Each(Exists))),
    work("spop", -2, Write, Keys::FIRST, sets::pop),
    work("srandmember", -2, Read, Keys::FIRST, |it| members::sample(it, Set, None)),
    steps("smove", 4, Write, Keys::FIRST_TWO, run!(sets::transfer)),
    steps("sscan", -3, Read, Keys::FIRST, run!(members::scan, Set)),
    steps("sunion", -2, Read, Keys::ALL, run!(of_sets, Union, Goal::List)),
    steps("sunionstore", -3, Write, Keys::ALL, run!(of_sets, Union, Store)),
    steps("sinter", -2, Read, Keys::ALL, run!(of_sets, Intersection, Goal::List)),
    steps("sinterstore", -3, Write, Keys::ALL, run!(of_sets, Intersection, Store)),
    steps("sdiff", -2, Read, Keys::ALL, run!(of_sets, Difference, Goal::List)),
    steps("sdiffstore", -3, Write, Keys::ALL, run!(of_sets, Difference, Store)),
    steps("sintercard", -3, Read, Counted(1, false), run!(of_sets, Intersection, Count)),
];

#[rustfmt::skip]
const SORTED_SETS: &[Command] = &[
    work("zadd", -4, Write, Keys::FIRST, |it| sorted_sets::add(it, false)),
    work("zincrby", 4, Write, Keys::FIRST, |it| sorted_sets::add(it, true)),
    work("zrem", -3, Write, Keys::FIRST, |it| members::remove(it, SortedSet, event!("zrem"))),
    work("zcard", 2, Read, Keys::FIRST, |it| members::length(it, SortedSet)),
    work("zscore", 3, Read, Keys::FIRST, |it| members::get(it, SortedSet, One(Score))),
    work("zmscore", -3, Read, Keys::FIRST, |it| members::get(it, SortedSet, Each(Score))),
    work("zrank", -3, Read, Keys::FIRST, |it| sorted_sets::rank(it, false)),
    work("zrevrank", -3, Read, Keys::FIRST, |it| sorted_sets::rank(it, true)),
    work("zrange", -4, Read, Keys::FIRST, |it| ranges::list(it, None)),
    work("zrevrange", -4, Read, Keys::FIRST, |it| ranges::list(it, Some((By::Rank, true)))),
    work("zrangebyscore", -4, Read, Keys::FIRST, |it| ranges::list(it, Some((By::Score, false)))),
    work("zrevrangebyscore", -4, Read, Keys::FIRST, |it| ranges::list(it, Some((By::Score, true)))),
    work("zrangebylex", -4, Read, Keys::FIRST, |it| ranges::list(it, Some((By::Name, false)))),
    work("zrevrangebylex", -4, Read, Keys::FIRST, |it| ranges::list(it, Some((By::Name, true)))),
    steps("zrangestore", -5, Write, Keys::FIRST_TWO, run!(ranges::store)),
    work("zcount", 4, Read, Keys::FIRST, |it| ranges::count(it, By::Score)),
    work("zlexcount", 4, Read, Keys::FIRST, |it| ranges::count(it, By::Name)),
    work("zremrangebyrank", 4, Write, Keys::FIRST, |it| ranges::remove(it, By::Rank)),
    work("zremrangebyscore", 4, Write, Keys::FIRST, |it| ranges::remove(it, By::Score)),
    work("zremrangebylex", 4, Write, Keys::FIRST, |it| ranges::remove(it, By::Name)),
    work("zpopmin", -2, Write, Keys::FIRST, |it| sorted_sets::pop(it, false)),
    work("zpopmax", -2, Write, Keys::FIRST, |it| sorted_sets::pop(it, true)),
    pop("zmpop", -4, Counted(1, false), |it| Pop::many(it, SortedSet, false).map(Wanted::Pop)),
    pop("bzpopmin", -3, Keys::ALL_BUT_LAST, |it| Pop::one(it, SortedSet, false).map(Wanted::Pop)),
    pop("bzpopmax", -3, Keys::ALL_BUT_LAST, |it| Pop::one(it, SortedSet, true).map(Wanted::Pop)),
    pop("bzmpop", -5, Counted(2, false), |it| Pop::many(it, SortedSet, true).map(Wanted::Pop)),
    work("zrandmember", -2, Read, Keys::FIRST, |it| members::sample(it, SortedSet, Some(("WITHSCORES", Score)))),
    steps("zscan", -3, Read, Keys::FIRST, run!(members::scan, SortedSet)),
    steps("zunion", -3, Read, Counted(1, false), run!(of_sorted_sets, Union, Goal::List)),
    steps("zunionstore", -4, Write, Counted(2, true), run!(of_sorted_sets, Union, Store)),
    steps("zinter", -3, Read, Counted(1, false), run!(of_sorted_sets, Intersection, Goal::List)),
    steps("zinterstore", -4, Write, Counted(2, true), run!(of_sorted_sets, Intersection, Store)),
    steps("zdiff", -3, Read, Counted(1, false), run!(of_sorted_sets, Difference, Goal::List)),
    steps("zdiffstore", -4, Write, Counted(2, true), run!(of_sorted_sets, Difference, Store)),
    steps("zintercard", -3, Read, Counted(1, false), run!(of_sorted_sets, Intersection, Count)),
];

#[rustfmt::skip]
const LISTS: &[Command] = &[
    work("lpush", -3, Write, Keys::FIRST, |it| lists::push(it, true, false)),
    work("rpush", -3, Write, Keys::FIRST, |it| lists::push(it, false, false)),
    work("lpushx", -3, Write, Keys::FIRST, |it| lists::push(it, true, true)),
    work("rpushx", -3, Write, Keys::FIRST, |it| lists::push(it, false, true)),
    work("lpop", -2, Write, Keys::FIRST, |it| lists::pop(it, false)),
    work("rpop", -2, Write, Keys::FIRST, |it| lists::pop(it, true)),
    work("llen", 2, Read, Keys::FIRST, |it| members::length(it, List)),
    work("lrange", 4, Read, Keys::FIRST, lists::range),
    work("lindex", 3, Read, Keys::FIRST, lists::get),
    work("lpos", -3, Read, Keys::FIRST, lists::find),
    work("lset", 4, Write, Keys::FIRST, lists::set),
    work("linsert", 5, Write, Keys::FIRST, lists::insert),
    work("lrem", 4, Write, Keys::FIRST, lists::remove),
    work("ltrim", 4, Write, Keys::FIRST, lists::trim),
    pop("lmove", 5, Keys::FIRST_TWO, |it| Pop::moving(it, true).map(Wanted::Pop)),
    pop("rpoplpush", 3, Keys::FIRST_TWO, |it| Pop::moving(it, false).map(Wanted::Pop)),
    pop("lmpop", -4, Counted(1, false), |it| Pop::many(it, List, false).map(Wanted::Pop)),
    pop("blpop", -3, Keys::ALL_BUT_LAST, |it| Pop::one(it, List, false).map(Wanted::Pop)),
    pop("brpop", -3, Keys::ALL_BUT_LAST, |it| Pop::one(it, List, true).map(Wanted::Pop)),
    pop("blmove", 6, Keys::FIRST_TWO, |it| Pop::moving(it, true).map(Wanted::Pop)),
    pop("brpoplpush", 4, Keys::FIRST_TWO, |it| Pop::moving(it, false).map(Wanted::Pop)),
    pop("blmpop", -5, Counted(2, false), |it| Pop::many(it, List, true).map(Wanted::Pop)),
];

#[rustfmt::skip]
const STREAMS: &[Command] = &[
    steps("xadd", -5, Write, Keys::FIRST, run!(streams::add)),
    steps("xlen", 2, Read, Keys::FIRST, run!(streams::length)),
    steps("xrange", -4, Read, Keys::FIRST, run!(streams::range, false)),
    steps("xrevrange", -4, Read, Keys::FIRST, run!(streams::range, true)),
    Command { role: Some(Read), ..pop("xread", -4, Keys::None, Wanted::entries) },
];

#[rustfmt::skip]
const SCRIPTS: &[Command] = &[
    eval("eval", false, false),
    eval("evalsha", true, false),
    eval("eval_ro", false, true),
    eval("evalsha_ro", true, true),
    keyless("script", -2, Read, Keys::None, Keyless::Script),
];

#[rustfmt::skip]
const PUB_SUB: &[Command] = &[
    keyless("publish", 3, Write, Keys::None, Keyless::Publish(Channel)),
    keyless("spublish", 3, Write, Keys::None, Keyless::Publish(ShardChannel)),
    alone("subscribe", -2, Some(Read), Keys::None, Alone::Subscribe(Channel)),
    alone("unsubscribe", -1, Some(Read), Keys::None, Alone::Unsubscribe(Channel)),
    alone("psubscribe", -2, Some(Read), Keys::None, Alone::Subscribe(Pattern)),
    alone("punsubscribe", -1, Some(Read), Keys::None, Alone::Unsubscribe(Pattern)),
    alone("ssubscribe", -2, Some(Read), Keys::None, Alone::Subscribe(ShardChannel)),
    alone("sunsubscribe", -1, Some(Read), Keys::None, Alone::Unsubscribe(ShardChannel)),
    keyless("pubsub", -2, Read, Keys::None, Keyless::PubSub),
];

#[rustfmt::skip]
const TRANSACTIONS: &[Command] = &[
    other("multi", 1, Some(Read), Keys::None, Other::Control(Control::Multi)),
    other("exec", 1, Some(Read), Keys::None, Other::Control(Control::Exec)),
    other("discard", 1, Some(Read), Keys::None, Other::Control(Control::Discard)),
    other("watch", -2, Some(Read), Keys::ALL, Other::Control(Control::Watch)),
    keyless("unwatch", 1, Read, Keys::None, Keyless::Unwatch),
];

#[rustfmt::skip]
const WHOLE_CACHE: &[Command] = &[
    alone("select", 2, Some(Read), Keys::None, Alone::Select),
    other("scan", -2, Some(Read), Keys::None, Other::Listing(Listing::Scan)),
    other("keys", 2, Some(Read), Keys::None, Other::Listing(Listing::Keys)),
    other("dbsize", 1, Some(Read), Keys::None, Other::Listing(Listing::Size)),
    other("randomkey", 1, Some(Read), Keys::None, Other::Listing(Listing::Random)),
    other("flushdb", -1, Some(Write), Keys::None, Other::Flush(false)),
    other("flushall", -1, Some(Write), Keys::None, Other::Flush(true)),
];

#[rustfmt::skip]
const CONNECTIONS: &[Command] = &[
    alone("hello", -1, None, Keys::None, Alone::Hello),
    alone("auth", -2, None, Keys::None, Alone::Auth),
    keyless("ping", -1, Read, Keys::None, Keyless::Ping),
    keyless("echo", 2, Read, Keys::None, Keyless::Echo),
    keyless("client", -2, Read, Keys::None, Keyless::Client),
    keyless("readonly", 1, Read, Keys::None, Keyless::ReadMode),
    keyless("readwrite", 1, Read, Keys::None, Keyless::ReadMode),
    keyless("wait", 3, Read, Keys::None, Keyless::Wait),
    keyless("waitaof", 4, Read, Keys::None, Keyless::WaitForDisk),
    other("reset", 1, None, Keys::None, Other::Control(Control::Reset)),
    other("quit", -1, None, Keys::None, Other::Control(Control::Quit)),
];

#[rustfmt::skip]
const SERVER: &[Command] = &[
    keyless("info", -1, Read, Keys::None, Keyless::Info),
    keyless("time", 1, Read, Keys::None, Keyless::Time),
    keyless("role", 1, Read, Keys::None, Keyless::Role),
    keyless("command", -1, Read, Keys::None, Keyless::Command),
    keyless("config", -2, Read, Keys::None, Keyless::Config),
    keyless("slowlog", -2, Read, Keys::None, Keyless::SlowLog),
    keyless("latency", -2, Read, Keys::None, Keyless::Latency),
    alone("monitor", 1, Some(Admin), Keys::None, Alone::Monitor),
];

#[rustfmt::skip]
const HISTORY: &[Command] = &[
    work("asof.set", -3, Write, Keys::FIRST, versions::set),
    work("asof.del", -2, Write, Keys::FIRST, versions::delete),
    alone("asof.get", -2, Some(Read), Keys::FIRST, Alone::Get),
    alone("asof.history", -2, Some(Read), Keys::FIRST, Alone::History),
    alone("asof.use", -1, Some(Read), Keys::None, Alone::Use),
    alone("asof.at", -1, Some(Read), Keys::None, Alone::At),
];
