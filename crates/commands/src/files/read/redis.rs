//! Reads the keys of a running Redis or Valkey, with ordinary commands that only read.
//!
//! Each key is read whole, at one instant. The copy of a server that is being written is no snapshot.

use std::time::Duration;

use asof_client::CollectionType::{self, Hash, List, Set, SortedSet};
use asof_client::{Error, collection_json, limits};
use bytes::Bytes;
use redis::{
    Client, Cmd, Connection, ErrorKind, IntoConnectionInfo, ProtocolVersion, RedisError,
    TlsCertificates, cmd,
};

use crate::grammar::Import;
use crate::plan::{State, Value};
use crate::{Failure, Result, text, time};

const TIMEOUT: Duration = Duration::from_secs(30);
const PAGE_KEYS: usize = 1_000;
/// About how much is asked for at once, where a member counts as `MEMBER_BYTES`.
const CHUNK_BYTES: u64 = 4 << 20;
const MEMBER_BYTES: u64 = 256;
const LONG_STRING: &str = "with over 16 MiB";
const LARGE_COLLECTION: &str = "with over 60 MiB of members, or a member of over 16 MiB";

#[derive(Clone)]
pub(in crate::files) struct Address {
    client: Client,
    /// Without its user and password.
    pub(in crate::files) name: String,
}

/// Some keys, each with its state or with why it cannot be taken.
#[derive(Default)]
pub(in crate::files) struct Copied {
    pub(in crate::files) keys: Vec<(Bytes, Result<State, String>)>,
    /// How many keys there are to copy, if that is known.
    pub(in crate::files) total: Option<u64>,
    pub(in crate::files) notes: Vec<String>,
}

fn command(words: &[&str], key: &[u8]) -> Cmd {
    let mut command = cmd(words[0]);
    command.arg(key).arg(&words[1..]);
    command
}

/// The commands for the length of a value, and for the value.
fn commands_for(kind: Option<CollectionType>) -> [&'static [&'static str]; 2] {
    match kind {
        None => [&["STRLEN"], &["GET"]],
        Some(Hash) => [&["HLEN"], &["HGETALL"]],
        Some(Set) => [&["SCARD"], &["SMEMBERS"]],
        Some(SortedSet) => [&["ZCARD"], &["ZRANGE", "0", "-1", "WITHSCORES"]],
        Some(List) => [&["LLEN"], &["LRANGE", "0", "-1"]],
    }
}

