//! Python's pickle, protocols 2 to 5.
//!
//! A pickle is a program for a stack machine. The crate `repugnant-pickle` splits it into
//! instructions, `graph` follows them without calling anything, and `render` writes the result as
//! JSON. The crates that do all of this copy an object for each reference to it, so that a hundred
//! bytes can fill the memory.

mod graph;
mod render;

use self::graph::Graph;
use crate::json::{JsonBuilder, Parsed};

/// The pickle in a value, if it starts as one. Flask-Caching puts `!` before it.
pub(crate) fn body(value: &[u8]) -> Option<&[u8]> {
    Some(value.strip_prefix(b"!").unwrap_or(value)).filter(|body| matches!(body, [0x80, 2..=5, ..]))
}

pub(crate) fn parse(body: &[u8], builder: &mut JsonBuilder) -> Parsed {
    let (graph, root) = Graph::build(body, builder)?;
    graph.render(root, builder)
}
