//! The server side of peer links: checks the caller, and passes each request to the node.

use std::io;
use std::sync::Arc;

use asof_api::peer::peer_server::{Peer, PeerServer};
use asof_api::peer::{Chunk, Frame};
use asof_core::FormatVersion;
use asof_core::meta::Group;
use asof_format::peer::{CheckpointOffer, Request};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tonic::metadata::MetadataMap;
use tonic::{Response, Status, Streaming};

use super::parts::Parts;
use crate::consensus::Checkpoint;
use crate::env::{Incoming, spawn, spawn_blocking};
use crate::memory::Reservation;
use crate::rpc::{MESSAGE_BYTES, Message, PeerIdentity, agree, coalesced, write_agreed};
use crate::state::{Loaded, Loading};
use crate::storage::CheckpointFile;

/// The most requests in flight on one link. Beyond that the link is not read, as backpressure.
const MAX_CONCURRENT_CALLS: usize = 16_384;

pub(crate) struct PeerService(pub(super) Arc<Parts>);

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = Incoming<Frame>;

    async fn link(
        &self,
        request: tonic::Request<Streaming<Frame>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        self.accept_link(request.map(StreamExt::boxed))
    }

    async fn checkpoint(
        &self,
        request: tonic::Request<Streaming<Chunk>>,
    ) -> Result<Response<Chunk>, Status> {
        self.receive_checkpoint(request.map(StreamExt::boxed)).await.map(Response::new)
    }
}

impl PeerService {
    pub(super) fn into_routes(self) -> tonic::service::Routes {
        tonic::service::Routes::new(PeerServer::new(self).max_decoding_message_size(MESSAGE_BYTES))
    }

    /// Validates the caller, and returns its identity and the negotiated format version.
    fn check(&self, metadata: &MetadataMap) -> Result<(PeerIdentity, FormatVersion), Status> {
        let Parts { env, peers, meta, has_founded, .. } = &*self.0;
        let (caller, callee) = PeerIdentity::read(metadata)?;
        if env.life.stopped.is_cancelled() {
            return Err(Status::unavailable("it is stopping"));
        }
        if caller.cluster.is_some_and(|cluster| cluster != env.admission.cluster) {
            if callee.is_some() {
                let is_alone = meta.read().roster.members.len() == 1;
                env.life.note_foreign_call(&caller.address, is_alone, *has_founded);
            }
            return Err(Status::failed_precondition("it belongs to another cluster"));
        }
        let version = agree(metadata, env.version())?;
        if caller.cluster.is_some() {
            peers.learn(caller.node, &caller.address, true);
            if callee.is_some_and(|callee| callee != env.id) {
                return Err(Status::failed_precondition("another node has taken its address"));
            }
        }
        Ok((caller, version))
    }

    pub(crate) fn accept_link(
        &self,
        request: tonic::Request<Incoming<Frame>>,
    ) -> Result<Response<Incoming<Frame>>, Status> {
        let (caller, version) = self.check(request.metadata())?;
        let (parts, mut frames) = (self.0.clone(), request.into_inner());
        let (replies, outgoing) = mpsc::channel(MAX_CONCURRENT_CALLS);
        self.0.env.life.spawn(async move {
            while let Some(Message { id, payload }) = Message::receive(&mut frames).await {
                let Ok(request) = asof_format::decode(&payload, version) else { return };
                drop(payload);
                if caller.cluster.is_none() && !matches!(request, Request::Join(_)) {
                    return;
                }
                let Ok(slot) = replies.clone().reserve_owned().await else { return };
                let parts = parts.clone();
                spawn(async move {
                    // The caller treats an empty payload as a lost reply.
                    let payload = parts
                        .answer(caller.node, request, version)
                        .await
                        .unwrap_or_default()
                        .into();
                    slot.send(Message { id, payload });
                });
            }
        });
        let stopped = self.0.env.life.stopped.clone().cancelled_owned();
        let frames = move |reply: Message| stream::iter(reply.into_frames(version).map(Ok));
        let outgoing = coalesced(outgoing).flat_map(frames).take_until(stopped);
        let mut response = Response::new(outgoing.boxed());
        write_agreed(version, response.metadata_mut());
        Ok(response)
    }

