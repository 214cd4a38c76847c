//! The plan of `revert`.

use std::collections::HashSet;

use asof_client::{By, ChangesetKind, Diff, Difference, Epoch, Error, Get, Moment, Pin, Record};
use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::large::whole;
use super::{Conflict, Plan, State, name_spared};
use crate::cursor::Cursor;
use crate::grammar::Revert;
use crate::lookup::every_write;
use crate::{Failure, Result, Session, Unit};

/// Whether a revert has anything to undo in `row`: its value, its expiry or a business-time end.
pub fn is_revertible(row: &Difference) -> bool {
    State::before(row) != State::of(row.after.as_ref())
}

/// The writes that a revert undoes.
struct Damage {
    from: Pin,
    to: Pin,
    by: Option<By>,
    label: String,
}

impl Damage {
    async fn of(session: &Session, revert: &Revert) -> Result<Self> {
        let last = match revert.changeset {
            Some(id) => Moment::Epoch(session.changeset(id).await?.epoch),
            None => revert.to.clone().or(revert.from.clone()).unwrap_or_default(),
        };
        let (from, to) = match revert.from.clone().filter(|_| revert.to.is_some()) {
            Some(from) => (session.pin(from).await?, session.pin(last).await?),
            None => {
                let to = session.pin(last).await?;
                (session.pin(Moment::Epoch(to.at().epoch.previous())).await?, to)
            }
        };
        let (first, last) = (from.at().epoch, to.at().epoch);
        if first > last {
            let text = format!("FROM is epoch {first}, which is after TO, epoch {last}");
            return Err(Failure::invalid(text).advise("give the earlier moment first"));
        }
        let label = match (revert.changeset, &revert.writer.by) {
            (Some(id), _) => format!("revert --changeset {id}"),
            (None, Some(name)) => format!("revert {first} {last} --by {name}"),
            (None, None) => format!("revert {first} {last}"),
        };
        let by = revert.changeset.map(By::Changeset).or(revert.writer.selected());
        Ok(Self { from, to, by, label })
    }
}

impl Plan {
    /// Undoes a changeset, or the changes between two moments, except in the rows that somebody has
    /// written since.
    pub fn revert<'a>(session: &'a Session, revert: &'a Revert) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            match Self::revert_as(session, revert, false).await? {
                plan if plan.has_outgrown_its_patches() => {
                    Self::revert_as(session, revert, true).await
                }
                plan => Ok(plan),
            }
        })
    }

    fn revert_as<'a>(
        session: &'a Session,
        revert: &'a Revert,
        is_staged: bool,
    ) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let Damage { from, to, by, label } = Damage::of(session, revert).await?;
            let now = session.pin(Moment::Now).await?;
            let ([first, last, present], prefix) =
                ([&from, &to, &now].map(|pin| pin.at().epoch), &revert.prefix.bytes);
            let is_narrowed = by.is_some();
            let onto = Some(Moment::Epoch(present));
            let damage = Diff { by, onto, ..every_write((first, last), prefix) };
            let mut damage = Cursor::new(session.client.diff(&session.cache, damage).await?);
            let mut since = session.writes_between((last, present), prefix).await?;
            let except: HashSet<&Bytes> = revert.except.iter().collect();
            let mut unmatched = except.clone();

            let plan = Self::new(&session.cache, (ChangesetKind::Revert, label), None);
            let mut plan = plan.because(&revert.why);
            (plan.conflict, plan.is_repair, plan.is_staged) = (Conflict::Spare, true, is_staged);
            while let Some(row) = damage.next().await? {
                if is_narrowed && row.after.as_ref().is_some_and(|after| after.author().is_none()) {
                    let why = "the node does not know who wrote what; upgrade it first";
                    return Err(Error::Invalid(why.into()).into());
                }
                if !is_revertible(&row) || !revert.keys.matches(&row.position.key) {
                    continue;
                }
                while since.next_if(|later| later.position < row.position).await?.is_some() {}
                if except.contains(&row.position.key) {
                    unmatched.remove(&row.position.key);
                    plan.counts.skipped += 1;
                } else {
                    let later = since.next_if(|later| later.position == row.position).await?;
                    // A collection that is undone member by member has those writes in it already.
                    let later = later.filter(|_| {
                        row.after.as_ref().is_none_or(|after| after.arrived_at <= last)
                    });
                    plan.revert_row(session, first, row, later).await?;
                }
                session.progress("comparing", Unit::Rows, plan.counts.writes(), None);
            }
            for key in revert.except.iter().filter(|key| unmatched.contains(key) && !is_staged) {
                let key = String::from_utf8_lossy(key);
                session.note(format!("--except {key:?} names no key that would be reverted"));
            }
            tokio::join!(from.release(), to.release(), now.release());
            plan.sealed().await
        })
    }

    /// `later` is what has happened to the row since the damage.
    async fn revert_row(
        &mut self,
        session: &Session,
        from: Epoch,
        row: Difference,
        later: Option<Difference>,
    ) -> Result<()> {
        let (wanted, Difference { position, before, after }) =
            (self.state_before(session, &row, from).await?, row);
        let is_overwritten = after.as_ref().is_some_and(|after| after.superseded_at.is_some());
        match later {
            None if !is_overwritten => self.reconcile(position, after.as_ref(), wanted).await,
            Some(later) if !is_overwritten && has_only_lapsed(session, &later).await? => {
                self.reconcile(position, None, whole(session, before.as_ref(), from).await?).await
            }
            _ => {
                self.counts.skipped += 1;
                name_spared(&mut self.spared, &position.key);
                Ok(())
            }
        }
    }
}

/// Whether all that happened to a value is that it expired or was evicted.
async fn has_only_lapsed(
    session: &Session,
    Difference { before, after, .. }: &Difference,
) -> Result<bool> {
    let Some(value) = before else { return Ok(false) };
    let next = match after {
        // It may have expired with no tombstone yet. Reading it writes one.
        None if value.expires_at.is_some() => {
            let get = Get { key: value.key.clone(), with_deleted: true, ..Get::default() };
            session.client.get(&session.cache, get).await?
        }
        next => next.clone(),
    };
    Ok(next
        .is_some_and(|next: Record| next.is_automatic() && next.version.0 == value.version.0 + 1))
}
