//! Splits the bytes that a client sends into commands.
//!
//! A request is a flat array of strings, or an inline command (a line of words). The decoders of
//! the `redis-protocol` crate are designed for replies and do not fit: they allow unlimited
//! nesting, cannot parse inline commands, restart on each read, and report a declared length only
//! after all the data has arrived.
//!
//! This decoder resumes where it stopped, and checks each length as soon as it is declared. A
//! command over a limit is refused at once and the rest of it is discarded without buffering, so
//! the client gets an error reply and keeps its connection.

use std::ops::Range;

use asof_core::rows::integer;
use asof_core::{Error, limits};

use super::arguments::{Arguments, Words};
use super::reply::Failure;
use super::{IDLE_BUFFER_BYTES, lookup};
use crate::budget::Reservation;

/// The size limit of a command: a full batch, plus the length headers of its arguments.
const COMMAND_BYTES: usize = limits::BATCH_BYTES + 16 * limits::REDIS_ARGUMENTS;
const LINE_BYTES: usize = 64 << 10;
/// The size limit of a length header, such as `$5\r\n`.
const HEADER_BYTES: usize = 24;
/// As in Valkey, a declared length from this value up is a protocol error.
const MAX_BULK_LENGTH: i64 = 512 << 20;
/// Limits for a client that has not authenticated. They are large enough to send a token.
const UNAUTHENTICATED_ARGUMENTS: usize = 10;
const UNAUTHENTICATED_BYTES: usize = 16 << 10;
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) enum Request<'a> {
    Command(Arguments<'a>),
    /// A command that was refused unread. The connection can continue with the next one.
    Refused(Failure),
    /// The stream cannot be parsed any further. `None` if the client speaks another protocol, in
    /// which case it gets no reply.
    Broken(Option<Failure>),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Between,
    Reading { left: usize },
    Skipping { left: usize, bytes: usize },
}

/// Why the decoder stops.
enum Stop {
    NeedsInput,
    Array,
    Line,
    Refused(Error),
    Broken(String),
    Foreign,
}

pub(super) struct Input {
    buffer: Vec<u8>,
    /// The offset at which the current command starts, and the offset up to which it has been
    /// parsed.
    start: usize,
    at: usize,
    /// The current command's arguments so far, as offsets from `start`.
    spans: Vec<Range<usize>>,
    line: Words,
    state: State,
    /// Why the buffer could not grow for the current command.
    crowded: Option<Error>,
    hold: Reservation,
}

impl Input {
    pub(super) fn new(hold: Reservation) -> Self {
        Self {
            buffer: Vec::with_capacity(IDLE_BUFFER_BYTES),
            start: 0,
            at: 0,
            spans: Vec::new(),
            line: Words::default(),
            state: State::Between,
            crowded: None,
            hold,
        }
    }

    /// Whether the input holds no command, complete or partial.
    pub(super) fn is_idle(&self) -> bool {
        self.state == State::Between && self.start == self.buffer.len()
    }

    /// Whether the first bytes of the next command look like a `GET` or a `SET` without options.
    #[inline]
    pub(super) fn plain_may_follow(&self) -> bool {
        let Some([b'*', b'2' | b'3', b'\r', b'\n', b'$', b'3', b'\r', b'\n', name @ ..]) =
            self.buffer[self.start..].first_chunk::<11>()
        else {
            return false;
        };
        matches!(name, [b'g' | b'G' | b's' | b'S', b'e' | b'E', b't' | b'T'])
    }

    /// Returns the buffer with spare capacity to read into, or `None` if it is full and may not
    /// grow.
    pub(super) fn space(&mut self) -> Option<&mut Vec<u8>> {
        let kept = self.buffer.len() - self.start;
        if kept <= self.start {
            self.buffer.drain(..self.start);
            (self.at, self.start) = (self.at - self.start, 0);
            if kept < IDLE_BUFFER_BYTES / 2 && self.hold.bytes() > 0 {
                self.buffer.shrink_to(IDLE_BUFFER_BYTES);
                self.hold.set(0);
            }
            if self.state == State::Between {
                self.spans.clear();
                self.spans.shrink_to(128);
                self.line = Words::default();
            }
        }
        self.crowded = None;
        if self.buffer.len() == self.buffer.capacity() {
            if kept > COMMAND_BYTES + HEADER_BYTES {
                return None;
            }
            let more = IDLE_BUFFER_BYTES.max(self.buffer.len() / 4);
            let wanted =
                self.buffer.len() + more + size_of_val(&self.spans[..]) - IDLE_BUFFER_BYTES;
            if let Err(error) = self.hold.grow(wanted.saturating_sub(self.hold.bytes())) {
                self.crowded = Some(error);
                return None;
            }
            self.buffer.reserve_exact(more);
        }
        Some(&mut self.buffer)
    }

