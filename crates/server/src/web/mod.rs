//! The port that gRPC, HTTP and the peers share, and the steps that every request on it goes through.
//!
//! In order: the sender is authenticated before any of the body is read, the body is read within
//! its size limit, and the floor is raised. Only then does an adapter get the request, with its
//! `Caller` attached.

mod body;
mod connection;
mod exchange;
mod rejection;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use asof_api::{CLIENT, FLOOR};
use asof_core::{Epoch, Error, Result, limits};
use axum::Router;
use axum::body::Body;
use axum::response::Response;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, Request};
use hyper::body::Incoming;
use tokio::net::TcpListener;
use tower::ServiceExt;

use self::body::PROBES;
use self::connection::Connection;
use self::rejection::{Rejection, raise_floor};
use crate::budget::Reservation;
use crate::port::Port;
use crate::service::{Caller, Service};
use crate::{grpc, http as rest};

/// The memory that is charged for a request, besides its body.
const OVERHEAD: usize = 4 << 10;
const PEERS: &str = "/asof.peer.v1.";
/// The routes that must answer even if the node cannot catch up with the caller's floor.
const IGNORES_FLOOR: [&str; 3] = ["/asof.v1.Asof/Status", "/asof.v1.Asof/Topology", "/v1/status"];

struct Web {
    service: Arc<Service>,
    peers: Router,
    grpc: Router,
    http: Router,
}

pub(crate) fn serve(service: &Arc<Service>, listener: TcpListener) -> Result<(), String> {
    let web = Arc::new(Web {
        service: service.clone(),
        peers: service.node().peer_service().prepare().into_axum_router(),
        grpc: grpc::router(service)?,
        http: rest::router(service),
    });
    service.ports.serve(listener, Port::Web, service.recorder.clone(), move |accepted| {
        let (web, ports) = (web.clone(), web.service.ports.clone());
        connection::serve(accepted, ports, move |connection, request| {
            web.clone().answer(connection, request)
        })
    });
    Ok(())
}

impl Web {
    async fn answer(
        self: Arc<Self>,
        connection: Arc<Connection>,
        request: Request<Incoming>,
    ) -> Response {
        let content_type = request.headers().get(CONTENT_TYPE);
        let is_grpc =
            content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        if request.uri().path().starts_with(PEERS) {
            let security = &self.service.security;
            if let Err(error) =
                security.check_sender(&request).and(security.check_peer(request.headers()))
            {
                return Rejection::Failed(error).response(is_grpc);
            }
            connection.mark_as_peer();
            return route(&self.peers, request.map(Body::new)).await;
        }

        let _busy = connection.busy();
        let mut hold = connection.account.hold();
        let caller = match self.authenticate(&connection, &request) {
            Ok(caller) => caller,
            Err(rejection) => return connection.meter(rejection.response(is_grpc), hold),
        };
        let identified = caller.is_some();
        if identified {
            connection.open.set_protocol(if is_grpc { "grpc" } else { "http" });
            connection.open.count_requests((request.uri().path() != exchange::PATH).into());
        }
        let mut response = match (hold.grow(OVERHEAD), caller) {
            (Err(error), _) => Rejection::Failed(error).response(is_grpc),
            (Ok(()), Some(caller)) if is_grpc && request.uri().path() == exchange::PATH => {
                let body = request.into_body();
                return exchange::open(self.service.clone(), connection, caller, body, hold);
            }
            (Ok(()), caller) => match self.prepare(request, is_grpc, caller, &mut hold).await {
                Ok(request) => route(if is_grpc { &self.grpc } else { &self.http }, request).await,
                Err(rejection) => rejection.response(is_grpc),
            },
        };
        if identified {
            response.headers_mut().insert(FLOOR, self.service.floor().0.into());
        }
        connection.meter(response, hold)
    }

    /// Returns the caller, or `None` for a health check, which needs no token.
    fn authenticate(
        &self,
        connection: &Connection,
        request: &Request<Incoming>,
    ) -> Result<Option<Caller>, Rejection> {
        self.service.security.check_sender(request)?;
        if PROBES.contains(&request.uri().path()) {
            return Ok(None);
        }
        if let Some(refusal) = &connection.refusal {
            return Err(Rejection::TooManyConnections(refusal.clone()));
        }
        let (token, client) = (bearer(request.headers()), client_name(request.headers())?);
        let admitted = self.service.admit(token, &connection.open, client);
        let admitted = admitted.map_err(Rejection::Unauthenticated)?;
        connection.mark_authenticated();
        Ok(Some(match grpc_timeout(request.headers()) {
            Some(timeout) => admitted.with_timeout(timeout),
            None => admitted,
        }))
    }

    async fn prepare(
        &self,
        request: Request<Incoming>,
        is_grpc: bool,
        caller: Option<Caller>,
        hold: &mut Reservation,
    ) -> Result<Request<Body>, Rejection> {
        let (mut head, body) = request.into_parts();
        let body = body::read(&head, is_grpc, body, hold, &self.service.ports.budget).await?;
        if let Some(caller) = caller {
            if !IGNORES_FLOOR.contains(&head.uri.path()) {
                raise_floor(&caller, floor(&head.headers)?).await?;
            }
            head.extensions.insert(caller);
        }
        Ok(Request::from_parts(head, body))
    }
}

async fn route(router: &Router, request: Request<Body>) -> Response {
    router.clone().oneshot(request).await.unwrap_or_else(|never: Infallible| match never {})
}

fn floor(headers: &HeaderMap) -> Result<Epoch> {
    let Some(floor) = headers.get(FLOOR) else { return Ok(Epoch(0)) };
    let floor = floor.to_str().ok().and_then(|text| text.parse().ok()).map(Epoch);
    floor.ok_or_else(|| Error::Invalid(format!("{FLOOR} must be the number of an epoch")))
}

fn client_name(headers: &HeaderMap) -> Result<&str> {
    let name = str::from_utf8(headers.get(CLIENT).map_or(&[], |name| name.as_bytes()));
    let name = name.map_err(|_| Error::Invalid(format!("{CLIENT} must be UTF-8")))?;
    limits::check_client_name(name).map(|()| name)
}

fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

fn grpc_timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}
