//! What a node records about its own clients: their connections, the keys that they ask for most,
//! and their slow requests. The server feeds it, and `requests::Inspector` gathers it from all nodes.
//! Each part has a fixed bound, and none of it is stored.

mod command_feed;
mod connections;
mod hot_keys;
mod slow_log;

use asof_core::NodeId;

pub use self::command_feed::CommandFeed;
pub use self::connections::{ClientTotals, Connections, OpenConnection, Registration};
pub use self::hot_keys::HotKeys;
pub use self::slow_log::{Described, SlowRequests};

/// A node's records.
pub struct Recorder {
    pub connections: Connections,
    pub hot_keys: HotKeys,
    pub slow_requests: SlowRequests,
    pub commands: CommandFeed,
}

impl Recorder {
    pub(crate) fn new(node: NodeId) -> Self {
        Self {
            connections: Connections::new(Numbering::new(node)),
            hot_keys: HotKeys::default(),
            slow_requests: SlowRequests::new(Numbering::new(node)),
            commands: CommandFeed::default(),
        }
    }

    /// Called once a second.
    pub(crate) fn next_second(&self) {
        self.connections.next_second();
        self.hot_keys.next_second();
        self.commands.next_second();
    }

    /// Drops every key that has been recorded, since some may have been erased.
    pub(crate) fn forget_keys(&self) {
        self.hot_keys.clear();
        self.slow_requests.forget_keys();
        self.commands.clear();
    }
}

/// Gives out rising numbers that other nodes do not: their last five digits are those of the
/// node's random id.
struct Numbering {
    count: u64,
    suffix: u64,
}

impl Numbering {
    const STEP: u64 = 100_000;

    fn new(node: NodeId) -> Self {
        Self { count: 0, suffix: node.0 % Self::STEP }
    }

    fn next(&mut self) -> u64 {
        self.count += 1;
        self.count * Self::STEP + self.suffix
    }
}