    /// Returns the next request, if it is complete. `is_unauthenticated` means that the client has not
    /// authenticated, so lower limits apply.
    pub(super) fn next(&mut self, is_unauthenticated: bool) -> Option<Request<'_>> {
        let stop = loop {
            if let Err(stop) = self.step(is_unauthenticated) {
                break stop;
            }
        };
        let crowded = self.crowded.take();
        let start = self.start;
        let request = match (stop, crowded, self.state) {
            (Stop::NeedsInput, Some(error), State::Reading { left }) => {
                self.state = State::Skipping { left, bytes: 0 };
                Request::Refused(error.into())
            }
            (Stop::NeedsInput, Some(error), State::Between) if self.at - start > HEADER_BYTES => {
                Request::Broken(Some(error.into()))
            }
            (Stop::NeedsInput, ..) => return None,
            (Stop::Array, ..) => {
                Request::Command(Arguments::new(&self.buffer[start..], &self.spans))
            }
            (Stop::Line, ..) => Request::Command(self.line.arguments()),
            (Stop::Refused(error), ..) => Request::Refused(error.into()),
            (Stop::Broken(why), ..) => {
                Request::Broken(Some(Failure::new(format_args!("Protocol error: {why}"))))
            }
            (Stop::Foreign, ..) => Request::Broken(None),
        };
        self.start = self.at;
        Some(request)
    }

    #[inline]
    fn step(&mut self, is_unauthenticated: bool) -> Result<(), Stop> {
        match self.state {
            State::Between => match self.buffer.get(self.start) {
                None => Err(Stop::NeedsInput),
                Some(b'*') => self.count(is_unauthenticated),
                Some(&TLS_HANDSHAKE) => Err(Stop::Foreign),
                Some(_) => self.words(),
            },
            State::Reading { left: 0 } => {
                self.state = State::Between;
                Err(Stop::Array)
            }
            State::Reading { left } => self.argument(left, is_unauthenticated),
            State::Skipping { left, bytes } => self.skip(left, bytes),
        }
    }

    /// Parses the length header at `at`. Returns the length and the offset just past the header.
    #[inline]
    fn header(&self, kind: &str, least: i64) -> Result<(usize, usize), Stop> {
        let rest = &self.buffer[self.at..];
        // Nearly every length has one digit or two.
        match *rest {
            [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
                return Ok(((ones - b'0').into(), self.at + 4));
            }
            [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
                return Ok((((tens - b'0') * 10 + (ones - b'0')).into(), self.at + 5));
            }
            _ => {}
        }
        let invalid = || Stop::Broken(format!("invalid {kind} length"));
        let Some(end) = rest.iter().take(HEADER_BYTES).position(|&byte| byte == b'\n') else {
            return Err(if rest.len() < HEADER_BYTES { Stop::NeedsInput } else { invalid() });
        };
        let [_, digits @ .., b'\r'] = &rest[..end] else { return Err(invalid()) };
        match integer(digits).filter(|&number| number >= least).ok_or_else(invalid)? {
            MAX_BULK_LENGTH.. => Err(Stop::Broken(format!(
                "invalid {kind} length: the limits are 16 MiB for a value and 200,001 arguments"
            ))),
            number => Ok((number.max(0) as usize, self.at + end + 1)),
        }
    }

    #[inline]
    fn length(&self) -> Result<(usize, usize), Stop> {
        match self.buffer.get(self.at) {
            None | Some(b'$') => self.header("bulk", 0),
            Some(other) => {
                Err(Stop::Broken(format!("expected '$', got '{}'", other.escape_ascii())))
            }
        }
    }

    #[inline]
    fn count(&mut self, is_unauthenticated: bool) -> Result<(), Stop> {
        let (left, end) = self.header("multibulk", i64::MIN)?;
        if is_unauthenticated && left > UNAUTHENTICATED_ARGUMENTS {
            return Err(Stop::Broken("unauthenticated multibulk length".into()));
        }
        self.at = end;
        self.spans.clear();
        if let 1..=limits::REDIS_ARGUMENTS = left {
            self.state = State::Reading { left };
            return Ok(());
        }
        self.state = State::Skipping { left, bytes: 0 };
        if left == 0 {
            return Ok(());
        }
        let why = format!("the command has {left} arguments, and the limit is 200,001");
        Err(Stop::Refused(Error::OverLimit(why)))
    }

    #[inline]
    fn argument(&mut self, left: usize, is_unauthenticated: bool) -> Result<(), Stop> {
        let (length, from) = self.length()?;
        if is_unauthenticated && length > UNAUTHENTICATED_BYTES {
            return Err(Stop::Broken("unauthenticated bulk length".into()));
        }
        let span = from - self.start..from - self.start + length;
        if span.end > limits::KEY_BYTES
            && let Err(error) = self.check(&span)
        {
            self.state = State::Skipping { left, bytes: 0 };
            return Err(Stop::Refused(error));
        }
        let end = from + length + 2;
        if self.buffer.get(end - 2..end).ok_or(Stop::NeedsInput)? != b"\r\n" {
            return Err(Stop::Broken("invalid CRLF in request".into()));
        }
        self.spans.push(span);
        (self.at, self.state) = (end, State::Reading { left: left - 1 });
        Ok(())
    }

    /// Checks the next argument's declared length against the limits, before its bytes arrive.
    fn check(&self, span: &Range<usize>) -> Result<(), Error> {
        let name = Arguments::new(&self.buffer[self.start..], &self.spans).next();
        let is_key =
            || name.and_then(lookup::find).is_some_and(|c| c.keys.surely_has(self.spans.len()));
        if span.len() > limits::KEY_BYTES && is_key() {
            limits::check_key(span.len())?;
        }
        limits::check_value(span.len())?;
        if span.end > COMMAND_BYTES {
            limits::check_batch(0, span.end)?;
        }
        Ok(())
    }

    fn skip(&mut self, left: usize, bytes: usize) -> Result<(), Stop> {
        let skipped = bytes.min(self.buffer.len() - self.at);
        self.at += skipped;
        self.start = self.at;
        self.state = State::Skipping { left, bytes: bytes - skipped };
        if skipped < bytes {
            return Err(Stop::NeedsInput);
        }
        self.state = match left {
            0 => State::Between,
            _ => {
                let (length, from) = self.length()?;
                self.at = from;
                State::Skipping { left: left - 1, bytes: length + 2 }
            }
        };
        Ok(())
    }

    fn words(&mut self) -> Result<(), Stop> {
        let end = self.buffer[self.at..].iter().position(|&byte| byte == b'\n');
        self.at = end.map_or(self.buffer.len(), |end| self.at + end + 1);
        let line = &self.buffer[self.start..self.at];
        if line.len() > LINE_BYTES {
            return Err(Stop::Broken("too big inline request".into()));
        }
        end.ok_or(Stop::NeedsInput)?;
        if is_http(line) {
            return Err(Stop::Foreign);
        }
        let words = split(line);
        let words = words.ok_or_else(|| Stop::Broken("unbalanced quotes in request".into()))?;
        if words.is_empty() {
            self.start = self.at;
            return Ok(());
        }
        self.line = words.into_iter().collect();
        Err(Stop::Line)
    }
}

