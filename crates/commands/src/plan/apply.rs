//! Applies a plan, as one changeset that can be undone.

use std::collections::HashSet;
use std::time::Duration;

use asof_client::{Batch, Committed, Epoch, Error, Moment, Pin, Thing, Verdict};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::spool::Step;
use super::{Applied, Conflict, Counts, Plan, VERSION_BYTES, name_spared};
use crate::{Failure, Result, Session, Unit};

/// How long to wait for an epoch to close. A batch does not need the clock, so a stuck clock must
/// not block it.
const CLOSING_WAIT: Duration = Duration::from_secs(3);

impl Plan {
    /// Applies the writes, except those to the `excluded` keys.
    ///
    /// A revert skips a key that was written after the plan was made, and reports it. Any other plan
    /// is then refused if it is one batch, and otherwise compares that key again.
    pub fn apply<'a>(
        mut self,
        session: &'a Session,
        excluded: &'a [Bytes],
    ) -> BoxFuture<'a, Result<Applied>> {
        Box::pin(async move {
            self.create_cache(session).await?;
            // Close an epoch before and after, so that the two that are kept for the undo differ by
            // little else.
            let hold = match close_epoch(session).await {
                Some(_) if self.counts.writes() > 0 => self.hold_history(session).await?,
                _ => None,
            };
            let excluded = HashSet::from_iter(excluded);
            let applied = match self.fits_one_batch() {
                true => self.send_batch(session, &excluded).await,
                false => self.publish(session, &excluded).await,
            };
            if let Some(hold) = hold {
                hold.release().await;
            }
            applied
        })
    }

    pub(super) async fn create_cache(&self, session: &Session) -> Result<()> {
        let Some(settings) = self.create else { return Ok(()) };
        match session.client.create_cache(&self.cache, settings).await {
            Ok(_) | Err(Error::Exists(Thing::Cache, _)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Keeps the cache from giving up what these writes replace. Only a lack of room stops them.
    async fn hold_history(&self, session: &Session) -> Result<Option<Pin>> {
        let bytes = self.bytes + self.counts.writes() * VERSION_BYTES;
        match timeout(CLOSING_WAIT, session.client.prepare_undo(&self.cache, bytes)).await {
            Ok(Err(full @ Error::Full(_))) if !self.is_repair => Err(Failure::from(full).advise(format!(
                "nothing was written; load less, raise max_memory, or do without an undo after `cache set {} --history 0`",
                self.cache
            ))),
            held => Ok(held.ok().and_then(Result::ok)),
        }
    }

    /// The next chunk, less the steps of the `excluded` keys.
    pub(super) async fn next_steps(
        &mut self,
        excluded: &HashSet<&Bytes>,
    ) -> Result<Option<Vec<Step>>> {
        let Some(mut steps) = self.spool.next().await? else { return Ok(None) };
        let left_out = steps.extract_if(.., |step| excluded.contains(&step.op.key));
        self.counts.skipped += left_out.filter(|step| step.change.is_some()).count() as u64;
        Ok(Some(steps))
    }

    async fn send_batch(
        &mut self,
        session: &Session,
        excluded: &HashSet<&Bytes>,
    ) -> Result<Applied> {
        let mut steps = Vec::new();
        while (steps.len() as u64) < self.counts.writes()
            && let Some(chunk) = self.next_steps(excluded).await?
        {
            steps.extend(chunk.into_iter().filter(|step| step.change.is_some()));
        }
        let Counts { unchanged, skipped, .. } = self.counts;
        let counts = Counts { unchanged, skipped, ..Counts::default() };
        let mut applied =
            Applied { counts, spared: std::mem::take(&mut self.spared), ..Applied::default() };
        if steps.is_empty() {
            return Ok(applied);
        }
        session.progress("writing", Unit::Rows, 0, Some(steps.len() as u64));
        let send = |yields: bool| {
            let ops = steps.iter().map(|step| step.op.clone());
            let ops = ops.map(|op| if yields { op.optional() } else { op }).collect();
            let (note, kind, message) =
                (Some(self.label.clone()), Some(self.kind), self.message.clone());
            let batch = Batch { ops, return_outcomes: yields, note, kind, message };
            warn_if_cut_short(session, session.client.batch(&self.cache, batch))
        };
        let committed = match send(false).await {
            Err(Error::Refused { .. }) if self.conflict == Conflict::Spare => send(true).await?,
            sent => sent?,
        };
        applied.enter(&steps, &committed)?;
        if close_epoch(session).await.is_none() {
            session.note("the clock is behind, so later writes may share this epoch; see `status`");
        } else {
            let keep =
                session.client.keep_undo(&self.cache, committed.epoch.previous(), committed.epoch);
            applied.is_final =
                matches!(timeout(CLOSING_WAIT, keep).await, Ok(Err(Error::TooOld(_))));
        }
        Ok(applied)
    }
}

/// Closes the open epoch if the clock allows, and returns it.
pub(crate) async fn close_epoch(session: &Session) -> Option<Epoch> {
    let closed = timeout(CLOSING_WAIT, session.client.resolve(Moment::Now)).await;
    Some(closed.ok()?.ok()?.epoch)
}

/// Awaits a write. If its outcome stays unknown, through an error or Ctrl-C, a note says so.
pub(super) async fn warn_if_cut_short<T>(
    session: &Session,
    write: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    struct Doubt<'a>(Option<&'a Session>);

    impl Drop for Doubt<'_> {
        fn drop(&mut self) {
            if let Some(session) = self.0 {
                session.note("the change was under way: it is applied whole or not at all, and `log` shows which");
            }
        }
    }

    let mut doubt = Doubt(Some(session));
    let written = write.await;
    doubt.0.take_if(|_| !matches!(written, Err(Error::Unknown(_))));
    written
}

impl Applied {
    /// The command that undoes what was written to `cache`, if anything was and it can be undone.
    pub fn undo(&self, cache: &str) -> Option<String> {
        let epoch = self.epoch.filter(|_| !self.is_final && self.counts.writes() > 0)?;
        Some(match self.changeset {
            Some(changeset) => Session::undo_line(changeset, cache),
            None => format!("revert {epoch}{}", Session::cache_flag(cache)),
        })
    }

    fn enter(&mut self, steps: &[Step], committed: &Committed) -> Result<()> {
        (self.epoch, self.changeset) = (Some(committed.epoch), committed.changeset);
        for (place, step) in steps.iter().enumerate() {
            match committed.outcomes.get(place).map(|outcome| outcome.verdict) {
                Some(Verdict::Refused) => {
                    self.counts.skipped += 1;
                    name_spared(&mut self.spared, &step.op.key);
                }
                Some(Verdict::Fault(fault)) => return Err(Error::Invalid(fault.to_string()).into()),
                _ => step.change.into_iter().for_each(|change| *self.counts.of(change) += 1),
            }
        }
        Ok(())
    }
}
