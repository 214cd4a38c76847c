//! Copies a plan into the shards as a staged load, and publishes or names that.

use std::collections::HashSet;
use std::time::Duration;

use asof_client::{
    Action, Condition, Difference, Epoch, Error, Expiry, Load, NewStage, Op, Position, Publish,
    Published, Stage,
};
use bytes::Bytes;
use tokio::time::sleep;

use super::apply::warn_if_cut_short;
use super::large::whole;
use super::spool::{Spool, Step};
use super::{Applied, Conflict, Counts, Plan, Scope, State, name_spared};
use crate::grammar::KeyFilter;
use crate::{Failure, Result, Session, Unit, text};

const FOLD_POLL: Duration = Duration::from_millis(20);

impl Plan {
    pub(super) async fn publish(
        &mut self,
        session: &Session,
        excluded: &HashSet<&Bytes>,
    ) -> Result<Applied> {
        let load = self.upload(session, excluded).await?;
        let publish = load.publish(Publish { checks: self.checks, message: None });
        let published = warn_if_cut_short(session, publish).await;
        load.close().await;
        let mut applied = Applied::from(published.map_err(|error| {
            match error {
                failed @ Error::CheckFailed(_) => Failure::from(failed)
                    .advise("nothing was changed; others have written since the first check"),
                error => error.into(),
            }
        })?);
        let Counts { added, changed, unchanged, skipped, .. } = self.counts;
        let Counts { added: now_added, changed: now_changed, .. } = applied.counts;
        applied.counts.unchanged =
            (unchanged + added + changed).saturating_sub(now_added + now_changed);
        applied.counts.skipped += skipped;
        self.spared.iter().for_each(|key| name_spared(&mut applied.spared, key));
        await_fold(session).await;
        Ok(applied)
    }

    /// Stages it, and keeps it under a name.
    pub(crate) async fn stage_as(mut self, session: &Session, name: &str) -> Result<Stage> {
        self.create_cache(session).await?;
        let load = self.upload(session, &HashSet::new()).await?;
        let named = load.name(name).await;
        load.close().await;
        Ok(named?)
    }

    async fn upload(&mut self, session: &Session, excluded: &HashSet<&Bytes>) -> Result<Load> {
        if !excluded.is_empty() || self.keys != KeyFilter::default() {
            self.release().await;
        }
        let new = NewStage {
            kind: Some(self.kind),
            subject: self.label.clone(),
            message: self.message.clone(),
            holds: self.scope.as_ref().map(|scope| scope.prefix.clone()),
        };
        let mut load = session.client.stage(&self.cache, new).await?;
        match self.send_rows(session, &mut load, excluded).await {
            Ok(()) => Ok(load),
            Err(failure) => {
                load.close().await;
                let advice =
                    failure.advice().map(|advice| format!("; {advice}")).unwrap_or_default();
                Err(failure.advise(format!("nothing was written{advice}")))
            }
        }
    }

    async fn send_rows(
        &mut self,
        session: &Session,
        load: &mut Load,
        excluded: &HashSet<&Bytes>,
    ) -> Result<()> {
        let mut undone = self.undo_recent_writes(session, load.opened().epoch).await?;
        self.release().await;
        while let Some(steps) = undone.next().await? {
            load.add(steps.into_iter().map(|step| step.op).collect()).await?;
        }
        let (total, mut done) = (self.counts.writes(), 0);
        let mut next = self.next_steps(excluded).await?;
        while let Some(steps) = next {
            session.progress("staging", Unit::Rows, done, Some(total));
            done += steps.iter().filter(|step| step.change.is_some()).count() as u64;
            let ops = steps.into_iter().map(|step| self.staged_op(step.op)).collect();
            let added = async { Ok(load.add(ops).await?) };
            ((), next) = tokio::try_join!(added, self.next_steps(excluded))?;
        }
        Ok(())
    }

    /// A load takes back the writes in its scope only from its opening on. These rows take back those
    /// since the plan's comparison. They go first, so that the plan's own rows replace them.
    async fn undo_recent_writes(&self, session: &Session, opened: Epoch) -> Result<Spool> {
        let mut spool = Spool::default();
        let mut want = async |position, state: State| {
            let state = if self.has_lapsed(&state) { State::Missing } else { state };
            spool.push(Step { op: state.into_op(position), change: None }).await
        };
        match &self.scope {
            Some(Scope { prefix, base: Some(base) }) => {
                let mut written = session.writes_between((base.at().epoch, opened), prefix).await?;
                while let Some(Difference { position, before, .. }) = written.next().await? {
                    match whole(session, before.as_ref(), base.at().epoch).await? {
                        state if state.is_unread() => session.note(format!(
                            "what was just written to {} stays, because the collection is over 60 MiB",
                            text::excerpt(&position.key, 80)
                        )),
                        state => want(position, state).await?,
                    }
                }
            }
            Some(Scope { prefix, base: None }) => {
                let mut rows = session.timeline(&self.cache, opened, prefix.clone()).await?;
                while let Some(row) = rows.next().await? {
                    want(Position::from(&row), State::Missing).await?;
                }
            }
            None => {}
        }
        spool.seal().await.map(|()| spool)
    }

    fn staged_op(&self, mut op: Op) -> Op {
        if let (Action::Put(_, expiry) | Action::PutCollection(.., expiry), true) =
            (&mut op.action, self.ignores_expiry)
        {
            *expiry = Expiry::Keep;
        }
        if self.conflict == Conflict::Spare { op } else { op.when(Condition::Always) }
    }
}

impl From<Published> for Applied {
    fn from(Published { epoch, changeset, counts, spared, is_final }: Published) -> Self {
        Self { counts: counts.into(), epoch: changeset.map(|_| epoch), changeset, spared, is_final }
    }
}

/// Waits until the cache has folded what was published, so that the next command finds it at rest.
/// The load is in either way, so a failure here is none.
pub(crate) async fn await_fold(session: &Session) {
    let mut total = 0;
    while let Ok(left @ 1..) = session.client.unfolded(&session.cache).await {
        total = left.max(total);
        session.progress("published; settling", Unit::Rows, total - left, Some(total));
        sleep(FOLD_POLL).await;
    }
}