/// Detects an HTTP request. A web page can make a browser post to this port, and each line of the
/// body would otherwise run as a command.
fn is_http(line: &[u8]) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace);
    let [first, second, third] = [(); 3].map(|()| words.next().unwrap_or_default());
    let is_target = second.contains(&b'/') || second == b"*";
    first.eq_ignore_ascii_case(b"post")
        || first.eq_ignore_ascii_case(b"host:")
        || (third.starts_with(b"HTTP/") && (is_target || lookup::find(first).is_none()))
}

/// Splits an inline command at spaces outside quotes. Double quotes allow escapes such as `\n` and
/// `\x0a`.
fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let (mut word, mut quote) = (Vec::new(), None);
        loop {
            let byte;
            (byte, line) = match (quote, line) {
                (Some(_), []) => return None,
                (None, [] | [b' ' | b'\t' | b'\r' | b'\n', ..]) => break,
                (None, [opening @ (b'"' | b'\''), rest @ ..]) => {
                    quote = Some(*opening);
                    (None, rest)
                }
                (Some(opening), [closing, rest @ ..]) if *closing == opening => {
                    line = rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest)?;
                    break;
                }
                (Some(b'"'), [b'\\', b'x', high, low, rest @ ..])
                    if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
                {
                    (Some(high << 4 | low), rest)
                }
                (Some(b'"'), [b'\\', letter, rest @ ..]) => {
                    let control = b"nrtba".iter().zip(b"\n\r\t\x08\x07").find(|c| c.0 == letter);
                    (Some(*control.map_or(letter, |control| control.1)), rest)
                }
                (Some(b'\''), [b'\\', byte @ b'\'', rest @ ..]) | (_, [byte, rest @ ..]) => {
                    (Some(*byte), rest)
                }
            };
            word.extend(byte);
        }
        words.push(word);
    }
}
