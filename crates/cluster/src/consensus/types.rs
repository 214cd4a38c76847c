//! openraft's type configuration: the proposals of a group, and the results of applying them.

use std::fmt;

use asof_core::{meta, shard};
use asof_format::log::Proposal;
use openraft::impls::EmptyNode;

use super::runtime::Runtime;

openraft::declare_raft_types!(
    pub(crate) Types: D = Proposal, R = Output, Node = EmptyNode, AsyncRuntime = Runtime
);

/// The result of applying an entry, which is returned to its proposer.
pub(crate) enum Output {
    None,
    Meta(asof_core::Result<meta::Reply>),
    Shard(Vec<shard::Reply>),
}

/// openraft prints replies in its diagnostics, and users' data does not belong there.
impl fmt::Debug for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("replies")
    }
}
