//! Groups consecutive single-key commands, and `MSET`s, so that they execute together.
//!
//! A *run* is a sequence of only reads or only writes, and it executes atomically. Any other kind
//! of command ends the run. So a pipeline takes effect in order, also as other clients see it
//! (promise P10). For example, `SET a 1; SET b 2; GET a; GET b; SET c 3` is three runs: two writes,
//! two reads and one write.

use std::pin::pin;

use asof_cluster::timed;
use asof_core::limits::{BATCH_BYTES, REWRITTEN_BYTES, VALUE_BYTES};
use asof_core::member_op::MemberOp;
use asof_core::{Action, Condition, Op};

use super::output::Output;
use super::reply::Reply;
use super::scope::Scope;
use super::work::{Aspect, ReplyFormat};

const WRITES: usize = 256;
const READS: usize = 64;
/// The length of the first run of reads. The budget has room for this many values of the maximum
/// size.
const FIRST_READS: usize = 4;
/// The target size of a run, in bytes.
const RUN_BYTES: usize = 256 << 10;
/// What a pop is assumed to return at most. One that finds its run's allowance used up is refused.
const TAKEN_BYTES: usize = 4 << 20;

pub(super) struct Pipeline {
    ops: Vec<Op>,
    formats: Vec<ReplyFormat>,
    bytes: usize,
    /// Upper bounds on the bytes that the run can copy and return. A batch limits both.
    worst_case: WorstCase,
    /// The current length limit for a run of reads. It doubles while the replies are small.
    reads: usize,
}

#[derive(Clone, Copy, Default)]
struct WorstCase {
    rewritten: usize,
    returned: usize,
}

impl WorstCase {
    /// The bounds after adding `op`, assuming that every stored value has the maximum size.
    fn with(self, op: &Op) -> Self {
        let rewrites = matches!(op.action, Action::Append(_) | Action::Expire(..));
        let replaces = matches!(op.action, Action::Put(..) | Action::Delete);
        let shows_stored = !replaces || op.condition != Condition::Always;
        if let Action::Members(_, op) = &op.action {
            let takes = matches!(
                **op,
                MemberOp::Take(_)
                    | MemberOp::TakeSample { .. }
                    | MemberOp::Remove { returns: true, .. }
            );
            return Self { returned: self.returned + usize::from(takes) * TAKEN_BYTES, ..self };
        }
        let values = usize::from(shows_stored) + usize::from(op.return_previous);
        Self {
            rewritten: self.rewritten + usize::from(rewrites) * VALUE_BYTES,
            returned: self.returned + values * VALUE_BYTES + op.size(),
        }
    }
}

