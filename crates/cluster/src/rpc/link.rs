//! One connection to a peer, which multiplexes concurrent calls over one stream.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use asof_core::{FormatVersion, NodeId};
use asof_format::peer::Call;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::frames::{Message, coalesced};
use super::identity::{PeerIdentity, read_agreed};
use crate::env::{LinkError, Network, Signer, spawn};

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const QUEUE_CAPACITY: usize = 1024;
/// A larger call would hold up the small ones behind it.
const BULK_BYTES: usize = 256 << 10;

/// Why a call has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Undelivered {
    #[error("it cannot be reached")]
    NotSent,
    #[error("it did not answer")]
    Lost,
}

/// The identity, credentials and network with which a node calls its peers.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) identity: PeerIdentity,
    /// The oldest format that the callee may answer in.
    pub(crate) oldest: FormatVersion,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) sign: Option<Signer>,
}

impl Caller {
    pub(super) fn request<S: Stream>(&self, callee: Option<NodeId>, body: S) -> tonic::Request<S> {
        let mut request = tonic::Request::new(body);
        self.identity.write(callee, self.oldest, request.metadata_mut());
        if let Some(sign) = &self.sign {
            sign(request.metadata_mut());
        }
        request
    }
}

type Waiting = Mutex<BTreeMap<u64, oneshot::Sender<Bytes>>>;

pub(crate) struct Link {
    pub(super) version: FormatVersion,
    messages: mpsc::Sender<Message>,
    waiting: Arc<Waiting>,
    next_id: AtomicU64,
    /// The calls in flight. While the tracker is closed, no new call is sent.
    pub(super) calls: TaskTracker,
    broken: CancellationToken,
}

impl Link {
    /// Opens a link to the node at `address`, which must be `callee` if that is given.
    pub(crate) async fn open(
        caller: &Caller,
        address: &str,
        callee: Option<NodeId>,
    ) -> Result<Self, LinkError> {
        let (messages, outgoing) = mpsc::channel::<Message>(QUEUE_CAPACITY);
        let broken = CancellationToken::new();
        // No message is sent until the handshake has set the version.
        let agreed = Arc::<OnceLock<FormatVersion>>::default();
        let version = agreed.clone();
        let frames = move |message: Message| {
            stream::iter(message.into_frames(version.get().copied().unwrap_or_default()))
        };
        let outgoing = coalesced(outgoing).flat_map(frames);
        let outgoing = outgoing.take_until(broken.clone().cancelled_owned());
        let handshake = caller.network.link(address, caller.request(callee, outgoing.boxed()));
        let silent = |_| LinkError::Unreachable("it does not answer".into());
        let accepted = tokio::time::timeout(CONNECT_TIMEOUT, handshake).await.map_err(silent)??;
        let version = *agreed.get_or_init(|| read_agreed(accepted.metadata()));
        let mut incoming = accepted.into_inner();

        let waiting = Arc::<Waiting>::default();
        let link = Self {
            version,
            messages,
            waiting: waiting.clone(),
            next_id: 0.into(),
            calls: TaskTracker::new(),
            broken: broken.clone(),
        };
        spawn(async move {
            let deliver = async {
                while let Some(Message { id, payload }) = Message::receive(&mut incoming).await {
                    waiting.lock().remove(&id).map(|caller| caller.send(payload));
                }
            };
            broken.run_until_cancelled(deliver).await;
            broken.cancel();
            waiting.lock().clear();
        });
        Ok(link)
    }

    pub(crate) async fn call<C: Call>(
        &self,
        call: C,
        time_limit: Duration,
    ) -> Result<C::Reply, Undelivered> {
        self.call_beside(self, call, time_limit).await
    }

    /// Makes a call, which travels on `bulk` if it is large. It counts as a call of this link either way.
    pub(super) async fn call_beside<C: Call>(
        &self,
        bulk: &Self,
        call: C,
        time_limit: Duration,
    ) -> Result<C::Reply, Undelivered> {
        // Registered before the check, so that whoever closes `calls` after it waits for this call.
        let _under_way = self.calls.token();
        if self.calls.is_closed() {
            return Err(Undelivered::NotSent);
        }
        let payload =
            asof_format::encode(&call.into(), self.version).map_err(|_| Undelivered::NotSent)?;
        let link =
            if payload.len() > BULK_BYTES && bulk.version == self.version { bulk } else { self };
        let reply = link.exchange(payload.into(), Instant::now() + time_limit).await?;
        C::decode_reply(&reply, self.version).map_err(|_| Undelivered::Lost)
    }

    async fn exchange(&self, payload: Bytes, deadline: Instant) -> Result<Bytes, Undelivered> {
        let Ok(Ok(slot)) = timeout_at(deadline, self.messages.reserve()).await else {
            return Err(Undelivered::NotSent);
        };
        let id = self.next_id.fetch_add(1, Relaxed);
        let (answer, answered) = oneshot::channel();
        self.waiting.lock().insert(id, answer);
        let _forget = Forget(&self.waiting, id);
        // Checked after the insert: if the link breaks later, it clears `waiting` and fails the
        // call.
        if self.broken.is_cancelled() {
            return Err(Undelivered::NotSent);
        }
        slot.send(Message { id, payload });
        timeout_at(deadline, answered).await.ok().and_then(Result::ok).ok_or(Undelivered::Lost)
    }

    pub(super) async fn broken(&self) {
        self.broken.cancelled().await;
    }

    /// Closes the link, and fails the calls in flight.
    pub(super) fn cut(&self) {
        self.broken.cancel();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.cut();
    }
}

/// Removes a call from `waiting` when its caller stops waiting.
struct Forget<'a>(&'a Waiting, u64);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}
