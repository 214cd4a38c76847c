//! The RPCs between nodes. Each call is a type, which names the type of its reply.

mod calls;
mod inspection;
mod messaging;
mod raft;
mod reports;

pub use calls::*;
pub use inspection::{AskCommands, AskHotKeys, AskSlowLog, Commands, KillClients, ListClients};
pub use messaging::{Audience, CountReceivers, Deliver, ListAudiences, Message, ScriptCall, Topic};
pub use raft::{CheckpointOffer, Lead, RaftCall, RaftReply, Standing};
pub use reports::{ArchiveUsage, Leadership, Pong, RaftStatus, ReplicaReport, Report};