    pub(crate) async fn receive_checkpoint(
        &self,
        request: tonic::Request<Incoming<Chunk>>,
    ) -> Result<Chunk, Status> {
        let not_for_us = || Status::unavailable("it has no such replica");
        let (caller, version) = self.check(request.metadata())?;
        caller.cluster.ok_or_else(not_for_us)?;
        let mut chunks = request.into_inner();
        let offer = chunks.try_next().await?.unwrap_or_default().payload;
        let offer: CheckpointOffer =
            asof_format::decode(&offer, version).map_err(|_| not_for_us())?;
        self.0.env.raise_version(offer.version);
        let raft = self.0.replicas.raft_for_peer(offer.group).await.ok_or_else(not_for_us)?;

        let (sender, receiver) = mpsc::channel(2);
        let (file, room) = (raft.checkpoint_file(), self.0.budget.reserve(0));
        let building = spawn_blocking(build(offer.clone(), file, receiver, room));
        while let Some(Chunk { payload }) = chunks.try_next().await? {
            if sender.send(payload).await.is_err() {
                break;
            }
        }
        drop(sender);
        let (checkpoint, _room) =
            building.await.map_err(io::Error::from)?.inspect_err(|error| {
                tracing::warn!("could not take a checkpoint of {}: {error}", offer.group);
            })?;
        if let (Group::Shard(id), Checkpoint::Received(Loaded::Shard(shard), _)) =
            (offer.group, &checkpoint)
        {
            let tables = shard.archives().map(|(cache, it)| ((id, cache), it.archived)).collect();
            self.0.repairer.fetch_for_checkpoint(caller.node, tables).await.map_err(|error| {
                tracing::warn!("could not take the archive of {}: {error}", offer.group);
                Status::unavailable(error.to_string())
            })?;
        }
        let vote = raft.install(offer, checkpoint).await.ok_or_else(not_for_us)?;
        let payload = asof_format::encode(&vote, version).map_err(io::Error::from)?.into();
        Ok(Chunk { payload })
    }
}

/// Builds the state, and on a durable node its file, as the chunks arrive. Until it is installed,
/// its memory is charged to the returned reservation, on top of the state that it will replace.
async fn build(
    offer: CheckpointOffer,
    file: Option<Arc<CheckpointFile>>,
    mut receiver: mpsc::Receiver<Bytes>,
    mut room: Reservation,
) -> io::Result<(Checkpoint, Reservation)> {
    let mut draft = file.map(|file| file.draft(&offer.coverage, offer.version)).transpose()?;
    let mut loading = Loading::new(offer.group, offer.version);
    loop {
        let chunk = receiver.recv().await.ok_or(io::ErrorKind::UnexpectedEof)?;
        if chunk.is_empty() {
            break;
        }
        draft.as_mut().map(|draft| draft.push(&chunk)).transpose()?;
        loading.push(&chunk)?;
        room.resize(loading.bytes());
    }
    let loaded = loading.finish()?;
    draft.as_mut().map(|draft| draft.finish()).transpose()?;
    Ok((Checkpoint::Received(loaded, draft), room))
}

#[cfg(test)]
mod tests {
    use asof_core::{DEFAULT_CACHE, Op, ShardId};
    use asof_format::log::{Coverage, Membership, Vote};

    use super::*;

    #[tokio::test]
    async fn a_checkpoint_counts_as_memory_while_it_is_received() {
        let (node, version) = (crate::Node::for_tests(1).await, FormatVersion::NEWEST);
        node.writer()
            .write(DEFAULT_CACHE, Op::put("key", vec![0; 4 << 20]), &Default::default())
            .await
            .unwrap();
        let (sender, receiver) = mpsc::channel(16);
        let chunks = node.0.replicas.all()[0].cell.lock().await.freeze(version);
        chunks.chain([Bytes::new()]).for_each(|chunk| sender.try_send(chunk).unwrap());
        let membership = Membership { voters: Vec::new(), learners: Vec::new() };
        let coverage = Coverage { applied: None, membership_at: None, membership };
        let vote = Vote { term: 1, node: 1, committed: true };
        let offer = CheckpointOffer { group: Group::Shard(ShardId(0)), vote, coverage, version };

        let (budget, room) = (&node.0.budget, node.0.budget.reserve(0));
        let before = budget.used();
        let built = build(offer, None, receiver, room).await.unwrap();
        assert!(budget.used() >= before + (4 << 20));
        drop(built);
        assert!(budget.used() < before + (1 << 20));
    }
}
