//! Encodes replies as RESP2 or RESP3, and buffers them, within the budget, until they are sent.

use super::IDLE_BUFFER_BYTES;
use super::reply::{Failure, Reply};
use crate::budget::{ALLOWANCE, Reservation};

/// A client may send a whole pipeline before it reads, so commands keep executing until this many
/// bytes of replies are unsent.
const BACKLOG: usize = 8 << 20;
/// A reply up to this size is never refused.
const SMALL: usize = 512;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

pub(super) struct Output {
    pub(super) protocol: Protocol,
    buffer: Vec<u8>,
    sent: usize,
    hold: Reservation,
}

impl Output {
    pub(super) fn new(hold: Reservation) -> Self {
        Self {
            protocol: Protocol::Resp2,
            buffer: Vec::with_capacity(IDLE_BUFFER_BYTES),
            sent: 0,
            hold,
        }
    }

    pub(super) fn unsent(&self) -> &[u8] {
        &self.buffer[self.sent..]
    }

    pub(super) fn advance(&mut self, sent: usize) {
        self.sent += sent;
        if self.sent >= self.unsent().len() {
            self.buffer.drain(..self.sent);
            self.sent = 0;
        }
        if self.buffer.is_empty() && self.hold.bytes() > 0 {
            self.buffer = Vec::with_capacity(IDLE_BUFFER_BYTES);
            self.hold.set(0);
        }
    }

    /// Whether there is room for another reply. If not, the client must read before more commands
    /// run.
    pub(super) fn has_room(&mut self) -> bool {
        self.unsent().len() < BACKLOG && self.reserve(SMALL, false)
    }

    /// Answers a command that changed nothing.
    pub(super) fn send(&mut self, reply: &Reply) {
        self.send_after(false, reply);
    }

    /// Answers a command. If the reply does not fit, sends an error instead, which tells the client
    /// whether the command `wrote`.
    pub(super) fn send_after(&mut self, wrote: bool, reply: &Reply) {
        if self.admit(reply.size(), wrote) {
            self.spell(reply);
        }
    }

    /// Sends what the client has not asked for. Returns `false` if there is no room for it.
    pub(super) fn push(&mut self, push: &Reply) -> bool {
        let size = push.size();
        self.reserve(size, self.unsent().len() + size <= ALLOWANCE)
            .then(|| self.spell(push))
            .is_some()
    }

    /// Answers with a borrowed value, without first copying it into a [`Reply`]. Returns `false` if it
    /// sent an error instead.
    #[inline]
    pub(super) fn send_value(&mut self, value: Option<&[u8]>) -> bool {
        let fits = self.admit(value.map_or(0, <[u8]>::len) + 16, false);
        match value {
            Some(value) if fits => self.bulk(value),
            None if fits => self.spell(&Reply::Null),
            _ => {}
        }
        fits
    }

    /// Starts an array whose items are sent one by one. Returns the place to [`Self::rewind`] to.
    pub(super) fn begin_array(&mut self, items: usize) -> usize {
        self.reserve(SMALL, true);
        let place = self.buffer.len();
        self.number(b'*', items);
        place
    }

    /// Takes back an array that could not be finished.
    pub(super) fn rewind(&mut self, place: usize) {
        self.buffer.truncate(place);
    }

    #[inline]
    fn admit(&mut self, size: usize, wrote: bool) -> bool {
        let fits = self.reserve(size, size <= SMALL || self.unsent().len() + size <= ALLOWANCE);
        if !fits {
            let why = format!("the node's buffers have no room for a reply of {size} bytes");
            self.send(&Reply::Failure(if wrote {
                Failure::new(format_args!("the command was carried out, but {why}"))
            } else {
                Failure::coded("TRYAGAIN", format_args!("{why}; ask for less, or try again"))
            }));
        }
        fits
    }

