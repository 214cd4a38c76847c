//! The calls that travel on a link, each with its reply.

use std::sync::Arc;

use asof_types::{CacheId, Epoch, Error, NodeId, ShardId};
use bytes::Bytes;

use super::raft::{RaftCall, RaftReply};
use super::reports::{Pong, Report};
use crate::codec::{Decode, Encode, FormatError, FormatVersion, decode, encode, layout};
use crate::folder::Admission;
use crate::meta::{self, Group, Member};
use crate::shard::{Answer, BatchId, BatchResult, Command, Ops, Query, Reply};

pub trait Call: Into<Request> {
    type Reply: Encode + for<'a> Decode<'a>;

    fn encode_reply(reply: &Self::Reply, version: FormatVersion) -> Result<Vec<u8>, FormatError> {
        encode(reply, version)
    }

    fn decode_reply(bytes: &[u8], version: FormatVersion) -> Result<Self::Reply, FormatError> {
        decode(bytes, version)
    }
}

macro_rules! calls {
    ($($tag:literal $call:ident -> $reply:ty $(, since $since:literal)?;)*) => {
        /// Any call, as the node that answers it reads it.
        #[derive(Debug)]
        pub enum Request {
            $($call($call)),*
        }
        layout!(enum Request { $($tag $call(call) $(since $since)?),* });

        $(
            impl Call for $call {
                type Reply = $reply;
            }

            impl From<$call> for Request {
                fn from(call: $call) -> Self {
                    Self::$call(call)
                }
            }
        )*
    };
}

calls! {
    0 Ping -> Pong;
    1 AskReport -> Report;
    2 Join -> Result<JoinReply, Error>;
    3 Raft -> Option<RaftReply>;
    4 Submit -> WithFloor<Reply>;
    5 Read -> WithFloor<Answer>;
    6 MetaCall -> Result<MetaAnswer, Refusal>;
    7 IsCoordinating -> bool;
    8 ShuttingDown -> bool;
    9 Coordinate -> WithFloor<BatchResult>, since 2;
    10 RaiseFloor -> bool, since 2;
    11 FindCursor -> Option<Bytes>, since 2;
}

impl Request {
    /// The caller's floor, or epoch 0 if the call carries none.
    pub fn floor(&self) -> Epoch {
        match *self {
            Self::Submit(Submit { floor, .. })
            | Self::Coordinate(Coordinate { floor, .. })
            | Self::RaiseFloor(RaiseFloor(floor)) => floor,
            _ => Epoch(0),
        }
    }
}

/// An answer, with the floor of the node that gave it.
pub type WithFloor<T> = Result<(T, Epoch), Refusal>;

/// Why a replica did not carry out a request.
#[derive(Clone, Debug)]
pub enum Refusal {
    /// It did nothing, and another replica or a later try may do better; perhaps this leader.
    Elsewhere(Option<NodeId>),
    /// Trying again would not help.
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

#[derive(Debug)]
pub struct Ping;

#[derive(Debug)]
pub struct AskReport;

/// All that a node of no cluster may ask.
#[derive(Clone, Debug)]
pub struct Join {
    pub id: NodeId,
    pub member: Member,
    pub shards: Option<u16>,
}

#[derive(Clone, Debug)]
pub struct JoinReply {
    pub admission: Admission,
    pub members: Vec<(NodeId, String)>,
}

/// The reply is `None` if the node has no such replica.
#[derive(Debug)]
pub struct Raft {
    pub group: Group,
    pub call: RaftCall,
}

/// Has a shard's leader commit a command.
#[derive(Debug)]
pub struct Submit {
    pub shard: ShardId,
    pub floor: Epoch,
    pub command: Command,
    /// The cluster's version, of which the leader may not have heard yet.
    pub version: FormatVersion,
}

/// A query, and what the replica that answers it must make sure of.
#[derive(Clone, Debug)]
pub struct Read {
    pub shard: ShardId,
    pub cache: CacheId,
    pub consistency: ReadConsistency,
    pub query: Query,
}

#[derive(Clone, Copy, Debug)]
pub enum ReadConsistency {
    /// It leads, and has every acknowledged write.
    Latest,
    /// It has closed this epoch.
    Closed(Epoch),
    /// It has closed `last`, and has every version that arrived after `after`.
    Changes { after: Epoch, last: Epoch },
}

/// What only the meta leader can do.
#[derive(Clone, Debug)]
pub enum MetaCall {
    Submit {
        actor: String,
        command: meta::Command,
    },
    /// Finds out how far the log is committed.
    Confirm,
    /// Has the clock tick, if need be, until the present write-time is published.
    Tick,
}

#[derive(Clone, Debug)]
pub struct MetaAnswer {
    /// How many entries a node must have applied in order to see the result.
    pub applied: u64,
    pub write_time: Epoch,
    pub reply: meta::Reply,
}

/// Whether the node is still at work on this batch.
#[derive(Debug)]
pub struct IsCoordinating(pub BatchId);

/// The caller is about to stop. The reply comes once the node has no client's request under way to
/// it, and will send no more.
#[derive(Debug)]
pub struct ShuttingDown;

/// Has the node make one attempt at a batch across shards, together with others that wait there.
#[derive(Debug)]
pub struct Coordinate {
    pub floor: Epoch,
    pub ops: Arc<Ops>,
}

/// The caller is about to show a client this epoch.
#[derive(Debug)]
pub struct RaiseFloor(pub Epoch);

/// The key at which a cursor of this node stands.
#[derive(Debug)]
pub struct FindCursor(pub u64);

layout!(enum Refusal { 0 Elsewhere(leader), 1 Failed(error) });
layout!(
    struct Ping {}
);
layout!(
    struct AskReport {}
);
layout!(struct Join { id, member, shards });
layout!(struct JoinReply { admission, members });
layout!(struct Raft { group, call });
layout!(struct Submit { shard, floor, command, version since 2 });
layout!(struct Read { shard, cache, consistency, query });
layout!(enum ReadConsistency { 0 Latest, 1 Closed(epoch), 2 Changes { after, last } });
layout!(enum MetaCall { 0 Submit { actor, command }, 1 Confirm, 2 Tick });
layout!(struct MetaAnswer { applied, write_time, reply });
layout!(struct Coordinate { floor, ops });
layout!(newtype IsCoordinating, RaiseFloor, FindCursor);
layout!(
    struct ShuttingDown {}
);
