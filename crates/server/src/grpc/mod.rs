//! The gRPC adapter. Each call converts its request, calls one method of `Caller`, and converts the
//! reply.

mod health;

use std::sync::Arc;

use asof_api::v1::asof_server::{Asof, AsofServer};
use asof_api::{Wire, status_of, v1};
use asof_core::{DEFAULT_CACHE, Epoch, Error, LeaseId, Op, Outcome, Page, Record, Result};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::service::{Caller, Service};

type Answer<T> = Result<Response<T>, Status>;
type Stream<T> = BoxStream<'static, Result<T, Status>>;

pub(crate) fn router(service: &Arc<Service>) -> Result<axum::Router, String> {
    const REFLECTION_REQUEST_BYTES: usize = 4 << 10;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let unreadable = |error| format!("cannot describe the gRPC service: {error}");
    let (v1, v1alpha) = (reflection().build_v1(), reflection().build_v1alpha());
    let asof = AsofServer::new(Adapter(service.clone()));
    let routes = Routes::new(asof.max_decoding_message_size(asof_api::REQUEST_BYTES))
        .add_service(health::server(service.clone()))
        .add_service(v1.map_err(unreadable)?.max_decoding_message_size(REFLECTION_REQUEST_BYTES))
        .add_service(
            v1alpha.map_err(unreadable)?.max_decoding_message_size(REFLECTION_REQUEST_BYTES),
        );
    Ok(routes.prepare().into_axum_router())
}

struct Adapter(Arc<Service>);

async fn answer<M, T, F: Future<Output = Result<T>>>(
    request: Request<M>,
    work: impl FnOnce(Caller, M) -> F,
) -> Answer<T> {
    let (_, mut extensions, message) = request.into_parts();
    let caller = extensions.remove().ok_or_else(|| Status::unauthenticated("no caller"))?;
    work(caller, message).await.map(Response::new).map_err(status_of)
}

fn cache(name: &mut String) -> String {
    if name.is_empty() { DEFAULT_CACHE.into() } else { std::mem::take(name) }
}

fn stream<W, T: Wire<W> + 'static>(items: BoxStream<'static, Result<T>>) -> Stream<W> {
    items.map(|item| item.map(T::into_wire).map_err(status_of)).boxed()
}

pub(crate) async fn write(caller: Caller, mut request: v1::WriteRequest) -> Result<v1::Outcome> {
    let (cache, op) = (cache(&mut request.cache), Wire::from_wire(request.op)?);
    Ok(caller.write_with(&cache, op, request.message).await?.into_wire())
}

pub(crate) async fn get(caller: Caller, mut request: v1::GetRequest) -> Result<v1::GetResponse> {
    let record = caller.get(&cache(&mut request.cache), Wire::from_wire(request)?).await?;
    Ok(v1::GetResponse { record: record.into_wire() })
}

/// Runs a write, and turns a refusal or a fault into an error.
async fn insist(caller: Caller, mut request: v1::WriteRequest) -> Result<v1::Outcome> {
    let op = Op::from_wire(request.op)?;
    let key = op.key.clone();
    let outcome = caller.write_with(&cache(&mut request.cache), op, request.message).await?;
    outcome.accepted(&key).map(Outcome::into_wire)
}

impl Adapter {
    fn record_pages(
        &self,
        pages: BoxStream<'static, Result<Page<Record>>>,
    ) -> Stream<v1::RecordPage> {
        let service = self.0.clone();
        let with_floor = move |page| v1::RecordPage { floor: service.floor().0, ..page };
        stream(pages).map(move |page| page.map(&with_floor)).boxed()
    }
}

#[tonic::async_trait]
impl Asof for Adapter {
    type ScanStream = Stream<v1::RecordPage>;
    type DiffStream = Stream<v1::DifferencePage>;
    type WatchStream = Stream<v1::RecordPage>;
    type KeyTreeStream = Stream<v1::TreeLevel>;
    type BackupStream = Stream<v1::BackupPart>;
    type ReshapeStream = Stream<v1::ReshapeProgress>;

