//! Follows a pickle's instructions, and builds its objects as a graph in which references are
//! indexes. A call is recorded, and never made.

use std::collections::HashMap;

use repugnant_pickle::ops::PickleOp as Op;
use repugnant_pickle::parsers::parse_op;
use serde_json::Value;

use crate::json::{JsonBuilder, Problem, float};

pub(super) type NodeId = usize;

pub(super) enum Node<'a> {
    Scalar(Value),
    /// Little-endian, in two's complement.
    Long(&'a [u8]),
    Bytes(&'a [u8]),
    /// A module, and a name in it.
    Global(&'a str, &'a str),
    List(Vec<NodeId>),
    /// Keys and values in turn.
    Dict(Vec<NodeId>),
    Object(Box<Object>),
}

/// The result of a call, and what was then done to it.
#[derive(Default)]
pub(super) struct Object {
    pub(super) class: NodeId,
    pub(super) arguments: NodeId,
    pub(super) state: Option<NodeId>,
    pub(super) items: Vec<NodeId>,
    /// Keys and values in turn.
    pub(super) members: Vec<NodeId>,
}

#[derive(Default)]
pub(super) struct Graph<'a> {
    pub(super) nodes: Vec<Node<'a>>,
    stack: Vec<NodeId>,
    marks: Vec<usize>,
    memo: HashMap<u32, NodeId>,
}

impl<'a> Graph<'a> {
    /// Also returns the object that was pickled.
    pub(super) fn build(
        mut rest: &'a [u8],
        builder: &mut JsonBuilder,
    ) -> Result<(Self, NodeId), Problem> {
        let mut graph = Self::default();
        loop {
            let op;
            (rest, op) = match parse_op::<()>(rest) {
                Ok(parsed) => parsed,
                Err(_) if rest.ends_with(b".") => return Err(Problem::Damaged),
                Err(_) => return Err(Problem::CutShort),
            };
            if matches!(op, Op::STOP) {
                let root = graph.stack.pop().filter(|_| rest.is_empty()).ok_or(Problem::Damaged)?;
                return Ok((graph, root));
            }
            builder.spend(8)?;
            graph.follow(op).ok_or(Problem::Damaged)?;
        }
    }

    fn follow(&mut self, op: Op<'a>) -> Option<()> {
        let node = match op {
            Op::NONE => Node::Scalar(Value::Null),
            Op::NEWTRUE => Node::Scalar(true.into()),
            Op::NEWFALSE => Node::Scalar(false.into()),
            Op::BININT(number) => Node::Scalar(number.into()),
            Op::BININT1(number) => Node::Scalar(number.into()),
            Op::BININT2(number) => Node::Scalar(number.into()),
            // Pickle's floats are big-endian, and the crate reads them as little-endian.
            Op::BINFLOAT(number) => Node::Scalar(float(f64::from_be_bytes(number.to_le_bytes()))),
            Op::LONG1(bytes) | Op::LONG4(bytes) => Node::Long(bytes),
            Op::BINUNICODE(text) | Op::BINUNICODE8(text) | Op::SHORT_BINUNICODE(text) => {
                Node::Bytes(text.as_bytes())
            }
            Op::BINSTRING(bytes)
            | Op::SHORT_BINSTRING(bytes)
            | Op::BINBYTES(bytes)
            | Op::SHORT_BINBYTES(bytes)
            | Op::BINBYTES8(bytes)
            | Op::BYTEARRAY8(bytes) => Node::Bytes(bytes),
            Op::EMPTY_LIST | Op::EMPTY_TUPLE | Op::EMPTY_SET => Node::List(Vec::new()),
            Op::TUPLE1 => Node::List(self.pop_last(1)?),
            Op::TUPLE2 => Node::List(self.pop_last(2)?),
            Op::TUPLE3 => Node::List(self.pop_last(3)?),
            Op::LIST | Op::TUPLE | Op::FROZENSET => Node::List(self.pop_to_mark()?),
            Op::EMPTY_DICT => Node::Dict(Vec::new()),
            Op::DICT => Node::Dict(self.pop_to_mark()?),
            Op::GLOBAL(module, name) => Node::Global(module, name),
            Op::STACK_GLOBAL => {
                let names = self.pop_last(2)?;
                Node::Global(self.text(names[0])?, self.text(names[1])?)
            }
            Op::REDUCE | Op::NEWOBJ | Op::NEWOBJ_EX => {
                let parts = self.pop_last(if matches!(op, Op::NEWOBJ_EX) { 3 } else { 2 })?;
                let (class, arguments, state) = (parts[0], parts[1], parts.get(2).copied());
                Node::Object(Box::new(Object { class, arguments, state, ..Object::default() }))
            }
            other => return self.rearrange(other),
        };
        self.stack.push(self.nodes.len());
        self.nodes.push(node);
        Some(())
    }

    /// Follows an instruction that makes no new object.
    fn rearrange(&mut self, op: Op) -> Option<()> {
        match op {
            Op::PROTO(_) | Op::FRAME(_) => {}
            Op::MARK => self.marks.push(self.stack.len()),
            Op::POP => _ = self.stack.pop()?,
            Op::POP_MARK => _ = self.pop_to_mark()?,
            Op::DUP => self.stack.push(*self.stack.last()?),
            Op::MEMOIZE => _ = self.memo.insert(self.memo.len() as u32, *self.stack.last()?),
            Op::BINPUT(slot) => _ = self.memo.insert(slot.into(), *self.stack.last()?),
            Op::LONG_BINPUT(slot) => _ = self.memo.insert(slot, *self.stack.last()?),
            Op::BINGET(slot) => self.stack.push(*self.memo.get(&slot.into())?),
            Op::LONG_BINGET(slot) => self.stack.push(*self.memo.get(&slot)?),
            Op::APPEND | Op::APPENDS | Op::ADDITEMS => {
                let more = if op == Op::APPEND { self.pop_last(1) } else { self.pop_to_mark() }?;
                match self.top()? {
                    Node::List(items) => items.extend(more),
                    Node::Object(object) => object.items.extend(more),
                    _ => return None,
                }
            }
            Op::SETITEM | Op::SETITEMS => {
                let more = if op == Op::SETITEM { self.pop_last(2) } else { self.pop_to_mark() }?;
                match self.top()? {
                    Node::Dict(members) => members.extend(more),
                    Node::Object(object) => object.members.extend(more),
                    _ => return None,
                }
            }
            Op::BUILD => {
                let state = self.stack.pop()?;
                let Node::Object(object) = self.top()? else { return None };
                object.state = Some(state);
            }
            _ => return None,
        }
        Some(())
    }

    pub(super) fn text(&self, id: NodeId) -> Option<&'a str> {
        let Node::Bytes(bytes) = self.nodes[id] else { return None };
        // Only names are asked for. Without a bound, each reference could check megabytes again.
        str::from_utf8(Some(bytes).filter(|bytes| bytes.len() <= 256)?).ok()
    }

    fn top(&mut self) -> Option<&mut Node<'a>> {
        self.nodes.get_mut(*self.stack.last()?)
    }

    fn pop_last(&mut self, count: usize) -> Option<Vec<NodeId>> {
        Some(self.stack.split_off(self.stack.len().checked_sub(count)?))
    }

    fn pop_to_mark(&mut self) -> Option<Vec<NodeId>> {
        let count = self.stack.len().checked_sub(self.marks.pop()?)?;
        self.pop_last(count)
    }
}
