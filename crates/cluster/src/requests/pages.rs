//! Streams of pages, for readers that may stop reading at any point.

use asof_core::{Error, Page, Result};
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio_util::task::AbortOnDropHandle;

use crate::env::spawn;

/// A streamed answer. It advances only when polled, and dropping it releases its pin.
pub type Pages<T> = BoxStream<'static, Result<Page<T>>>;

/// Yields `first`, and then one page from `next` each time the reader asks for one.
///
/// Each page is built on its own task. Built inline, it would stop being polled whenever the reader
/// stalls, and block the shard lock or step permit that it was queued for.
pub(super) fn pages<T, S, F>(first: Page<T>, state: S, next: fn(S) -> F) -> Pages<T>
where
    T: Send + 'static,
    S: Send + 'static,
    F: Future<Output = Result<Option<(Page<T>, S)>>> + Send + 'static,
{
    let rest = stream::try_unfold(state, move |state| async move {
        let page = AbortOnDropHandle::new(spawn(next(state))).await;
        page.map_err(|_| Error::Unavailable("the node is stopping".into()))?
    });
    stream::iter([Ok(first)]).chain(rest).boxed()
}

pub(super) fn unexpected() -> Error {
    Error::Unavailable("a shard gave an answer of another kind".into())
}
