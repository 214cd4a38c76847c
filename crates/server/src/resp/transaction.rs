//! Executes the commands between `MULTI` and `EXEC` as one batch. If the writes of any depend on what it
//! reads, they run as a job instead; see `jobs`.
//!
//! The batch starts with a guard for each watched key: a read, on the condition that the version is
//! still the one that `WATCH` saw. The queued operations are marked optional, because in Valkey a
//! failed command does not undo the others.
//!
//! `MSETNX` must still write all of its keys or none. The batch therefore assumes an outcome for
//! each `MSETNX`, with conditions that reject the batch if the assumption is wrong. It is then
//! retried with the opposite assumption. For `MSETNX a 1 b 2` when `b` exists:
//!
//! ```text
//! first attempt    put a if absent, put b if absent    rejected at b
//! second attempt   read b if present                   applied; MSETNX replies 0
//! ```

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use asof_cluster::Watched;
use asof_core::{Action, Batch, Condition, Error, Op, Outcome, Version, limits};
use bytes::Bytes;

use super::Shared;
use super::arguments::Arguments;
use super::jobs::Job;
use super::queued::{Done, Queued};
use super::reply::{Failure, NO_ROOM, Reply};
use super::scope::{CONTENDED, Scope, TRIES};
use super::work::{ReplyFormat, Work};
use crate::budget::{ALLOWANCE, Reservation};

/// The memory that an operation takes beyond its key and value.
const OP_BYTES: usize = size_of::<Queued>() + 64;

/// Counts the watched keys and queued commands against the batch limits and the budget.
struct Tally {
    ops: usize,
    bytes: usize,
    hold: Reservation,
}

impl Tally {
    fn add(&mut self, ops: usize, bytes: usize) -> Result<(), Failure> {
        limits::check_batch(self.ops + ops, self.bytes + bytes)?;
        self.hold.grow(ops * OP_BYTES + bytes)?;
        (self.ops, self.bytes) = (self.ops + ops, self.bytes + bytes);
        Ok(())
    }
}

pub(super) struct Transaction {
    /// The watched keys, grouped by cache, since the connection may switch caches before `EXEC`.
    watched: HashMap<String, HashMap<Bytes, Condition>>,
    /// `Some` between `MULTI` and `EXEC`.
    queue: Option<Vec<Queued>>,
    /// Whether a command was refused while queueing, which makes `EXEC` fail.
    spoiled: bool,
    tally: Tally,
}

impl Transaction {
    pub(super) fn new(hold: Reservation) -> Self {
        let tally = Tally { ops: 0, bytes: 0, hold };
        Self { watched: HashMap::new(), queue: None, spoiled: false, tally }
    }

    pub(super) fn is_open(&self) -> bool {
        self.queue.is_some()
    }

