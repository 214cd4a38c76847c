//! The JSON that the HTTP interface and `--json` share. Times are RFC 3339, in UTC.

use asof_types::{
    BlamedField, Branch, Cache, ClientInfo, Epoch, Group, HotKey, Keep, LogEntry, MemberChange,
    NodeStatus, Published, Receipt, Record, ShardStatus, SlowRequest, Snapshot, Stage, Status,
    WallTime, WriterTotals,
};
use asof_unpack::Unpacked;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

/// Sets the field `name` to the bytes if they are UTF-8, and `name_base64` otherwise.
pub fn set_bytes(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_base64")] = BASE64_STANDARD.encode(bytes).into(),
    }
}

/// A time. One beyond the year 9999 is its number of milliseconds.
pub fn time(time: WallTime) -> Value {
    crate::calendar::utc(time).map_or(time.0.into(), |civil| format!("{civil}Z").into())
}

/// A version of a key.
pub fn record(record: &Record) -> Value {
    let mut object = json!({});
    set_bytes(&mut object, "key", &record.key);
    match &record.value {
        // A value that is left out must not be mistaken for an empty one.
        Some(_) if !record.is_whole() => object["omitted"] = record.omitted.into(),
        Some(value) => set_bytes(&mut object, "value", value),
        None => object["value"] = Value::Null,
    }
    if let Some(collection) = &record.collection {
        object["type"] = collection.kind.name().into();
        object["length"] = collection.length.into();
        let changes =
            collection.changes.as_ref().map(|all| all.iter().map(member_change).collect());
        set_extras(&mut object, [("changes", changes)]);
    }
    object["version"] = json!(record.version);
    object["small_version"] = json!(record.version.small());
    object["arrived_at"] = json!(record.arrived_at);
    object["superseded_at"] = json!(record.superseded_at);
    object["deleted"] = json!(record.is_deleted());
    set_origin(&mut object, record);
    let extras = [
        ("source_version", record.source_version.map(|source| json!(source))),
        ("expires_at", record.expires_at.map(time)),
        ("valid_from", record.valid_from.map(time)),
        ("retracted", record.retracted.then_some(json!(true))),
    ];
    set_extras(&mut object, extras);
    object
}

/// A member that was added, changed or removed. A side that it lacks is null.
pub fn member_change(MemberChange { member, before, after, .. }: &MemberChange) -> Value {
    let mut object = json!({});
    set_bytes(&mut object, "member", member);
    for (name, side) in [("before", before), ("after", after)] {
        match side {
            Some(value) => set_bytes(&mut object, name, value),
            None => object[name] = Value::Null,
        }
    }
    object
}

fn set_extras<const N: usize>(object: &mut Value, extras: [(&str, Option<Value>); N]) {
    for (name, extra) in extras {
        if let Some(extra) = extra {
            object[name] = extra;
        }
    }
}

/// Sets `author`, and those of `client`, `changeset`, `message` and `cause` that a version has.
pub fn set_origin(object: &mut Value, record: &Record) {
    object["author"] = json!(record.author());
    let origin = record.origin.as_deref();
    let extras = [
        ("client", origin.map(|origin| json!(origin.client))),
        ("changeset", record.changeset().map(|changeset| json!(changeset.id))),
        ("message", origin.and_then(|origin| Some(json!(origin.message()?)))),
        ("cause", record.cause.map(|cause| json!(cause.name()))),
    ];
    set_extras(object, extras);
}

/// A changeset, and what it did.
pub fn log_entry(entry: &LogEntry) -> Value {
    json!({
        "changeset": entry.changeset.id,
        "kind": entry.changeset.kind.name(),
        "author": entry.author,
        "client": entry.client,
        "subject": entry.changeset.subject,
        "message": entry.changeset.message,
        "time": time(entry.changeset.time),
        "epoch": entry.epoch,
        "added": entry.added,
        "changed": entry.changed,
        "removed": entry.removed,
    })
}

