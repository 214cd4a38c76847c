//! What goes into a Raft group, and what comes out.

use std::fmt;

use asof_core::{meta, shard};
use asof_format::log::Proposal;
use openraft::impls::EmptyNode;

use super::runtime::Runtime;

openraft::declare_raft_types!(
    pub(crate) Types: D = Proposal, R = Output, Node = EmptyNode, AsyncRuntime = Runtime
);

/// What applying an entry gives its proposer.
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
