//! Paged streams that resume on another node after a failure.
//!
//! A [`Cursor`] rewrites its request after each page, so that it always asks for exactly what has
//! not been delivered yet. If the stream breaks, that request goes to another node.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use asof_api::{Wire, v1};
use asof_types::{Diff, Difference, Epoch, Error, Moment, Page, Record, Result, Scan, Watch};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use tokio::time::{Instant, sleep};
use tonic::{Response, Status, Streaming};

use crate::call::Kind;
use crate::connection::{Rpc, Transport};
use crate::pool::{Link, Pool};

/// A streamed answer. Dropping it ends the request.
pub type Pages<T> = BoxStream<'static, Result<Page<T>>>;

/// How many times in a row a stream may be resumed without delivering anything.
const MAX_RESUMES: u32 = 8;

type Opened<M> = Result<Response<Streaming<M>>, Status>;

trait Cursor: Send + Sync + 'static {
    type Row: Send;
    type Message: Send + Sync;
    /// Whether the next page may take indefinitely long, so that no timeout applies.
    const WAITS: bool = false;

    fn open(&self, rpc: Rpc, cache: String) -> impl Future<Output = Opened<Self::Message>> + Send;
    /// Advances past `page`, and removes from it the rows that were already delivered.
    fn advance(&mut self, page: &mut Page<Self::Row>);
    fn floor(_: &Self::Message) -> u64 {
        0
    }
    /// Called before the stream is reopened.
    fn rewind(&mut self) {}
}

struct Reader<C: Cursor> {
    pool: Arc<Pool>,
    cache: String,
    cursor: C,
    link: Link,
    stream: Streaming<C::Message>,
    /// The epoch of the last page.
    epoch: Epoch,
}

type Opening<'a, T> = BoxFuture<'a, Result<Pages<T>>>;

pub(crate) fn scan<'a>(pool: &'a Arc<Pool>, cache: &'a str, scan: Scan) -> Opening<'a, Record> {
    Box::pin(open(pool, cache, scan))
}

pub(crate) fn diff<'a>(
    pool: &'a Arc<Pool>,
    cache: &'a str,
    diff: DiffCursor,
) -> Opening<'a, Difference> {
    Box::pin(open(pool, cache, diff))
}

pub(crate) fn watch<'a>(pool: &'a Arc<Pool>, cache: &'a str, watch: Watch) -> Opening<'a, Record> {
    Box::pin(open(pool, cache, WatchCursor::new(watch)))
}

/// Starts a stream. It waits for the first page, so a request that cannot work fails here.
async fn open<C: Cursor>(pool: &Arc<Pool>, cache: &str, cursor: C) -> Result<Pages<C::Row>>
where
    Page<C::Row>: Wire<C::Message>,
{
    let ((stream, first), link) = start(pool, Kind::Read, cache, &cursor).await?;
    let mut reader = Reader {
        pool: pool.clone(),
        cache: cache.to_owned(),
        cursor,
        link,
        stream,
        epoch: Epoch(0),
    };
    let first = reader.accept(first)?;
    let rest = stream::try_unfold(reader, |mut reader| async {
        Ok(reader.next().await?.map(|page| (page, reader)))
    });
    Ok(stream::iter([Ok(first)]).chain(rest).boxed())
}

async fn start<C: Cursor>(
    pool: &Arc<Pool>,
    kind: Kind,
    cache: &str,
    cursor: &C,
) -> Result<((Streaming<C::Message>, C::Message), Link)> {
    let request = |transport: Transport| async {
        let mut stream = cursor.open(transport.rpc(), cache.to_owned()).await?.into_inner();
        let first = stream.message().await?.ok_or_else(|| Status::unknown("no first page"))?;
        Ok((stream, first))
    };
    pool.call(kind, None, request).await
}

impl<C: Cursor> Reader<C>
where
    Page<C::Row>: Wire<C::Message>,
{
    fn accept(&mut self, message: C::Message) -> Result<Page<C::Row>> {
        self.link.floor.fetch_max(C::floor(&message), Ordering::AcqRel);
        let mut page = Page::from_wire(message)?;
        self.cursor.advance(&mut page);
        self.epoch = page.epoch;
        Ok(page)
    }

    async fn next(&mut self) -> Result<Option<Page<C::Row>>> {
        let (epoch, mut resumes) = (self.epoch, 0);
        loop {
            let deadline = (!C::WAITS).then(|| self.pool.deadline());
            let answer =
                self.pool.await_reply(Kind::Read, &self.link, deadline, self.stream.message());
            let late = || deadline.is_some_and(|deadline| deadline <= Instant::now());
            let page = match answer.await {
                Ok(Some(message)) => self.accept(message)?,
                Ok(None) => return Ok(None),
                Err(Error::Unavailable(_)) if resumes < MAX_RESUMES && !late() => {
                    sleep(Duration::from_millis(50) * resumes).await;
                    resumes += 1;
                    self.resume().await?
                }
                Err(error) => return Err(error),
            };
            // A resumed stream first repeats what was delivered, which does not count as progress.
            if resumes == 0 || !page.rows.is_empty() || page.epoch > epoch {
                return Ok(Some(page));
            }
        }
    }

    async fn resume(&mut self) -> Result<Page<C::Row>> {
        self.cursor.rewind();
        let kind = Kind::Resume(self.link.cluster());
        let resumed = start(&self.pool, kind, &self.cache, &self.cursor).await;
        if self.pool.cluster() != self.link.cluster() {
            return Err(Error::Unavailable(format!(
                "the cluster that was being read is gone, and a new one answers at {}; start over",
                self.pool.home()
            )));
        }
        let first;
        ((self.stream, first), self.link) = resumed?;
        self.accept(first)
    }
}