/// What one author wrote through one client.
pub fn writer(WriterTotals { author, client, writes, deletes, .. }: &WriterTotals) -> Value {
    json!({ "author": author, "client": client, "writes": writes, "deletes": deletes })
}

/// A field, and the version that last changed it.
pub fn blamed_field(blamed: &BlamedField) -> Value {
    let mut object = json!({ "field": blamed.field });
    set_bytes(&mut object, "value", &blamed.value);
    object["version"] = json!(blamed.record.version);
    object["epoch"] = json!(blamed.record.arrived_at);
    object["time"] = blamed.time.map(time).into();
    object["message"] = Value::Null;
    set_origin(&mut object, &blamed.record);
    set_extras(&mut object, [("or_earlier", blamed.or_earlier.then_some(json!(true)))]);
    object
}

/// A group of an aggregate, with the totals of its first field if it has one. If rows were
/// `grouped`, those that lack the field make the group `null`.
pub fn group(epoch: Epoch, group: &Group, grouped: bool) -> Value {
    let mut object = json!({ "epoch": epoch, "count": group.count });
    if grouped {
        object["group"] = json!(group.name);
    }
    if let Some(totals) = group.fields.first() {
        object["sum"] = json!(totals.sum);
        object["min"] = json!(totals.min);
        object["max"] = json!(totals.max);
        object["avg"] = json!(totals.avg);
        object["skipped"] = json!(totals.skipped);
    }
    object
}

/// A named snapshot.
pub fn snapshot(snapshot: &Snapshot) -> Value {
    json!({
        "name": snapshot.name,
        "epoch": snapshot.at.epoch,
        "created": time(snapshot.created),
        "closed_at": time(snapshot.at.closed_at),
        "expires_at": snapshot.expires_at.map(time),
        "caches": snapshot.caches,
        "bytes": snapshot.bytes,
        "message": snapshot.message,
    })
}

/// A cache and its settings. Spans are spelled as the flags take them.
pub fn cache(cache: &Cache) -> Value {
    let span = |span| {
        let span = jiff::SignedDuration::try_from(span).unwrap_or(jiff::SignedDuration::MAX);
        format!("{span:#}")
    };
    json!({
        "name": cache.name,
        "layout": cache.settings.layout.name(),
        "bitemporal": cache.settings.bitemporal,
        "history": match cache.settings.history {
            Keep::For(history) => span(history),
            Keep::Forever => "forever".into(),
        },
        "eviction": cache.settings.eviction.name(),
        "race_window": span(cache.settings.race_window),
        "horizon": cache.horizon,
        "keys": cache.keys,
        "versions": cache.versions,
        "bytes": cache.bytes,
        "kept_since": cache.kept_since.map(time),
        "archive_bytes": cache.archive_bytes,
    })
}

/// The state of a cluster.
pub fn status(status: &Status) -> Value {
    json!({
        "node": status.node,
        "write_time": status.write_time,
        "read_time": status.read_time,
        "horizon": status.horizon,
        "clock": status.clock,
        "clock_lag_ms": status.clock_lag.as_millis() as u64,
        "last_backup_epoch": status.last_backup.map(|at| at.epoch),
        "last_backup_age_ms": status.last_backup_age.map(|age| age.as_millis() as u64),
        "healthy": status.healthy(),
        "problems": status.problems,
        "notes": status.notes,
        "nodes": Value::from_iter(status.nodes.iter().map(node)),
        "shards": Value::from_iter(status.shards.iter().map(shard)),
    })
}

fn node(node: &NodeStatus) -> Value {
    json!({
        "name": node.name,
        "address": node.address,
        "up": node.up,
        "draining": node.draining,
        "durable": node.durable,
        "skew_ms": node.skew_ms,
        "memory": node.memory,
        "archive": { "bytes": node.archive.bytes, "limit": node.archive.limit },
        "reads": node.traffic.reads,
        "writes": node.traffic.writes,
    })
}

