//! The calls that are sent over a link, each with its reply type.

use std::sync::Arc;

use asof_types::{
    CacheId, ClientInfo, Epoch, Error, HotKey, NodeId, ShardId, SlowRequest, WallTime,
};
use bytes::Bytes;

use super::inspection::{AskCommands, AskHotKeys, AskSlowLog, Commands, KillClients, ListClients};
use super::messaging::{Audience, CountReceivers, Deliver, ListAudiences, ScriptCall};
use super::raft::{RaftCall, RaftReply, Standing};
use super::reports::{Pong, Report};
use crate::archive::SliceName;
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
        /// Any call, as decoded by the node that receives it.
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
    12 ListSlices -> Vec<SliceName>, since 2;
    13 ReadSlice -> Option<Vec<(Bytes, Bytes)>>, since 2;
    14 AskStandings -> Standings, since 2;
    15 ListClients -> Vec<ClientInfo>, since 2;
    16 KillClients -> u64, since 2;
    17 AskHotKeys -> Vec<HotKey>, since 2;
    18 AskSlowLog -> Vec<SlowRequest>, since 2;
    19 AskCommands -> Commands, since 2;
    20 Deliver -> u64, since 2;
    21 ListAudiences -> Vec<Audience>, since 2;
    22 ScriptCall -> Option<Bytes>, since 2;
    23 CountReceivers -> u64, since 2;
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
    /// Nothing was done, so it is safe to retry later or on another replica. Holds the leader, if
    /// one is known.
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

/// Asks to join the cluster. This is the only call that a non-member may make.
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

/// Asks a shard's leader to commit a command.
#[derive(Debug)]
pub struct Submit {
    pub shard: ShardId,
    pub floor: Epoch,
    pub command: Command,
    /// The cluster's format version, which the leader may not have learned yet.
    pub version: FormatVersion,
}

/// A query, and the consistency that the answering replica must guarantee.
#[derive(Clone, Debug)]
pub struct Read {
    pub shard: ShardId,
    pub cache: CacheId,
    pub consistency: ReadConsistency,
    pub query: Query,
}

#[derive(Clone, Copy, Debug)]
pub enum ReadConsistency {
    /// The replica is the leader, and has every acknowledged write.
    Latest,
    /// The replica has closed this epoch.
    Closed(Epoch),
    /// The replica has closed `last`, and has every version that arrived after `after`.
    Changes { after: Epoch, last: Epoch },
}

/// A request that only the meta leader can serve.
#[derive(Clone, Debug)]
pub enum MetaCall {
    Submit {
        actor: String,
        command: meta::Command,
    },
    /// Finds out how far the log is committed.
    Confirm,
    /// Ticks the clock, if needed, until the current write-time is published as read-time.
    Tick,
}

#[derive(Clone, Debug)]
pub struct MetaAnswer {
    /// How many entries a node must have applied in order to see the result.
    pub applied: u64,
    pub write_time: Epoch,
    pub reply: meta::Reply,
}

/// Asks whether the node is still coordinating this batch.
#[derive(Debug)]
pub struct IsCoordinating(pub BatchId);

/// The caller is about to stop. The callee replies once it has no client request in flight to the
/// caller, and will send no more.
#[derive(Debug)]
pub struct ShuttingDown;

/// Asks the node to coordinate one attempt at a batch across shards, possibly in one round with
/// other batches queued there.
#[derive(Debug)]
pub struct Coordinate {
    pub floor: Epoch,
    pub ops: Arc<Ops>,
}

/// Raises the callee's floor to an epoch that the caller is about to show to a client.
#[derive(Debug)]
pub struct RaiseFloor(pub Epoch);

/// Asks for the key that one of the callee's scan cursors points to.
#[derive(Debug)]
pub struct FindCursor(pub u64);

/// Asks for the undamaged slices that the callee has of a table, oldest first.
#[derive(Debug)]
pub struct ListSlices {
    pub shard: ShardId,
    pub cache: CacheId,
}

/// Asks for the records of a slice that follow the key `after`. The page after the last is empty,
/// and the reply is `None` if the callee cannot read that file any more.
#[derive(Debug)]
pub struct ReadSlice {
    pub name: SliceName,
    pub after: Option<Bytes>,
    /// A slice that has not had this erasure yet must not be sent.
    pub erasures: u64,
}

/// Asks where the callee stands in the groups of these shards, to confirm reads.
#[derive(Debug)]
pub struct AskStandings(pub Vec<ShardId>);

#[derive(Debug)]
pub struct Standings {
    /// The wall time by which the callee judges expiry.
    pub now: WallTime,
    /// One for each shard that was asked about, or `None` where it has no replica.
    pub shards: Vec<Option<Standing>>,
}

layout!(struct Standings { now, shards });
layout!(struct ListSlices { shard, cache });
layout!(struct ReadSlice { name, after, erasures });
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
layout!(newtype IsCoordinating, RaiseFloor, FindCursor, AskStandings);
layout!(
    struct ShuttingDown {}
);
