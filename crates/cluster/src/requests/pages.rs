//! Streams of pages, for readers that may stop reading at any point.

use asof_core::{Error, Page, Result};
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio_util::task::AbortOnDropHandle;

use crate::env::spawn;

/// A streamed answer. It reads on only as it is polled, and dropping it releases its pin.
pub type Pages<T> = BoxStream<'static, Result<Page<T>>>;

/// `first`, and then what `next` makes, each time that a page is asked for.
///
/// Each page is made on a task of its own. Made in place, it would stand still whenever the reader
/// does, and keep whichever shard's lock or step it was in line for.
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