    pub(super) fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }

    /// Whether it holds more memory than a connection may keep indefinitely.
    pub(super) fn is_large(&self) -> bool {
        self.tally.hold.bytes() > ALLOWANCE
    }

    pub(super) fn open(&mut self) {
        self.queue = Some(Vec::new());
    }

    /// Forgets the queue and the watched keys.
    pub(super) fn clear(&mut self) {
        (self.watched, self.queue, self.spoiled) = (HashMap::new(), None, false);
        (self.tally.ops, self.tally.bytes) = (0, 0);
        self.tally.hold.set(0);
    }

    pub(super) fn mark_aborted(&mut self) {
        if self.is_open() {
            self.clear();
            self.open();
            self.spoiled = true;
        }
    }

    pub(super) fn push(&mut self, queued: Queued) -> Result<(), Failure> {
        let (ops, bytes) = queued.size();
        if let (Some(queue), false) = (&mut self.queue, self.spoiled) {
            self.tally.add(ops, bytes)?;
            queue.push(queued);
        }
        Ok(())
    }

    pub(super) async fn watch(
        &mut self,
        scope: &Scope,
        keys: Arguments<'_>,
    ) -> Result<(), Failure> {
        for key in keys.map(Bytes::copy_from_slice) {
            if !self.watched.get(&scope.cache).is_some_and(|keys| keys.contains_key(&key)) {
                let missing = Condition::Version { version: Version::NONE, arrived_at: None };
                let seen = scope.record(key.clone()).await?;
                self.tally.add(1, key.len())?;
                self.watched
                    .entry(scope.cache.clone())
                    .or_default()
                    .insert(key, seen.map_or(missing, |record| record.unchanged()));
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(())
    }

    pub(super) fn writes(&self) -> bool {
        self.queue
            .iter()
            .flatten()
            .any(|queued| !queued.is_blind() || matches!(queued, Queued::Work(w) if w.writes()))
    }

    /// Executes the queue, or returns `None` if a watched key has changed. The caller must call
    /// `clear` afterwards.
    pub(super) async fn execute(
        &mut self,
        shared: &Arc<Shared>,
        scope: &Scope,
    ) -> Result<Option<Vec<Done>>, Failure> {
        let queue = self.queue.take().unwrap_or_default();
        if self.spoiled {
            let why = "EXECABORT Transaction discarded because of previous errors.";
            return Err(Failure::fixed(why));
        }
        let is_blind = queue.iter().all(Queued::is_blind);
        let watched =
            is_blind.then(|| self.watched.remove(&scope.cache)).flatten().unwrap_or_default();
        let elsewhere = self.watched.drain().flat_map(|(cache, keys)| {
            keys.into_iter().map(move |(key, unchanged)| Watched {
                cache: cache.clone(),
                key,
                unchanged,
            })
        });
        let elsewhere = Vec::from_iter(elsewhere);
        if !is_blind {
            scope.check_not_halted()?;
            return Box::pin(Job::new(scope, queue).run(shared, &elsewhere)).await;
        }
        let mut draft =
            Draft { watched: &watched, elsewhere, queue: &queue, present: HashMap::new() };
        let (outcomes, present) = match scope.at {
            Some(_) => Default::default(),
            None => match draft.apply(scope).await? {
                Some(outcomes) => (outcomes, draft.present),
                None => return Ok(None),
            },
        };
        let mut outcomes = outcomes.into_iter().skip(watched.len());
        let (mut done, mut hold) = (Vec::with_capacity(queue.len()), scope.account.hold());
        for (place, queued) in queue.into_iter().enumerate() {
            let mut replies_for = |count, reply_format: ReplyFormat| -> Vec<_> {
                let outcomes = outcomes.by_ref().take(count);
                outcomes.map(|outcome| reply_format.to_reply(outcome, || scope.now())).collect()
            };
            let reply = match queued {
                Queued::Keyless(aside, words) => {
                    done.push(Done::Keyless(aside, words));
                    continue;
                }
                Queued::Failed(failure) => Reply::Failure(failure),
                Queued::Wanted(_) | Queued::Words(..) => Reply::Null,
                // A past epoch never changes, so reads of it need no batch.
                Queued::Work(work) if scope.at.is_some() => scope.perform(work).await?,
                Queued::Work(Work::One(_, reply_format) | Work::IfEqual(_, _, reply_format)) => {
                    replies_for(1, reply_format).pop().unwrap_or(Reply::Null)
                }
                Queued::Work(Work::Many(ops, summary)) => {
                    summary.to_reply(replies_for(ops.len(), summary.each()))
                }
                Queued::Work(Work::AllAbsent(ops)) => {
                    let written = !present.contains_key(&place);
                    outcomes.nth(if written { ops.len() - 1 } else { 0 });
                    Reply::Integer(written.into())
                }
            };
            done.push(Done::Reply(within_budget(reply, &mut hold)));
        }
        Ok(Some(done))
    }
}

/// Replaces a reply that exceeds the budget with an error. The batch is already applied, so `EXEC`
/// as a whole must not fail.
pub(super) fn within_budget(reply: Reply, hold: &mut Reservation) -> Reply {
    match reply.size() {
        size if size <= OP_BYTES || hold.grow(size).is_ok() => reply,
        _ => Reply::Failure(NO_ROOM),
    }
}

/// Builds the batch for a transaction, and retries it.
struct Draft<'a> {
    watched: &'a HashMap<Bytes, Condition>,
    /// The watched keys of other caches.
    elsewhere: Vec<Watched>,
    queue: &'a [Queued],
    /// Each `MSETNX` that is assumed to fail, by queue index, with the existing key that makes it
    /// fail.
    present: HashMap<usize, Bytes>,
}

impl Draft<'_> {
    /// Returns the outcomes, or `None` if a watched key has changed.
    async fn apply(&mut self, scope: &Scope) -> Result<Option<Vec<Outcome>>, Failure> {
        for tries in 0.. {
            let (ops, guesses) = self.ops();
            if ops.is_empty() && self.elsewhere.is_empty() {
                return Ok(Some(Vec::new()));
            }
            let batch = Batch { ops, return_outcomes: true, ..Batch::default() };
            let (index, key) = match scope
                .in_order(scope.caller.try_batch(&scope.cache, batch, &self.elsewhere))
                .await
            {
                Ok(Ok(committed)) => return Ok(Some(committed.outcomes)),
                Ok(Err(rejected)) => (rejected.index, rejected.key),
                Err(Error::Refused { .. }) => return Ok(None),
                Err(error) => return Err(error.into()),
            };
            let Some((place, _)) = guesses.iter().find(|(_, ops)| ops.contains(&index)) else {
                return Ok(None);
            };
            if self.present.remove(place).is_none() {
                self.present.insert(*place, key);
            }
            if tries > TRIES + 4 * guesses.len() {
                break;
            }
        }
        Err(CONTENDED)
    }

    /// The batch's operations, and for each `MSETNX` its queue index and its range of operations.
    fn ops(&self) -> (Vec<Op>, Vec<(usize, Range<usize>)>) {
        let guard = |key: &Bytes, condition| Op::new(key.clone(), Action::Read).when(condition);
        let mut ops: Vec<_> = self.watched.iter().map(|(key, &seen)| guard(key, seen)).collect();
        let mut guesses = Vec::new();
        for (place, queued) in self.queue.iter().enumerate() {
            match queued {
                Queued::Work(Work::AllAbsent(puts)) => {
                    let start = ops.len();
                    match self.present.get(&place) {
                        Some(key) => ops.push(guard(key, Condition::Present)),
                        None => ops.extend_from_slice(puts),
                    }
                    guesses.push((place, start..ops.len()));
                }
                Queued::Work(work) => ops.extend(work.ops().iter().cloned().map(Op::optional)),
                _ => {}
            }
        }
        (ops, guesses)
    }
}
