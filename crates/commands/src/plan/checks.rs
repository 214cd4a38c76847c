//! Refuses a plan that would change more than the user allows.

use asof_client::{Aggregate, Moment, Selection, Validity};

use super::{Counts, Plan};
use crate::grammar::{Bound, Checks};
use crate::{Failure, Result, Session, text};

impl Plan {
    /// `validity` says which rows count as being there.
    pub(crate) async fn check(
        &self,
        session: &Session,
        checks: &Checks,
        validity: Validity,
    ) -> Result<()> {
        let Counts { changed, removed, .. } = self.counts;
        let limits = [
            ("max-changed", checks.max_changed, changed + removed, "change or remove"),
            ("max-removed", checks.max_removed, removed, "remove"),
        ];
        for (flag, bound, count, verb) in limits {
            let Some(bound) = bound.filter(|_| count > 0) else { continue };
            let present = match bound {
                Bound::Rows(_) => 0,
                Bound::Share(_) => self.count_rows(session, validity).await?,
            };
            if count > bound.of(present) {
                let (rows, most) = (text::counted(count, "row"), text::count(bound.of(present)));
                let why = format!("this would {verb} {rows}, and --{flag} {bound} allows {most}");
                let advice = "nothing was changed; --dry-run without the check lists the rows";
                return Err(Failure::Check(why).advise(advice));
            }
        }
        Ok(())
    }

    async fn count_rows(&self, session: &Session, validity: Validity) -> Result<u64> {
        let selection = Selection { validity, ..Selection::default() };
        let count = Aggregate { at: Moment::Now, selection, ..Aggregate::default() };
        let totals = session.client.aggregate(&self.cache, count).await?;
        Ok(totals.groups.iter().map(|group| group.count).sum())
    }
}
