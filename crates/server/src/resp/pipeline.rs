//! Commands on single keys that wait to be carried out together.
//!
//! A run of writes goes to the shards as one command each, and a run of reads is made at the same
//! time. A run ends before anything of another kind, so a connection always sees its own order.

use asof_core::Op;
use futures_util::future::join_all;

use super::output::Output;
use super::reply::Reply;
use super::scope::Scope;
use super::work::Wording;

const WRITES: usize = 256;
const READS: usize = 64;
/// Enough for a first run of reads: the budget has room for this many of the longest values.
const FIRST_READS: usize = 4;
/// The bytes that a run should carry, at most.
const RUN_BYTES: usize = 256 << 10;

pub(super) struct Pipeline {
    ops: Vec<Op>,
    wordings: Vec<Wording>,
    bytes: usize,
    /// How many reads make a run. It grows while their replies are small.
    reads: usize,
}

impl Pipeline {
    pub(super) fn new() -> Self {
        Self { ops: Vec::new(), wordings: Vec::new(), bytes: 0, reads: FIRST_READS }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    fn has_writes(&self) -> bool {
        self.ops.first().is_some_and(|op| !op.is_read())
    }

    /// Whether `op` can join the run. Two reads of a key, made at once, could go back in time.
    pub(super) fn takes(&self, op: &Op) -> bool {
        match op.is_read() {
            true => !self.has_writes() && self.ops.iter().all(|earlier| earlier.key != op.key),
            false => self.is_empty() || self.has_writes(),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        let most = if self.has_writes() { WRITES } else { self.reads };
        self.ops.len() >= most || self.bytes >= RUN_BYTES
    }

    pub(super) fn push(&mut self, op: Op, wording: Wording) {
        if self.ops.capacity() == 0 {
            // The last run is the best guess at this one's length.
            self.ops.reserve_exact(self.wordings.capacity().max(1));
        }
        self.bytes += op.size();
        self.ops.push(op);
        self.wordings.push(wording);
    }

    pub(super) async fn run(&mut self, scope: &Scope, output: &mut Output) {
        let writes = self.has_writes();
        let (mut ops, length) = (std::mem::take(&mut self.ops), self.wordings.len());
        let wordings = self.wordings.drain(..);
        self.bytes = 0;
        let mut tell = |result: asof_core::Result<_>, wording: Wording| match result {
            Ok(outcome) => output.send_after(true, &wording.tell(outcome, || scope.now())),
            Err(error) => output.send(&Reply::Failure(error.into())),
        };
        if !writes {
            let reads = ops.into_iter().zip(wordings).map(|(op, how)| scope.read(op.key, how));
            let replies = join_all(reads).await.into_iter().map(Reply::from);
            let bytes: usize = replies.inspect(|reply| output.send(reply)).map(|r| r.size()).sum();
            self.reads = if bytes < RUN_BYTES { (self.reads * 2).min(READS) } else { 1 };
        } else if let Some(op) = ops.pop_if(|_| length == 1) {
            self.ops = ops;
            let result = scope.caller.write(&scope.cache, op).await;
            wordings.zip([result]).for_each(|(wording, result)| tell(result, wording));
        } else {
            let results = scope.caller.write_each(&scope.cache, ops).await;
            wordings.zip(results).for_each(|(wording, result)| tell(result, wording));
        }
        self.wordings.shrink_to(length);
        self.ops.shrink_to(1);
    }
}

#[cfg(test)]
mod tests {
    use asof_core::Action;

    use super::*;

    #[test]
    fn a_run_of_reads_takes_no_write_and_no_key_twice() {
        let read = |key: &'static str| Op::new(key, Action::Read);
        let pipeline = Pipeline { ops: vec![read("a"), read("b")], ..Pipeline::new() };
        let takes = [read("c"), read("b"), Op::put("c", "v")].map(|op| pipeline.takes(&op));
        assert_eq!(takes, [true, false, false]);
    }
}
