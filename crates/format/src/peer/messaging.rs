//! The calls with which nodes share messages and scripts.

use bytes::Bytes;

use crate::codec::layout;

/// What a subscription names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Channel,
    Pattern,
    /// A channel of `SSUBSCRIBE`. These have names of their own, and no pattern matches them.
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

#[derive(Clone, Debug)]
pub struct Message {
    pub topic: Topic,
    pub channel: Bytes,
    pub payload: Bytes,
    /// The cache that its sender had selected.
    pub cache: String,
}

/// Hands messages to the callee's subscribers. The reply is how many subscriptions have got them.
#[derive(Debug)]
pub struct Deliver(pub Vec<Message>);

/// Asks how many subscriptions would get a message.
#[derive(Debug)]
pub struct CountReceivers(pub Message);

#[derive(Debug)]
pub struct ListAudiences;

/// The connections of one node that have one subscription, and had selected one cache.
#[derive(Debug)]
pub struct Audience {
    pub topic: Topic,
    pub name: Bytes,
    pub cache: String,
    pub subscribers: u64,
}

/// A script is named by its SHA-1, in hex. Only `Find` has a reply.
#[derive(Clone, Debug)]
pub enum ScriptCall {
    Add(Bytes, Bytes),
    Find(Bytes),
    Flush,
}

layout!(enum Topic { 0 Channel, 1 Pattern, 2 ShardChannel });
layout!(struct Message { topic, channel, payload, cache });
layout!(newtype Deliver, CountReceivers);
layout!(
    struct ListAudiences {}
);
layout!(struct Audience { topic, name, cache, subscribers });
layout!(enum ScriptCall { 0 Add(sha, source), 1 Find(sha), 2 Flush });