impl Pipeline {
    pub(super) fn new() -> Self {
        let (ops, formats, bytes, worst_case) = Default::default();
        Self { ops, formats, bytes, worst_case, reads: FIRST_READS }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    fn has_writes(&self) -> bool {
        self.ops.first().is_some_and(|op| !op.is_read())
    }

    /// Whether `op` can join the run. An operation over a limit runs alone, so that it does not
    /// fail the others.
    pub(super) fn takes(&self, op: &Op, reply_format: ReplyFormat) -> bool {
        let Some(first) = self.ops.first() else { return true };
        let fits = |op: &Op| op.check_limits().is_ok();
        first.is_read() == op.is_read()
            && fits(first)
            && fits(op)
            && (op.is_read() || self.has_room_for(op, reply_format))
    }

    /// Whether the write would get the same reply in this run as on its own, whatever the stored
    /// values are.
    fn has_room_for(&self, op: &Op, reply_format: ReplyFormat) -> bool {
        let WorstCase { rewritten, returned } = self.worst_case.with(op);
        let tells_a_long_value = matches!(
            reply_format,
            ReplyFormat::Before
                | ReplyFormat::Version
                | ReplyFormat::Members(_)
                | ReplyFormat::Value(Aspect::Whole | Aspect::Decimal)
        );
        rewritten <= REWRITTEN_BYTES && (returned <= BATCH_BYTES || !tells_a_long_value)
    }

    /// Whether the puts of an `MSET` are few and small enough to be part of a run.
    pub(super) fn can_take(puts: &[Op]) -> bool {
        puts.len() <= WRITES
            && puts.iter().map(Op::size).sum::<usize>() <= RUN_BYTES
            && puts.iter().all(|put| put.check_limits().is_ok())
    }

    /// Adds the puts of an `MSET`, which get one reply.
    pub(super) fn push_all(&mut self, puts: Vec<Op>) {
        let last = puts.len().saturating_sub(1);
        self.ops.reserve(puts.len().max(self.formats.capacity().saturating_sub(self.ops.len())));
        for (place, put) in puts.into_iter().enumerate() {
            self.push(put, if place < last { ReplyFormat::Silent } else { ReplyFormat::Ok });
        }
    }

    pub(super) fn is_full(&self) -> bool {
        let most = if self.has_writes() { WRITES } else { self.reads };
        self.ops.len() >= most || self.bytes >= RUN_BYTES
    }

    pub(super) fn push(&mut self, op: Op, reply_format: ReplyFormat) {
        if self.ops.capacity() == 0 {
            // Assume that this run is as long as the last one.
            self.ops.reserve_exact(self.formats.capacity().max(1));
        }
        (self.bytes, self.worst_case) = (self.bytes + op.size(), self.worst_case.with(&op));
        self.ops.push(op);
        self.formats.push(reply_format);
    }

    pub(super) async fn run(&mut self, scope: &Scope, output: &mut Output) {
        let Some(first) = self.ops.first() else { return };
        let (name, key, more) = (name_of(&first.action), first.key.clone(), self.ops.len() - 1);
        let ((), timing) = timed(pin!(self.execute(scope, output))).await;
        scope.caller.log_if_slow(&timing, name, &scope.cache, (&key, more));
    }

    async fn execute(&mut self, scope: &Scope, output: &mut Output) {
        let writes = self.has_writes();
        let (mut ops, length) = (std::mem::take(&mut self.ops), self.formats.len());
        let formats = &self.formats;
        (self.bytes, self.worst_case) = Default::default();
        let mut send = |outcome, reply_format: &ReplyFormat| {
            if *reply_format != ReplyFormat::Silent {
                output.send_after(true, &reply_format.to_reply(outcome, || scope.now()));
            }
        };
        let done = match (writes, ops.pop_if(|_| length == 1)) {
            (true, Some(op)) => {
                self.ops = ops;
                let outcome = scope.in_order(scope.caller.write(&scope.cache, op)).await;
                outcome.map(|outcome| send(outcome, &formats[0])).map_err(Into::into)
            }
            (true, None) => {
                let records = formats
                    .iter()
                    .any(|format| !matches!(format, ReplyFormat::Ok | ReplyFormat::Silent));
                let write = scope.caller.write_in_order(&scope.cache, ops, records);
                let outcomes = Box::pin(scope.in_order(write)).await;
                let tell_each = |all: Vec<_>| {
                    all.into_iter().zip(formats).for_each(|(one, how)| send(one, how))
                };
                outcomes.map(tell_each).map_err(Into::into)
            }
            (false, only) => {
                let keys = ops.into_iter().chain(only).map(|op| op.key).collect();
                Box::pin(scope.read_many(keys, |place| formats[place])).await.map(|replies| {
                    replies.iter().for_each(|reply| output.send(reply));
                    let bytes: usize = replies.iter().map(Reply::size).sum();
                    self.reads = if bytes < RUN_BYTES { (self.reads * 2).min(READS) } else { 1 };
                })
            }
        };
        if let Err(failure) = done.map_err(Reply::Failure) {
            let commands = self.formats.iter().filter(|&&format| format != ReplyFormat::Silent);
            commands.for_each(|_| output.send(&failure));
        }
        self.formats.clear();
        self.formats.shrink_to(length);
        self.ops.shrink_to(1);
    }
}

/// The command under which the slow log lists a run that starts with this action.
fn name_of(action: &Action) -> &'static str {
    match action {
        Action::Read | Action::Release(_) => "get",
        Action::Members(kind, _) => kind.name(),
        Action::Put(..) | Action::PutCollection(..) | Action::Patch(..) => "set",
        Action::Delete | Action::Retract => "del",
        Action::Increment(_) => "incrby",
        Action::IncrementDecimal(_) => "incrbyfloat",
        Action::Append(_) => "append",
        Action::Expire(..) => "expire",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_reads_takes_no_write_and_no_key_that_is_too_long() {
        let read = |key: &'static str| Op::new(key, Action::Read);
        let pipeline = Pipeline { ops: vec![read("a"), read("b")], ..Pipeline::new() };
        let takes = [read("c"), Op::new(vec![0; 9000], Action::Read), Op::put("c", "v")]
            .map(|op| pipeline.takes(&op, ReplyFormat::Ok));
        assert_eq!(takes, [true, false, false]);
    }
}
