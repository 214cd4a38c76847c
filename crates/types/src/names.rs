//! What caches, snapshots, staged loads and nodes may be called.

use crate::{DEFAULT_CACHE, Error, Result, limits};

/// Refuses a name that a cache cannot have.
pub fn check_cache_name(name: &str) -> Result<()> {
    check_name("cache", name)
}

/// Refuses a name that a node cannot have.
pub fn check_node_name(name: &str) -> Result<()> {
    check_name("node", name)
}

/// Refuses a name that a staged load cannot have.
pub fn check_stage_name(name: &str) -> Result<()> {
    check_name("staged load", name)
}

/// Refuses a name that a snapshot cannot have, since it would read as another moment.
pub fn check_snapshot_name(name: &str) -> Result<()> {
    check_name("snapshot", name)?;
    if !name.starts_with(char::is_alphabetic) {
        return Err(Error::Invalid(format!("a snapshot's name starts with a letter: {name:?}")));
    }
    if ["now", "read-time", "live", "latest"].iter().any(|word| name.eq_ignore_ascii_case(word)) {
        return Err(Error::Invalid(format!("{name:?} names a moment; choose another name")));
    }
    Ok(())
}

fn check_name(kind: &str, name: &str) -> Result<()> {
    if name.len() > limits::NAME_BYTES {
        let limit = limits::NAME_BYTES;
        return Err(Error::OverLimit(format!("a {kind}'s name is at most {limit} bytes long")));
    }
    if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c)) {
        return Err(Error::Invalid(format!(
            "a {kind}'s name is made of letters, digits and - _ . : but this one is {name:?}"
        )));
    }
    Ok(())
}

/// The cache that `SELECT` chooses for a database number: `default` for 0, and otherwise `dbN`.
#[doc(hidden)]
pub fn database_cache(number: u32) -> String {
    if number == 0 { DEFAULT_CACHE.into() } else { format!("db{number}") }
}

/// The reverse of [`database_cache`].
#[doc(hidden)]
pub fn database_number(cache: &str) -> Option<u32> {
    let number = cache.strip_prefix("db").map_or(Some(0), |digits| digits.parse().ok())?;
    (cache == database_cache(number)).then_some(number)
}
