//! The Raft groups running on this node: how writes get into their logs, and who leads each.

mod group_commit;
mod joint;
mod leaders;
mod proposer;
mod recall;
mod running;
mod set;
mod steps;
mod traffic;

pub(crate) use group_commit::gather;
pub(crate) use joint::JointWriter;
pub(crate) use running::Replica;
pub(crate) use set::Replicas;
