//! The gRPC call `Keys.Exchange`, which stays open and carries one small request after another.
//!
//! Opening and closing a call costs more than a read does. This module decodes the messages itself,
//! because tonic would buffer them outside the memory budget while a reply waits for the client.
//! When the node ends the call, every request that has no reply was not executed.

use std::pin::pin;
use std::sync::Arc;

use asof_api::v1::exchange_request::Kind as RequestKind;
use asof_api::v1::exchange_response::Kind as ResponseKind;
use asof_api::{EXCHANGE_BYTES, Wire, status_of, v1};
use asof_core::{Epoch, Error, Result};
use axum::body::Body;
use axum::response::Response;
use bytes::{BufMut, Bytes};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::body::{PREFIX, declared, interrupted, too_slow};
use super::connection::Connection;
use super::rejection::{Rejection, raise_floor};
use crate::budget::{Budget, Reservation};
use crate::grpc;
use crate::service::{Caller, Service};

pub(super) const PATH: &str = "/asof.v1.Keys/Exchange";
/// How much a client may send ahead of its replies.
const UNREAD_BYTES: usize = 4 * EXCHANGE_BYTES;

/// Sending an error instead of a frame aborts the call, which leaves the last outcome unknown.
type Replies = mpsc::Sender<Result<Frame<Bytes>>>;

