//! Asks the cluster which epoch a move through time leads to.

use std::collections::BTreeMap;

use asof_client::{Bucket, Closed, Direction, Epoch, Moment, Watch};
use asof_commands::{Result, Session};
use futures_util::StreamExt;

use crate::request::Request;

/// The most writes that are read to find the busiest epoch of a bucket.
const MAX_WRITES_READ: usize = 50_000;

/// The destination of a move through time.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Seek {
    To(Moment),
    /// A number of steps from an epoch. Each step goes to the nearest epoch with a change.
    Steps(Epoch, Direction, u32),
    /// The epoch with the most writes in a bucket.
    Busiest(Bucket),
}

#[derive(Clone)]
pub(crate) struct ResolveSeek {
    pub cache: String,
    pub seek: Seek,
}

impl Request for ResolveSeek {
    /// The epoch found, if any, and its action in the audit log.
    type Response = Option<(Closed, Option<String>)>;

    async fn send(self, Session { client, .. }: Session) -> Result<Self::Response> {
        let mut found = None;
        match self.seek {
            Seek::To(moment) => found = Some(client.resolve(moment).await?),
            Seek::Steps(mut from, direction, steps) => {
                for _ in 0..steps {
                    match client.step(&self.cache, from, direction).await? {
                        Some(next) => (from, found) = (next.epoch, Some(next)),
                        None if direction == Direction::Later => return Ok(None),
                        None => break,
                    }
                }
            }
            Seek::Busiest(run) if run.writes == 0 || run.first == run.last.epoch => {
                found = Some(run.last);
            }
            Seek::Busiest(run) => {
                // The epoch before the first bucket is below the horizon, and cannot be resolved.
                let before = client.resolve(Moment::Epoch(run.first.previous())).await;
                let from = Moment::Epoch(before.map_or(run.first, |before| before.epoch));
                let until = Some(run.last.epoch);
                let watch = Watch { from, until, value_limit: Some(0), ..Watch::default() };
                let mut pages = client.watch(&self.cache, watch).await?;
                let (mut writes, mut counted) = (BTreeMap::new(), 0);
                while counted < MAX_WRITES_READ
                    && let Some(page) = pages.next().await
                {
                    for record in page?.rows {
                        *writes.entry(record.arrived_at).or_insert(0) += 1;
                        counted += 1;
                    }
                }
                let busiest = writes.into_iter().max_by_key(|(_, writes)| *writes);
                let epoch = busiest.map_or(run.first, |(epoch, _)| epoch);
                found = Some(client.resolve(Moment::Epoch(epoch)).await?);
            }
        }
        let Some(found) = found else { return Ok(None) };
        // The action is optional, since not every token may read the audit log.
        let log = client.audit(200).await.unwrap_or_default();
        let ours = format!(" (cache {})", self.cache);
        let mut events = log.iter().filter(|event| event.epoch == found.epoch);
        Ok(Some((
            found,
            events.find_map(|event| event.action.strip_suffix(&ours)).map(without_folders),
        )))
    }
}

/// Shortens `import /srv/feeds/prices.csv` to `import prices.csv`, to fit below the strip.
fn without_folders(action: &str) -> String {
    match (action.split_once(' '), action.rsplit_once('/')) {
        (Some((verb, _)), Some((_, file))) if !file.is_empty() => format!("{verb} {file}"),
        _ => action.into(),
    }
}
