//! The unary RPCs, each inside the retry loop, and whether each is safe to retry.
//!
//! They return boxed futures, so they are compiled here and not again in each crate that calls them.

use std::sync::Arc;

use asof_api::v1::{self, exchange_request, exchange_response};
use asof_types::Result;
use futures_util::future::BoxFuture;
use tonic::Streaming;

use crate::call::Kind;
use crate::connection::Transport;
use crate::exchange;
use crate::pool::Pool;

/// Defines a function for each RPC. With a key, the request goes to the leader of its shard.
macro_rules! rpcs {
    ($($kind:ident $method:ident($request:ident $(, $key:ident)?) -> $reply:ty;)*) => {$(
        pub(crate) fn $method<'a>(
            pool: &'a Arc<Pool>,
            request: v1::$request,
            $($key: &'a [u8])?
        ) -> BoxFuture<'a, Result<$reply>> {
            Box::pin(async move {
                let request = &request;
                let attempt =
                    |transport: Transport| async { transport.rpc().$method(request.to_owned()).await };
                let key = None$(.or(Some($key)))?;
                Ok(pool.call(Kind::$kind, key, attempt).await?.0.into_inner())
            })
        }
    )*};
}

rpcs! {
    Write write(WriteRequest, key) -> v1::Outcome;
    Write batch(BatchRequest) -> v1::BatchResponse;
    Read get(GetRequest, key) -> v1::GetResponse;
    Read history(HistoryRequest, key) -> v1::HistoryResponse;
    Read aggregate(AggregateRequest) -> v1::AggregateResponse;
    Read activity(ActivityRequest) -> v1::ActivityResponse;
    Read step(StepRequest) -> v1::StepResponse;
    Read log(LogRequest) -> v1::LogResponse;
    Read authors(AuthorsRequest) -> v1::AuthorsResponse;
    Read blame(BlameRequest) -> v1::BlameResponse;
    Read key_tree(KeyTreeRequest) -> Streaming<v1::TreeLevel>;
    Read top(TopRequest) -> v1::TopResponse;
    Read list_clients(Empty) -> v1::ListClientsResponse;
    Write kill_client(KillClientRequest) -> v1::Empty;
    Read slow_log(Empty) -> v1::SlowLogResponse;
    Read resolve(ResolveRequest) -> v1::Closed;
    Read closing_times(ClosingTimesRequest) -> v1::ClosingTimesResponse;
    // This is safe to retry, since a lease that nobody renews expires.
    Read pin(PinRequest) -> v1::Lease;
    Read renew(LeaseRequest) -> v1::Empty;
    Read release(LeaseRequest) -> v1::Empty;
    Write create_snapshot(CreateSnapshotRequest) -> v1::Snapshot;
    Read list_snapshots(ListSnapshotsRequest) -> v1::ListSnapshotsResponse;
    Write drop_snapshot(DropRequest) -> v1::Snapshot;
    Read verify(ResolveRequest) -> v1::VerifyResponse;
    Read prepare_undo(PrepareUndoRequest) -> v1::Lease;
    Read keep_undo(KeepUndoRequest) -> v1::Empty;
    // A load that nobody renews goes with its lease.
    Read begin_stage(BeginStageRequest) -> v1::Lease;
    Read stage_rows(StageRowsRequest) -> v1::Empty;
    Write name_stage(NameStageRequest) -> v1::Stage;
    Read list_stages(Empty) -> v1::ListStagesResponse;
    Write publish(PublishRequest) -> v1::Published;
    Write drop_stage(DropRequest) -> v1::Stage;
    Read unfolded(UnfoldedRequest) -> v1::UnfoldedResponse;
    Write erase(EraseRequest) -> v1::Receipt;
    Read confirm_erasure(ConfirmErasureRequest) -> v1::Confirmations;
    Read hold_history(HoldHistoryRequest) -> v1::Lease;
    Read record_backup(RecordBackupRequest) -> v1::Empty;
    // A second one takes the place of the first.
    Read begin_restore(BeginRestoreRequest) -> v1::Lease;
    Read restore_chunk(RestoreChunkRequest) -> v1::Empty;
    Write finish_restore(LeaseRequest) -> v1::Empty;
    Write create_cache(CacheRequest) -> v1::Cache;
    Write change_cache(CacheRequest) -> v1::Cache;
    Read list_caches(ListCachesRequest) -> v1::ListCachesResponse;
    Write drop_cache(DropRequest) -> v1::Cache;
    Read status(Empty) -> v1::StatusResponse;
    Write reshape(ReshapeRequest) -> Streaming<v1::ReshapeProgress>;
    Read audit(AuditRequest) -> v1::AuditResponse;
}

/// Defines a function that makes an RPC in an exchange, if the request fits in one.
macro_rules! exchanges {
    ($($kind:ident $name:ident = $method:ident($request:ident) as $variant:ident -> $reply:ty;)*) => {$(
        pub(crate) fn $name<'a>(
            pool: &'a Arc<Pool>,
            request: v1::$request,
            key: &'a [u8],
        ) -> BoxFuture<'a, Result<$reply>> {
            if !exchange::fits(&request) {
                return $method(pool, request, key);
            }
            Box::pin(async move {
                let request = &exchange_request::Kind::$variant(request);
                let attempt = |transport: Transport| async {
                    match transport.exchange(request).await? {
                        exchange_response::Kind::$variant(reply) => Ok(reply),
                        _ => Err(exchange::other_kind()),
                    }
                };
                Ok(pool.call(Kind::$kind, Some(key), attempt).await?.0)
            })
        }
    )*};
}

exchanges! {
    Write exchange_write = write(WriteRequest) as Write -> v1::Outcome;
    Read exchange_get = get(GetRequest) as Get -> v1::GetResponse;
}
