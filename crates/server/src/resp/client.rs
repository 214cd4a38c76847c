//! The `CLIENT` command, and the details that a client reports about itself.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use super::arguments::{Arguments, Keyword};
use super::command::unknown_subcommand;
use super::output::Protocol;
use super::reply::{Failure, Reply, excerpt};
use super::scope::Scope;
use super::{Shared, keyspace};

const LABEL_BYTES: usize = 1 << 10;

pub(super) struct Client {
    pub(super) id: i64,
    pub(super) address: SocketAddr,
    pub(super) name: String,
    library: String,
    library_version: String,
}

/// Validates a client or library name. It must have no spaces, since `CLIENT INFO` separates fields
/// with them.
pub(super) fn label(word: &[u8], what: &str) -> Result<String, Failure> {
    if !word.iter().all(u8::is_ascii_graphic) {
        let why = format!("{what} cannot contain spaces, newlines or special characters.");
        return Err(Failure::new(why));
    }
    if word.len() > LABEL_BYTES {
        return Err(Failure::new(format!("{what} cannot be longer than 1 KiB.")));
    }
    Ok(String::from_utf8_lossy(word).into())
}

impl Client {
    pub(super) fn new(shared: &Shared, address: SocketAddr) -> Self {
        let id = shared.connections.fetch_add(1, Ordering::Relaxed) + 1;
        let [name, library, library_version] = Default::default();
        Self { id, address, name, library, library_version }
    }

    /// `CLIENT`
    pub(super) fn command(
        &mut self,
        mut arguments: Arguments,
        scope: &Scope,
        protocol: Protocol,
    ) -> Result<Reply, Failure> {
        let word = arguments.word()?;
        match (Keyword::new(word).as_str(), arguments.len()) {
            ("ID", 0) => return Ok(Reply::Integer(self.id)),
            ("GETNAME", 0) if self.name.is_empty() => return Ok(Reply::Null),
            ("GETNAME", 0) => return Ok(Reply::bulk(&self.name)),
            ("INFO" | "LIST", 0) => return Ok(Reply::Text(self.describe(scope, protocol))),
            ("SETNAME", 1) => self.name = label(arguments.word()?, "Client names")?,
            ("SETINFO", 2) => {
                let (attribute, value) = (arguments.word()?, arguments.word()?);
                let name = excerpt(attribute);
                *match Keyword::new(attribute).as_str() {
                    "LIB-NAME" => &mut self.library,
                    "LIB-VER" => &mut self.library_version,
                    _ => return Err(Failure::new(format!("Unrecognized option '{name}'"))),
                } = label(value, &name)?;
            }
            // The client lists optional features that it supports. This server uses none of them.
            ("CAPA", 1..) => {}
            (known @ ("ID" | "GETNAME" | "INFO" | "LIST" | "SETNAME" | "SETINFO" | "CAPA"), _) => {
                return Err(Failure::arity(&format!("client|{}", known.to_lowercase())));
            }
            _ => {
                let known = "CAPA, GETNAME, ID, INFO, LIST, SETINFO and SETNAME";
                return Err(unknown_subcommand("CLIENT", word, known));
            }
        }
        Ok(Reply::OK)
    }

    fn describe(&self, scope: &Scope, protocol: Protocol) -> String {
        let Self { id, address, name, library, library_version } = self;
        let (cache, protocol) = (&scope.cache, protocol as u8);
        let db = keyspace::number_of(cache).map_or(-1, i64::from);
        format!(
            "id={id} addr={address} name={name} db={db} cache={cache} resp={protocol} \
             lib-name={library} lib-ver={library_version}\n"
        )
    }
}