impl Address {
    pub(in crate::files) fn new(import: &Import) -> Result<Self> {
        let name = import.source_name();
        let unusable = |error: RedisError| {
            Failure::invalid(format!("cannot use {name}: {error}")).advise(
                "write it as redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS",
            )
        };
        let info = import.source.as_str().into_connection_info().map_err(unusable)?;
        let mut settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP2);
        if let (None, Ok(password)) = (settings.password(), std::env::var("REDISCLI_AUTH")) {
            settings = settings.set_password(password);
        }
        let info = info.set_redis_settings(settings);
        let client = match &import.source_ca {
            None => Client::open(info),
            Some(path) => {
                let root = std::fs::read(path)
                    .map_err(|error| Failure::io(format!("read {}", path.display()), &error))?;
                Client::build_with_tls(
                    info,
                    TlsCertificates { client_tls: None, root_cert: Some(root) },
                )
            }
        };
        Ok(Self { client: client.map_err(unusable)?, name })
    }

    fn failure(&self, error: RedisError) -> Failure {
        let why = format!(
            "cannot read {}: {}",
            self.name,
            text::excerpt(error.to_string().as_bytes(), 300)
        );
        if error.kind() == ErrorKind::AuthenticationFailed || error.code() == Some("NOAUTH") {
            let advice =
                "nothing was changed; give the password in the address, or in REDISCLI_AUTH";
            return Failure::from(Error::Denied(why)).advise(advice);
        }
        Failure::invalid(why)
            .advise("nothing was changed; TLS takes rediss://, and a private authority --source-ca")
    }

    pub(in crate::files) fn copy(
        &self,
        pattern: &str,
        send: &dyn Fn(Copied) -> Result<()>,
    ) -> Result<()> {
        let failed = |error| self.failure(error);
        let connection = &mut self.client.get_connection_with_timeout(TIMEOUT).map_err(failed)?;
        connection.set_read_timeout(Some(TIMEOUT)).map_err(failed)?;
        let total =
            Some(cmd("DBSIZE").query(connection).map_err(failed)?).filter(|_| pattern == "*");
        // A user may be allowed to read keys, and not `INFO`.
        let info: String = cmd("INFO").query(connection).unwrap_or_default();
        send(Copied { notes: self.notes(&info), total, ..Copied::default() })?;
        let mut cursor = Some(0_u64);
        while let Some(from) = cursor {
            let scan = cmd("SCAN")
                .arg(from)
                .arg("MATCH")
                .arg(pattern)
                .arg("COUNT")
                .arg(PAGE_KEYS)
                .query(connection);
            let (next, keys): (u64, Vec<Vec<u8>>) = scan.map_err(failed)?;
            let mut page = measure(connection, keys).map_err(failed)?.into_iter().peekable();
            while page.peek().is_some() {
                let (mut chunk, mut bytes) = (Vec::new(), 0);
                while let Some(key) = page.next_if(|_| bytes < CHUNK_BYTES) {
                    bytes += key.bytes;
                    chunk.push(key);
                }
                send(Copied {
                    keys: read(connection, chunk).map_err(failed)?,
                    total,
                    ..Copied::default()
                })?;
            }
            cursor = Some(next).filter(|&next| next != 0);
        }
        Ok(())
    }

    /// What the server has that a copy of one database lacks.
    fn notes(&self, info: &str) -> Vec<String> {
        let own = format!("db{}:", self.client.get_connection_info().redis_settings().db());
        let (own, others): (Vec<_>, Vec<_>) = info
            .lines()
            .filter(|line| line.contains(":keys="))
            .partition(|line| line.starts_with(&own));
        let others =
            Vec::from_iter(others.iter().filter_map(|line| line.split(':').next())).join(", ");
        let mut figures =
            own.iter().flat_map(|line| line.split(',')).filter_map(|figure| figure.split_once('='));
        let has_volatile = figures.any(|(name, count)| {
            matches!(name, "subexpiry" | "keys_with_volatile_items") && count != "0"
        });
        let notes = [
            (!others.is_empty()).then(|| {
                format!(
                    "it also has keys in {}; import each into a cache of that name",
                    text::excerpt(others.as_bytes(), 200)
                )
            }),
            has_volatile.then(|| {
                "some fields of hashes expire on their own there, and will not here".into()
            }),
            info.contains("cluster_enabled:1")
                .then(|| "it is one node of a cluster; import each primary".into()),
        ];
        notes.into_iter().flatten().collect()
    }
}

struct Measured {
    key: Bytes,
    /// Its type, or why it cannot be taken.
    kind: Result<Option<CollectionType>, String>,
    bytes: u64,
}

/// One reply for each command, errors included.
fn ask(
    connection: &mut Connection,
    commands: impl Iterator<Item = Cmd>,
) -> redis::RedisResult<std::vec::IntoIter<redis::Value>> {
    let mut pipeline = redis::pipe();
    commands.for_each(|command| _ = pipeline.add_command(command));
    let replies: Vec<_> = if pipeline.is_empty() {
        Vec::new()
    } else {
        pipeline.ignore_errors().query(connection)?
    };
    Ok(replies.into_iter())
}

fn refusal(reply: &redis::Value) -> String {
    match reply {
        redis::Value::ServerError(error) => {
            format!("for which the server answers {}", text::excerpt(error.code().as_bytes(), 40))
        }
        _ => "whose type changed meanwhile".into(),
    }
}

