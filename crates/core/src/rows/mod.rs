//! Values seen as rows: fields, filters, totals and digests.
//!
//! A row is a value that is a JSON object. Any other value counts as a row with no fields.

mod arithmetic;
mod blame;
mod digest;
mod fields;
mod integer;
mod last_run;
mod number;
mod row_filter;
mod tally;
mod writers;

pub(crate) use arithmetic::{increment, increment_decimal};
pub use blame::{Blamer, without_data};
pub use digest::Digest;
pub use integer::integer;
pub use last_run::LastRun;
pub(crate) use number::Number;
pub(crate) use row_filter::RowFilter;
pub use row_filter::passes_filters;
pub use tally::Tally;
pub use writers::WriterTally;
