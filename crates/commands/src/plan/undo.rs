//! Plans for `revert`, `restore` and `cache purge`.

use std::collections::HashSet;

use asof_client::{Diff, Difference, Epoch, Error, Moment, Position, Record, WallTime};
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::expiries::Expiries;
use super::{Plan, State, name_spared};
use crate::cursor::Cursor;
use crate::grammar::{Restore, Revert};
use crate::{Failure, Result, Session, Unit, time};

/// Whether a revert has anything to undo in `row`: its value, its expiry or a business-time end.
pub fn is_revertible(row: &Difference) -> bool {
    State::of(row.before.as_ref()) != State::of(row.after.as_ref())
}

impl Plan {
    /// Undoes the changes between two moments, except in rows that were written after the second.
    pub fn revert<'a>(session: &'a Session, revert: &'a Revert) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let (from, to) = match &revert.to {
                Some(to) => {
                    (session.pin(revert.from.clone()).await?, session.pin(to.clone()).await?)
                }
                None => {
                    let to = session.pin(revert.from.clone()).await?;
                    (session.pin(Moment::Epoch(to.at().epoch.previous())).await?, to)
                }
            };
            let (first, last) = (from.at().epoch, to.at().epoch);
            if first > last {
                let text = format!("FROM is epoch {first}, which is after TO, epoch {last}");
                return Err(Failure::invalid(text).advise("give the earlier moment first"));
            }
            let now = session.pin(Moment::Now).await?;
            let prefix = &revert.prefix.bytes;
            let mut damage = writes_between(session, first, last, prefix).await?;
            let mut since = writes_between(session, last, now.at().epoch, prefix).await?;
            let except: HashSet<&Bytes> = revert.except.iter().collect();
            let mut unmatched = except.clone();
            let mut expiries = Expiries::new(session, now.at().epoch);

            let mut plan = Self::new(&session.cache, format!("revert {first} {last}"), None);
            (plan.spares_changed_keys, plan.is_repair) = (true, true);
            while let Some(row) = damage.next().await? {
                if !is_revertible(&row) || !revert.keys.matches(&row.position.key) {
                    continue;
                }
                let Difference { position, before, after } = row;
                let wanted = State::of(before.as_ref());
                while since.next_if(|later| later.position < position).await?.is_some() {}
                if except.contains(&position.key) {
                    unmatched.remove(&position.key);
                    plan.counts.skipped += 1;
                } else {
                    match since.next_if(|later| later.position == position).await? {
                        None => plan.reconcile(position, after.as_ref(), wanted).await?,
                        Some(later) if expiries.explain(&later).await => {
                            plan.reconcile(position, None, wanted).await?;
                        }
                        Some(_) => {
                            plan.counts.skipped += 1;
                            name_spared(&mut plan.spared, &position.key);
                        }
                    }
                }
                session.progress("comparing", Unit::Rows, plan.counts.writes(), None);
            }
            for key in revert.except.iter().filter(|key| unmatched.contains(key)) {
                let key = String::from_utf8_lossy(key);
                session.note(format!("--except {key:?} names no key that would be reverted"));
            }
            tokio::join!(from.release(), to.release(), now.release());
            plan.sealed().await
        })
    }

    /// Makes the latest state equal to the state at a moment. Recreates the cache if it has been
    /// dropped.
    pub fn restore<'a>(session: &'a Session, restore: &'a Restore) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let then = session.pin(restore.at.clone()).await?;
            let (epoch, prefix) = (then.at().epoch, &restore.prefix.bytes);
            let mut plan = Self::new(&session.cache, format!("restore {epoch}"), None);
            (plan.keys, plan.is_repair) = (restore.keys.clone(), true);
            if session.find_cache(&session.cache, None).await?.is_some() {
                let now = session.pin(Moment::Now).await?;
                match writes_between(session, epoch, now.at().epoch, prefix).await {
                    Ok(written) => plan.undo(session, written).await?,
                    // A cache that was dropped and recreated cannot be diffed against the earlier one.
                    Err(Failure::Request(Error::Invalid(_))) => {
                        let is_timed = async |at| -> Result<bool> {
                            Ok(session.cache(&session.cache, at).await?.settings.bitemporal)
                        };
                        if is_timed(Some(epoch)).await? != is_timed(None).await? {
                            let cache = &session.cache;
                            let why =
                                format!("only one of the caches called {cache} is bitemporal");
                            return Err(Failure::invalid(why).advise(format!(
                                "`cache drop {cache}` makes way for the earlier one"
                            )));
                        }
                        let stored =
                            session.timeline(&session.cache, now.at().epoch, prefix.clone());
                        plan.copy(session, epoch, prefix, stored.await?).await?;
                    }
                    Err(failure) => return Err(failure),
                }
                now.release().await;
            } else {
                plan.create =
                    Some(session.cache(&session.cache, Some(epoch)).await?.settings.into());
                plan.copy(session, epoch, prefix, Cursor::empty()).await?;
            }
            then.release().await;
            plan.sealed().await
        })
    }

    async fn undo(&mut self, session: &Session, mut written: Cursor<Difference>) -> Result<()> {
        while let Some(Difference { position, before, after }) = written.next().await? {
            self.reconcile(position, after.as_ref(), State::of(before.as_ref())).await?;
            session.progress("comparing", Unit::Rows, self.counts.writes(), None);
        }
        Ok(())
    }

    /// Replaces the `stored` rows with the rows at `epoch`.
    async fn copy(
        &mut self,
        session: &Session,
        epoch: Epoch,
        prefix: &Bytes,
        mut stored: Cursor<Record>,
    ) -> Result<()> {
        let mut rows = session.timeline(&session.cache, epoch, prefix.clone()).await?;
        while let Some(row) = rows.next().await? {
            self.overlay(&mut stored, Position::from(&row), State::of(Some(&row))).await?;
            session.progress("comparing", Unit::Rows, self.counts.writes(), None);
        }
        self.remove_before(&mut stored, None).await
    }

    /// Retracts the rows that affect no read at a business time of `before` or later.
    pub(crate) async fn purge(session: &Session, before: WallTime) -> Result<Self> {
        let cache = &session.cache;
        if !session.cache(cache, None).await?.settings.bitemporal {
            return Err(Failure::invalid(format!(
                "the cache {cache} has no business time to purge"
            ))
            .advise(format!("`cache set {cache} --history SPAN` shortens its history")));
        }
        let now = session.pin(Moment::Now).await?;
        let mut rows = session.timeline(cache, now.at().epoch, Bytes::new()).await?;
        let mut plan = Self::new(cache, format!("purge before {}", time::business(before)), None);
        let begun = |row: &Record| row.valid_from <= Some(before) && !row.retracted;
        let mut standing: Option<Record> = None;
        loop {
            let row = rows.next().await?;
            if row.as_ref().is_some_and(|row| !begun(row)) {
                continue;
            }
            // Retract a tombstone only after the values that it ends, so that an interruption
            // cannot bring one back.
            if let Some(earlier) = standing.take()
                && (earlier.is_deleted() || row.as_ref().is_some_and(|row| row.key == earlier.key))
            {
                plan.reconcile(Position::from(&earlier), Some(&earlier), State::Missing).await?;
                session.progress("comparing", Unit::Rows, plan.counts.writes(), None);
            }
            let Some(row) = row else { break };
            standing = Some(row);
        }
        now.release().await;
        plan.sealed().await
    }
}

async fn writes_between(
    session: &Session,
    from: Epoch,
    to: Epoch,
    prefix: &Bytes,
) -> Result<Cursor<Difference>> {
    let (from, to, prefix) = (Moment::Epoch(from), Moment::Epoch(to), prefix.clone());
    let diff = Diff { from, to, prefix, after: None, by_version: true };
    Ok(Cursor::new(session.client.diff(&session.cache, diff).await?))
}
