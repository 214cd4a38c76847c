//! Values seen as rows: fields, filters, totals and digests.
//!
//! A row is a value that is a JSON object. Any other value counts as a row with no fields.

mod digest;
mod fields;
mod filter;
mod number;
mod tally;

pub use digest::Digest;
pub(crate) use filter::Sieve;
pub(crate) use number::Number;
pub use tally::Tally;
