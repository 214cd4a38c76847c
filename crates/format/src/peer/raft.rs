//! Raft's messages between the replicas of a group.

use crate::codec::{FormatVersion, layout};
use crate::log::{Coverage, Entry, LogId, Vote};
use crate::meta::Group;

#[derive(Debug)]
pub enum RaftCall {
    Append {
        vote: Vote,
        previous: Option<LogId>,
        entries: Vec<Entry>,
        commit: Option<LogId>,
    },
    /// A vote or pre-vote request. `handed_over` marks an election started by a leadership
    /// transfer.
    Vote {
        vote: Vote,
        last: Option<LogId>,
        is_pre_vote: bool,
        handed_over: bool,
    },
    HandOver {
        from: Vote,
        to: u64,
        last: Option<LogId>,
    },
}

#[derive(Debug)]
pub enum RaftReply {
    Appended,
    AppendedUpTo(Option<LogId>),
    Conflict,
    HigherVote(Vote),
    Voted { vote: Vote, granted: bool, last: Option<LogId> },
    HandedOver,
}

/// The first chunk of a checkpoint transfer. The last chunk is empty, and the reply is a [`Vote`].
#[derive(Clone, Debug)]
pub struct CheckpointOffer {
    pub group: Group,
    pub vote: Vote,
    pub coverage: Coverage,
    /// The format of the chunks.
    pub version: FormatVersion,
}

/// A replica's vote and, if it leads, what a read must wait for.
#[derive(Clone, Debug)]
pub struct Standing {
    pub vote: Vote,
    pub lead: Option<Lead>,
}

#[derive(Clone, Debug)]
pub struct Lead {
    /// The last committed entry, which is of the leader's own term.
    pub committed: LogId,
    pub voters: Vec<u64>,
}

layout!(struct Standing { vote, lead });
layout!(struct Lead { committed, voters });
layout!(enum RaftCall {
    0 Append { vote, previous, entries, commit },
    1 Vote { vote, last, is_pre_vote, handed_over },
    2 HandOver { from, to, last },
});
layout!(enum RaftReply {
    0 Appended,
    1 AppendedUpTo(id),
    2 Conflict,
    3 HigherVote(vote),
    4 Voted { vote, granted, last },
    5 HandedOver,
});
layout!(struct CheckpointOffer { group, vote, coverage, version since 2 });
