//! Reads the arguments of a command from left to right, without copying them.

use std::ops::Range;
use std::str::FromStr;

use asof_core::WallTime;
use asof_core::rows::integer;
use bytes::Bytes;

use super::reply::{Failure, NOT_AN_INTEGER, SYNTAX};

/// The most bytes that one argument in a log entry can keep alive for its neighbours.
const SHARED_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub(super) struct Arguments<'a> {
    bytes: &'a [u8],
    spans: &'a [Range<usize>],
}

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.bytes.get(self.spans.split_off_first()?.clone())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

impl ExactSizeIterator for Arguments<'_> {}

impl<'a> Arguments<'a> {
    pub(super) fn new(bytes: &'a [u8], spans: &'a [Range<usize>]) -> Self {
        Self { bytes, spans }
    }

    pub(super) fn word(&mut self) -> Result<&'a [u8], Failure> {
        self.next().ok_or(SYNTAX)
    }

    /// Copies the next argument. A log entry or a stored value must not keep the connection's
    /// buffer alive.
    pub(super) fn bytes(&mut self) -> Result<Bytes, Failure> {
        self.word().map(Bytes::copy_from_slice)
    }

    /// Copies the remaining arguments. If they are short together, they share one allocation.
    pub(super) fn copies(self) -> impl Iterator<Item = Bytes> {
        let all =
            self.spans.first().zip(self.spans.last()).map(|(first, last)| first.start..last.end);
        let all = all.filter(|all| all.len() <= SHARED_BYTES);
        let shared = all.map(|all| (all.start, Bytes::copy_from_slice(&self.bytes[all])));
        self.spans.iter().map(move |span| match &shared {
            Some((start, shared)) => shared.slice(span.start - start..span.end - start),
            None => Bytes::copy_from_slice(&self.bytes[span.clone()]),
        })
    }

    pub(super) fn text(&mut self) -> Result<&'a str, Failure> {
        str::from_utf8(self.word()?).map_err(|_| SYNTAX)
    }

    pub(super) fn integer(&mut self) -> Result<i64, Failure> {
        integer(self.word()?).ok_or(NOT_AN_INTEGER)
    }

    /// Parses the next argument as a `T`, whose range may differ from that of [`Self::integer`].
    pub(super) fn number<T: FromStr>(&mut self) -> Result<T, Failure> {
        self.text()?.parse().map_err(|_| NOT_AN_INTEGER)
    }

    /// An integer of at least `least`. `why` is the message for anything else.
    pub(super) fn at_least(&mut self, least: u64, why: &str) -> Result<u64, Failure> {
        let number = integer(self.word()?).and_then(|number| u64::try_from(number).ok());
        number.filter(|&number| number >= least).ok_or_else(|| Failure::new(why))
    }

    /// Takes the next `count` arguments off.
    pub(super) fn split_off(&mut self, count: usize) -> Option<Self> {
        Some(Self { bytes: self.bytes, spans: self.spans.split_off(..count)? })
    }

    /// Reads a keyword that must be this one.
    pub(super) fn require(&mut self, wanted: &str) -> Result<(), Failure> {
        self.keyword().filter(|word| word.as_str() == wanted).map(drop).ok_or(SYNTAX)
    }

    /// Reads a keyword that must be one of two, and returns whether it is the second.
    pub(super) fn either(&mut self, first: &str, second: &str) -> Result<bool, Failure> {
        let word = self.keyword().ok_or(SYNTAX)?;
        [first, second]
            .iter()
            .position(|it| *it == word.as_str())
            .map(|place| place == 1)
            .ok_or(SYNTAX)
    }

    pub(super) fn keyword(&mut self) -> Option<Keyword> {
        self.next().map(Keyword::new)
    }

    pub(super) fn end(mut self) -> Result<(), Failure> {
        self.next().map_or(Ok(()), |_| Err(SYNTAX))
    }

    /// The total length of the remaining arguments, in bytes.
    pub(super) fn size(&self) -> usize {
        self.spans.iter().map(Range::len).sum()
    }
}

/// An owned copy of a command's arguments, which can outlive the input buffer.
#[derive(Clone, Default)]
pub(super) struct Words {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Words {
    /// Adds a word, and returns its length.
    pub(super) fn push(&mut self, word: &[u8]) -> usize {
        self.spans.push(self.bytes.len()..self.bytes.len() + word.len());
        self.bytes.extend_from_slice(word);
        word.len()
    }

    pub(super) fn arguments(&self) -> Arguments<'_> {
        Arguments::new(&self.bytes, &self.spans)
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Words {
    fn from_iter<I: IntoIterator<Item = T>>(words: I) -> Self {
        let mut all = Self::default();
        words.into_iter().for_each(|word| _ = all.push(word.as_ref()));
        all
    }
}

/// An argument in upper case, for use in a `match`. It is empty if the argument is too long to be a
/// keyword.
pub(super) struct Keyword {
    letters: [u8; 16],
    len: usize,
}

impl Keyword {
    pub(super) fn new(word: &[u8]) -> Self {
        let mut letters = [0; 16];
        let word = if word.len() <= letters.len() { word } else { &[] };
        letters[..word.len()].copy_from_slice(word);
        letters.make_ascii_uppercase();
        Self { letters, len: word.len() }
    }

    pub(super) fn as_str(&self) -> &str {
        str::from_utf8(&self.letters[..self.len]).unwrap_or_default()
    }
}

/// A known command and its arguments.
pub(super) struct Call<'a> {
    pub(super) name: &'static str,
    pub(super) arguments: Arguments<'a>,
    /// Returns the current time. It is a function so that only the few commands that need the time
    /// read the clock.
    pub(super) now: &'a dyn Fn() -> WallTime,
}
