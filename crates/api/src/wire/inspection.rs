//! The key tree, hot keys, clients and slow requests.

use asof_types::{
    Branch, ClientInfo, ClientList, HotKey, KeyTree, RedisState, SlowLog, SlowRequest, Top,
    TopKeys, TopSort, TreeLevel,
};

use super::{always_there, message, variants};
use crate::v1;

message!(KeyTree <=> v1::KeyTreeRequest { separator, limit } text { prefix / prefix_bytes });
message!(TreeLevel <=> v1::TreeLevel { is_complete, counted, total, branches, others, rest, span });
message!(Branch <=> v1::Branch { is_key, keys, bytes, history_bytes, writes, growth }
    text { prefix / prefix_bytes });
message!(Top <=> v1::TopRequest { span, sort, limit });
message!(TopKeys <=> v1::TopResponse { keys, span, missing });
message!(HotKey <=> v1::HotKey { reads, writes, bytes, author, client } text { key / key_bytes });
message!(ClientList <=> v1::ListClientsResponse { clients, missing });
message!(ClientInfo <=> v1::ClientInfo {
    id, node, author, client, address, protocol, requests, bytes_in, bytes_out, age, idle, redis
});
message!(RedisState <=> v1::RedisState { name, cache, command, resp, library, library_version, channels, patterns, shard_channels });
message!(SlowLog <=> v1::SlowLogResponse { requests, missing });
message!(SlowRequest <=> v1::SlowRequest {
    id, node, time, took, request, cache, more_keys, author, client, address, waited_for, waited
} text { key / key_bytes });

variants!(TopSort <=> v1::top_request::Sort { Requests, Reads, Writes, Bytes });

always_there!(Branch => v1::Branch);
