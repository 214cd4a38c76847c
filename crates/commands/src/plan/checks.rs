//! Refuses a plan that would change more than the user allows.

use asof_client::{Aggregate, Moment, RowCounts, Selection, Validity};

use super::{Counts, Plan};
use crate::{Failure, Result, Session};

impl Plan {
    pub(crate) async fn check(&self, session: &Session) -> Result<()> {
        let Counts { changed, removed, .. } = self.counts;
        let needs_count = self.checks.has_shares() && changed + removed > 0;
        let present = if needs_count { self.count_rows(session).await? } else { 0 };
        let judged =
            self.checks.judge(RowCounts { changed, removed, ..RowCounts::default() }, present);
        judged.map_err(|failed| {
            Failure::from(failed)
                .advise("nothing was changed; --dry-run without the check lists the rows")
        })
    }

    async fn count_rows(&self, session: &Session) -> Result<u64> {
        let validity = if self.checks.of_timeline { Validity::Timeline } else { Validity::Current };
        let selection = Selection { validity, ..Selection::default() };
        let count = Aggregate { at: Moment::Now, selection, ..Aggregate::default() };
        let totals = session.client.aggregate(&self.cache, count).await?;
        Ok(totals.groups.iter().map(|group| group.count).sum())
    }
}