impl Cursor for Scan {
    type Row = Record;
    type Message = v1::RecordPage;

    async fn open(&self, mut rpc: Rpc, cache: String) -> Opened<Self::Message> {
        rpc.scan(v1::ScanRequest { cache, ..self.clone().into_wire() }).await
    }

    fn advance(&mut self, page: &mut Page<Record>) {
        self.at = self.at.as_ref().map(|_| Moment::Epoch(page.epoch));
        self.limit = self.limit.map(|limit| limit.saturating_sub(page.rows.len() as u64));
        if let Some(last) = page.rows.last() {
            self.after = Some(last.into());
        }
    }

    fn floor(message: &Self::Message) -> u64 {
        message.floor
    }
}

/// A page carries only the later epoch of a diff, so any side but `now` is resolved beforehand.
pub(crate) struct DiffCursor {
    pub(crate) diff: Diff,
    pub(crate) sides: [Option<Epoch>; 2],
}

impl Cursor for DiffCursor {
    type Row = Difference;
    type Message = v1::DifferencePage;

    async fn open(&self, mut rpc: Rpc, cache: String) -> Opened<Self::Message> {
        rpc.diff(v1::DiffRequest { cache, ..self.diff.clone().into_wire() }).await
    }

    fn advance(&mut self, page: &mut Page<Difference>) {
        [self.diff.from, self.diff.to] =
            self.sides.map(|side| Moment::Epoch(side.unwrap_or(page.epoch)));
        if let Some(last) = page.rows.last() {
            self.diff.after = Some(last.position.clone());
        }
    }
}

/// Every replica lists an epoch's writes in the same order, so a count is a position in an epoch.
struct WatchCursor {
    watch: Watch,
    /// Every write up to this epoch has been delivered.
    complete: Epoch,
    /// How many writes of the next epoch have been delivered.
    delivered: usize,
    /// How many of those the current stream has yet to repeat.
    repeats: usize,
}

impl WatchCursor {
    fn new(watch: Watch) -> Self {
        Self { watch, complete: Epoch(0), delivered: 0, repeats: 0 }
    }

    fn complete_up_to(&mut self, epoch: Epoch) {
        if epoch > self.complete {
            (self.complete, self.delivered) = (epoch, 0);
        }
    }
}

impl Cursor for WatchCursor {
    type Row = Record;
    type Message = v1::RecordPage;
    const WAITS: bool = true;

    async fn open(&self, mut rpc: Rpc, cache: String) -> Opened<Self::Message> {
        rpc.watch(v1::WatchRequest { cache, ..self.watch.clone().into_wire() }).await
    }

    fn advance(&mut self, page: &mut Page<Record>) {
        self.repeats -= page.rows.drain(..self.repeats.min(page.rows.len())).count();
        for row in &page.rows {
            self.complete_up_to(row.arrived_at.previous());
            self.delivered += 1;
        }
        self.complete_up_to(page.epoch);
        self.watch.from = Moment::Epoch(self.complete);
    }

    fn rewind(&mut self) {
        self.repeats = self.delivered;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a node sends from `from` on, in pages of `size` rows.
    fn pages(writes: &[Record], from: Epoch, size: usize) -> Vec<Page<Record>> {
        let mut rest: Vec<_> = writes.iter().filter(|w| w.arrived_at > from).cloned().collect();
        let mut pages = vec![Page { epoch: from, rows: Vec::new() }];
        while !rest.is_empty() {
            let rows = rest.drain(..size.min(rest.len())).collect();
            let epoch = rest.first().map_or(Epoch(9), |next| next.arrived_at.previous());
            pages.push(Page { epoch, rows });
        }
        pages
    }

    #[test]
    fn a_watch_that_breaks_anywhere_delivers_each_write_once() {
        let write = |(n, epoch): (usize, u64)| Record {
            key: n.to_string().into(),
            arrived_at: Epoch(epoch),
            ..Record::default()
        };
        let writes: Vec<_> =
            [2, 2, 2, 2, 2, 3, 6, 6, 6, 7].into_iter().enumerate().map(write).collect();
        for (first, second, size) in
            (1..12).flat_map(|a| (1..6).flat_map(move |b| (1..4).map(move |c| (a, b, c))))
        {
            let mut cursor = WatchCursor::new(Watch::default());
            let mut seen = Vec::new();
            for (count, size) in [(first, size), (second, 2), (usize::MAX, 3)] {
                cursor.rewind();
                for mut page in pages(&writes, cursor.complete, size).into_iter().take(count) {
                    cursor.advance(&mut page);
                    seen.extend(page.rows);
                }
            }
            assert_eq!(seen, writes, "broken after {first} and {second} pages of {size}");
        }
    }
}
