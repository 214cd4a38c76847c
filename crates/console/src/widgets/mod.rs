//! The state that several screens have in common: lists, windows onto long lists, and forms.

mod cursor;
mod editor;
mod form;
mod list;
mod window;

pub(crate) use cursor::{Cursor, MOVES};
pub(crate) use editor::{Editor, LONGEST_TEXT, Typed};
pub(crate) use form::{Field, Form};
pub(crate) use list::{Cell, LIST, List, Rank};
#[cfg(test)]
pub(crate) use window::Load;
pub(crate) use window::{Anchor, Slice, Source, Window};
