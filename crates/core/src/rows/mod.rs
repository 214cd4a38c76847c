//! Values seen as rows: fields, filters, totals and digests.
//!
//! A row is a value that is a JSON object. Any other value counts as a row with no fields.

mod digest;
mod fields;
mod integer;
mod number;
mod row_filter;
mod tally;

pub use digest::Digest;
pub use integer::integer;
pub(crate) use number::Number;
pub(crate) use row_filter::RowFilter;
pub use tally::Tally;
