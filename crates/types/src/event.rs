//! What a keyspace notification says has happened to a key.

use serde::{Deserialize, Serialize};

/// Each event's name, and the letter of its class in `notify-keyspace-events`. The log stores an
/// event by its place here, so a new one goes at the end.
const EVENTS: &[(&str, u8)] = &[
    ("del", b'g'),
    ("expire", b'g'),
    ("persist", b'g'),
    ("rename_from", b'g'),
    ("rename_to", b'g'),
    ("copy_to", b'g'),
    ("expired", b'x'),
    ("evicted", b'e'),
    ("new", b'n'),
    ("set", b'$'),
    ("setrange", b'$'),
    ("setbit", b'$'),
    ("incrby", b'$'),
    ("incrbyfloat", b'$'),
    ("append", b'$'),
    ("lpush", b'l'),
    ("rpush", b'l'),
    ("lpop", b'l'),
    ("rpop", b'l'),
    ("linsert", b'l'),
    ("lset", b'l'),
    ("lrem", b'l'),
    ("ltrim", b'l'),
    ("sortstore", b'l'),
    ("sadd", b's'),
    ("srem", b's'),
    ("spop", b's'),
    ("sinterstore", b's'),
    ("sunionstore", b's'),
    ("sdiffstore", b's'),
    ("hset", b'h'),
    ("hincrby", b'h'),
    ("hincrbyfloat", b'h'),
    ("hdel", b'h'),
    ("zadd", b'z'),
    ("zincr", b'z'),
    ("zrem", b'z'),
    ("zremrangebyscore", b'z'),
    ("zremrangebyrank", b'z'),
    ("zremrangebylex", b'z'),
    ("zpopmin", b'z'),
    ("zpopmax", b'z'),
    ("zinterstore", b'z'),
    ("zunionstore", b'z'),
    ("zdiffstore", b'z'),
    ("zrangestore", b'z'),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event(pub u8);

impl Event {
    /// Call it in a `const`, so that a wrong name does not compile.
    pub const fn named(name: &str) -> Self {
        let mut place = 0;
        while !EVENTS[place].0.eq_ignore_ascii_case(name) {
            place += 1;
        }
        Self(place as u8)
    }

    /// Its name and class, unless it comes from a later release.
    pub fn describe(self) -> Option<(&'static str, u8)> {
        EVENTS.get(usize::from(self.0)).copied()
    }
}
