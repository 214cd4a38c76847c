//! The real network: each call is a gRPC stream on a connection of its own.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use asof_api::peer::peer_client::PeerClient;
use asof_api::peer::{Chunk, Frame};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response};

use super::frames::MESSAGE_BYTES;
use super::link::CONNECT_TIMEOUT;
use crate::env::{Incoming, LinkError, Network, PeerTls};

const WINDOW_BYTES: u32 = 4 << 20;
/// An HTTP/2 keepalive is sent after this much silence, and the link is closed if it goes
/// unanswered for as long again. `Ping` covers only one of a peer's links, and the network can drop
/// the others independently.
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Grpc {
    pub(crate) tls: Option<PeerTls>,
}

#[tonic::async_trait]
impl Network for Grpc {
    async fn link(
        &self,
        address: &str,
        requests: Request<BoxStream<'static, Frame>>,
    ) -> Result<Response<Incoming<Frame>>, LinkError> {
        Ok(self.connect(address).await?.link(requests.map(Outgoing)).await?.map(StreamExt::boxed))
    }

    async fn send_checkpoint(
        &self,
        address: &str,
        chunks: Request<BoxStream<'static, Chunk>>,
    ) -> Result<Chunk, LinkError> {
        Ok(self.connect(address).await?.checkpoint(chunks.map(Outgoing)).await?.into_inner())
    }
}

impl Grpc {
    async fn connect(&self, address: &str) -> Result<PeerClient<Channel>, LinkError> {
        let unreachable = |error: tonic::transport::Error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
            LinkError::Unreachable(causes.last().map(ToString::to_string).unwrap_or_default())
        };
        let tls = self.tls.as_ref().and_then(|current| current());
        let scheme = if tls.is_some() { "https" } else { "http" };
        let authority = address.split_once("://").map_or(address, |(_, authority)| authority);
        let endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"));
        let mut endpoint = (endpoint
            .map_err(|_| LinkError::Refused("that is no address".into()))?)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE_TIMEOUT)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);
        if let Some(tls) = tls {
            endpoint = endpoint.tls_config(tls).map_err(unreachable)?;
        }
        let channel = endpoint.connect().await.map_err(unreachable)?;
        Ok(PeerClient::new(channel).max_decoding_message_size(MESSAGE_BYTES))
    }
}

/// Hides the lifetime of a boxed stream, which otherwise keeps rustc from proving that tonic's
/// futures are `Send`.
struct Outgoing<T>(BoxStream<'static, T>);

impl<T> Stream for Outgoing<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(context)
    }
}
