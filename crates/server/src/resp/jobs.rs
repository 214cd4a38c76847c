//! Runs commands in optimistic transactions, again and again until one commits.
//!
//! A *job* is one client's script, command or `MULTI`. Jobs with the same first key would only conflict,
//! so they wait in a *lane*, and all that have gathered there share the next transaction. One that turns
//! out slow, or fails, leaves its lane and runs alone.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use asof_cluster::{Commit, Message, Watched};
use asof_core::{ChangesetKind, Error};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Shared;
use super::attempt::Attempt;
use super::command::{Kind, Other};
use super::eval::Eval;
use super::execute::execute;
use super::queued::{Done, Queued};
use super::reply::{Failure, Reply};
use super::scope::Scope;

/// The most jobs in one transaction.
const ROUND_JOBS: usize = 256;
const UNKNOWN: Failure = Failure::fixed("UNKNOWN the outcome is unknown: the node is stopping");

pub(super) struct Job {
    scope: Arc<Scope>,
    queue: Vec<Queued>,
    keys: Vec<Bytes>,
}

struct Finished {
    done: Vec<Done>,
    messages: Vec<Message>,
}

/// What a lane tells a job. `None` means that it must run alone.
type Verdict = Result<Option<Finished>, Failure>;
type Waiting = (Arc<Job>, oneshot::Sender<Verdict>);
type LaneName = (String, Bytes);

/// The jobs that wait in each lane which has a transaction under way.
#[derive(Default)]
pub(super) struct Lanes(Mutex<HashMap<LaneName, Vec<Waiting>>>);

/// The right to run a lane's next transaction. Dropping it starts that, if any job is waiting.
struct Turn {
    shared: Arc<Shared>,
    name: LaneName,
}

impl Drop for Turn {
    fn drop(&mut self) {
        let (shared, mut lanes) = (self.shared.clone(), self.shared.lanes.0.lock());
        let Entry::Occupied(mut lane) = lanes.entry(std::mem::take(&mut self.name)) else { return };
        let count = lane.get().len().min(ROUND_JOBS);
        let (jobs, senders): (Vec<_>, Vec<_>) = lane.get_mut().drain(..count).unzip();
        if jobs.is_empty() {
            return drop(lane.remove());
        }
        let turn = Self { shared, name: lane.key().clone() };
        drop(lanes);
        tokio::spawn(async move {
            let verdicts = share(&turn.shared, &jobs).await;
            senders
                .into_iter()
                .zip(verdicts)
                .for_each(|(sender, verdict)| _ = sender.send(verdict));
        });
    }
}

impl Job {
    pub(super) fn new(scope: &Scope, queue: Vec<Queued>) -> Self {
        let keys = queue
            .iter()
            .flat_map(Queued::keys)
            .filter(|key| key.len() <= asof_core::limits::KEY_BYTES);
        Self { scope: scope.fork(), keys: keys.collect(), queue }
    }

    pub(super) fn first_key(&self) -> Bytes {
        self.keys.first().cloned().unwrap_or_default()
    }

    /// Returns `None` if a watched key has changed.
    pub(super) async fn run(
        self,
        shared: &Arc<Shared>,
        watched: &[Watched],
    ) -> Result<Option<Vec<Done>>, Failure> {
        let (job, mut finished) = (Arc::new(self), None);
        job.scope.caller.check_use(&job.scope.cache)?;
        if let ([first, ..], [], None) = (&job.keys[..], watched, job.scope.at) {
            finished = job.run_in_lane(shared, (job.scope.cache.clone(), first.clone())).await?;
        }
        if finished.is_none() {
            finished = Box::pin(job.run_alone(shared, watched)).await?;
        }
        let Some(Finished { done, messages }) = finished else { return Ok(None) };
        for message in messages {
            Box::pin(job.scope.caller.send_message(message)).await?;
        }
        Ok(Some(done))
    }

    async fn run_in_lane(self: &Arc<Self>, shared: &Arc<Shared>, name: LaneName) -> Verdict {
        let verdict = match shared.lanes.0.lock().entry(name.clone()) {
            Entry::Occupied(mut lane) => {
                let (sender, verdict) = oneshot::channel();
                lane.get_mut().push((self.clone(), sender));
                Some(verdict)
            }
            Entry::Vacant(lane) => {
                lane.insert(Vec::new());
                None
            }
        };
        if let Some(verdict) = verdict {
            return verdict.await.unwrap_or(Err(UNKNOWN));
        }
        let _turn = Turn { shared: shared.clone(), name };
        share(shared, std::slice::from_ref(self)).await.pop().unwrap_or(Err(UNKNOWN))
    }

    async fn begin(&self) -> Result<Attempt, Error> {
        let Scope { caller, cache, at, .. } = &*self.scope;
        Ok(Attempt::new(caller.begin(cache, *at).await?, self.scope.clone()))
    }

