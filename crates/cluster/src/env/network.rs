//! What a node asks of a network: the two calls of the service between nodes.

use asof_api::peer::{Chunk, Frame};
use futures_util::stream::BoxStream;
use tonic::{Code, Request, Response, Status};

/// A stream as its receiver sees it. It is in order, and ends or fails when its connection does.
pub(crate) type Incoming<T> = BoxStream<'static, Result<T, Status>>;

#[tonic::async_trait]
pub(crate) trait Network: Send + Sync {
    /// Opens a stream of requests to a node, and gives the stream of its replies.
    async fn link(
        &self,
        address: &str,
        requests: Request<BoxStream<'static, Frame>>,
    ) -> Result<Response<Incoming<Frame>>, LinkError>;

    /// Streams a checkpoint to a node, and gives its answer.
    async fn send_checkpoint(
        &self,
        address: &str,
        chunks: Request<BoxStream<'static, Chunk>>,
    ) -> Result<Chunk, LinkError>;
}

/// Why there is no link.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("{0}")]
    Unreachable(String),
    /// Something answered, and said no.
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
