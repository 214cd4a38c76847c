//! One connection to a peer, which carries many calls at once as frames of one gRPC stream.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use asof_api::peer::peer_client::PeerClient;
use asof_core::{FormatVersion, NodeId};
use asof_format::peer::Call;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use super::frames::{MESSAGE_BYTES, Message};
use super::identity::{PeerIdentity, read_agreed};
use crate::env::Dialer;

const WINDOW_BYTES: u32 = 4 << 20;
const CONNECT: Duration = Duration::from_secs(2);
/// A link is probed after this much silence, and cut after as much again. Pings watch only one of
/// a peer's links, and a network can drop another alone.
const SILENCE: Duration = Duration::from_secs(10);
const QUEUE: usize = 1024;

/// Why a call has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Undelivered {
    #[error("it cannot be reached")]
    NotSent,
    #[error("it did not answer")]
    Lost,
}

/// Why there is no link.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NoLink {
    #[error("{0}")]
    Unreachable(String),
    /// Something answered, and said no.
    #[error("{0}")]
    Refused(String),
}

impl From<Status> for NoLink {
    fn from(status: Status) -> Self {
        match status.code() {
            Code::FailedPrecondition | Code::PermissionDenied | Code::Unauthenticated => {
                Self::Refused(status.message().into())
            }
            Code::Unimplemented => Self::Refused("it is no node of asof".into()),
            _ => Self::Unreachable(status.message().into()),
        }
    }
}

/// All that it takes to call a node.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) identity: PeerIdentity,
    /// The oldest format that the callee may answer in.
    pub(crate) oldest: FormatVersion,
    pub(crate) dialer: Dialer,
}

impl Caller {
    pub(super) async fn connect(&self, address: &str) -> Result<PeerClient<Channel>, NoLink> {
        let unreachable = |error: tonic::transport::Error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
            NoLink::Unreachable(causes.last().map(ToString::to_string).unwrap_or_default())
        };
        let scheme = if self.dialer.tls.is_some() { "https" } else { "http" };
        let authority = address.split_once("://").map_or(address, |(_, authority)| authority);
        let endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"));
        let mut endpoint = (endpoint.map_err(|_| NoLink::Refused("that is no address".into()))?)
            .connect_timeout(CONNECT)
            .http2_keep_alive_interval(SILENCE)
            .keep_alive_timeout(SILENCE)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        if let Some(tls) = self.dialer.tls.clone() {
            endpoint = endpoint.tls_config(tls).map_err(unreachable)?;
        }
        let channel = endpoint.connect().await.map_err(unreachable)?;
        Ok(PeerClient::new(channel).max_decoding_message_size(MESSAGE_BYTES))
    }

    pub(super) fn request<S: Stream>(&self, callee: Option<NodeId>, body: S) -> tonic::Request<S> {
        let mut request = tonic::Request::new(body);
        self.identity.write(callee, self.oldest, request.metadata_mut());
        if let Some(sign) = &self.dialer.sign {
            sign(request.metadata_mut());
        }
        request
    }
}

type Waiting = Mutex<HashMap<u64, oneshot::Sender<Bytes>>>;

pub(crate) struct Link {
    pub(super) version: FormatVersion,
    messages: mpsc::Sender<Message>,
    waiting: Arc<Waiting>,
    next_id: AtomicU64,
    /// The calls under way. While it is closed, no new one is sent.
    pub(super) calls: TaskTracker,
    broken: CancellationToken,
}

impl Link {
    /// Opens a link to the node at `address`, which must be `callee` if that is given.
    pub(crate) async fn open(
        caller: &Caller,
        address: &str,
        callee: Option<NodeId>,
    ) -> Result<Self, NoLink> {
        let (messages, outgoing) = mpsc::channel::<Message>(QUEUE);
        let broken = CancellationToken::new();
        // Nothing is sent before the handshake has settled this.
        let agreed = Arc::<OnceLock<FormatVersion>>::default();
        let version = agreed.clone();
        let frames = move |message: Message| {
            stream::iter(message.into_frames(version.get().copied().unwrap_or_default()))
        };
        let outgoing = ReceiverStream::new(outgoing).flat_map(frames);
        let outgoing = outgoing.take_until(broken.clone().cancelled_owned());
        let handshake = async {
            let mut client = caller.connect(address).await?;
            Ok::<_, NoLink>(client.link(caller.request(callee, outgoing)).await?)
        };
        let silent = |_| NoLink::Unreachable("it does not answer".into());
        let accepted = tokio::time::timeout(CONNECT, handshake).await.map_err(silent)??;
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
        tokio::spawn(async move {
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
        patience: Duration,
    ) -> Result<C::Reply, Undelivered> {
        // Counted before the check: whoever closes the link from here on waits for this call.
        let _under_way = self.calls.token();
        if self.calls.is_closed() {
            return Err(Undelivered::NotSent);
        }
        let deadline = Instant::now() + patience;
        let payload = asof_format::encode(&call.into(), self.version)
            .map_err(|_| Undelivered::NotSent)?
            .into();
        let Ok(Ok(slot)) = timeout_at(deadline, self.messages.reserve()).await else {
            return Err(Undelivered::NotSent);
        };
        let id = self.next_id.fetch_add(1, Relaxed);
        let (answer, answered) = oneshot::channel();
        self.waiting.lock().insert(id, answer);
        let _forget = Forget(&self.waiting, id);
        // Checked after the insert: a link that breaks from here on clears it.
        if self.broken.is_cancelled() {
            return Err(Undelivered::NotSent);
        }
        slot.send(Message { id, payload });
        let Ok(Ok(reply)) = timeout_at(deadline, answered).await else {
            return Err(Undelivered::Lost);
        };
        C::decode_reply(&reply, self.version).map_err(|_| Undelivered::Lost)
    }

    pub(super) async fn broken(&self) {
        self.broken.cancelled().await;
    }

    /// Ends the link, and fails the calls that wait on it.
    pub(super) fn cut(&self) {
        self.broken.cancel();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.cut();
    }
}

/// Takes a call off the list when its caller stops waiting.
struct Forget<'a>(&'a Waiting, u64);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}