    async fn run_alone(&self, shared: &Arc<Shared>, watched: &[Watched]) -> Verdict {
        let mut attempt = self.begin().await?;
        loop {
            let finished;
            (attempt, finished) = self.attempt(shared, attempt, true).await?;
            attempt.broken.take().map_or(Ok(()), Err)?;
            match commit(&mut attempt, watched).await {
                Ok(false) => {}
                Ok(true) => return Ok(finished),
                Err(Error::Refused { .. }) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Unless it `is_alone`, it gives up on a script that needs a thread.
    async fn attempt(
        &self,
        shared: &Arc<Shared>,
        mut attempt: Attempt,
        is_alone: bool,
    ) -> Result<(Attempt, Option<Finished>), Failure> {
        (attempt.scope, attempt.message_bytes) = (self.scope.clone(), 0);
        _ = attempt.fetch(self.keys.iter().cloned()).await;
        let mut done = Vec::with_capacity(self.queue.len());
        for queued in &self.queue {
            if attempt.broken.is_some() {
                break;
            }
            let answer = match queued {
                Queued::Keyless(keyless, words) => {
                    done.push(Done::Keyless(*keyless, words.clone()));
                    continue;
                }
                Queued::Failed(failure) => Err(failure.clone()),
                Queued::Work(work) => Box::pin(attempt.perform(work.clone())).await,
                Queued::Wanted(wanted) => Box::pin(wanted.run(&mut attempt)).await,
                Queued::Words(command, words)
                    if let Kind::Eval { by_sha, is_read_only } = command.kind =>
                {
                    match Eval::read(&self.scope, words.arguments(), by_sha, is_read_only).await {
                        Err(failure) => Err(failure),
                        Ok(eval) => match eval.run_inline(shared, &mut attempt).await {
                            Some(answer) => answer,
                            None if !is_alone => return Ok((attempt, None)),
                            None => {
                                let answer;
                                (attempt, answer) =
                                    Box::pin(eval.run_on_thread(shared, attempt)).await?;
                                // Confirming its reads could mean running it again, with locks.
                                Ok(answer?)
                            }
                        },
                    }
                }
                Queued::Words(command, words) => {
                    match Box::pin(execute(&mut attempt, command, words.arguments())).await {
                        Ok(_) if matches!(command.kind, Kind::Other(Other::Flush(true))) => {
                            done.push(Done::FlushOthers);
                            continue;
                        }
                        answer => answer,
                    }
                }
            };
            done.push(Done::Reply(Reply::from(answer)));
        }
        let messages = std::mem::take(&mut attempt.messages);
        Ok((attempt, Some(Finished { done, messages })))
    }
}

async fn commit(attempt: &mut Attempt, watched: &[Watched]) -> Result<bool, Error> {
    let Attempt { scope, transaction, has_flushed, .. } = attempt;
    let changeset = std::mem::take(has_flushed)
        .then(|| (ChangesetKind::Flush, "FLUSHDB in a transaction".into()));
    scope.caller.commit(&scope.cache, transaction, Commit { watched, changeset }).await
}

/// Runs jobs one after the other, in one transaction.
async fn share(shared: &Arc<Shared>, jobs: &[Arc<Job>]) -> Vec<Verdict> {
    match try_to_share(shared, jobs).await {
        Ok(all) => all.into_iter().map(Ok).collect(),
        Err(failure) if failure.is_transient() || jobs.len() == 1 => {
            jobs.iter().map(|_| Err(failure.clone())).collect()
        }
        Err(_) => jobs.iter().map(|_| Ok(None)).collect(),
    }
}

async fn try_to_share(
    shared: &Arc<Shared>,
    jobs: &[Arc<Job>],
) -> Result<Vec<Option<Finished>>, Failure> {
    let (mut attempt, mut has_left) = (jobs[0].begin().await?, vec![false; jobs.len()]);
    loop {
        let mut all = Vec::with_capacity(jobs.len());
        for (job, has_left) in jobs.iter().zip(&mut has_left) {
            let (savepoint, mut finished) = (attempt.transaction.savepoint(), None);
            if !*has_left {
                (attempt, finished) = job.attempt(shared, attempt, false).await?;
            }
            let broken = attempt.broken.take();
            broken.clone().filter(Failure::is_transient).map_or(Ok(()), Err)?;
            // A flush is a changeset, which has one author.
            if std::mem::take(&mut attempt.has_flushed) || broken.is_some() || finished.is_none() {
                attempt.transaction.rewind(savepoint);
                (*has_left, finished, attempt.messages) = (true, None, Vec::new());
            }
            all.push(finished);
            tokio::task::coop::consume_budget().await;
        }
        if all.iter().all(Option::is_none) || commit(&mut attempt, &[]).await? {
            return Ok(all);
        }
    }
}
