//! The `CLIENT` command: what a client says about itself, and the connections of the whole cluster.

use std::fmt::Write;

use asof_core::rows::integer;
use asof_core::{ClientInfo, RedisState};

use super::arguments::{Arguments, Keyword};
use super::reply::{Failure, NO_TOKEN, NOT_AN_INTEGER, Reply, SYNTAX, excerpt, unknown_subcommand};
use super::session::Session;

const LABEL_BYTES: usize = 1 << 10;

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

/// The conditions of `CLIENT LIST` and `CLIENT KILL`, all of which a connection must meet.
#[derive(Default)]
struct ClientFilter<'a> {
    ids: Vec<u64>,
    address: Option<&'a str>,
    user: Option<&'a str>,
    /// In seconds.
    older_than: Option<u64>,
    /// Set by a `TYPE` that no connection has.
    takes_none: bool,
    is_subscriber: Option<bool>,
    skips_caller: bool,
}

impl<'a> ClientFilter<'a> {
    fn read(mut arguments: Arguments<'a>, skips_caller: bool) -> Result<Self, Failure> {
        let mut filter = Self { skips_caller, ..Self::default() };
        while let Some(option) = arguments.keyword() {
            match option.as_str() {
                "ID" => {
                    filter.ids.push(arguments.number()?);
                    while let Some(id) = arguments.clone().next().and_then(integer) {
                        filter.ids.push(id.try_into().map_err(|_| NOT_AN_INTEGER)?);
                        arguments.next();
                    }
                }
                "ADDR" => filter.address = Some(arguments.text()?),
                "USER" => filter.user = Some(arguments.text()?),
                "MAXAGE" => filter.older_than = Some(arguments.number()?),
                "TYPE" => {
                    let word = arguments.word()?;
                    filter.is_subscriber = Some(word.eq_ignore_ascii_case(b"pubsub"));
                    filter.takes_none = match Keyword::new(word).as_str() {
                        "NORMAL" | "PUBSUB" => false,
                        "MASTER" | "PRIMARY" | "REPLICA" | "SLAVE" => true,
                        _ => {
                            return Err(Failure::new(format!(
                                "Unknown client type '{}'",
                                excerpt(word)
                            )));
                        }
                    }
                }
                "SKIPME" => {
                    filter.skips_caller = match arguments.keyword().ok_or(SYNTAX)?.as_str() {
                        "YES" => true,
                        "NO" => false,
                        _ => return Err(SYNTAX),
                    }
                }
                _ => return Err(SYNTAX),
            }
        }
        filter.ids.sort_unstable();
        Ok(filter)
    }

    fn takes(&self, client: &ClientInfo, caller: u64) -> bool {
        let is_excluded = self.takes_none || self.skips_caller && client.id == caller;
        !is_excluded
            && (self.ids.is_empty() || self.ids.binary_search(&client.id).is_ok())
            && self.address.is_none_or(|address| address == client.address)
            && self.is_subscriber.is_none_or(|wanted| wanted == is_subscriber(client))
            && self.user.is_none_or(|user| user == client.author)
            && self.older_than.is_none_or(|seconds| client.age.as_secs() >= seconds)
    }
}

impl Session {
    /// `CLIENT`
    pub(super) async fn client(&mut self, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
        let word = arguments.word()?;
        match (Keyword::new(word).as_str(), arguments.len()) {
            ("ID", 0) => return Ok(Reply::count(self.open.id)),
            ("GETNAME", 0) => {
                let name = self.name();
                return Ok(if name.is_empty() { Reply::Null } else { Reply::bulk(name) });
            }
            ("INFO", 0) => {
                self.publish_state();
                let own = self.open.describe(&self.shared.service.node().name());
                return Ok(Reply::Text(own.iter().map(line).collect()));
            }
            ("LIST", _) => {
                let clients = self.clients(&ClientFilter::read(arguments, false)?).await?;
                return Ok(Reply::Text(clients.iter().map(line).collect()));
            }
            ("KILL", 1) => {
                let filter =
                    ClientFilter { address: Some(arguments.text()?), ..Default::default() };
                if self.kill(&filter).await? == 0 {
                    return Err(Failure::fixed("ERR No such client"));
                }
            }
            ("KILL", 2..) => {
                return self.kill(&ClientFilter::read(arguments, true)?).await.map(Reply::count);
            }
            ("SETNAME", 1) => self.rename(label(arguments.word()?, "Client names")?),
            ("SETINFO", 2) => {
                let (attribute, value) = (arguments.word()?, arguments.word()?);
                let name = excerpt(attribute);
                self.open.with_redis(|state| {
                    *match Keyword::new(attribute).as_str() {
                        "LIB-NAME" => &mut state.library,
                        "LIB-VER" => &mut state.library_version,
                        _ => return Err(Failure::new(format!("Unrecognized option '{name}'"))),
                    } = label(value, &name)?;
                    Ok(())
                })?;
            }
            // The client lists optional features that it supports. This server uses none of them.
            ("CAPA", 1..) => {}
            ("NO-EVICT", 1) => _ = arguments.either("ON", "OFF")?,
            (known @ ("ID" | "GETNAME" | "INFO" | "KILL" | "SETNAME" | "SETINFO" | "CAPA"), _) => {
                return Err(Failure::arity(&format!("client|{}", known.to_lowercase())));
            }
            _ => {
                let known = "CAPA, GETNAME, ID, INFO, KILL, LIST, NO-EVICT, SETINFO and SETNAME";
                return Err(unknown_subcommand("CLIENT", word, known));
            }
        }
        Ok(Reply::OK)
    }

