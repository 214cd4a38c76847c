//! The scripts that clients have loaded, by their SHA-1. Each node keeps them in memory, tells the
//! others of new ones, and asks them for those that it lacks.

use std::collections::HashMap;
use std::sync::Arc;

use asof_format::peer::ScriptCall;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::routing::Locator;

/// Beyond this many bytes, the half that was used longest ago is forgotten.
const KEPT_BYTES: usize = 32 << 20;
const ENTRY_BYTES: usize = 128;

pub struct Scripts {
    locator: Arc<Locator>,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    /// Each source, and the number of its last use.
    sources: HashMap<Bytes, (Bytes, u64)>,
    bytes: usize,
    uses: u64,
}

impl Kept {
    fn get(&mut self, sha: &[u8]) -> Option<Bytes> {
        let (source, last_use) = self.sources.get_mut(sha)?;
        self.uses += 1;
        *last_use = self.uses;
        Some(source.clone())
    }

    fn add(&mut self, sha: Bytes, source: Bytes) {
        if self.bytes > KEPT_BYTES {
            let mut uses = Vec::from_iter(self.sources.values().map(|(_, last_use)| *last_use));
            let middle = uses.len() / 2;
            let median = *uses.select_nth_unstable(middle).1;
            self.sources.retain(|_, (_, last_use)| *last_use > median);
            self.bytes = self.sources.values().map(|(source, _)| ENTRY_BYTES + source.len()).sum();
        }
        if self.get(&sha).is_none() {
            (self.bytes, self.uses) = (self.bytes + ENTRY_BYTES + source.len(), self.uses + 1);
            self.sources.insert(sha, (source, self.uses));
        }
    }
}

impl Scripts {
    pub(crate) fn new(locator: Arc<Locator>) -> Self {
        Self { locator, kept: Mutex::default() }
    }

    pub(crate) fn answer(&self, call: ScriptCall) -> Option<Bytes> {
        let mut kept = self.kept.lock();
        match call {
            ScriptCall::Find(sha) => return kept.get(&sha),
            ScriptCall::Add(sha, source) => kept.add(sha, source),
            ScriptCall::Flush => *kept = Kept::default(),
        }
        None
    }

    async fn tell_all(&self, call: ScriptCall) {
        self.answer(call.clone());
        self.locator.ask_others(|_| Some(call.clone())).await;
    }

    /// The source, if this node has it.
    pub fn get(&self, sha: &[u8]) -> Option<Bytes> {
        self.kept.lock().get(sha)
    }

    /// The source, if any node has it.
    pub async fn find(&self, sha: &[u8]) -> Option<Bytes> {
        if let Some(source) = self.get(sha) {
            return Some(source);
        }
        let sha = Bytes::copy_from_slice(sha);
        let answers =
            Box::pin(self.locator.ask_others(|_| Some(ScriptCall::Find(sha.clone())))).await;
        answers
            .into_iter()
            .flatten()
            .next()
            .inspect(|source| self.kept.lock().add(sha, source.clone()))
    }

    pub async fn add(&self, sha: Bytes, source: Bytes) {
        self.tell_all(ScriptCall::Add(sha, source)).await;
    }

    pub async fn flush(&self) {
        self.tell_all(ScriptCall::Flush).await;
    }
}
