//! The plan of `restore`.

use asof_client::{ChangesetKind, Difference, Epoch, Error, Moment, Position, Record};
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::{Plan, State};
use crate::cursor::Cursor;
use crate::grammar::Restore;
use crate::{Failure, Result, Session, Unit};

impl Plan {
    /// Makes the latest state equal to the state at a moment. Recreates the cache if it has been
    /// dropped.
    pub fn restore<'a>(session: &'a Session, restore: &'a Restore) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let mut plan = Self::restore_as(session, restore, false).await?;
            if plan.has_outgrown_its_patches() {
                plan.release().await;
                plan = Self::restore_as(session, restore, true).await?;
            }
            Ok(plan)
        })
    }

    fn restore_as<'a>(
        session: &'a Session,
        restore: &'a Restore,
        is_staged: bool,
    ) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let then = session.pin(restore.at.clone()).await?;
            let (epoch, prefix) = (then.at().epoch, &restore.prefix.bytes);
            let mut plan = Self::new(
                &session.cache,
                (ChangesetKind::Restore, format!("restore {epoch}")),
                None,
            )
            .because(&restore.why);
            (plan.keys, plan.is_repair, plan.is_staged) = (restore.keys.clone(), true, is_staged);
            if session.find_cache(&session.cache, None).await?.is_some() {
                let now = session.pin(Moment::Now).await?;
                match session.writes_between((epoch, now.at().epoch), prefix).await {
                    Ok(written) => plan.undo(session, epoch, written).await?,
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
                plan.covers(prefix.clone(), Some(now));
            } else {
                plan.create =
                    Some(session.cache(&session.cache, Some(epoch)).await?.settings.into());
                plan.copy(session, epoch, prefix, Cursor::empty()).await?;
                plan.covers(prefix.clone(), None);
            }
            then.release().await;
            plan.sealed().await
        })
    }

    async fn undo(
        &mut self,
        session: &Session,
        from: Epoch,
        mut written: Cursor<Difference>,
    ) -> Result<()> {
        while let Some(row) = written.next().await? {
            let wanted = self.state_before(session, &row, from).await?;
            self.reconcile(row.position, row.after.as_ref(), wanted).await?;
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
}
