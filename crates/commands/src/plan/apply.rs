//! Sends a plan's batches, and reports any writes that were not made.

use std::collections::HashSet;
use std::time::Duration;

use asof_client::{Batch, Committed, Epoch, Error, Moment, Pin, Thing, Verdict};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::spool::Step;
use super::{Applied, Counts, Plan, name_spared};
use crate::{Failure, Result, Session, Unit, text};

/// How long to wait for an epoch to close. Writes do not need the clock, so a stuck clock must not
/// block them.
const CLOSING_WAIT: Duration = Duration::from_secs(3);

impl Plan {
    /// Applies the writes, except those to the `excluded` keys.
    ///
    /// If a key was written after the plan was made, an atomic plan is refused and changes nothing.
    /// A revert, or a plan of several batches, instead skips that key and reports it.
    pub fn apply<'a>(
        self,
        session: &'a Session,
        excluded: &'a [Bytes],
    ) -> BoxFuture<'a, Result<Applied>> {
        Box::pin(self.apply_undoably(session, excluded))
    }

    async fn apply_undoably(mut self, session: &Session, excluded: &[Bytes]) -> Result<Applied> {
        if let Some(settings) = self.create {
            match session.client.create_cache(&self.cache, settings).await {
                Ok(_) | Err(Error::Exists(Thing::Cache, _)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        // Close an epoch before and after, so that the two that are kept for the undo differ by
        // little else.
        let hold = match close_epoch(session).await {
            Some(_) if self.counts.writes() > 0 => self.hold_history(session).await?,
            _ => None,
        };
        let (cache, Counts { unchanged, skipped, .. }) = (self.cache.clone(), self.counts);
        let counts = Counts { unchanged, skipped, ..Counts::default() };
        let applied =
            Applied { counts, spared: std::mem::take(&mut self.spared), ..Applied::default() };
        let mut account = Account {
            session,
            cache: &cache,
            total: self.counts.writes(),
            applied,
            sending: false,
        };
        let sent = self.send_batches(&mut account, excluded).await;

        if let Some((first, last)) = account.applied.epochs {
            if close_epoch(session).await.is_none() {
                session.note(
                    "the clock is behind, so later writes may share this epoch; see `status`",
                );
            } else {
                let kept =
                    timeout(CLOSING_WAIT, session.client.keep_undo(&cache, first.previous(), last))
                        .await;
                account.applied.is_final = matches!(kept, Ok(Err(Error::TooOld(_))));
            }
        }
        if let Some(hold) = hold {
            hold.release().await;
        }
        sent.map(|()| std::mem::take(&mut account.applied))
    }

    /// Keeps the cache from giving up what these writes replace. Only a lack of room stops them.
    async fn hold_history(&self, session: &Session) -> Result<Option<Pin>> {
        match timeout(CLOSING_WAIT, session.client.prepare_undo(&self.cache, self.bytes)).await {
            Ok(Err(full @ Error::Full(_))) if !self.is_repair => Err(Failure::from(full).advise(format!(
                "nothing was written; load less, raise max_memory, or do without an undo after `cache set {} --history 0`",
                self.cache
            ))),
            held => Ok(held.ok().and_then(Result::ok)),
        }
    }

    async fn send_batches(&mut self, account: &mut Account<'_>, excluded: &[Bytes]) -> Result<()> {
        let (Account { session, total, .. }, batches) = (&*account, self.spool.batches());
        let (session, total, excluded) = (*session, *total, HashSet::<&Bytes>::from_iter(excluded));
        if batches > 1 {
            let writes = text::counted(total, "write");
            session.note(format!(
                "{writes} do not fit in one batch, so this is not atomic; if it is interrupted, run it again"
            ));
        }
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
            session.progress("writing", Unit::Rows, account.applied.counts.writes(), Some(total));
            let (kind, message) = (Some(self.kind), self.message.clone());
            let empty = Batch { note, kind, message, ..Batch::default() };
            let mut sent = account.send(&steps, empty.clone(), false).await;
            if matches!(sent, Err(Error::Refused { .. }))
                && (self.spares_changed_keys || batches > 1)
            {
                sent = account.send(&steps, empty, true).await;
            }
            account.enter(&steps, &sent?)?;
        }
        Ok(())
    }
}

/// Closes the open epoch if the clock allows, and returns it.
pub(crate) async fn close_epoch(session: &Session) -> Option<Epoch> {
    let closed = timeout(CLOSING_WAIT, session.client.resolve(Moment::Now)).await;
    Some(closed.ok()?.ok()?.epoch)
}

impl Applied {
    /// The command that undoes what was written to `cache`, if anything was and it can be undone.
    pub fn undo(&self, cache: &str) -> Option<String> {
        let ((first, last), flag) =
            (self.epochs.filter(|_| !self.is_final)?, Session::cache_flag(cache));
        Some(match self.changeset {
            Some(changeset) => Session::undo_line(changeset, cache),
            None if first == last => format!("revert {last}{flag}"),
            None => format!("revert {} {last}{flag}", first.previous()),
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
        empty: Batch,
        yielding: bool,
    ) -> Result<Committed, Error> {
        let ops = steps.iter().map(|step| step.op.clone());
        let ops = ops.map(|op| if yielding { op.optional() } else { op }).collect();
        self.sending = true;
        let batch = Batch { ops, return_outcomes: yielding, ..empty };
        let sent = self.session.client.batch(self.cache, batch).await;
        self.sending = matches!(sent, Err(Error::Unknown(_)));
        sent
    }

    fn enter(&mut self, steps: &[Step], committed: &Committed) -> Result<()> {
        let applied = &mut self.applied;
        let first = applied.epochs.map_or(committed.epoch, |(first, _)| first);
        applied.changeset = committed.changeset.filter(|_| applied.epochs.is_none());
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
        if self.applied.epochs.is_some() {
            let (done, total) =
                (text::count(self.applied.counts.writes()), text::count(self.total));
            let undo =
                self.applied.undo(self.cache).map(|undo| format!(", or undo those with `{undo}`"));
            self.session.note(format!(
                "stopped after {done} of {total} writes; run it again to finish{}",
                undo.unwrap_or_default()
            ));
        }
        if self.sending {
            self.session.note(
                "a batch was under way: it is applied whole or not at all, and --dry-run shows what is left to do",
            );
        }
    }
}