    #[inline]
    fn reserve(&mut self, size: usize, regardless: bool) -> bool {
        let (len, capacity) = (self.buffer.len(), self.buffer.capacity());
        if len + size <= capacity {
            return true;
        }
        let more = (len + size - capacity).max(capacity / 2);
        if regardless {
            self.hold.set(self.hold.bytes() + more);
        } else if self.hold.grow(more).is_err() {
            return false;
        }
        self.buffer.reserve_exact(capacity + more - len);
        true
    }

    fn spell(&mut self, reply: &Reply) {
        let resp3 = self.protocol == Protocol::Resp3;
        match reply {
            Reply::Status(text) => self.line(b'+', text),
            Reply::Line(text) => self.line(b'+', text),
            Reply::Failure(failure) => self.line(b'-', failure.line()),
            Reply::Integer(number) => self.number(b':', *number),
            Reply::Bulk(bytes) => self.bulk(bytes),
            Reply::Text(text) if resp3 => {
                self.number(b'=', text.len() + 4);
                self.buffer.extend_from_slice(b"txt:");
                self.finish(text.as_bytes());
            }
            Reply::Text(text) => self.bulk(text.as_bytes()),
            Reply::Null | Reply::NullArray if resp3 => self.line(b'_', ""),
            Reply::Null => self.line(b'$', "-1"),
            Reply::NullArray => self.line(b'*', "-1"),
            Reply::Set(items) if resp3 => self.items(b'~', items.len(), items),
            Reply::Pairs(items) | Reply::Keyed(items) if resp3 => {
                self.items(b'%', items.len() / 2, items)
            }
            Reply::Push(items) if resp3 => self.items(b'>', items.len(), items),
            Reply::Tuples(items) if resp3 => self.tuples(items),
            Reply::Keyed(items) => self.tuples(items),
            Reply::Array(items)
            | Reply::Set(items)
            | Reply::Pairs(items)
            | Reply::Push(items)
            | Reply::Tuples(items) => self.items(b'*', items.len(), items),
            Reply::Each(replies) => replies.iter().for_each(|reply| self.spell(reply)),
            Reply::Double(digits) | Reply::BigNumber(digits) if resp3 => {
                self.buffer.push(if matches!(reply, Reply::Double(_)) { b',' } else { b'(' });
                self.finish(digits);
            }
            Reply::Double(digits) | Reply::BigNumber(digits) => self.bulk(digits),
            Reply::Verbatim(text) if resp3 => {
                self.number(b'=', text.len());
                self.finish(text);
            }
            Reply::Verbatim(text) => self.bulk(text.get(4..).unwrap_or_default()),
            Reply::Boolean(truth) if resp3 => self.line(b'#', if *truth { "t" } else { "f" }),
            Reply::Boolean(truth) => self.number(b':', u8::from(*truth)),
            Reply::Map(fields) => {
                let (kind, each) = if resp3 { (b'%', 1) } else { (b'*', 2) };
                self.number(kind, fields.len() * each);
                for (name, value) in fields {
                    self.bulk(name.as_bytes());
                    self.spell(value);
                }
            }
        }
    }

    fn tuples(&mut self, items: &[Reply]) {
        self.number(b'*', items.len() / 2);
        items.chunks(2).for_each(|pair| self.items(b'*', 2, pair));
    }

    fn items(&mut self, kind: u8, count: usize, items: &[Reply]) {
        self.number(kind, count);
        items.iter().for_each(|item| self.spell(item));
    }

    #[inline]
    fn bulk(&mut self, bytes: &[u8]) {
        self.number(b'$', bytes.len());
        self.finish(bytes);
    }

    #[inline]
    fn number(&mut self, kind: u8, number: impl itoa::Integer) {
        self.line(kind, itoa::Buffer::new().format(number));
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &str) {
        self.buffer.push(kind);
        self.finish(text.as_bytes());
    }

    #[inline]
    fn finish(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.buffer.extend_from_slice(b"\r\n");
    }
}
