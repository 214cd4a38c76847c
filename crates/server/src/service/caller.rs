//! An authenticated client, and its requests for keys and moments, each with its role and limits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use asof_cluster::{
    Cursors, Node, Pages, Plain, Rejected, Requester, Served, Watched, with_deadline,
};
use asof_core::Role::{Admin, Read, Write};
use asof_core::{
    Activity, Aggregate, Batch, Bucket, By, ChangesetKind, Closed, Committed, Diff, Difference,
    Direction, Epoch, Error, Get, History, HistoryPage, Lease, LeaseId, Moment, Op, Outcome,
    Record, Result, Role, Scan, Totals, WallTime, Watch, limits,
};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use self::Effect::{Changes, Reads};
use super::Service;
use super::access::Target::{Cache, Caches, Nothing};
use super::access::{Identity, Target};

/// The size limit of a batch's note, which every node keeps in its audit log.
pub(super) const NOTE_BYTES: usize = 1 << 10;
/// The limit on a query's filters plus aggregated fields. Each adds work for every row.
const TERMS: usize = 256;

/// An authenticated client.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(super) service: Arc<Service>,
    pub(super) identity: Arc<Identity>,
    deadline: Option<Deadline>,
}

#[derive(Clone, Copy)]
struct Deadline {
    /// When the node stops waiting for a leader or a tick, and reports what it was waiting for.
    give_up: Instant,
    /// When any work that is still running is cancelled.
    cut_off: Instant,
}

/// Whether a request can write. If it times out, a read is reported as unavailable and a write as
/// unknown.
#[derive(Clone, Copy)]
pub(super) enum Effect {
    Reads,
    Changes,
}

impl Effect {
    fn cut_off(self) -> Error {
        let advice = "allow more time, or see `asof status`";
        match self {
            Self::Reads => Error::Unavailable(format!("there was no answer in time; {advice}")),
            Self::Changes => Error::Unknown(format!("it was not confirmed in time; {advice}")),
        }
    }
}

fn role_for<'a>(ops: impl IntoIterator<Item = &'a Op>) -> Role {
    if ops.into_iter().all(Op::is_read) { Read } else { Write }
}

fn check_terms(count: usize) -> Result<()> {
    if count <= TERMS {
        return Ok(());
    }
    Err(Error::OverLimit(format!(
        "the query has {count} filters and fields, and the limit is {TERMS}"
    )))
}

/// Ends a stream when `signal` comes, in an error that invites the client to resume it.
fn interrupted<T: Send + 'static>(
    items: BoxStream<'static, Result<T>>,
    signal: &CancellationToken,
    why: &'static str,
) -> BoxStream<'static, Result<T>> {
    let (items, signal) = (items.take_until(signal.clone().cancelled_owned()), signal.clone());
    let farewell = stream::once(async move {
        stream::iter(signal.is_cancelled().then(|| Err(Error::Unavailable(why.into()))))
    });
    items.chain(farewell.flatten()).boxed()
}

impl Caller {
    pub(super) fn new(service: Arc<Service>, identity: Identity) -> Self {
        Self { service, identity: identity.into(), deadline: None }
    }

    /// Gives the client another name. An empty one stands for its host.
    pub(crate) fn rename(&mut self, client: &str) {
        let Identity { grant, address, .. } = &*self.identity;
        self.identity = Identity::new(grant.clone(), *address, client).into();
    }

