//! Reading a request's body: within the limit of its route, the node's budget, and a fair time.

use asof_core::{Error, Result, limits};
use axum::body::Body;
use bytes::{Buf, Bytes, BytesMut};
use http::request::Parts;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::PROBES;
use crate::budget::{Budget, Hold};

const BATCH: &str = "/asof.v1.Asof/Batch";
/// A gRPC message starts with a flag and its length.
pub(super) const PREFIX: usize = 5;
/// How much must arrive for a client to count as making progress.
const STRIDE: usize = 256 << 10;
/// All that one call may ask of reflection.
const REFLECTION_BYTES: usize = 16 << 10;

/// The most bytes that a route takes, and how that limit is known.
fn limit(head: &Parts, is_grpc: bool) -> (usize, &'static str) {
    let value = "a value is at most 16 MiB";
    match head.uri.path() {
        path if PROBES.contains(&path) => (1 << 10, "a probe is at most 1 KiB"),
        BATCH if is_grpc => (asof_api::REQUEST_BYTES, "a batch is at most 64 MiB"),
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
    hold: &mut Hold,
    budget: &Budget,
) -> Result<Body> {
    if is_grpc && head.uri.path().starts_with("/grpc.reflection.") {
        hold.grow(REFLECTION_BYTES)?;
        return Ok(converse(body));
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
    let mut patience = std::pin::pin!(budget.patience());
    loop {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            () = &mut patience => return Err(too_slow()),
        };
        let Some(frame) = frame else { break };
        let frame = frame.map_err(|_| broke_off())?;
        let Ok(data) = frame.into_data() else { continue };
        check((buffer.len() + data.len()) as u64)?;
        hold.grow(data.len())?;
        if (buffer.len() + data.len()) / STRIDE > buffer.len() / STRIDE {
            patience.set(budget.patience());
        }
        buffer.extend_from_slice(&data);
        if is_grpc {
            check(declared(&buffer).unwrap_or(0) as u64)?;
        }
    }
    // tonic would allocate whatever length a message declares, be it a second one's.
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

pub(super) fn broke_off() -> Error {
    Error::Unavailable("the request broke off".into())
}

/// The length that a gRPC message gives itself.
pub(super) fn declared(message: &[u8]) -> Option<usize> {
    Some(message.get(1..PREFIX)?.get_u32() as usize)
}

/// Counts the operations of a batch before it is decoded: two bytes of it can decode to hundreds.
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

/// Passes on a body whose sender waits for replies. It is read at once even so, since what is left
/// unread piles up in HTTP/2's buffers, where the budget does not see it.
fn converse(body: Incoming) -> Body {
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
