//! The calls with which a node asks the others what their clients are doing.

use asof_types::{ClientInfo, HotKey, RedisState, SlowRequest};

use crate::codec::layout;

#[derive(Debug)]
pub struct ListClients;

/// Closes those of these connections that the callee has. The reply is how many.
#[derive(Debug)]
pub struct KillClients(pub Vec<u64>);

/// Asks for the keys of a cache that the callee's clients have asked for most. Their sizes are 0.
#[derive(Debug)]
pub struct AskHotKeys {
    pub cache: String,
    pub seconds: u64,
}

#[derive(Debug)]
pub struct AskSlowLog {
    /// Whether to empty it afterwards.
    pub reset: bool,
}

/// Asks for the Redis commands that the callee has received, from the one with this number on. It
/// records them only for a few seconds after such a call.
#[derive(Debug)]
pub struct AskCommands(pub Option<u64>);

#[derive(Debug, Default)]
pub struct Commands {
    /// As `MONITOR` prints them.
    pub lines: Vec<String>,
    /// How many were dropped before they were asked for.
    pub lost: u64,
    /// The number of the next one.
    pub next: u64,
}

layout!(
    struct ListClients {}
);
layout!(newtype KillClients, AskCommands);
layout!(struct AskHotKeys { cache, seconds });
layout!(struct AskSlowLog { reset });
layout!(struct Commands { lines, lost, next });
layout!(struct HotKey { key, reads, writes, bytes, author, client });
layout!(struct ClientInfo {
    id, node, author, client, address, protocol, requests, bytes_in, bytes_out, age, idle, redis,
});
layout!(struct RedisState { name, cache, command, resp, library, library_version, channels, patterns, shard_channels });
layout!(struct SlowRequest {
    id, node, time, took, request, cache, key, more_keys, author, client, address, waited_for,
    waited,
});
