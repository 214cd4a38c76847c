//! Makes a cache match a sorted stream of rows, by merge-joining that with the stored rows.

use asof_client::{Position, Record};

use super::{Plan, State};
use crate::Result;
use crate::cursor::Cursor;

impl Plan {
    /// Plans the next row that is wanted, and the removal of the `stored` rows before it.
    pub(crate) async fn overlay(
        &mut self,
        stored: &mut Cursor<Record>,
        position: Position,
        wanted: State,
    ) -> Result<()> {
        self.remove_before(stored, Some(&position)).await?;
        let seen = stored.next_if(|row| Position::from(row) == position).await?;
        self.reconcile(position, seen.as_ref(), wanted).await
    }

    /// Plans the removal of the `stored` rows up to `end`, or of all that are left.
    pub(crate) async fn remove_before(
        &mut self,
        stored: &mut Cursor<Record>,
        end: Option<&Position>,
    ) -> Result<()> {
        let before = |row: &Record| end.is_none_or(|end| Position::from(row) < *end);
        while let Some(extra) = stored.next_if(before).await? {
            if !extra.retracted {
                self.reconcile(Position::from(&extra), Some(&extra), State::Missing).await?;
            }
        }
        Ok(())
    }
}
