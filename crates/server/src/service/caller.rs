//! An authenticated client, and its requests for keys, each with its role and limits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use asof_cluster::{
    Cursors, Node, Pages, Plain, Rejected, Requester, Served, Watched, timed, with_deadline,
};
use asof_core::Role::{Read, Write};
use asof_core::{
    Aggregate, Batch, By, ChangesetKind, Committed, Diff, Difference, Epoch, Error, Get, History,
    HistoryPage, Moment, Op, Outcome, Record, Result, Role, Scan, Selection, Totals, WallTime,
    Watch, limits,
};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use self::Effect::{Changes, Reads};
use super::Service;
use super::access::Target::{Cache, Nothing};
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

/// Adds a read to the hits or the misses.
#[inline]
fn counted<'a>(served: Served<'a>, hits_and_misses: &mut [u64; 2]) -> Served<'a> {
    if let Served::Value(value) = served {
        hits_and_misses[usize::from(value.is_none())] += 1;
    }
    served
}

fn check_terms(selection: &Selection, fields: usize) -> Result<()> {
    limits::check_glob(selection.key_glob.len())?;
    let count = selection.filters.len() + fields;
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
        let Identity { grant, connection, .. } = &*self.identity;
        self.identity = Identity::new(grant.clone(), connection.clone(), client).into();
    }

    /// Whether its token has been changed or removed since it was presented. A connection that
    /// keeps a caller must ask before each request.
    #[inline]
    pub(crate) fn is_revoked(&self) -> bool {
        self.identity.grant.as_ref().is_some_and(|grant| grant.revoked.is_cancelled())
    }

    /// The same client with what its token may do now, if that is still known.
    pub(crate) fn readmit(&self) -> Result<Self> {
        let Identity { grant, connection, requester } = &*self.identity;
        let token = grant.as_ref().map(|grant| grant.token.secret.expose().as_bytes());
        self.service.admit(token, connection, &requester.origin.client)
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

    pub(crate) fn require_cluster_admin(&self, what: &str) -> Result<()> {
        self.identity.require(Role::Admin, Target::Cluster, what)
    }

    /// Checks a request's role and limits, and runs it within the caller's deadline.
    #[inline]
    pub(super) fn run<T>(
        &self,
        request: (&'static str, Role, Target<'_>, Effect),
        within_limits: Result<()>,
        work: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        self.run_on((&[], 0), request, within_limits, work)
    }

    /// The same for a request with keys. The slow log gets the first, and how many more there are.
    async fn run_on<T>(
        &self,
        keys: (&[u8], usize),
        (name, role, target, effect): (&'static str, Role, Target<'_>, Effect),
        within_limits: Result<()>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let work = pin!(work);
        let (result, timing) = timed(pin!(async {
            let allowed = self.identity.require(role, target, name).and(within_limits);
            let result = match (allowed, self.deadline) {
                (Err(error), _) => Err(error),
                (Ok(()), None) => work.await,
                (Ok(()), Some(Deadline { give_up, cut_off })) => {
                    let result = timeout_at(cut_off, with_deadline(give_up, work)).await;
                    result.unwrap_or_else(|_| Err(effect.cut_off()))
                }
            };
            self.announce_floor().await;
            result
        }))
        .await;
        self.service.metrics.observe(name, timing.took, result.as_ref().err());
        // The Redis adapter logs whole commands, under their own names.
        if let (Cache(cache), false) = (target, self.identity.connection.is_redis) {
            self.log_if_slow(&timing, name, cache, keys);
        }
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
        (!self.identity.is_cluster_admin()).then(|| self.name())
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
        let (request, key) =
            (("write", role_for([&op]), Cache(cache), Changes), self.key_to_log([&op]));
        let within = op.check_limits();
        self.count_ops(cache, std::slice::from_ref(&op), &within);
        let work = self.node().writer().write(cache, op, self.requester());
        self.run_on((&key, 0), request, within, work).await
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
        self.count_ops(cache, &ops, &within);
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
        mut answer: impl FnMut(Served),
    ) -> usize {
        let mut reads = [0; 2];
        let answer = |served: Served| answer(counted(served, &mut reads));
        let (reader, run) = (self.node().reader(), self.permitted(cache, run));
        let served = reader.try_plain(cache, run, self.requester(), answer);
        self.count_plain(cache, &run[..served], reads);
        served
    }

    /// The fast path for the gets at the start of `run`, in shards that have several replicas.
    pub(crate) async fn get_plain(
        &self,
        cache: &str,
        run: &[Plain<'_>],
        mut answer: impl FnMut(Served),
    ) -> usize {
        let mut reads = [0; 2];
        let answer = |served: Served| answer(counted(served, &mut reads));
        let served =
            self.node().reader().get_plain(cache, self.permitted(cache, run), answer).await;
        self.count_plain(cache, &run[..served], reads);
        served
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
            let is_allowed =
                |value| may_put(value) && !plain.key.starts_with(limits::RESERVED_PREFIX);
            plain.key.len() <= limits::KEY_BYTES && plain.value.is_none_or(is_allowed)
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
        let (within, key) = (batch.check_limits(), self.key_to_log(&batch.ops));
        self.count_ops(cache, &batch.ops, &within);
        let keys = (&key[..], batch.ops.len().saturating_sub(1));
        let work = self.node().writer().batch(cache, batch, watched, self.requester());
        self.run_on(keys, request, within, work).await
    }

    pub(crate) async fn get(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        let (key, request) = (get.key.clone(), ("get", Read, Cache(cache), Reads));
        let work = self.node().reader().get(cache, get);
        let record = self.run_on((&key, 0), request, limits::check_key(key.len()), work).await?;
        self.count_reads(cache, [(&key, &record)]);
        Ok(record)
    }

    /// The same, but the value of a collection is left out.
    pub(crate) async fn get_string(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        let key = get.key.clone();
        let record = self.peek(cache, get).await?;
        self.count_reads(cache, [(&key, &record)]);
        Ok(record)
    }

    /// Such a read that is not the client's own doing, and so does not make its key hot.
    pub(crate) async fn peek(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        let (key, request) = (get.key.clone(), ("get", Read, Cache(cache), Reads));
        let work = self.node().reader().get_string(cache, get);
        self.run_on((&key, 0), request, limits::check_key(key.len()), work).await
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
        let records = self.run(("get_many", Read, Cache(cache), Reads), within, work).await?;
        self.count_reads(cache, keys.iter().zip(&records));
        Ok(records)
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
            (("scan", Read, Cache(cache), Reads), check_terms(&scan.selection, 0));
        self.run(request, within, self.stream(self.node().reader().scan(cache, scan, self.name())))
            .await
    }

    pub(crate) async fn aggregate(&self, cache: &str, aggregate: Aggregate) -> Result<Totals> {
        let within = check_terms(&aggregate.selection, aggregate.fields.len());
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
}
