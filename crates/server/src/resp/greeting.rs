//! What a client says about itself: `HELLO`, `AUTH` and `CLIENT`.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use super::arguments::{Arguments, Keyword};
use super::command::unknown_subcommand;
use super::info::COMPATIBLE_WITH;
use super::output::Protocol;
use super::reply::{Failure, Reply, SYNTAX, excerpt};
use super::scope::Scope;
use super::session::Session;
use super::{Shared, keyspace};
use asof_core::rows::integer;

const LABEL_BYTES: usize = 1 << 10;

pub(super) struct Client {
    id: i64,
    address: SocketAddr,
    name: String,
    library: String,
    library_version: String,
}

/// A name for the client or its library, which must stay one word in `CLIENT INFO`.
fn label(word: &[u8], what: &str) -> Result<String, Failure> {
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
            // A client says what it could handle, and nothing of the kind is ever sent.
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

impl Session {
    /// `HELLO`
    pub(super) fn hello(&mut self, mut arguments: Arguments) -> Result<Reply, Failure> {
        let protocol = match arguments.next().map(integer) {
            None => self.output.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Failure::fixed("NOPROTO unsupported protocol version")),
            Some(None) => {
                let why = "ERR Protocol version is not an integer or out of range";
                return Err(Failure::fixed(why));
            }
        };
        let (mut token, mut name) = (None, None);
        while let Some(option) = arguments.next() {
            match (Keyword::new(option).as_str(), arguments.len()) {
                ("AUTH", 2..) => token = arguments.nth(1),
                ("SETNAME", 1..) => name = Some(label(arguments.word()?, "Client names")?),
                _ => {
                    let why = format!("Syntax error in HELLO option '{}'", excerpt(option));
                    return Err(Failure::new(why));
                }
            }
        }
        token.map(|token| self.admit(token)).transpose()?;
        if self.scope.is_none() {
            return Err(Failure::fixed(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client \
                 and select the RESP protocol version at the same time",
            ));
        }
        if let Some(name) = name {
            self.client.name = name;
        }
        self.output.protocol = protocol;
        Ok(Reply::Map(vec![
            ("server", Reply::bulk("asof")),
            ("version", Reply::bulk(COMPATIBLE_WITH)),
            ("proto", Reply::Integer(protocol as i64)),
            ("id", Reply::Integer(self.client.id)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ]))
    }

    /// `AUTH`. The token alone says who the client is, so a user's name before it is not read.
    pub(super) fn auth(&mut self, arguments: Arguments) -> Result<Reply, Failure> {
        match arguments.len() {
            1 if self.shared.service.security.is_open() => Err(Failure::fixed(
                "ERR AUTH <password> called without any password configured for the default \
                 user. Are you sure your configuration is correct?",
            )),
            1 | 2 => self.admit(arguments.last().ok_or(SYNTAX)?).map(|()| Reply::OK),
            _ => Err(SYNTAX),
        }
    }

    fn admit(&mut self, token: &[u8]) -> Result<(), Failure> {
        let wrong = Failure::fixed("WRONGPASS invalid username-password pair or user is disabled.");
        let caller = self.shared.service.admit(Some(token), self.client.address);
        match (caller.map_err(|_| wrong)?, &mut self.scope) {
            (caller, Some(scope)) => scope.caller = caller,
            (caller, None) => self.scope = Some(Scope::new(caller, self.account.clone())),
        }
        Ok(())
    }
}
