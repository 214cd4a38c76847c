//! Messages on a link: sends short ones together, splits long ones into frames, and reassembles those.
//!
//! Both ends of a gRPC stream keep a buffer as large as its longest message, for as long as the
//! stream lasts. Without splitting, one large batch would leave a buffer of its size in every link.

use asof_api::peer::Frame;
use asof_core::FormatVersion;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::yield_now;

/// The maximum size of a message: enough for the largest batch, or its outcomes, plus the envelope.
pub(crate) const MESSAGE_BYTES: usize = 256 << 20;
const PIECE_BYTES: usize = 256 << 10;

/// A request, or the reply to the request with the same id.
#[derive(Debug, PartialEq)]
pub(crate) struct Message {
    pub(crate) id: u64,
    pub(crate) payload: Bytes,
}

impl Message {
    /// Its frames, which must not be interleaved with others. Format version 1 never splits a
    /// message.
    pub(crate) fn into_frames(self, version: FormatVersion) -> impl Iterator<Item = Frame> {
        let most = if version == FormatVersion::V1 { usize::MAX } else { PIECE_BYTES };
        let (id, mut unsent) = (self.id, Some(self.payload));
        std::iter::from_fn(move || {
            let mut rest = unsent.take()?;
            let payload =
                if rest.len() > most { rest.split_to(most) } else { std::mem::take(&mut rest) };
            let remaining = u32::try_from(rest.len()).unwrap_or(u32::MAX);
            unsent = Some(rest).filter(|rest| !rest.is_empty());
            Some(Frame { id, payload, remaining })
        })
    }

    /// The next message, or `None` if the stream has ended or is malformed.
    pub(crate) async fn receive<E>(
        frames: &mut (impl Stream<Item = Result<Frame, E>> + Unpin),
    ) -> Option<Self> {
        let Frame { id, payload, remaining } = frames.next().await?.ok()?;
        if remaining == 0 {
            return Some(Self { id, payload });
        }
        let length =
            Some(payload.len() + remaining as usize).filter(|&all| all <= MESSAGE_BYTES)?;
        let mut whole = Vec::with_capacity(length);
        whole.extend_from_slice(&payload);
        while whole.len() < length {
            let piece = frames.next().await?.ok()?;
            let end = whole.len() + piece.payload.len() + piece.remaining as usize;
            if (piece.id, end) != (id, length) {
                return None;
            }
            whole.extend_from_slice(&piece.payload);
        }
        Some(Self { id, payload: whole.into() })
    }
}

/// The messages of a queue. The first after a pause waits until the other tasks that are ready have run,
/// so that what all groups have for a peer leaves in one write.
pub(crate) fn coalesced(queue: mpsc::Receiver<Message>) -> impl Stream<Item = Message> {
    stream::unfold(queue, |mut queue| async {
        let is_first = queue.is_empty();
        let message = queue.recv().await?;
        if is_first {
            yield_now().await;
        }
        Some((message, queue))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(length: usize) -> Message {
        Message { id: 7, payload: (0..length).map(|at| (at % 251) as u8).collect() }
    }

    async fn assemble(frames: Vec<Frame>) -> Option<Message> {
        Message::receive(&mut stream::iter(frames).map(Ok::<_, ()>)).await
    }

    #[tokio::test]
    async fn a_message_of_any_length_comes_through_and_only_version_2_cuts_it() {
        for (length, pieces) in [(0, 1), (PIECE_BYTES, 1), (2 * PIECE_BYTES + 1, 3)] {
            for (version, count) in [(FormatVersion::V1, 1), (FormatVersion::V2, pieces)] {
                let frames: Vec<_> = message(length).into_frames(version).collect();
                assert_eq!(frames.len(), count);
                assert_eq!(assemble(frames).await, Some(message(length)));
            }
        }
    }

    #[tokio::test]
    async fn a_message_that_lacks_a_piece_or_is_too_long_is_refused() {
        let frames: Vec<_> = message(3 * PIECE_BYTES).into_frames(FormatVersion::V2).collect();
        assert_eq!(assemble(frames[..2].to_vec()).await, None);
        assert_eq!(assemble(vec![frames[0].clone(), frames[2].clone()]).await, None);
        assert_eq!(assemble(vec![Frame { remaining: u32::MAX, ..frames[0].clone() }]).await, None);
    }
}
