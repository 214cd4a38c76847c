//! The command line, tried from outside on the built binary.
#![allow(clippy::unwrap_used, reason = "a failure in a helper is a failed test")]

#[path = "../common/mod.rs"]
mod common;