    /// Whether its token has been changed or removed since it was presented. A connection that
    /// keeps a caller must ask before each request.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        self.identity.grant.as_ref().is_some_and(|grant| grant.revoked.is_cancelled())
    }

    /// The same client with what its token may do now, if that is still known.
    pub(crate) fn readmit(&self) -> Result<Self> {
        let Identity { grant, address, requester } = &*self.identity;
        let token = grant.as_ref().map(|grant| grant.token.secret.expose().as_bytes());
        self.service.admit(token, *address, &requester.origin.client)
    }

    /// Its name in the audit log, and as the owner of pins.
    pub(super) fn name(&self) -> &str {
        &self.requester().actor
    }

    pub(super) fn requester(&self) -> &Requester {
        &self.identity.requester
    }

    /// Keeps a client from passing for the holder of a token by giving itself that name.
    pub(super) fn resolve_by(&self, by: Option<By>) -> Option<By> {
        by.map(|by| match by {
            By::Name(name) if self.service.security.has_token_named(&name) => By::Author(name),
            by => by,
        })
    }

    /// Makes requests end a little before `timeout`, so that the client still receives the error.
    pub(crate) fn with_timeout(self, timeout: Duration) -> Self {
        let margin = (timeout / 10).min(Duration::from_millis(300));
        let before = |margin| Instant::now().checked_add(timeout - margin);
        let deadlines = before(margin * 2).zip(before(margin));
        Self { deadline: deadlines.map(|(give_up, cut_off)| Deadline { give_up, cut_off }), ..self }
    }

    pub(super) fn node(&self) -> &Node {
        &self.service.node
    }

    /// The node's wall clock.
    pub(crate) fn now(&self) -> WallTime {
        self.node().now()
    }

    /// Refuses a caller who lacks `role`; `what` names the request.
    pub(crate) fn require(&self, role: Role, what: &str) -> Result<()> {
        self.identity.require(role, Nothing, what)
    }

    pub(super) async fn run<T>(
        &self,
        (name, role, target, effect): (&'static str, Role, Target<'_>, Effect),
        within_limits: Result<()>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (began, work) = (Instant::now(), pin!(work));
        let result =
            match (self.identity.require(role, target, name).and(within_limits), self.deadline) {
                (Err(error), _) => Err(error),
                (Ok(()), None) => work.await,
                (Ok(()), Some(Deadline { give_up, cut_off })) => {
                    let result = timeout_at(cut_off, with_deadline(give_up, work)).await;
                    result.unwrap_or_else(|_| Err(effect.cut_off()))
                }
            };
        self.announce_floor().await;
        self.service.metrics.observe(name, began.elapsed(), result.as_ref().err());
        result
    }

    /// Call this after the fast path and before sending its replies. All other requests
    /// call it themselves.
    pub(crate) async fn announce_floor(&self) {
        self.node().announce_floor().await;
    }

    /// The owner whose pins this caller may renew and release. `None` for an admin of the whole
    /// cluster, who may do so for any pin.
    pub(super) fn pin_owner(&self) -> Option<&str> {
        (self.identity.role() < Admin || self.identity.caches().is_some()).then(|| self.name())
    }

    /// Opens a stream, and counts it against the limit on streams until it is dropped. It ends if
    /// the caller's token is changed or removed.
    pub(super) async fn stream<T: Send + 'static>(
        &self,
        open: impl Future<Output = Result<BoxStream<'static, Result<T>>>>,
    ) -> Result<BoxStream<'static, Result<T>>> {
        let permit = self.service.streams.clone().try_acquire_owned().map_err(|_| {
            let limit = limits::CONNECTIONS;
            Error::OverLimit(format!(
                "the node has {limit} scans and watches open, which is its limit"
            ))
        })?;
        let holding_permit = move |item| {
            let _permit = &permit;
            item
        };
        let items = open.await?.map(holding_permit).boxed();
        Ok(match &self.identity.grant {
            Some(grant) => {
                interrupted(items, &grant.revoked, "the token has changed; present it again")
            }
            None => items,
        })
    }

    /// Raises the node's floor to the one that the client sent. Call it before the request.
    pub(crate) async fn raise_floor(&self, floor: Epoch) -> Result<()> {
        if floor <= self.node().floor() {
            return Ok(());
        }
        self.run(("raise_floor", Read, Nothing, Reads), Ok(()), self.node().raise_floor(floor))
            .await
    }

    /// Applies one operation. A refusal or a fault is in the outcome.
    pub(crate) async fn write(&self, cache: &str, op: Op) -> Result<Outcome> {
        let request = ("write", role_for([&op]), Cache(cache), Changes);
        self.run(
            request,
            op.check_limits(),
            self.node().writer().write(cache, op, self.requester()),
        )
        .await
    }

    /// Like [`Caller::write`]. With a message, the write is a changeset.
    pub(crate) async fn write_with(
        &self,
        cache: &str,
        op: Op,
        message: Option<String>,
    ) -> Result<Outcome> {
        if message.is_none() {
            return self.write(cache, op).await;
        }
        let (ops, kind) = (vec![op.optional()], Some(ChangesetKind::Write));
        let batch = Batch { ops, return_outcomes: true, kind, message, note: None };
        let outcome = Box::pin(self.batch(cache, batch)).await?.outcomes.pop();
        outcome.ok_or_else(|| Error::Unknown("the shard gave no outcome".into()))
    }

    /// Applies operations in their order. A refusal or a fault is in its outcome. Without `records`,
    /// the outcomes may have only verdicts.
    pub(crate) async fn write_in_order(
        &self,
        cache: &str,
        ops: Vec<Op>,
        records: bool,
    ) -> Result<Vec<Outcome>> {
        let (request, within) = (
            ("write_each", role_for(&ops), Cache(cache), Changes),
            ops.iter().try_for_each(Op::check_limits),
        );
        let work = self.node().writer().write_in_order(cache, ops, records, self.requester());
        self.run(request, within, work).await
    }

    /// Deletes every key of a cache, and returns how many. `what` is the name for the audit log.
    pub(crate) async fn flush(&self, cache: &str, what: &str) -> Result<u64> {
        self.run(
            ("flush", Write, Cache(cache), Changes),
            Ok(()),
            self.node().flusher().flush(cache, what, self.requester()),
        )
        .await
    }

    /// The fast path. Serves requests from the start of `run` until one would have to wait or would
    /// fail, and returns how many it served. The rest must go through [`Caller::get`] and the like.
    pub(crate) fn try_plain(
        &self,
        cache: &str,
        run: &[Plain],
        answer: impl FnMut(Served),
    ) -> usize {
        self.node().reader().try_plain(cache, self.permitted(cache, run), self.requester(), answer)
    }

    /// The fast path for the gets at the start of `run`, in shards that have several replicas.
    pub(crate) async fn get_plain(
        &self,
        cache: &str,
        run: &[Plain<'_>],
        answer: impl FnMut(Served),
    ) -> usize {
        self.node().reader().get_plain(cache, self.permitted(cache, run), answer).await
    }

    /// The requests at the start of `run` that are within the caller's role and the limits.
    #[inline]
    fn permitted<'r, 'k>(&self, cache: &str, run: &'r [Plain<'k>]) -> &'r [Plain<'k>] {
        if !self.identity.may_use(cache) {
            return &[];
        }
        // Every role may read.
        let may_write = self.identity.role() >= Write;
        let may_put = |value: &[u8]| may_write && value.len() <= limits::VALUE_BYTES;
        let is_fit = |plain: &&Plain| {
            plain.key.len() <= limits::KEY_BYTES && plain.value.is_none_or(may_put)
        };
        &run[..run.iter().take_while(is_fit).count()]
    }

    pub(crate) async fn batch(&self, cache: &str, batch: Batch) -> Result<Committed> {
        let applied = self.try_batch(cache, batch, &[]).await?.map_err(Rejected::into_error);
        applied.inspect_err(|error| self.service.metrics.count(error))
    }

    /// Like [`Caller::batch`], but reports which operation was rejected.
    pub(crate) async fn try_batch(
        &self,
        cache: &str,
        mut batch: Batch,
        watched: &[Watched],
    ) -> Result<Result<Committed, Rejected>> {
        if let Some(note) = &mut batch.note {
            note.truncate(note.floor_char_boundary(NOTE_BYTES));
        }
        let role = if batch.changeset_kind().is_some() { Write } else { role_for(&batch.ops) };
        let request = ("batch", role, Cache(cache), Changes);
        self.run(
            request,
            batch.check_limits(),
            self.node().writer().batch(cache, batch, watched, self.requester()),
        )
        .await
    }

    pub(crate) async fn get(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        self.run(
            ("get", Read, Cache(cache), Reads),
            limits::check_key(get.key.len()),
            self.node().reader().get(cache, get),
        )
        .await
    }

    /// Reads the latest versions of several keys atomically. `room` is called with the bytes read
    /// so far, and can fail the read.
    pub(crate) async fn get_many(
        &self,
        cache: &str,
        keys: &[Bytes],
        value_limit: Option<u32>,
        room: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Vec<Option<Record>>> {
        let within = keys.iter().try_for_each(|key| limits::check_key(key.len()));
        let work = self.node().reader().get_many(cache, keys, value_limit, room);
        self.run(("get_many", Read, Cache(cache), Reads), within, work).await
    }

    /// A moment that shows the cache's current state.
    pub(crate) async fn present(&self, cache: &str) -> Result<Moment> {
        self.run(
            ("resolve", Read, Cache(cache), Reads),
            Ok(()),
            self.node().reader().present(cache),
        )
        .await
    }

    pub(crate) fn cursors(&self) -> &Cursors {
        self.node().cursors()
    }

    pub(crate) async fn history(&self, cache: &str, history: History) -> Result<HistoryPage> {
        let within = limits::check_key(history.key.len());
        self.run(
            ("history", Read, Cache(cache), Reads),
            within,
            self.node().reader().history(cache, history),
        )
        .await
    }

    pub(crate) async fn scan(&self, cache: &str, scan: Scan) -> Result<Pages<Record>> {
        let (request, within) =
            (("scan", Read, Cache(cache), Reads), check_terms(scan.selection.filters.len()));
        self.run(request, within, self.stream(self.node().reader().scan(cache, scan, self.name())))
            .await
    }

    pub(crate) async fn aggregate(&self, cache: &str, aggregate: Aggregate) -> Result<Totals> {
        let within = check_terms(aggregate.selection.filters.len() + aggregate.fields.len());
        self.run(
            ("aggregate", Read, Cache(cache), Reads),
            within,
            self.node().reader().aggregate(cache, aggregate, self.name()),
        )
        .await
    }

    pub(crate) async fn diff(&self, cache: &str, diff: Diff) -> Result<Pages<Difference>> {
        let diff = Diff { by: self.resolve_by(diff.by), ..diff };
        self.run(
            ("diff", Read, Cache(cache), Reads),
            Ok(()),
            self.stream(self.node().reader().diff(cache, diff, self.name())),
        )
        .await
    }

    /// When the node stops, the watch ends in an error that invites the client to resume elsewhere.
    pub(crate) async fn watch(&self, cache: &str, watch: Watch) -> Result<Pages<Record>> {
        let watch = Watch { by: self.resolve_by(watch.by), ..watch };
        let pages = self
            .run(
                ("watch", Read, Cache(cache), Reads),
                Ok(()),
                self.stream(self.node().reader().watch(cache, watch)),
            )
            .await?;
        let why = "the node is stopping; watch again from the epoch of the last page";
        Ok(interrupted(pages, &self.service.ports.stopping, why))
    }

    pub(crate) async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        self.run(
            ("activity", Read, Cache(cache), Reads),
            Ok(()),
            self.node().reader().activity(cache, activity),
        )
        .await
    }

    pub(crate) async fn step(
        &self,
        cache: &str,
        from: Epoch,
        direction: Direction,
    ) -> Result<Option<Closed>> {
        self.run(
            ("step", Read, Cache(cache), Reads),
            Ok(()),
            self.node().reader().step(cache, from, direction),
        )
        .await
    }

    pub(crate) async fn resolve(&self, moment: Moment) -> Result<Closed> {
        self.run(("resolve", Read, Nothing, Reads), Ok(()), self.node().moments().resolve(&moment))
            .await
    }

    pub(crate) async fn closing_times(&self, epochs: &[Epoch]) -> Result<Vec<Option<WallTime>>> {
        let work = async { Ok(self.node().moments().closing_times(epochs)) };
        self.run(("closing_times", Read, Nothing, Reads), Ok(()), work).await
    }

    pub(crate) async fn pin(&self, moment: Moment, caches: Vec<String>) -> Result<Lease> {
        let named = caches.clone();
        self.run(
            ("pin", Read, Caches(&named), Reads),
            Ok(()),
            self.node().moments().pin(moment, caches, self.name()),
        )
        .await
    }

    pub(crate) async fn renew(&self, lease: LeaseId) -> Result<()> {
        self.run(
            ("renew", Read, Nothing, Reads),
            Ok(()),
            self.node().moments().renew(lease, self.pin_owner()),
        )
        .await
    }

    pub(crate) async fn release(&self, lease: LeaseId) -> Result<()> {
        self.run(
            ("release", Read, Nothing, Reads),
            Ok(()),
            self.node().moments().release(lease, self.pin_owner()),
        )
        .await
    }
}
