//! Plain `GET`s and `SET`s that wait to be served together, by the node's short way.

use std::collections::VecDeque;
use std::ops::Range;

use asof_cluster::{Plain, Served};
use asof_core::{Action, Op};
use bytes::Bytes;

use super::output::Output;
use super::pipeline::Pipeline;
use super::reply::Reply;
use super::scope::Scope;
use super::work::{Aspect, Wording};

/// The most bytes of key and value in one request. For more, the usual way costs little extra.
const REQUEST_BYTES: usize = 1 << 10;

/// Where a request's key and value lie.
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

    /// Answers those at the front that need no waiting, and says whether there were any.
    pub(super) fn serve(&mut self, scope: &Scope, output: &mut Output) -> bool {
        let mut run = [Plain::default(); Plain::RUN];
        run.iter_mut().zip(&self.requests).for_each(|(plain, spans)| *plain = self.plain(spans));
        let run = &run[..self.requests.len().min(Plain::RUN)];
        let served = scope.caller.try_plain(&scope.cache, run, |served| match served {
            Served::Value(value) => output.send_value(value),
            Served::Written => output.send_after(true, &Reply::OK),
        });
        self.forget(served);
        served > 0
    }

    /// Moves those at the front to the pipeline, as far as it takes them.
    pub(super) fn hand_to(&mut self, pipeline: &mut Pipeline) {
        while let Some(spans) = self.requests.front().filter(|_| !pipeline.is_full()) {
            let Plain { key, value } = self.plain(spans);
            let key = Bytes::copy_from_slice(key);
            let (op, wording) = match value {
                None => (Op::new(key, Action::Read), Wording::Value(Aspect::Whole)),
                Some(value) => (Op::put(key, Bytes::copy_from_slice(value)), Wording::Ok),
            };
            if !pipeline.takes(&op, wording) {
                break;
            }
            pipeline.push(op, wording);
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
