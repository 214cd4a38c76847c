//! The plans of `del --prefix` and `cache purge`.

use asof_client::{ChangesetKind, Moment, Position, Record, Scan, Selection, WallTime};
use bytes::Bytes;

use super::state::PREVIEW_BYTES;
use super::{Conflict, Plan, State};
use crate::cursor::Cursor;
use crate::{Failure, Result, Session, Unit, text, time};

impl Plan {
    /// Deletes the keys that now start with `prefix`, even if they are written again meanwhile.
    pub(crate) async fn delete_prefix(session: &Session, prefix: &Bytes) -> Result<Self> {
        let label = format!("del --prefix {}", text::excerpt(prefix, 80));
        let mut plan = Self::new(&session.cache, (ChangesetKind::Delete, label), None);
        plan.conflict = Conflict::Override;
        let scan = Scan {
            at: Some(Moment::Now),
            selection: Selection { prefix: prefix.clone(), ..Selection::default() },
            value_limit: Some(PREVIEW_BYTES as u32),
            omit_origins: true,
            ..Scan::default()
        };
        let mut rows = Cursor::new(session.client.scan(&session.cache, scan).await?);
        while let Some(row) = rows.next().await? {
            let position = Position { key: row.key.clone(), valid_from: None };
            plan.reconcile(position, Some(&row), State::Missing).await?;
            session.progress("listing", Unit::Rows, plan.counts.writes(), None);
        }
        plan.sealed().await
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
        let mut plan = Self::new(
            cache,
            (ChangesetKind::Purge, format!("purge before {}", time::business(before))),
            None,
        );
        let begun = |row: &Record| row.valid_from <= Some(before) && !row.retracted;
        let mut standing: Option<Record> = None;
        loop {
            let row = rows.next().await?;
            if row.as_ref().is_some_and(|row| !begun(row)) {
                continue;
            }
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
