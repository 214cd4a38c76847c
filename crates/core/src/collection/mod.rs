//! What the operations on a collection do to its members. Nothing is stored here.
//!
//! An operation reads the collection as it is, and returns a result and the changes to make.

mod compare;
mod edit;
mod lists;
mod patch;
mod reads;
mod sample;
mod undo;
mod writes;

pub use asof_format::collection::{
    Change, Collection, Generation, Head, Member, MemberId, RowKey, is_row, owner_of,
};
pub use compare::{Identity, changes_between, identity};
pub(crate) use edit::Edit;
pub use reads::select;
pub use undo::MemberUndo;
