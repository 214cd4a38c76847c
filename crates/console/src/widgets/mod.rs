//! The building blocks of screens and dialogs: lists, forms, a text editor and shared tables.

pub(crate) mod cluster_tables;
mod editor;
mod form;
mod list;
mod placeholder;
mod window;

pub(crate) use editor::{Editor, MAX_TEXT_BYTES};
pub(crate) use form::{Field, Form, form_dialog};
pub(crate) use list::{Cell, LIST_COMMANDS, List, SortKey};
pub(crate) use placeholder::{empty_cache_help, instead_of_rows, loading, placeholder};
#[cfg(test)]
pub(crate) use window::Load;
pub(crate) use window::{Anchor, Window, WindowRows, WindowSource};
