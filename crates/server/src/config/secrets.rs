//! Tokens and the cluster secret. Error messages never quote the contents of their files.

use std::fmt;
use std::path::Path;

use asof_core::{Role, check_cache_name};
use subtle::ConstantTimeEq;

use super::text::read_text;

/// Text that must not be shown. It has no `Display`, and its `Debug` hides it.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// Wraps the text.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// The text itself, to present it to a node.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// A constant-time comparison: the time depends only on the length of `offered`.
    pub(crate) fn matches(&self, offered: &[u8]) -> bool {
        let own = self.0.as_bytes();
        let pairs = offered.iter().zip(own.iter().cycle());
        pairs.fold(own.len().ct_eq(&offered.len()), |same, (a, b)| same & a.ct_eq(b)).into()
    }

    /// Whether it is one word of printable ASCII, as a header and the tokens file need.
    pub(crate) fn is_printable(&self) -> bool {
        !self.0.is_empty() && self.0.bytes().all(|byte| byte.is_ascii_graphic())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// A client's credential.
#[derive(Clone, Debug)]
pub struct Token {
    /// The holder's name: the author of its writes, and its name in the audit log.
    pub name: String,
    /// What the holder may do.
    pub role: Role,
    /// What the holder presents.
    pub secret: Secret,
    /// The caches that it is good for. If none are named, it is good for the whole cluster.
    pub caches: Vec<String>,
}

/// Reads the cluster secret, or the two that stand together while it is being replaced.
pub(super) fn read_secrets(path: &Path) -> Result<Vec<Secret>, String> {
    let text = read_text(path)?;
    let lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    let secrets: Vec<_> = lines.map(Secret::new).collect();
    if !(1..=2).contains(&secrets.len()) || !secrets.iter().all(Secret::is_printable) {
        return Err(format!(
            "{} must hold one word of printable ASCII, or an old and a new one on a line each",
            path.display()
        ));
    }
    Ok(secrets)
}

pub(super) fn read_tokens(path: &Path) -> Result<Vec<Token>, String> {
    let mut tokens: Vec<Token> = Vec::new();
    for (number, line) in (1..).zip(read_text(path)?.lines()) {
        let fault = |why: &str| format!("{}, line {number}: {why}", path.display());
        let words: Vec<_> = line.split_whitespace().collect();
        let (name, role, secret, caches) = match words[..] {
            [] => continue,
            [first, ..] if first.starts_with('#') => continue,
            [name, role, secret, ref caches @ ..] => (name, role, Secret::new(secret), caches),
            _ => return Err(fault("a line is NAME ROLE TOKEN, with spaces between them")),
        };
        let role = match role.to_ascii_lowercase().as_str() {
            "read" => Role::Read,
            "write" => Role::Write,
            "admin" => Role::Admin,
            _ => return Err(fault("the second word is the role: read, write or admin")),
        };
        if !secret.is_printable() {
            return Err(fault("a token is made of printable ASCII"));
        }
        if tokens.iter().any(|token| token.secret.matches(secret.expose().as_bytes())) {
            return Err(fault("an earlier line has the same token"));
        }
        let listed = caches.iter().flat_map(|word| word.split(',')).filter(|it| !it.is_empty());
        let listed: Vec<_> = listed.map(String::from).collect();
        if listed.is_empty() != caches.is_empty()
            || listed.iter().any(|it| check_cache_name(it).is_err())
        {
            return Err(fault("only the names of caches may follow the token"));
        }
        tokens.push(Token { name: name.to_owned(), role, secret, caches: listed });
    }
    if tokens.is_empty() {
        return Err(format!("{} has no tokens; add a line NAME ROLE TOKEN", path.display()));
    }
    Ok(tokens)
}
