//! The JSON Schemas of request and response bodies. A test validates real responses against them.

use asof_core::{Eviction, Layout};
use utoipa::openapi::schema::{Array, ObjectBuilder, OneOfBuilder, SchemaType};
use utoipa::openapi::{KnownFormat, Ref, RefOr, Schema, SchemaFormat, Type};

/// The schemas that [`named`] refers to.
pub(super) fn components() -> [(&'static str, ObjectBuilder); 21] {
    [
        ("Record", record()),
        ("Changeset", changeset()),
        ("Writer", writer()),
        ("BlamedField", blamed_field()),
        ("Group", group()),
        ("Difference", difference()),
        ("WatchPage", watch_page()),
        ("Batch", batch()),
        ("Operation", operation()),
        ("Outcome", outcome()),
        ("Snapshot", snapshot()),
        ("Stage", stage()),
        ("Cache", cache()),
        ("Status", status()),
        ("Node", node()),
        ("Shard", shard()),
        ("Branch", branch()),
        ("HotKey", hot_key()),
        ("Client", client()),
        ("SlowRequest", slow_request()),
        ("Error", error()),
    ]
}

/// Shorter ways to build a schema.
pub(super) trait SchemaExt {
    /// Adds a required field.
    fn field(self, name: &str, schema: impl Into<RefOr<Schema>>) -> Self;
    /// Adds several required fields of one type.
    fn fields(self, names: &[&str], schema: fn() -> ObjectBuilder) -> Self;
    /// Adds the fields `name` and `name_base64`. A body has one of the two.
    fn bytes(self, name: &str) -> Self;
    fn about(self, description: &str) -> Self;
}

impl SchemaExt for ObjectBuilder {
    fn field(self, name: &str, schema: impl Into<RefOr<Schema>>) -> Self {
        self.property(name, schema).required(name)
    }

    fn fields(self, names: &[&str], schema: fn() -> ObjectBuilder) -> Self {
        names.iter().fold(self, |object, name| object.field(name, schema()))
    }

    fn bytes(self, name: &str) -> Self {
        let base64 = text().about(&format!("Instead of `{name}`, if that is not UTF-8."));
        self.property(name, text()).property(format!("{name}_base64"), base64)
    }

    fn about(self, description: &str) -> Self {
        self.description(Some(description))
    }
}

pub(super) fn object() -> ObjectBuilder {
    ObjectBuilder::new()
}

pub(super) fn text() -> ObjectBuilder {
    object().schema_type(Type::String)
}

pub(super) fn integer() -> ObjectBuilder {
    object().schema_type(Type::Integer)
}

pub(super) fn boolean() -> ObjectBuilder {
    object().schema_type(Type::Boolean)
}

pub(super) fn list(items: impl Into<RefOr<Schema>>) -> Array {
    Array::new(items)
}

pub(super) fn named(component: &str) -> Ref {
    Ref::from_schema_name(component)
}

pub(super) fn either(a: impl Into<RefOr<Schema>>, b: impl Into<RefOr<Schema>>) -> OneOfBuilder {
    OneOfBuilder::new().item(a).item(b)
}

pub(super) fn layout() -> ObjectBuilder {
    text().enum_values(Some(Layout::ALL.iter().map(|layout| layout.name())))
}

pub(super) fn eviction() -> ObjectBuilder {
    text().enum_values(Some(Eviction::ALL.iter().map(|eviction| eviction.name())))
}

fn one_of(words: &[&str]) -> ObjectBuilder {
    text().enum_values(Some(words.iter().copied()))
}

pub(super) fn or_null(kind: Type) -> ObjectBuilder {
    object().schema_type(SchemaType::from_iter([kind, Type::Null]))
}

fn time() -> ObjectBuilder {
    text().format(Some(SchemaFormat::KnownFormat(KnownFormat::DateTime)))
}

fn record_or_null(description: &str) -> OneOfBuilder {
    either(named("Record"), object().schema_type(Type::Null)).description(Some(description))
}

fn origin() -> ObjectBuilder {
    let author = "A token's name, `(cluster)` for an expiry or an eviction, or null if unknown.";
    object()
        .field("author", or_null(Type::String).about(author))
        .property("client", text().about("The name that the caller gave itself, or its host."))
        .property("changeset", integer())
        .property("message", text())
        .property("cause", one_of(&["deleted", "expired", "evicted"]))
}

fn changeset() -> ObjectBuilder {
    object()
        .fields(&["changeset", "epoch", "added", "changed", "removed"], integer)
        .fields(&["kind", "author", "client", "subject"], text)
        .field("message", or_null(Type::String))
        .field("time", time())
}

fn writer() -> ObjectBuilder {
    object()
        .fields(&["author", "client"], || or_null(Type::String))
        .fields(&["writes", "deletes"], integer)
}

fn blamed_field() -> ObjectBuilder {
    let or_earlier = "The version before is no longer kept, so the change may be older.";
    origin()
        .field("field", or_null(Type::String).about("Null if the value is no JSON object."))
        .bytes("value")
        .fields(&["version", "epoch"], integer)
        .field("time", time().schema_type(SchemaType::from_iter([Type::String, Type::Null])))
        .field("message", or_null(Type::String))
        .property("or_earlier", boolean().about(or_earlier))
}

pub(super) fn collection_type() -> ObjectBuilder {
    text().enum_values(Some(asof_core::CollectionType::ALL.map(|kind| kind.name())))
}

fn record() -> ObjectBuilder {
    let omitted = "Instead of `value`: about the size of one that is left out.";
    let side = || or_null(Type::String);
    let change = object()
        .bytes("member")
        .bytes("before")
        .bytes("after")
        .property("before", side())
        .property("after", side());
    let changes = "In a history or a watch: a member in which it differs from the last version.";
    origin()
        .bytes("key")
        .bytes("value")
        .property("value", or_null(Type::String).about("Null in a tombstone."))
        .fields(&["version", "small_version", "arrived_at"], integer)
        .field("superseded_at", or_null(Type::Integer))
        .field("deleted", boolean())
        .property("source_version", integer())
        .property("expires_at", time())
        .property("valid_from", time())
        .property("retracted", boolean())
        .property("type", collection_type().about("Set if `value` is the JSON of a collection."))
        .property("length", integer().about("How many members a collection has."))
        .property("changes", list(change.about(changes)))
        .property("omitted", integer().about(omitted))
        .property(
            "encoding",
            text().about("With `decode`: the value's layers, such as `gzip, json`."),
        )
        .property("problem", text().about("With `decode`: why a packed value is left as it is."))
}

fn branch() -> ObjectBuilder {
    object()
        .bytes("prefix")
        .property("prefix", or_null(Type::String).about("Null in the sum of the rest."))
        .property("others", integer().about("In the sum of the rest: how many branches it has."))
        .field("is_key", boolean())
        .fields(&["keys", "bytes", "history_bytes", "writes", "growth"], integer)
}

fn hot_key() -> ObjectBuilder {
    object()
        .bytes("key")
        .fields(&["reads", "writes", "bytes"], integer)
        .fields(&["author", "client"], || or_null(Type::String))
}

fn client() -> ObjectBuilder {
    object()
        .fields(&["id", "requests", "bytes", "bytes_in", "bytes_out", "age_ms", "idle_ms"], integer)
        .fields(&["node", "author", "client", "address"], text)
        .field("protocol", one_of(&["redis", "grpc", "http"]))
}

fn slow_request() -> ObjectBuilder {
    object()
        .fields(&["id", "took_us", "waited_us", "more_keys"], integer)
        .fields(&["node", "waited_for", "author", "client", "address", "cache", "request"], text)
        .field("time", time())
        .bytes("key")
}

fn group() -> ObjectBuilder {
    object()
        .fields(&["epoch", "count"], integer)
        .property("group", or_null(Type::String).about("Null for the rows that lack the field."))
        .property("sum", text().about("An exact decimal, as are `min`, `max` and `avg`."))
        .property("min", or_null(Type::String))
        .property("max", or_null(Type::String))
        .property("avg", or_null(Type::String))
        .property("skipped", integer().about("The rows in which the field is blank or no number."))
}

fn difference() -> ObjectBuilder {
    object()
        .bytes("key")
        .property("valid_from", time().about("In a bitemporal cache, the row's business time."))
        .field("before", record_or_null("The version at `from`. Null if none, or if it expired."))
        .field("after", record_or_null("The version at `to`, likewise."))
}

fn watch_page() -> ObjectBuilder {
    object()
        .field("epoch", integer().about("Every write up to this epoch has now been delivered."))
        .field("records", list(named("Record")))
        .field("floor", integer().about("As the header `asof-floor`."))
}

fn batch() -> ObjectBuilder {
    object()
        .field("ops", list(named("Operation")))
        .property("return_outcomes", boolean().about("Return what came of each operation."))
        .property("note", text().about("Put the batch in the audit log, under this name."))
        .property("message", text().about("Why. A batch with a note or a message is a changeset."))
}

fn operation() -> ObjectBuilder {
    let kinds = ["put", "delete", "read", "increment", "append", "expire", "retract"];
    let optional_fields = [
        ("type", collection_type(), "For `put`: `value` is the JSON of such a collection."),
        ("by", integer(), "For `increment`: the integer to add."),
        ("by_decimal", text(), "Instead of `by`: the decimal number to add."),
        ("ttl", text(), "For `put` and `expire`: the lifetime, such as `30s`. By default none."),
        ("expires_at", text(), "Instead of `ttl`: a date or an RFC 3339 time."),
        ("keep_ttl", boolean(), "Instead of `ttl`: expire when the replaced value would have."),
        ("if_expiring", boolean(), "For `expire`: only if the value has, or lacks, an expiry."),
        ("if_later", boolean(), "For `expire`: only if the new expiry is later, or earlier."),
        ("valid_from", text(), "In a bitemporal cache, the business time."),
        ("if_absent", boolean(), "Only if the key has no value."),
        ("if_present", boolean(), "Only if the key has a value."),
        ("if_version", integer(), "Only if this is the latest version, or 0 and there is none."),
        ("if_arrived_at", integer(), "With `if_version`: and it arrived in this epoch."),
        ("if_newer", integer(), "As the parameter `if_newer` of a write."),
        ("optional", boolean(), "If this is refused or faults, apply the others anyway."),
        ("return_previous", boolean(), "Put the replaced version in the outcome."),
    ];
    let operation = object().field("op", one_of(&kinds)).bytes("key").bytes("value");
    optional_fields
        .into_iter()
        .fold(operation, |object, (name, schema, about)| object.property(name, schema.about(about)))
}

fn outcome() -> ObjectBuilder {
    object()
        .field("verdict", one_of(&["written", "unchanged", "refused", "fault"]))
        .property("message", text().about("With `fault`: why the operation did not fit the value."))
        .field("record", record_or_null("The version written, or else the current one."))
        .property("previous", named("Record"))
}

fn stage() -> ObjectBuilder {
    object()
        .fields(&["name", "cache", "subject", "author"], text)
        .field("message", or_null(Type::String))
        .field("time", time())
        .field("replace", boolean())
        .fields(&["added", "changed", "removed", "bytes"], integer)
}

fn snapshot() -> ObjectBuilder {
    object()
        .field("name", text())
        .field("epoch", integer())
        .fields(&["created", "closed_at"], time)
        .field("expires_at", time().schema_type(SchemaType::from_iter([Type::String, Type::Null])))
        .field("caches", list(text()))
        .field("bytes", or_null(Type::Integer))
        .field("message", or_null(Type::String))
}

fn cache() -> ObjectBuilder {
    object()
        .field("name", text())
        .field("layout", layout())
        .field("bitemporal", boolean())
        .field("history", text())
        .field("eviction", eviction())
        .field("race_window", text())
        .fields(&["horizon", "keys", "versions", "bytes", "archive_bytes"], integer)
        .field("kept_since", time().schema_type(SchemaType::from_iter([Type::String, Type::Null])))
}

fn status() -> ObjectBuilder {
    object()
        .field("node", text())
        .fields(&["write_time", "read_time", "horizon"], integer)
        .field("clock", or_null(Type::String))
        .field("clock_lag_ms", integer())
        .fields(&["last_backup_epoch", "last_backup_age_ms"], || or_null(Type::Integer))
        .field("healthy", boolean())
        .field("problems", list(text()))
        .field("notes", list(text()))
        .field("nodes", list(named("Node")))
        .field("shards", list(named("Shard")))
}

fn node() -> ObjectBuilder {
    let memory = object().fields(&["latest", "history", "pinned", "overhead", "limit"], integer);
    object()
        .fields(&["name", "address"], text)
        .fields(&["up", "draining", "durable"], boolean)
        .field("skew_ms", integer())
        .field("memory", memory)
        .field("archive", object().fields(&["bytes", "limit"], integer))
        .fields(&["reads", "writes"], integer)
}

fn shard() -> ObjectBuilder {
    object()
        .field("id", integer())
        .field("leader", or_null(Type::String))
        .field("replicas", list(text()))
        .field("joining", list(text()))
        .fields(&["write_time", "lag", "keys", "versions", "bytes"], integer)
}

fn error() -> ObjectBuilder {
    let kinds = "not_found exists invalid refused too_old too_new unavailable unknown denied \
                 over_limit full damaged check_failed";
    let horizon = "With `too_old` and `too_new`: the oldest readable epoch.";
    object()
        .field("error", text().enum_values(Some(kinds.split(' '))))
        .field("message", text())
        .bytes("key")
        .property("key", text().about("With `refused`: the key whose condition did not hold."))
        .property("current", record_or_null("With `refused`: that key's latest version."))
        .property("horizon", integer().about(horizon))
        .property("read_time", integer().about("With `horizon`: the newest readable epoch."))
}
