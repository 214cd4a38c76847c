//! Serves `MGET`, and runs of `GET`s and `SET`s without options, on the node's fast path.

use std::collections::VecDeque;
use std::ops::Range;

use asof_cluster::{Plain, Served, timed};
use asof_core::{Action, Op};
use bytes::Bytes;
use smallvec::SmallVec;

use super::arguments::Arguments;
use super::output::Output;
use super::pipeline::Pipeline;
use super::reply::Reply;
use super::scope::Scope;
use super::work::{Aspect, ReplyFormat};

/// The size limit for a request's key plus value. Larger requests gain little from the fast path.
const REQUEST_BYTES: usize = 1 << 10;

/// The offsets of a request's key and value in the queue's buffer.
type Spans = (Range<usize>, Option<Range<usize>>);

#[derive(Default)]
pub(super) struct Run {
    bytes: Vec<u8>,
    requests: VecDeque<Spans>,
}

impl Run {
    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.requests.len() >= Plain::RUN || self.bytes.len() >= 3 * REQUEST_BYTES
    }

    /// Adds a request, unless it is too long.
    #[inline]
    pub(super) fn push(&mut self, Plain { key, value }: Plain) -> bool {
        if key.len() + value.map_or(0, <[u8]>::len) > REQUEST_BYTES {
            return false;
        }
        let mut keep = |word: &[u8]| {
            self.bytes.extend_from_slice(word);
            self.bytes.len() - word.len()..self.bytes.len()
        };
        self.requests.push_back((keep(key), value.map(keep)));
        true
    }

    /// Answers requests from the front of the queue, as far as the fast path can. Returns whether it
    /// answered any.
    pub(super) async fn serve(&mut self, scope: &Scope, output: &mut Output) -> bool {
        let mut run = [Plain::default(); Plain::RUN];
        run.iter_mut().zip(&self.requests).for_each(|(plain, spans)| *plain = self.plain(spans));
        let run = &run[..self.requests.len().min(Plain::RUN)];
        let served = serve(scope, run, |served| match served {
            Served::Value(value) => _ = output.send_value(value),
            Served::Written => output.send_after(true, &Reply::OK),
        })
        .await;
        self.forget(served);
        served > 0
    }

    /// Moves requests from the front of the queue to the pipeline, for as long as it accepts them.
    pub(super) fn hand_to(&mut self, pipeline: &mut Pipeline) {
        let bytes = Bytes::copy_from_slice(&self.bytes);
        while let Some((key, value)) = self.requests.front().filter(|_| !pipeline.is_full()) {
            let key = bytes.slice(key.clone());
            let (op, reply_format) = match value {
                None => (Op::new(key, Action::Read), ReplyFormat::Value(Aspect::Whole)),
                Some(value) => (Op::put(key, bytes.slice(value.clone())), ReplyFormat::Ok),
            };
            if !pipeline.takes(&op, reply_format) {
                break;
            }
            pipeline.push(op, reply_format);
            self.forget(1);
        }
    }

    #[inline]
    fn plain(&self, (key, value): &Spans) -> Plain<'_> {
        Plain { key: &self.bytes[key.clone()], value: value.clone().map(|span| &self.bytes[span]) }
    }

    fn forget(&mut self, count: usize) {
        self.requests.drain(..count);
        if self.is_empty() {
            self.bytes.clear();
        }
    }
}

/// Answers an `MGET`, or returns `false` and sends nothing if the fast path cannot.
pub(super) async fn serve_values(scope: &Scope, keys: Arguments<'_>, output: &mut Output) -> bool {
    let run: SmallVec<[_; Plain::RUN]> = keys.map(|key| Plain { key, value: None }).collect();
    let (start, mut fits) = (output.begin_array(run.len()), true);
    let served = serve(scope, &run, |served| {
        if let Served::Value(value) = served {
            fits = fits && output.send_value(value);
        }
    })
    .await;
    let is_whole = fits && served == run.len();
    if !is_whole {
        output.rewind(start);
    }
    is_whole
}

#[inline]
async fn serve(scope: &Scope, run: &[Plain<'_>], mut answer: impl FnMut(Served)) -> usize {
    match scope.caller.try_plain(&scope.cache, run, &mut answer) {
        0 if run.first().is_some_and(|first| first.value.is_none()) => {
            let reads = Box::pin(scope.caller.get_plain(&scope.cache, run, answer));
            let (served, timing) = timed(reads).await;
            if served > 0 {
                scope.caller.log_if_slow(&timing, "get", &scope.cache, (run[0].key, served - 1));
            }
            served
        }
        served => served,
    }
}
