//! Who wrote a version and why, in words. The results are not yet safe to print.

use asof_client::{Changeset, ClientInfo, Record};

/// Stands for the author of a version from before authors were recorded.
pub const UNKNOWN: &str = "(none: asof 0.1.0)";

/// An author, with its client if that has another name.
pub fn writer(author: &str, client: &str) -> String {
    if author == client { author.into() } else { format!("{author} ({client})") }
}

/// Who is at the other end of a connection.
pub fn connected(client: &ClientInfo) -> String {
    if client.author.is_empty() {
        "(no token yet)".into()
    } else {
        writer(&client.author, &client.client)
    }
}

/// Who wrote a version.
pub fn author(record: &Record) -> String {
    match &record.origin {
        Some(origin) => writer(&origin.author, &origin.client),
        None => record.author().unwrap_or(UNKNOWN).into(),
    }
}

/// What a changeset did, and why.
pub fn purpose(Changeset { kind, subject, message, .. }: &Changeset) -> String {
    match (subject.as_str(), message) {
        ("", None) => kind.name().into(),
        ("", Some(message)) => message.clone(),
        (subject, None) => subject.into(),
        (subject, Some(message)) => format!("{message} ({subject})"),
    }
}

/// The changeset of a version, if it has one.
pub fn why(record: &Record) -> Option<String> {
    record.changeset().map(|changeset| format!("#{} {}", changeset.id, purpose(changeset)))
}
