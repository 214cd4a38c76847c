//! The parameters that routes take.

use utoipa::openapi::path::ParameterIn::{Header, Path, Query};

use super::route::Parameter;
use super::schemas::{self, boolean, integer, list, text};

pub(super) fn cache() -> Parameter {
    Parameter::new(Path, "cache", text(), "The cache. `default` always exists.")
}

pub(super) fn key() -> Parameter {
    Parameter::new(
        Path,
        "key",
        text(),
        "The key, percent-encoded. It may hold slashes and any bytes.",
    )
}

pub(super) fn snapshot() -> Parameter {
    Parameter::new(Path, "name", text(), "The snapshot.")
}

pub(super) fn at() -> Parameter {
    Parameter::new(
        Query,
        "at",
        text(),
        "`now`, `read-time`, an epoch, a snapshot, a date or an RFC 3339 time. A key is read at \
         its latest by default, anything else at `now`.",
    )
}

pub(super) fn version() -> Parameter {
    Parameter::new(
        Query,
        "version",
        integer(),
        "Read the kept version with this number, be it a tombstone.",
    )
}

pub(super) fn valid_at() -> Parameter {
    Parameter::new(
        Query,
        "valid_at",
        text(),
        "In a bitemporal cache, the business time: a date or an RFC 3339 time.",
    )
}

pub(super) fn valid_from() -> Parameter {
    Parameter::new(
        Query,
        "valid_from",
        text(),
        "In a bitemporal cache, the business time from which the write holds.",
    )
}

pub(super) fn raw() -> Parameter {
    Parameter::new(Query, "raw", boolean(), "Return the bare value instead of its record.")
}

pub(super) fn ttl() -> Parameter {
    Parameter::new(Query, "ttl", text(), "Its lifetime, such as `30s` or `7d`.")
}

pub(super) fn collection_type() -> Parameter {
    Parameter::new(
        Query,
        "type",
        schemas::collection_type(),
        "Write a collection, of which the body is the JSON.",
    )
}

pub(super) fn if_newer() -> Parameter {
    Parameter::new(
        Query,
        "if_newer",
        integer(),
        "Only if the key has no source version, or the low 16 bits of this are newer.",
    )
}

pub(super) fn before() -> Parameter {
    Parameter::new(Query, "before", integer(), "Start with the newest version below this number.")
}

pub(super) fn limit() -> Parameter {
    Parameter::new(
        Query,
        "limit",
        integer(),
        "At most this many rows. A query or a diff returns 1,000 by default; no answer has more \
         than 10,000.",
    )
}

pub(super) fn prefix() -> Parameter {
    Parameter::new(Query, "prefix", text(), "Only keys that start with this.")
}

pub(super) fn filters() -> Parameter {
    Parameter::new(
        Query,
        "where",
        list(text()),
        "`FIELD OP VALUE`, with one of `= != < <= > >= ~`. Rows must pass all.",
    )
}

pub(super) fn after() -> Parameter {
    Parameter::new(
        Query,
        "after",
        text(),
        "Start just past this key. For the next page, give the last key, and the answer's epoch \
         as `at`.",
    )
}

pub(super) fn field() -> Parameter {
    Parameter::new(Query, "field", text(), "The field to total.")
}

pub(super) fn group_by() -> Parameter {
    Parameter::new(Query, "group_by", text(), "Make a group for each value of this field.")
}

pub(super) fn only() -> Parameter {
    Parameter::new(Query, "only", list(text()), "The caches to cover; by default all.")
}

pub(super) fn if_match() -> Parameter {
    Parameter::new(
        Header,
        "If-Match",
        text(),
        "Only if the key's latest version has this ETag; or with `*`, only if it has a value.",
    )
}

pub(super) fn if_none_match() -> Parameter {
    Parameter::new(
        Header,
        "If-None-Match",
        text(),
        "In a write, `*`: only if the key has no value. In a read, the ETags that need not be \
         sent again.",
    )
}

pub(super) fn floor() -> Parameter {
    Parameter::new(
        Header,
        "asof-floor",
        integer(),
        "The highest `asof-floor` of any response so far. It keeps writes in order in \
         snapshots, across nodes.",
    )
}

pub(super) fn diff_from() -> Parameter {
    Parameter::new(
        Query,
        "from",
        text(),
        "One side of the diff: a moment, written as for `at`. It may be the later one.",
    )
    .required()
}

pub(super) fn diff_to() -> Parameter {
    Parameter::new(Query, "to", text(), "The other side; by default `now`.")
}

pub(super) fn diff_after() -> Parameter {
    Parameter::new(
        Query,
        "after",
        text(),
        "Start just past this key. For the next page, give the last key, and the answer's \
         `from` and `to`.",
    )
}

