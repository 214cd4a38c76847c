//! The answering end of the links: checks who calls, and hands each request to the node.

use std::io;
use std::sync::Arc;

use asof_api::peer::peer_server::{Peer, PeerServer};
use asof_api::peer::{Chunk, Frame};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::MetadataMap;
use tonic::{Response, Status, Streaming};

use super::link::MESSAGE_BYTES;
use super::{Card, Offer, Request};
use crate::disk::CheckpointFile;
use crate::node::Host;
use crate::raft::{Checkpoint, Loader};

/// How many requests of one link are worked on at a time. Beyond that the link is not read.
const AT_ONCE: usize = 16_384;

pub(crate) fn routes(host: Arc<Host>) -> tonic::service::Routes {
    let server = PeerServer::new(Service(host)).max_decoding_message_size(MESSAGE_BYTES);
    tonic::service::Routes::new(server)
}

struct Service(Arc<Host>);

impl Service {
    fn check(&self, metadata: &MetadataMap) -> Result<Card, Status> {
        let host = &self.0;
        let (card, callee) = Card::read(metadata)?;
        if host.stopped.is_cancelled() {
            return Err(Status::unavailable("it is stopping"));
        }
        match card.cluster {
            None => {}
            Some(cluster) if cluster != host.admission.cluster => {
                if callee.is_some() {
                    host.note_stranger(&card.address);
                }
                return Err(Status::failed_precondition("it belongs to another cluster"));
            }
            Some(_) if callee.is_some_and(|callee| callee != host.id) => {
                return Err(Status::failed_precondition("another node has taken its address"));
            }
            Some(_) => host.peers.learn(card.node, &card.address, true),
        }
        Ok(card)
    }
}

#[tonic::async_trait]
impl Peer for Service {
    type LinkStream = BoxStream<'static, Result<Frame, Status>>;

    async fn link(
        &self,
        request: tonic::Request<Streaming<Frame>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let card = self.check(request.metadata())?;
        let (host, mut frames) = (self.0.clone(), request.into_inner());
        let (replies, outgoing) = mpsc::channel(AT_ONCE);
        self.0.spawn(async move {
            while let Ok(Some(Frame { id, payload })) = frames.message().await {
                let Ok(request) = postcard::from_bytes::<Request>(&payload) else { return };
                if card.cluster.is_none() && !matches!(request, Request::Join { .. }) {
                    return;
                }
                let Ok(slot) = replies.clone().reserve_owned().await else { return };
                let host = host.clone();
                tokio::spawn(async move {
                    // An empty payload reads as a lost reply.
                    let payload = host.answer(card.node, request).await.unwrap_or_default().into();
                    slot.send(Ok(Frame { id, payload }));
                });
            }
        });
        let stopped = self.0.stopped.clone().cancelled_owned();
        Ok(Response::new(ReceiverStream::new(outgoing).take_until(stopped).boxed()))
    }

    async fn checkpoint(
        &self,
        request: tonic::Request<Streaming<Chunk>>,
    ) -> Result<Response<Chunk>, Status> {
        let not_for_us = || Status::unavailable("it has no such replica");
        self.check(request.metadata())?.cluster.ok_or_else(not_for_us)?;
        let mut chunks = request.into_inner();
        let offer = chunks.message().await?.unwrap_or_default().payload;
        let offer: Offer = postcard::from_bytes(&offer).map_err(|_| not_for_us())?;
        let raft = self.0.raft_for_peer(offer.group).await.ok_or_else(not_for_us)?;

        let (sender, receiver) = mpsc::channel(2);
        let (file, wanted) = (raft.checkpoint_file(), offer.clone());
        let building = tokio::task::spawn_blocking(move || build(&wanted, file, receiver));
        while let Some(Chunk { payload }) = chunks.message().await? {
            if sender.send(payload).await.is_err() {
                break;
            }
        }
        drop(sender);
        let checkpoint = building.await.map_err(io::Error::from)?.inspect_err(|error| {
            tracing::warn!("could not take a checkpoint of {}: {error}", offer.group);
        })?;
        let vote = raft.install(offer, checkpoint).await.ok_or_else(not_for_us)?;
        let payload = postcard::to_stdvec(&vote).map_err(io::Error::other)?.into();
        Ok(Response::new(Chunk { payload }))
    }
}

/// Builds the state, and on a durable node its file, as the chunks come.
fn build(
    offer: &Offer,
    file: Option<Arc<CheckpointFile>>,
    mut chunks: mpsc::Receiver<Bytes>,
) -> io::Result<Checkpoint> {
    let mut loader = Loader::new(offer.group);
    let mut draft = file.map(|file| file.draft(&offer.coverage)).transpose()?;
    loop {
        let chunk = chunks.blocking_recv().ok_or(io::ErrorKind::UnexpectedEof)?;
        if chunk.is_empty() {
            draft.as_mut().map(|draft| draft.finish()).transpose()?;
            return Ok(Checkpoint::Received(loader.finish()?, draft));
        }
        loader.push(&chunk)?;
        draft.as_mut().map(|draft| draft.push(&chunk)).transpose()?;
    }
}