/// Starts answering. `call` is the memory charged for the call while it stays open.
pub(super) fn open(
    service: Arc<Service>,
    connection: Arc<Connection>,
    caller: Caller,
    body: Incoming,
    call: Reservation,
) -> Response {
    let (replies, outgoing) = mpsc::channel(1);
    tokio::spawn(async move {
        let _call = call;
        let reader =
            RequestReader { body: Ok(body), unread: Vec::new(), hold: connection.account.hold() };
        let ending = tokio::select! {
            biased;
            () = replies.closed() => return,
            ending = serve(&service, &connection, &caller, reader, &replies) => ending,
        };
        let mut trailers = HeaderMap::new();
        if ending.map_or_else(|| Status::ok(""), status_of).add_header(&mut trailers).is_ok() {
            _ = replies.send(Ok(Frame::trailers(trailers))).await;
        }
    });
    let mut response = Response::new(Body::new(StreamBody::new(ReceiverStream::new(outgoing))));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

/// Answers requests in order. Returns the error that ends the call, or `None` if the client ended it.
async fn serve(
    service: &Service,
    connection: &Arc<Connection>,
    caller: &Caller,
    mut reader: RequestReader,
    replies: &Replies,
) -> Option<Error> {
    // Each call polls its own child token, so calls do not contend for one lock.
    let stopping = service.ports.stopping.child_token();
    let (budget, idle_timeout) = (&service.ports.budget, service.ports.budget.stall_timeout);
    let (mut stopping, mut idle) = (pin!(stopping.cancelled()), pin!(sleep(idle_timeout)));
    let ended = |why: &str| Some(Error::Unavailable(why.into()));
    loop {
        let next = async {
            let slot = reader.during(replies.reserve()).await.map_err(|_| None)?;
            Ok((slot, reader.next(budget).await?))
        };
        let (slot, request) = tokio::select! {
            biased;
            () = &mut stopping => return ended("the node is stopping"),
            next = next => match next {
                Ok(next) => next,
                Err(ending) => return ending,
            },
            () = &mut idle => return ended("the call was idle for too long; open another"),
        };
        if caller.is_revoked() {
            return ended("the token has changed; present it again");
        }
        let _busy = connection.busy();
        connection.open.count_requests(1);
        let reply = framed(&reader.during(pin!(answer(service, caller, request))).await);
        slot.send(connection.charge(reply, connection.account.hold()).map(Frame::data));
        idle.as_mut().reset(Instant::now() + idle_timeout);
    }
}

async fn answer(
    service: &Service,
    caller: &Caller,
    request: v1::ExchangeRequest,
) -> v1::ExchangeResponse {
    let work = async {
        let caller = match Wire::from_wire(request.timeout)? {
            Some(timeout) => caller.clone().with_timeout(timeout),
            None => caller.clone(),
        };
        if Epoch(request.floor) > service.floor() {
            Box::pin(raise_floor(&caller, Epoch(request.floor))).await?;
        }
        Ok::<_, Rejection>(match request.kind {
            Some(RequestKind::Write(write)) => {
                ResponseKind::Write(grpc::write(caller, write).await?)
            }
            Some(RequestKind::Get(get)) => ResponseKind::Get(grpc::get(caller, get).await?),
            None => Err(Error::Invalid("the request is of no kind that this node knows".into()))?,
        })
    };
    let result = work.await;
    let floor_refused = matches!(result, Err(Rejection::FloorRefused(_)));
    let kind = result
        .unwrap_or_else(|rejection| ResponseKind::Error(rejection.error().clone().into_wire()));
    v1::ExchangeResponse { floor: service.floor().0, floor_refused, kind: Some(kind) }
}

fn framed(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    // Encoding into a `Vec` cannot fail.
    _ = message.encode(&mut bytes);
    bytes.into()
}

/// Buffers what the client sends, and splits it into requests.
struct RequestReader {
    /// `Err` once nothing more will be read: with the cause, or `None` if the client has finished.
    body: Result<Incoming, Option<Error>>,
    unread: Vec<u8>,
    hold: Reservation,
}

impl RequestReader {
    /// The next request, or why there is none.
    async fn next(&mut self, budget: &Budget) -> Result<v1::ExchangeRequest, Option<Error>> {
        loop {
            let length = declared(&self.unread).unwrap_or_default();
            if length > EXCHANGE_BYTES {
                let why = "a request in an exchange is at most 16 KiB; make a call of its own";
                return Err(Some(Error::OverLimit(why.into())));
            }
            if let Some(message) = self.unread.get(PREFIX..PREFIX + length) {
                let request = v1::ExchangeRequest::decode(message);
                self.unread.drain(..PREFIX + length);
                if self.unread.is_empty() && self.hold.bytes() > 0 {
                    self.unread = Vec::new();
                    self.hold.set(0);
                }
                return request.map_err(|error| Some(Error::Invalid(error.to_string())));
            }
            let cut_short = || Error::Invalid("the last request is cut short".into());
            match &self.body {
                Ok(_) if self.unread.is_empty() => self.receive().await,
                Ok(_) => tokio::select! {
                    () = self.receive() => {}
                    () = Box::pin(budget.stalled()) => return Err(Some(too_slow())),
                },
                Err(None) => return Err((!self.unread.is_empty()).then(cut_short)),
                Err(ending) => return Err(ending.clone()),
            }
        }
    }

    /// Runs `work`, and keeps receiving requests in the meantime.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return done,
                () = self.receive(), if self.body.is_ok() => {}
            }
        }
    }

    async fn receive(&mut self) {
        let Ok(body) = &mut self.body else { return };
        let received = match body.frame().await {
            None => Err(None),
            Some(Err(_)) => Err(Some(interrupted())),
            Some(Ok(frame)) => self.keep(&frame.into_data().unwrap_or_default()).map_err(Some),
        };
        if let Err(ending) = received {
            self.body = Err(ending);
        }
    }

    fn keep(&mut self, data: &[u8]) -> Result<()> {
        /// This much of the buffer is covered by the charge for the open call.
        const PREPAID: usize = 1 << 10;
        let unread = self.unread.len() + data.len();
        if unread > UNREAD_BYTES {
            return Err(Error::OverLimit("over 64 KiB of requests wait for their replies".into()));
        }
        if unread > PREPAID + self.hold.bytes() {
            self.hold.grow(unread - PREPAID - self.hold.bytes())?;
        }
        self.unread.extend_from_slice(data);
        Ok(())
    }
}