/// Leaves out the keys that have gone since they were listed.
fn measure(connection: &mut Connection, keys: Vec<Vec<u8>>) -> redis::RedisResult<Vec<Measured>> {
    let types = ask(connection, keys.iter().map(|key| command(&["TYPE"], key)))?;
    let typed = keys.into_iter().zip(types).filter_map(|(key, reply)| {
        let kind = match &reply {
            _ if key.len() > limits::KEY_BYTES || key.starts_with(limits::RESERVED_PREFIX) => {
                Err("with a name of over 8 KiB, or a reserved one".into())
            }
            redis::Value::SimpleString(name) if name == "none" => return None,
            redis::Value::SimpleString(name) if name == "string" => Ok(None),
            redis::Value::SimpleString(name) => name
                .parse()
                .map(Some)
                .map_err(|_| format!("of the type {}", text::excerpt(name.as_bytes(), 40))),
            other => Err(refusal(other)),
        };
        Some(Measured { key: key.into(), kind, bytes: 0 })
    });
    let mut keys = Vec::from_iter(typed);
    let lengths = keys
        .iter()
        .filter_map(|it| Some(command(commands_for(*it.kind.as_ref().ok()?)[0], &it.key)));
    let lengths = ask(connection, lengths)?;
    for (key, length) in keys.iter_mut().filter(|key| key.kind.is_ok()).zip(lengths) {
        match (length, &key.kind) {
            (redis::Value::Int(length), Ok(kind)) if length > limits::VALUE_BYTES as i64 => {
                key.kind = Err(if kind.is_some() { LARGE_COLLECTION } else { LONG_STRING }.into())
            }
            (redis::Value::Int(length), Ok(None)) => key.bytes = length.unsigned_abs(),
            (redis::Value::Int(length), _) => key.bytes = length.unsigned_abs() * MEMBER_BYTES,
            (other, _) => key.kind = Err(refusal(&other)),
        }
    }
    Ok(keys)
}

fn read(
    connection: &mut Connection,
    keys: Vec<Measured>,
) -> redis::RedisResult<Vec<(Bytes, Result<State, String>)>> {
    let wanted = keys.iter().filter_map(|it| Some((&it.key, *it.kind.as_ref().ok()?)));
    let commands = wanted
        .flat_map(|(key, kind)| [command(commands_for(kind)[1], key), command(&["PTTL"], key)]);
    let (mut replies, now) = (ask(connection, commands)?, time::now());
    let copied = keys.into_iter().filter_map(|Measured { key, kind, .. }| {
        let state = match kind.map(|kind| (kind, replies.next(), replies.next())) {
            Ok((kind, Some(reply), Some(redis::Value::Int(ms @ -1..)))) => {
                let expiry = u64::try_from(ms).ok().map(|ms| now.plus(Duration::from_millis(ms)));
                value(kind, reply)?.map(|value| State::Value(value, expiry))
            }
            Ok((.., Some(error @ redis::Value::ServerError(_)))) => Err(refusal(&error)),
            Ok(_) => return None,
            Err(why) => Err(why),
        };
        Some((key, state))
    });
    Ok(copied.collect())
}

/// `None` if the key has gone.
fn value(kind: Option<CollectionType>, reply: redis::Value) -> Option<Result<Value, String>> {
    let bytes = match (kind, reply) {
        (_, redis::Value::Nil) => return None,
        (None, redis::Value::BulkString(bytes)) if bytes.len() > limits::VALUE_BYTES => {
            return Some(Err(LONG_STRING.into()));
        }
        (None, redis::Value::BulkString(bytes)) => bytes,
        (Some(kind), redis::Value::Array(items)) => {
            fn bytes(item: &redis::Value) -> &[u8] {
                if let redis::Value::BulkString(bytes) = item { bytes } else { &[] }
            }
            items.first()?;
            let members = items.chunks(if matches!(kind, Set | List) { 1 } else { 2 });
            // A member's row also has the length of its name.
            let is_long = |member: &[redis::Value]| {
                member.iter().map(|part| bytes(part).len()).sum::<usize>() + 4 > limits::VALUE_BYTES
            };
            let pairs = members.clone().map(|it| (bytes(&it[0]), bytes(&it[it.len() - 1])));
            let json = collection_json::render(kind, pairs, limits::COLLECTION_BYTES);
            if json.len() > limits::COLLECTION_BYTES || { members }.any(is_long) {
                return Some(Err(LARGE_COLLECTION.into()));
            }
            json
        }
        (_, other) => return Some(Err(refusal(&other))),
    };
    Some(Ok(Value::new(kind, bytes.into())))
}