    /// The name from `CLIENT SETNAME`.
    pub(super) fn name(&self) -> String {
        self.open.with_redis(|state| state.name.clone())
    }

    pub(super) fn rename(&mut self, name: String) {
        self.scope.iter_mut().for_each(|scope| scope.caller.rename(&name));
        self.open.with_redis(|state| state.name = name);
    }

    /// Brings the connection's entry in the list of clients up to date.
    pub(super) fn publish_state(&self) {
        self.open.with_redis(|state| {
            state.resp = self.output.protocol as u32;
            [state.channels, state.patterns, state.shard_channels] = self
                .subscriptions
                .as_ref()
                .map_or([0; 3], |it| it.counts().map(|count| count as u64));
            self.command.map_or("NULL", |command| command.name).clone_into(&mut state.command);
            self.scope.iter().for_each(|scope| state.cache.clone_from(&scope.cache));
        });
    }

    async fn clients(&mut self, filter: &ClientFilter<'_>) -> Result<Vec<ClientInfo>, Failure> {
        self.publish_state();
        let mut clients = self.scope.as_ref().ok_or(NO_TOKEN)?.caller.clients().await?.clients;
        clients.retain(|client| filter.takes(client, self.open.id));
        Ok(clients)
    }

    /// The caller's own connection closes only after the reply.
    async fn kill(&mut self, filter: &ClientFilter<'_>) -> Result<u64, Failure> {
        let ids = self.clients(filter).await?.into_iter().map(|client| client.id);
        let (own, others): (Vec<_>, Vec<_>) = ids.partition(|&id| id == self.open.id);
        let (killed, _) = self.scope.as_ref().ok_or(NO_TOKEN)?.caller.kill_clients(&others).await?;
        self.closing |= !own.is_empty();
        Ok(killed + own.len() as u64)
    }
}

fn is_subscriber(client: &ClientInfo) -> bool {
    client
        .redis
        .as_ref()
        .is_some_and(|state| state.channels + state.patterns + state.shard_channels > 0)
}

/// A line of `CLIENT LIST`. Tools expect Valkey's fields in Valkey's order, so those that mean
/// nothing here are 0.
fn line(client: &ClientInfo) -> String {
    let ClientInfo { id, node, address, protocol, requests, bytes_in, bytes_out, .. } = client;
    let unnamed = || RedisState {
        name: client.client.clone(),
        command: "NULL".into(),
        ..RedisState::default()
    };
    let RedisState {
        name,
        cache,
        command,
        resp,
        library,
        library_version,
        channels: sub,
        patterns: psub,
        shard_channels: ssub,
    } = client.redis.clone().unwrap_or_else(unnamed);
    let word = |text: &str| text.replace(|c: char| c.is_whitespace() || c.is_control(), "_");
    let (name, user) = (word(&name), word(&client.author));
    let (age, idle) = (client.age.as_secs(), client.idle.as_secs());
    let db = asof_core::database_number(&cache).map_or(-1, i64::from);
    let flags = if is_subscriber(client) { 'P' } else { 'N' };
    let mut line = format!(
        "id={id} addr={address} fd=0 name={name} age={age} idle={idle} flags={flags} db={db} sub={sub} \
         psub={psub} ssub={ssub} multi=-1 qbuf=0 qbuf-free=0 argv-mem=0 obl=0 oll=0 omem=0 tot-mem=0 events=r \
         cmd={command} user={user} resp={resp} lib-name={library} lib-ver={library_version} \
         tot-net-in={bytes_in} tot-net-out={bytes_out} tot-cmds={requests}"
    );
    _ = writeln!(line, " cache={cache} node={node} protocol={protocol}");
    line
}
