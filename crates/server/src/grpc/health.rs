//! The standard gRPC health check. It reports the same as `/readyz`.

use std::sync::Arc;

use asof_api::v1::asof_server::SERVICE_NAME;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::{Answer, Stream};
use crate::service::Service;

pub(super) fn server(service: Arc<Service>) -> HealthServer<impl Health> {
    HealthServer::new(Probe(service))
}

struct Probe(Arc<Service>);

#[tonic::async_trait]
impl Health for Probe {
    type WatchStream = Stream<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Answer<HealthCheckResponse> {
        if !["", SERVICE_NAME].contains(&request.get_ref().service.as_str()) {
            return Err(Status::not_found(format!("the only service is {SERVICE_NAME}")));
        }
        let status =
            if self.0.is_serving() { ServingStatus::Serving } else { ServingStatus::NotServing };
        Ok(Response::new(HealthCheckResponse { status: status.into() }))
    }

    // The protocol makes `Watch` optional, and clients handle its absence.
    async fn watch(&self, _: Request<HealthCheckRequest>) -> Answer<Self::WatchStream> {
        Err(Status::unimplemented("use Check"))
    }
}
