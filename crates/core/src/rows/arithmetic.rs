//! Adds to a value that is a number in decimal, or missing.

use bytes::Bytes;

use super::{Number, integer};
use crate::Fault;

/// The decimals that Valkey's `INCRBYFLOAT` prints.
const DECIMAL_PLACES: i64 = 17;

pub(crate) fn increment(value: Option<&[u8]>, by: i64) -> Result<Bytes, Fault> {
    let number = integer(value.unwrap_or(b"0")).ok_or(Fault::NotAnInteger)?;
    let sum = number.checked_add(by).ok_or(Fault::Overflow)?;
    Ok(Bytes::copy_from_slice(itoa::Buffer::new().format(sum).as_bytes()))
}

pub(crate) fn increment_decimal(value: Option<&[u8]>, by: &str) -> Result<Bytes, Fault> {
    let number = str::from_utf8(value.unwrap_or(b"0")).ok().and_then(Number::parse);
    let (number, by) = number.zip(Number::parse(by)).ok_or(Fault::NotANumber)?;
    let sum = number.plus(&by).rounded(DECIMAL_PLACES).to_string();
    Number::parse(&sum).map(|_| sum.into()).ok_or(Fault::Overflow)
}
