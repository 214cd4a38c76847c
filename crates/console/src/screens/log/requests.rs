//! What the Log screen asks the cluster.

use std::time::Duration;

use asof_client::{Authors, By, Diff, LogPage, Moment, PlainWrites, Stage, WallTime};
use asof_commands::{Result, Session, time};
use futures_util::TryStreamExt;

use crate::dialogs::changes::Change;
use crate::request::Request;

/// How many changes of the selected row are read. No pane shows more.
const SAMPLED_CHANGES: usize = 60;
/// How many applications get a row, the busiest first.
const WRITERS: usize = 200;

#[derive(Clone, PartialEq)]
pub(crate) struct ReadLog {
    pub cache: String,
    pub until: Moment,
    pub by: Option<By>,
}

impl Request for ReadLog {
    type Response = LogPage;

    async fn send(self, Session { client, .. }: Session) -> Result<LogPage> {
        let log = asof_client::Log { until: self.until, by: self.by, ..Default::default() };
        Ok(client.log(&self.cache, log).await?)
    }
}

/// Lists the staged loads of a cache.
#[derive(Clone, PartialEq)]
pub(crate) struct ListStages(pub String);

impl Request for ListStages {
    type Response = Vec<Stage>;

    async fn send(self, Session { client, .. }: Session) -> Result<Vec<Stage>> {
        let mut stages = client.stages().await?;
        stages.retain(|stage| stage.cache == self.0);
        Ok(stages)
    }
}

/// Sums up the plain writes to a cache over the last span, by writer. It reads every one of them.
#[derive(Clone, PartialEq)]
pub(crate) struct SumWrites(pub String, pub Duration);

/// One application's plain writes.
pub(crate) struct WriteSpan {
    pub author: String,
    pub client: String,
    pub writes: PlainWrites,
    /// When the epochs of the first and the last closed.
    pub times: [Option<WallTime>; 2],
}

impl Request for SumWrites {
    type Response = Vec<WriteSpan>;

    async fn send(self, Session { client, .. }: Session) -> Result<Self::Response> {
        let since = Some(Moment::Time(time::now().minus(self.1)));
        let writers =
            client.authors(&self.0, Authors { since, ..Authors::default() }).await?.writers;
        let plain = writers.into_iter().filter_map(|it| Some((it.author?, it.client?, it.plain?)));
        let plain = Vec::from_iter(plain.take(WRITERS));
        let epochs = plain.iter().flat_map(|(.., writes)| [writes.first, writes.last]).collect();
        let times = client.closing_times(epochs).await?;
        let span = |((author, client, writes), &times)| WriteSpan { author, client, writes, times };
        Ok(plain.into_iter().zip(times.as_chunks().0).map(span).collect())
    }

    fn is_costly(&self) -> bool {
        true
    }
}

/// Reads the first changes of a diff.
#[derive(Clone, PartialEq)]
pub(crate) struct SampleChanges(pub String, pub Diff);

impl Request for SampleChanges {
    type Response = Vec<Change>;

    async fn send(self, Session { client, .. }: Session) -> Result<Vec<Change>> {
        let Self(cache, mut diff) = self;
        if diff.staged.is_some() {
            diff.to = Moment::Epoch(client.resolve(Moment::Now).await?.epoch);
            diff.from = diff.to.clone();
        }
        let (mut pages, mut changes) = (client.diff(&cache, diff).await?, Vec::new());
        while changes.len() < SAMPLED_CHANGES
            && let Some(page) = pages.try_next().await?
        {
            let room = SAMPLED_CHANGES - changes.len();
            changes.extend(page.rows.iter().take(room).map(Change::of));
        }
        Ok(changes)
    }

    fn is_costly(&self) -> bool {
        true
    }
}
