//! Sends a plan's batches, and reports any writes that were not made.

use std::collections::HashSet;
use std::time::Duration;

use asof_client::{Batch, Committed, Epoch, Error, Moment, Thing, Verdict};
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::spool::Step;
use super::{Applied, Counts, Plan, name_spared};
use crate::{Result, Session, Unit, text};

/// How long to wait for an epoch to close. Writes do not need the clock, so a stuck clock must not
/// block them.
const CLOSING_WAIT: Duration = Duration::from_secs(3);

impl Plan {
    /// Applies the writes, except those to the `excluded` keys.
    ///
    /// If a key was written after the plan was made, an atomic plan is refused and changes nothing.
    /// A revert, or a plan of several batches, instead skips that key and reports it.
    pub fn apply<'a>(
        mut self,
        session: &'a Session,
        excluded: &'a [Bytes],
    ) -> BoxFuture<'a, Result<Applied>> {
        Box::pin(async move {
            if let Some(settings) = self.create {
                match session.client.create_cache(&self.cache, settings).await {
                    Ok(_) | Err(Error::Exists(Thing::Cache, _)) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            let (total, batches) = (self.counts.writes(), self.spool.batches());
            if batches > 1 {
                session.note(format!(
                "{} do not fit in one batch, so this is not atomic; if it is interrupted, run it again",
                text::counted(total, "write"),
            ));
            }
            let Counts { unchanged, skipped, .. } = self.counts;
            let counts = Counts { unchanged, skipped, ..Counts::default() };
            let applied =
                Applied { counts, epochs: None, spared: std::mem::take(&mut self.spared) };
            let mut account =
                Account { session, cache: &self.cache, total, applied, sending: false };
            let excluded: HashSet<&Bytes> = excluded.iter().collect();

            // Close an epoch before and after, so that `revert EPOCH` undoes these writes and as few
            // others as possible.
            close_epoch(session).await;
            for number in 1..=batches {
                let mut steps = self.spool.next().await?.unwrap_or_default();
                let planned = steps.len();
                steps.retain(|step| !excluded.contains(&step.op.key));
                account.applied.counts.skipped += (planned - steps.len()) as u64;
                if steps.is_empty() {
                    continue;
                }
                let note = match number {
                    1 if batches == 1 => Some(self.label.clone()),
                    _ if number == 1 || number == batches => {
                        Some(format!("{} (batch {number} of {batches})", self.label))
                    }
                    _ => None,
                };
                session.progress(
                    "writing",
                    Unit::Rows,
                    account.applied.counts.writes(),
                    Some(total),
                );
                let mut sent = account.send(&steps, note.clone(), false).await;
                if matches!(sent, Err(Error::Refused { .. }))
                    && (self.spares_changed_keys || batches > 1)
                {
                    sent = account.send(&steps, note, true).await;
                }
                account.enter(&steps, &sent?)?;
            }
            let applied = std::mem::take(&mut account.applied);
            if applied.epochs.is_some() && close_epoch(session).await.is_none() {
                session.note(
                    "the clock is behind, so later writes may share this epoch; see `status`",
                );
            }
            Ok(applied)
        })
    }
}

/// Closes the open epoch if the clock allows, and returns it.
pub(crate) async fn close_epoch(session: &Session) -> Option<Epoch> {
    let closed = tokio::time::timeout(CLOSING_WAIT, session.client.resolve(Moment::Now)).await;
    Some(closed.ok()?.ok()?.epoch)
}

impl Applied {
    /// The command that undoes what was written to `cache`, if anything was.
    pub fn undo(&self, cache: &str) -> Option<String> {
        let cache = Session::cache_flag(cache);
        self.epochs.map(|(first, last)| match first == last {
            true => format!("revert {last}{cache}"),
            false => format!("revert {} {last}{cache}", first.previous()),
        })
    }
}

/// The progress so far. If it is dropped early, by an error or by Ctrl-C, it reports how much was
/// written.
struct Account<'a> {
    session: &'a Session,
    cache: &'a str,
    total: u64,
    applied: Applied,
    /// Whether a batch has been sent and its outcome is not known.
    sending: bool,
}

impl Account<'_> {
    async fn send(
        &mut self,
        steps: &[Step],
        note: Option<String>,
        yielding: bool,
    ) -> Result<Committed, Error> {
        let ops = steps.iter().map(|step| step.op.clone());
        let ops = ops.map(|op| if yielding { op.optional() } else { op }).collect();
        self.sending = true;
        let batch = Batch { ops, return_outcomes: yielding, note };
        let sent = self.session.client.batch(self.cache, batch).await;
        self.sending = matches!(sent, Err(Error::Unknown(_)));
        sent
    }

    fn enter(&mut self, steps: &[Step], committed: &Committed) -> Result<()> {
        let applied = &mut self.applied;
        let first = applied.epochs.map_or(committed.epoch, |(first, _)| first);
        applied.epochs = Some((first, committed.epoch));
        for (place, step) in steps.iter().enumerate() {
            match committed.outcomes.get(place).map(|outcome| outcome.verdict) {
                Some(Verdict::Refused) => {
                    applied.counts.skipped += 1;
                    name_spared(&mut applied.spared, &step.op.key);
                }
                Some(Verdict::Fault(fault)) => return Err(Error::Invalid(fault.to_string()).into()),
                _ => *applied.counts.of(step.change) += 1,
            }
        }
        Ok(())
    }
}

impl Drop for Account<'_> {
    fn drop(&mut self) {
        if let Some(undo) = self.applied.undo(self.cache) {
            let (done, total) =
                (text::count(self.applied.counts.writes()), text::count(self.total));
            self.session.note(format!(
                "stopped after {done} of {total} writes; run it again to finish, or undo those with `{undo}`"
            ));
        }
        if self.sending {
            self.session.note(
                "a batch was under way: it is applied whole or not at all, and --dry-run shows what is left to do",
            );
        }
    }
}
