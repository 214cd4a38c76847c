//! `HELLO` and `AUTH`: protocol negotiation and authentication.

use asof_core::rows::integer;

use super::arguments::{Arguments, Keyword};
use super::client::label;
use super::info::COMPATIBLE_WITH;
use super::output::Protocol;
use super::reply::{Failure, Reply, SYNTAX, excerpt};
use super::scope::Scope;
use super::session::Session;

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
            self.rename(name);
        }
        self.output.protocol = protocol;
        Ok(Reply::Map(vec![
            ("server", Reply::bulk("asof")),
            ("version", Reply::bulk(COMPATIBLE_WITH)),
            ("proto", Reply::Integer(protocol as i64)),
            ("id", Reply::count(self.open.id)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ]))
    }

    /// `AUTH`. The token alone identifies the client, so a user name is ignored.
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
        let caller = self.shared.service.admit(Some(token), &self.open, &self.name());
        match (caller.map_err(|_| wrong)?, &mut self.scope) {
            (caller, Some(scope)) => scope.caller = caller,
            (caller, None) => self.scope = Some(Scope::new(caller, self.account.clone())),
        }
        Ok(())
    }
}
