//! Reads a request's body, within its route's size limit, the memory budget and the stall timeout.

use asof_core::{Error, Result, limits};
use axum::body::Body;
use bytes::{Buf, Bytes, BytesMut};
use http::request::Parts;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::budget::{Budget, Reservation};

/// The health checks for load balancers. They need no token, and reveal only up or down.
pub(super) const PROBES: [&str; 3] = ["/healthz", "/readyz", "/grpc.health.v1.Health/Check"];
const BATCH: &str = "/asof.v1.Asof/Batch";
/// A gRPC message starts with a flag and its length.
pub(super) const PREFIX: usize = 5;
/// How much must arrive for a client to count as making progress.
const PROGRESS_BYTES: usize = 256 << 10;
/// The total size limit of the requests in one gRPC reflection call.
const REFLECTION_BYTES: usize = 16 << 10;

/// A route's body size limit, and the text that describes it in an error.
fn limit(head: &Parts, is_grpc: bool) -> (usize, &'static str) {
    let value = "a value is at most 16 MiB";
    // Ten thousand keys of ordinary length fit in this.
    let erasure = (4 << 20, "an erasure is at most 4 MiB");
    match head.uri.path() {
        path if PROBES.contains(&path) => (1 << 10, "a probe is at most 1 KiB"),
        BATCH if is_grpc => (asof_api::REQUEST_BYTES, "a batch is at most 64 MiB"),
        "/asof.v1.Asof/StageRows" if is_grpc => {
            (asof_api::REQUEST_BYTES, "the rows that are staged at once are at most 64 MiB")
        }
        "/asof.v1.Asof/Erase" if is_grpc => erasure,
        path if !is_grpc && head.method == http::Method::POST && path.ends_with("/erase") => {
            erasure
        }
        "/asof.v1.Asof/Backup" | "/asof.v1.Asof/BeginRestore" | "/asof.v1.Asof/RestoreChunk"
            if is_grpc =>
        {
            (asof_api::REQUEST_BYTES, "a part of a backup is at most 64 MiB")
        }
        "/asof.v1.Asof/Put" | "/asof.v1.Asof/Write" if is_grpc => {
            (limits::VALUE_BYTES + (64 << 10), value)
        }
        path if !is_grpc && head.method == http::Method::POST && path.ends_with("/batch") => {
            (limits::BATCH_BYTES, "a batch is at most 64 MiB of JSON")
        }
        _ if !is_grpc && head.method == http::Method::PUT => (limits::VALUE_BYTES, value),
        _ => (256 << 10, "one without values is at most 256 KiB"),
    }
}

pub(super) async fn read(
    head: &Parts,
    is_grpc: bool,
    mut body: Incoming,
    hold: &mut Reservation,
    budget: &Budget,
) -> Result<Body> {
    if is_grpc && head.uri.path().starts_with("/grpc.reflection.") {
        hold.grow(REFLECTION_BYTES)?;
        return Ok(forward_stream(body));
    }
    let (limit, stated) = limit(head, is_grpc);
    let check = |bytes: u64| {
        if bytes <= limit as u64 {
            return Ok(());
        }
        Err(Error::OverLimit(format!("the request has {bytes} bytes or more, and {stated}")))
    };
    check(body.size_hint().lower())?;

    let mut buffer = BytesMut::new();
    let mut stall_timer = std::pin::pin!(budget.stalled());
    loop {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            () = &mut stall_timer => return Err(too_slow()),
        };
        let Some(frame) = frame else { break };
        let frame = frame.map_err(|_| interrupted())?;
        let Ok(data) = frame.into_data() else { continue };
        check((buffer.len() + data.len()) as u64)?;
        hold.grow(data.len())?;
        if (buffer.len() + data.len()) / PROGRESS_BYTES > buffer.len() / PROGRESS_BYTES {
            stall_timer.set(budget.stalled());
        }
        buffer.extend_from_slice(&data);
        if is_grpc {
            check(declared(&buffer).unwrap_or(0) as u64)?;
        }
    }
    // Reject a second message: tonic would allocate whatever length it declares.
    if is_grpc && declared(&buffer).map(|length| length + PREFIX) != Some(buffer.len()) {
        return Err(Error::Invalid("the call must carry exactly one whole message".into()));
    }
    let bytes = buffer.freeze();
    if is_grpc && head.uri.path() == BATCH {
        limits::check_batch(count_ops(bytes.slice(PREFIX..)), 0)?;
    }
    Ok(bytes.into())
}

pub(super) fn too_slow() -> Error {
    Error::Unavailable("the request was too slow in coming".into())
}

pub(super) fn interrupted() -> Error {
    Error::Unavailable("the request broke off".into())
}

/// The length in a gRPC message's prefix.
pub(super) fn declared(message: &[u8]) -> Option<usize> {
    Some(message.get(1..PREFIX)?.get_u32() as usize)
}

/// Counts the operations of a batch without decoding it. Two bytes can decode to an operation of
/// hundreds of bytes.
fn count_ops(mut message: Bytes) -> usize {
    const OPS_FIELD: u32 = 2;
    let mut ops = 0;
    while let Ok((field, kind)) = decode_key(&mut message)
        && skip_field(kind, field, &mut message, DecodeContext::default()).is_ok()
    {
        ops += usize::from(field == OPS_FIELD);
    }
    ops
}

/// Passes a streaming body on as it arrives. It is read eagerly, since unread data would pile up in
/// HTTP/2's buffers, outside the budget.
fn forward_stream(body: Incoming) -> Body {
    let (sender, receiver) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut body = Limited::new(body, REFLECTION_BYTES);
        while let Some(Ok(frame)) =
            tokio::select! { frame = body.frame() => frame, () = sender.closed() => None }
        {
            if let Some(data) = frame.data_ref().filter(|data| !data.is_empty()) {
                sender.send(Ok::<_, Error>(Bytes::copy_from_slice(data))).ok();
            }
        }
    });
    Body::from_stream(UnboundedReceiverStream::new(receiver))
}
