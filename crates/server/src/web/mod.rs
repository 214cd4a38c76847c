//! The port that gRPC, HTTP and the peers share, and the way that every request takes through it.
//!
//! The sender is checked before a byte of the body is read, the body is read within its limit, the
//! floor is raised, and only then does an adapter see the request, with its `Caller` attached.

mod exchange;
mod intake;
mod line;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use asof_api::{FLOOR, FLOOR_REFUSED, status_of, status_with};
use asof_core::{Epoch, Error, Result};
use axum::Router;
use axum::body::Body;
use axum::response::Response;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use hyper::body::Incoming;
use line::Line;
use tokio::net::TcpListener;
use tower::ServiceExt;

use crate::budget::Hold;
use crate::service::{Caller, Service};
use crate::{grpc, http as rest};

/// What a request takes besides its body.
const OVERHEAD: usize = 4 << 10;
const PEERS: &str = "/asof.peer.v1.";
/// What a load balancer asks. It takes no token, and tells nothing but up or down.
const PROBES: [&str; 3] = ["/healthz", "/readyz", "/grpc.health.v1.Health/Check"];
/// What must answer even if the node cannot catch up with the caller's floor.
const FLOORLESS: [&str; 3] = ["/asof.v1.Asof/Status", "/asof.v1.Asof/Topology", "/v1/status"];

struct Web {
    service: Arc<Service>,
    peers: Router,
    grpc: Router,
    http: Router,
}

/// Why a request did not get as far as an adapter.
enum Turned {
    Away(Error),
    Unidentified(Error),
    Crowded(Error),
    ForItsFloor(Error),
}

impl From<Error> for Turned {
    fn from(error: Error) -> Self {
        Self::Away(error)
    }
}

pub(crate) fn serve(service: &Arc<Service>, listener: TcpListener) -> Result<(), String> {
    let web = Arc::new(Web {
        service: service.clone(),
        peers: service.node().peer_service().prepare().into_axum_router(),
        grpc: grpc::router(service)?,
        http: rest::router(service),
    });
    service.ports.serve(listener, &["h2", "http/1.1"], move |connection| {
        let (web, ports) = (web.clone(), web.service.ports.clone());
        line::serve(connection, ports, move |line, request| web.clone().answer(line, request))
    });
    Ok(())
}

impl Web {
    async fn answer(self: Arc<Self>, line: Arc<Line>, request: Request<Incoming>) -> Response {
        let content_type = request.headers().get(CONTENT_TYPE);
        let is_grpc =
            content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        if request.uri().path().starts_with(PEERS) {
            let security = &self.service.security;
            if let Err(error) =
                security.check_sender(&request).and(security.check_peer(request.headers()))
            {
                return Turned::Away(error).response(is_grpc);
            }
            line.carry_peer();
            return route(&self.peers, request.map(Body::new)).await;
        }

        let _busy = line.busy();
        let mut hold = line.account.hold();
        let caller = match self.identify(&line, &request) {
            Ok(caller) => caller,
            Err(turned) => return line.meter(turned.response(is_grpc), hold),
        };
        let identified = caller.is_some();
        let mut response = match (hold.grow(OVERHEAD), caller) {
            (Err(error), _) => Turned::Away(error).response(is_grpc),
            (Ok(()), Some(caller)) if is_grpc && request.uri().path() == exchange::PATH => {
                let body = request.into_body();
                return exchange::open(self.service.clone(), line, caller, body, hold);
            }
            (Ok(()), caller) => match self.prepare(request, is_grpc, caller, &mut hold).await {
                Ok(request) => route(if is_grpc { &self.grpc } else { &self.http }, request).await,
                Err(turned) => turned.response(is_grpc),
            },
        };
        if identified {
            response.headers_mut().insert(FLOOR, self.service.floor().0.into());
        }
        line.meter(response, hold)
    }

    /// Who sends a request, unless it is a probe, which anyone may send.
    fn identify(&self, line: &Line, request: &Request<Incoming>) -> Result<Option<Caller>, Turned> {
        self.service.security.check_sender(request)?;
        if PROBES.contains(&request.uri().path()) {
            return Ok(None);
        }
        if let Some(refusal) = &line.refusal {
            return Err(Turned::Crowded(refusal.clone()));
        }
        let admitted = self.service.admit(bearer(request.headers()), line.address);
        let admitted = admitted.map_err(Turned::Unidentified)?;
        line.trust();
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
        hold: &mut Hold,
    ) -> Result<Request<Body>, Turned> {
        let (mut head, body) = request.into_parts();
        let body = intake::read(&head, is_grpc, body, hold, &self.service.ports.budget).await?;
        if let Some(caller) = caller {
            if !FLOORLESS.contains(&head.uri.path()) {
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

async fn raise_floor(caller: &Caller, floor: Epoch) -> Result<(), Turned> {
    caller.raise_floor(floor).await.map_err(|error| match error {
        Error::Unavailable(why) | Error::Unknown(why) => Turned::Away(Error::Unavailable(why)),
        refusal => Turned::ForItsFloor(refusal),
    })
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

impl Turned {
    fn error(&self) -> &Error {
        let (Self::Away(error)
        | Self::Unidentified(error)
        | Self::Crowded(error)
        | Self::ForItsFloor(error)) = self;
        error
    }

    fn response(self, is_grpc: bool) -> Response {
        let error = self.error();
        let mut response = match (&self, is_grpc) {
            (Self::Unidentified(_), true) => {
                status_with(tonic::Code::Unauthenticated, error.clone()).into_http()
            }
            (_, true) => status_of(error.clone()).into_http(),
            (_, false) => rest::failure(error),
        };
        match self {
            Self::Unidentified(_) if !is_grpc => {
                *response.status_mut() = StatusCode::UNAUTHORIZED;
                response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            Self::Crowded(_) if !is_grpc => *response.status_mut() = StatusCode::TOO_MANY_REQUESTS,
            Self::ForItsFloor(_) => {
                response.headers_mut().insert(FLOOR_REFUSED, HeaderValue::from_static("true"));
            }
            _ => {}
        }
        response
    }
}
