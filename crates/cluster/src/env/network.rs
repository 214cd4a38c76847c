//! The network interface that a node uses: the two RPCs of the peer service.

use asof_api::peer::{Chunk, Frame};
use futures_util::stream::BoxStream;
use tonic::{Code, Request, Response, Status};

/// The receiving end of a stream. It is ordered, and ends or fails when its connection does.
pub(crate) type Incoming<T> = BoxStream<'static, Result<T, Status>>;

#[tonic::async_trait]
pub(crate) trait Network: Send + Sync {
    /// Opens a stream of requests to a node, and returns the stream of its replies.
    async fn link(
        &self,
        address: &str,
        requests: Request<BoxStream<'static, Frame>>,
    ) -> Result<Response<Incoming<Frame>>, LinkError>;

    /// Streams a checkpoint to a node, and returns its reply.
    async fn send_checkpoint(
        &self,
        address: &str,
        chunks: Request<BoxStream<'static, Chunk>>,
    ) -> Result<Chunk, LinkError>;
}

/// Why a link could not be opened, or was lost.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("{0}")]
    Unreachable(String),
    /// The other end answered, and rejected the connection.
    #[error("{0}")]
    Refused(String),
}

impl From<Status> for LinkError {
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