    async fn put(&self, request: Request<v1::PutRequest>) -> Answer<v1::Outcome> {
        answer(request, |caller, put| insist(caller, put.into())).await
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::Outcome> {
        answer(request, |caller, delete| insist(caller, delete.into())).await
    }

    async fn write(&self, request: Request<v1::WriteRequest>) -> Answer<v1::Outcome> {
        answer(request, write).await
    }

    async fn batch(&self, request: Request<v1::BatchRequest>) -> Answer<v1::BatchResponse> {
        answer(request, |caller, mut m| async move {
            let return_refusal = m.return_refusal;
            match caller.batch(&cache(&mut m.cache), Wire::from_wire(m)?).await {
                Err(Error::Refused { key, current }) if return_refusal => {
                    let refusal = Some(v1::Refusal::new(key, current));
                    Ok(v1::BatchResponse { refusal, ..Default::default() })
                }
                result => result.map(Wire::into_wire),
            }
        })
        .await
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<v1::GetResponse> {
        answer(request, get).await
    }

    async fn history(&self, request: Request<v1::HistoryRequest>) -> Answer<v1::HistoryResponse> {
        answer(request, |caller, mut m| async move {
            Ok(caller.history(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn scan(&self, request: Request<v1::ScanRequest>) -> Answer<Self::ScanStream> {
        answer(request, |caller, mut m| async move {
            Ok(self.record_pages(caller.scan(&cache(&mut m.cache), Wire::from_wire(m)?).await?))
        })
        .await
    }

    async fn aggregate(
        &self,
        request: Request<v1::AggregateRequest>,
    ) -> Answer<v1::AggregateResponse> {
        answer(request, |caller, mut m| async move {
            Ok(caller.aggregate(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn diff(&self, request: Request<v1::DiffRequest>) -> Answer<Self::DiffStream> {
        answer(request, |caller, mut m| async move {
            Ok(stream(caller.diff(&cache(&mut m.cache), Wire::from_wire(m)?).await?))
        })
        .await
    }

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        answer(request, |caller, mut m| async move {
            Ok(self.record_pages(caller.watch(&cache(&mut m.cache), Wire::from_wire(m)?).await?))
        })
        .await
    }

    async fn activity(
        &self,
        request: Request<v1::ActivityRequest>,
    ) -> Answer<v1::ActivityResponse> {
        answer(request, |caller, mut m| async move {
            let buckets = caller.activity(&cache(&mut m.cache), Wire::from_wire(m)?).await?;
            Ok(v1::ActivityResponse { buckets: buckets.into_wire() })
        })
        .await
    }

    async fn step(&self, request: Request<v1::StepRequest>) -> Answer<v1::StepResponse> {
        answer(request, |caller, mut m| async move {
            let direction = Wire::from_wire(m.direction)?;
            let at = caller.step(&cache(&mut m.cache), Epoch(m.from), direction).await?;
            Ok(v1::StepResponse { at: at.into_wire() })
        })
        .await
    }

    async fn log(&self, request: Request<v1::LogRequest>) -> Answer<v1::LogResponse> {
        answer(request, |caller, mut m| async move {
            Ok(caller.log(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn authors(&self, request: Request<v1::AuthorsRequest>) -> Answer<v1::AuthorsResponse> {
        answer(request, |caller, mut m| async move {
            Ok(caller.authors(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn key_tree(&self, request: Request<v1::KeyTreeRequest>) -> Answer<Self::KeyTreeStream> {
        answer(request, |caller, mut m| async move {
            Ok(stream(caller.key_tree(&cache(&mut m.cache), Wire::from_wire(m)?).await?))
        })
        .await
    }

    async fn top(&self, request: Request<v1::TopRequest>) -> Answer<v1::TopResponse> {
        answer(request, |caller, mut m| async move {
            Ok(caller.top(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn list_clients(&self, request: Request<v1::Empty>) -> Answer<v1::ListClientsResponse> {
        answer(request, |caller, _| async move { Ok(caller.clients().await?.into_wire()) }).await
    }

    async fn kill_client(&self, request: Request<v1::KillClientRequest>) -> Answer<v1::Empty> {
        answer(
            request,
            |caller, m| async move { caller.kill_client(m.id).await.map(|()| v1::Empty {}) },
        )
        .await
    }

    async fn slow_log(&self, request: Request<v1::Empty>) -> Answer<v1::SlowLogResponse> {
        answer(request, |caller, _| async move { Ok(caller.slow_log().await?.into_wire()) }).await
    }

    async fn decode(&self, request: Request<v1::GetRequest>) -> Answer<v1::DecodeResponse> {
        answer(request, |caller, mut m| async move {
            let found = caller.get(&cache(&mut m.cache), Wire::from_wire(m)?).await?;
            let Some(record) = found else { return Ok(v1::DecodeResponse::default()) };
            let respond =
                caller.unpack(record.value.clone().unwrap_or_default(), move |unpacked| {
                    let value = record.value.as_ref().map(|_| unpacked.value.to_vec().into());
                    let record = Some(Record { value, ..record }).into_wire();
                    v1::DecodeResponse {
                        record,
                        encoding: unpacked.encoding(),
                        problem: unpacked.problem.clone(),
                    }
                });
            respond.await
        })
        .await
    }

    async fn blame(&self, request: Request<v1::BlameRequest>) -> Answer<v1::BlameResponse> {
        answer(request, |caller, mut m| async move {
            let fields = caller.blame(&cache(&mut m.cache), Wire::from_wire(m)?).await?;
            Ok(v1::BlameResponse { fields: fields.into_wire() })
        })
        .await
    }

    async fn resolve(&self, request: Request<v1::ResolveRequest>) -> Answer<v1::Closed> {
        answer(request, |caller, m| async move {
            Ok(caller.resolve(Wire::from_wire(m.at)?).await?.into_wire())
        })
        .await
    }

    async fn closing_times(
        &self,
        request: Request<v1::ClosingTimesRequest>,
    ) -> Answer<v1::ClosingTimesResponse> {
        answer(request, |caller, m| async move {
            let times = caller.closing_times(&Vec::from_wire(m.epochs.clone())?).await?;
            let epochs = m.epochs.into_iter().zip(times);
            let epochs =
                epochs.map(|(epoch, time)| v1::Closed { epoch, closed_at: time.into_wire() });
            Ok(v1::ClosingTimesResponse { epochs: epochs.collect() })
        })
        .await
    }

    async fn pin(&self, request: Request<v1::PinRequest>) -> Answer<v1::Lease> {
        answer(request, |caller, m| async move {
            Ok(caller.pin(Wire::from_wire(m.at)?, m.caches).await?.into_wire())
        })
        .await
    }

    async fn renew(&self, request: Request<v1::LeaseRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, m| async move {
            caller.renew(LeaseId(m.id)).await.map(|()| v1::Empty {})
        })
        .await
    }

    async fn release(&self, request: Request<v1::LeaseRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, m| async move {
            caller.release(LeaseId(m.id)).await.map(|()| v1::Empty {})
        })
        .await
    }

    async fn create_snapshot(
        &self,
        request: Request<v1::CreateSnapshotRequest>,
    ) -> Answer<v1::Snapshot> {
        answer(request, |caller, m| async move {
            Ok(caller.create_snapshot(Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn list_snapshots(
        &self,
        request: Request<v1::ListSnapshotsRequest>,
    ) -> Answer<v1::ListSnapshotsResponse> {
        answer(request, |caller, m| async move {
            let snapshots = caller.snapshots(m.with_sizes).await?.into_wire();
            Ok(v1::ListSnapshotsResponse { snapshots })
        })
        .await
    }

    async fn drop_snapshot(&self, request: Request<v1::DropRequest>) -> Answer<v1::Snapshot> {
        answer(
            request,
            |caller, m| async move { Ok(caller.drop_snapshot(&m.name).await?.into_wire()) },
        )
        .await
    }

    async fn verify(&self, request: Request<v1::ResolveRequest>) -> Answer<v1::VerifyResponse> {
        answer(request, |caller, m| async move {
            Ok(caller.verify(Wire::from_wire(m.at)?).await?.into_wire())
        })
        .await
    }

    async fn prepare_undo(&self, request: Request<v1::PrepareUndoRequest>) -> Answer<v1::Lease> {
        answer(request, |caller, mut m| async move {
            Ok(caller.prepare_undo(&cache(&mut m.cache), m.bytes).await?.into_wire())
        })
        .await
    }

    async fn begin_stage(&self, request: Request<v1::BeginStageRequest>) -> Answer<v1::Lease> {
        answer(request, |caller, mut m| async move {
            Ok(caller.begin_stage(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn stage_rows(&self, request: Request<v1::StageRowsRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, m| async move {
            caller.stage_rows(LeaseId(m.lease), m.chunk, Wire::from_wire(m.ops)?).await?;
            Ok(v1::Empty {})
        })
        .await
    }

    async fn name_stage(&self, request: Request<v1::NameStageRequest>) -> Answer<v1::Stage> {
        answer(request, |caller, m| async move {
            Ok(caller.name_stage(LeaseId(m.lease), m.name).await?.into_wire())
        })
        .await
    }

    async fn list_stages(&self, request: Request<v1::Empty>) -> Answer<v1::ListStagesResponse> {
        answer(request, |caller, _| async move {
            Ok(v1::ListStagesResponse { stages: caller.stages().await?.into_wire() })
        })
        .await
    }

    async fn publish(&self, request: Request<v1::PublishRequest>) -> Answer<v1::Published> {
        answer(request, |caller, m| async move {
            Ok(caller.publish(m.stage()?, Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn drop_stage(&self, request: Request<v1::DropRequest>) -> Answer<v1::Stage> {
        answer(request, |caller, m| async move { Ok(caller.drop_stage(m.name).await?.into_wire()) })
            .await
    }

    async fn unfolded(
        &self,
        request: Request<v1::UnfoldedRequest>,
    ) -> Answer<v1::UnfoldedResponse> {
        answer(request, |caller, mut m| async move {
            Ok(v1::UnfoldedResponse { rows: caller.unfolded(&cache(&mut m.cache)).await? })
        })
        .await
    }

    async fn erase(&self, request: Request<v1::EraseRequest>) -> Answer<v1::Receipt> {
        answer(request, |caller, mut m| async move {
            Ok(caller.erase(&cache(&mut m.cache), Wire::from_wire(m)?).await?.into_wire())
        })
        .await
    }

    async fn confirm_erasure(
        &self,
        request: Request<v1::ConfirmErasureRequest>,
    ) -> Answer<v1::Confirmations> {
        answer(request, |caller, m| async move {
            Ok(caller.confirm_erasure(m.erasure).await?.into_wire())
        })
        .await
    }

    async fn keep_undo(&self, request: Request<v1::KeepUndoRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, mut m| async move {
            let (before, after) = (Epoch(m.before), Epoch(m.after));
            caller.keep_undo(&cache(&mut m.cache), before, after).await.map(|()| v1::Empty {})
        })
        .await
    }

    async fn hold_history(&self, request: Request<v1::HoldHistoryRequest>) -> Answer<v1::Lease> {
        answer(request, |caller, m| async move {
            Ok(caller.hold_history(Epoch(m.after)).await?.into_wire())
        })
        .await
    }

    async fn backup(&self, request: Request<v1::BackupRequest>) -> Answer<Self::BackupStream> {
        answer(request, |caller, m| async move {
            Ok(stream(caller.backup(Epoch(m.at), &m.previous, m.full).await?))
        })
        .await
    }

    async fn record_backup(&self, request: Request<v1::RecordBackupRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, m| async move {
            caller.record_backup(Wire::from_wire(m.at)?, m.place).await.map(|()| v1::Empty {})
        })
        .await
    }

    async fn begin_restore(&self, request: Request<v1::BeginRestoreRequest>) -> Answer<v1::Lease> {
        answer(request, |caller, m| async move {
            Ok(caller.begin_restore(&m.contents, Wire::from_wire(m.at)?).await?.into_wire())
        })
        .await
    }

    async fn restore_chunk(&self, request: Request<v1::RestoreChunkRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, m| async move {
            caller.restore_chunk(LeaseId(m.lease), m.number, &m.chunk).await.map(|()| v1::Empty {})
        })
        .await
    }

    async fn finish_restore(&self, request: Request<v1::LeaseRequest>) -> Answer<v1::Empty> {
        answer(request, |caller, m| async move {
            caller.finish_restore(LeaseId(m.id)).await.map(|()| v1::Empty {})
        })
        .await
    }

    async fn create_cache(&self, request: Request<v1::CacheRequest>) -> Answer<v1::Cache> {
        answer(request, |caller, m| async move {
            Ok(caller.create_cache(&m.name, Wire::from_wire(m.settings)?).await?.into_wire())
        })
        .await
    }

    async fn change_cache(&self, request: Request<v1::CacheRequest>) -> Answer<v1::Cache> {
        answer(request, |caller, m| async move {
            Ok(caller.change_cache(&m.name, Wire::from_wire(m.settings)?).await?.into_wire())
        })
        .await
    }

    async fn list_caches(
        &self,
        request: Request<v1::ListCachesRequest>,
    ) -> Answer<v1::ListCachesResponse> {
        answer(request, |caller, m| async move {
            Ok(v1::ListCachesResponse { caches: caller.caches(m.at.map(Epoch)).await?.into_wire() })
        })
        .await
    }

    async fn drop_cache(&self, request: Request<v1::DropRequest>) -> Answer<v1::Cache> {
        answer(
            request,
            |caller, m| async move { Ok(caller.drop_cache(&m.name).await?.into_wire()) },
        )
        .await
    }

    async fn status(&self, request: Request<v1::Empty>) -> Answer<v1::StatusResponse> {
        answer(request, |caller, _| async move { Ok(caller.status().await.into_wire()) }).await
    }

    async fn topology(&self, request: Request<v1::Empty>) -> Answer<v1::TopologyResponse> {
        answer(request, |caller, _| async move {
            let (topology, cluster) = caller.topology();
            Ok(v1::TopologyResponse {
                cluster,
                serving: self.0.is_serving(),
                ..topology.into_wire()
            })
        })
        .await
    }

    async fn reshape(&self, request: Request<v1::ReshapeRequest>) -> Answer<Self::ReshapeStream> {
        answer(request, |caller, m| async move {
            Ok(stream(caller.reshape(Wire::from_wire(m)?).await?))
        })
        .await
    }

    async fn audit(&self, request: Request<v1::AuditRequest>) -> Answer<v1::AuditResponse> {
        answer(request, |caller, m| async move {
            Ok(v1::AuditResponse {
                events: caller.audit(m.limit.unwrap_or(100)).await?.into_wire(),
            })
        })
        .await
    }
}
