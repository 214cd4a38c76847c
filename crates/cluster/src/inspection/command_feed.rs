//! The Redis commands that a node has just received, for `MONITOR`.
//!
//! They are recorded only while some connection, on any node, keeps asking for them. A monitor that
//! falls behind loses lines, and holds no memory of its own.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use asof_format::peer::Commands;
use parking_lot::Mutex;

const KEPT_BYTES: usize = 4 << 20;
/// How many seconds the recording goes on after it was last asked for.
const LINGER: u8 = 3;

#[derive(Default)]
pub struct CommandFeed {
    seconds_left: AtomicU8,
    lines: Mutex<Lines>,
}

#[derive(Default)]
struct Lines {
    kept: VecDeque<String>,
    bytes: usize,
    /// The number of the line after the last.
    next: u64,
}

impl CommandFeed {
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.seconds_left.load(Relaxed) > 0
    }

    pub fn add(&self, line: String) {
        let mut lines = self.lines.lock();
        (lines.bytes, lines.next) = (lines.bytes + line.capacity(), lines.next + 1);
        lines.kept.push_back(line);
        while lines.bytes > KEPT_BYTES {
            lines.bytes -= lines.kept.pop_front().map_or(0, |line| line.capacity());
        }
    }

    /// The lines from the number `from` on. Without one, only the number of the next.
    pub(crate) fn since(&self, from: Option<u64>) -> Commands {
        self.seconds_left.store(LINGER, Relaxed);
        let Lines { kept, next, .. } = &*self.lines.lock();
        let wanted = from.map_or(0, |from| next.saturating_sub(from));
        let found = kept.len().min(wanted as usize);
        let lines = kept.range(kept.len() - found..).cloned().collect();
        Commands { lines, lost: wanted - found as u64, next: *next }
    }

    pub(super) fn next_second(&self) {
        if self.seconds_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err() {
            self.clear();
        }
    }

    pub(super) fn clear(&self) {
        let mut lines = self.lines.lock();
        (lines.kept, lines.bytes) = Default::default();
    }
}