fn shard(shard: &ShardStatus) -> Value {
    json!({
        "id": shard.id,
        "leader": shard.leader,
        "replicas": shard.replicas,
        "joining": shard.joining,
        "write_time": shard.write_time,
        "lag": shard.lag,
        "keys": shard.keys,
        "versions": shard.versions,
        "bytes": shard.bytes,
    })
}

/// A staged load, with what publishing it now would do.
pub fn stage(stage: &Stage) -> Value {
    json!({
        "name": stage.name,
        "cache": stage.cache,
        "subject": stage.subject,
        "author": stage.author,
        "message": stage.message,
        "time": time(stage.created),
        "replace": stage.replaces,
        "added": stage.counts.added,
        "changed": stage.counts.changed,
        "removed": stage.counts.removed,
        "bytes": stage.bytes,
    })
}

/// A load that has been published.
pub fn published(Published { epoch, changeset, counts, .. }: &Published) -> Value {
    json!({
        "added": counts.added,
        "changed": counts.changed,
        "removed": counts.removed,
        "epoch": epoch,
        "changeset": changeset,
    })
}

/// The receipt of an erasure.
pub fn receipt(Receipt { erasure, keys, versions, confirmations }: &Receipt) -> Value {
    json!({
        "erasure": erasure,
        "keys": keys,
        "versions": versions,
        "replicas": confirmations.replicas,
        "pending": confirmations.pending,
    })
}

/// A version with its value unpacked, the `encoding` that it had, and any `problem` with that.
pub fn unpacked(version: &Record, unpacked: &Unpacked) -> Value {
    let value = version.value.as_ref().map(|_| unpacked.value.to_vec().into());
    let mut object = record(&Record { value, ..version.clone() });
    object["encoding"] = unpacked.encoding().into();
    set_extras(&mut object, [("problem", unpacked.problem.as_deref().map(Value::from))]);
    object
}

/// A branch of the key tree. With `others`, it is the sum of so many, and its prefix is null.
pub fn branch(branch: &Branch, others: Option<u64>) -> Value {
    let mut object = json!({});
    match others {
        None => set_bytes(&mut object, "prefix", &branch.prefix),
        Some(others) => object = json!({ "prefix": null, "others": others }),
    }
    object["is_key"] = branch.is_key.into();
    object["keys"] = branch.keys.into();
    object["bytes"] = branch.bytes.into();
    object["history_bytes"] = branch.history_bytes.into();
    object["writes"] = branch.writes.into();
    object["growth"] = branch.grown().into();
    object
}

/// A key, and how often it was asked for.
pub fn hot_key(hot: &HotKey) -> Value {
    let mut object = json!({});
    set_bytes(&mut object, "key", &hot.key);
    object["reads"] = hot.reads.into();
    object["writes"] = hot.writes.into();
    object["bytes"] = hot.bytes.into();
    object["author"] = json!(hot.author);
    object["client"] = json!(hot.client);
    object
}

/// A connection. `bytes` counts both directions.
pub fn client(client: &ClientInfo) -> Value {
    json!({
        "id": client.id,
        "node": client.node,
        "author": client.author,
        "client": client.client,
        "address": client.address,
        "protocol": client.protocol,
        "requests": client.requests,
        "bytes": client.bytes_in + client.bytes_out,
        "bytes_in": client.bytes_in,
        "bytes_out": client.bytes_out,
        "age_ms": client.age.as_millis() as u64,
        "idle_ms": client.idle.as_millis() as u64,
    })
}

/// A slow request, and what it waited for.
pub fn slow_request(slow: &SlowRequest) -> Value {
    let mut object = json!({
        "id": slow.id,
        "node": slow.node,
        "time": time(slow.time),
        "took_us": slow.took.as_micros() as u64,
        "waited_for": slow.waited_for,
        "waited_us": slow.waited.as_micros() as u64,
        "author": slow.author,
        "client": slow.client,
        "address": slow.address,
        "cache": slow.cache,
        "request": slow.request,
        "more_keys": slow.more_keys,
    });
    set_bytes(&mut object, "key", &slow.key);
    object
}