pub(super) fn after_valid_from() -> Parameter {
    Parameter::new(
        Query,
        "after_valid_from",
        text(),
        "In a bitemporal cache, with `after`: the last row's `valid_from`.",
    )
}

pub(super) fn by_version() -> Parameter {
    Parameter::new(
        Query,
        "by_version",
        boolean(),
        "Also list rows that were written but have the same value on both sides.",
    )
}

pub(super) fn watch_from() -> Parameter {
    Parameter::new(
        Query,
        "from",
        text(),
        "Start after this moment, written as for `at`; by default `now`.",
    )
}

pub(super) fn until() -> Parameter {
    Parameter::new(Query, "until", integer(), "End after this epoch, instead of never.")
}

pub(super) fn layout() -> Parameter {
    Parameter::new(Query, "layout", schemas::layout(), "How the cache arranges its versions.")
}

pub(super) fn bitemporal() -> Parameter {
    Parameter::new(Query, "bitemporal", boolean(), "Whether versions have a business time.")
}

pub(super) fn history() -> Parameter {
    Parameter::new(
        Query,
        "history",
        text(),
        "How long every epoch stays readable: a span such as `24h`, `0` or `forever`.",
    )
}

pub(super) fn eviction() -> Parameter {
    Parameter::new(
        Query,
        "eviction",
        schemas::eviction(),
        "What the cache gives up when memory is short.",
    )
}

pub(super) fn race_window() -> Parameter {
    Parameter::new(
        Query,
        "race_window",
        text(),
        "How long a source version can hold off an invalidation, such as `60s`.",
    )
}

pub(super) fn message() -> Parameter {
    Parameter::new(Query, "message", text(), "Why, in at most 1 KiB. It makes a write a changeset.")
}

pub(super) fn client() -> Parameter {
    Parameter::new(
        Header,
        "asof-client",
        text(),
        "The name that the caller gives itself, in at most 128 bytes. It is stored with the write.",
    )
}

pub(super) fn by() -> Parameter {
    Parameter::new(Query, "by", text(), "Only the writes of this author or client.")
}

pub(super) fn changeset() -> Parameter {
    Parameter::new(Query, "changeset", integer(), "Instead of `by`: only this changeset.")
}

pub(super) fn since() -> Parameter {
    Parameter::new(Query, "since", text(), "Only what came after this moment, written as for `at`.")
}

pub(super) fn log_until() -> Parameter {
    Parameter::new(Query, "until", text(), "Only what had come by this moment; by default `now`.")
}

pub(super) fn log_before() -> Parameter {
    Parameter::new(Query, "before", integer(), "Start with the newest changeset below this id.")
}

pub(super) fn stage() -> Parameter {
    Parameter::new(Path, "name", text(), "The staged load.")
}

pub(super) fn staged() -> Parameter {
    let about =
        "Read the cache, or the side `to`, as if the staged load of this name were published.";
    Parameter::new(Query, "staged", text(), about)
}

pub(super) fn max_changed() -> Parameter {
    let about = "Change and remove at most this many rows together, or a share such as `5%`.";
    Parameter::new(Query, "max_changed", text(), about)
}

pub(super) fn max_removed() -> Parameter {
    Parameter::new(Query, "max_removed", text(), "Remove at most this many rows, or this share.")
}

pub(super) fn of_timeline() -> Parameter {
    let about = "In a bitemporal cache, a share is of the rows of all business times.";
    Parameter::new(Query, "of_timeline", boolean(), about)
}

pub(super) fn erasure_number() -> Parameter {
    Parameter::new(Path, "number", integer(), "The `erasure` of a receipt.")
}

pub(super) fn key_glob() -> Parameter {
    Parameter::new(Query, "match", text(), "Only keys that match this Redis pattern.")
}

pub(super) fn decode() -> Parameter {
    Parameter::new(Query, "decode", boolean(), "Unpack the value into text or JSON.")
}

pub(super) fn separator() -> Parameter {
    Parameter::new(Query, "separator", text(), "What ends a branch's prefix; `:` by default.")
}

pub(super) fn branch_limit() -> Parameter {
    Parameter::new(Query, "limit", integer(), "At most this many branches; 1,000 by default.")
}

pub(super) fn top_span() -> Parameter {
    Parameter::new(Query, "for", text(), "How far back to count; `10s` by default, at most `5m`.")
}

pub(super) fn top_sort() -> Parameter {
    let ranks = text().enum_values(Some(["requests", "reads", "writes", "bytes"]));
    Parameter::new(Query, "sort", ranks, "What to rank the keys by; `requests` by default.")
}

pub(super) fn top_limit() -> Parameter {
    Parameter::new(Query, "limit", integer(), "At most this many keys; 20 by default.")
}

pub(super) fn connection_id() -> Parameter {
    Parameter::new(Path, "id", integer(), "The connection's id.")
}
