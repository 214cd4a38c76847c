//! Reads the path, the query parameters and the conditional headers of a request.

use std::sync::Arc;

use asof_core::{
    By, ChangesetId, Condition, Epoch, Error, Record, Result, Selection, Validity, Version,
};
use axum::extract::Request;
use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use percent_encoding::percent_decode_str;

use crate::service::{Caller, Service};
use crate::spelling::time;

pub(super) struct HttpRequest {
    pub(super) service: Arc<Service>,
    pub(super) body: Bytes,
    head: Parts,
    parameters: Vec<(String, Bytes)>,
}

/// A version's ETag. It includes the epoch, because version numbers restart when a key is forgotten
/// and written again.
pub(super) fn etag(record: &Record) -> String {
    format!("\"{}-{}\"", record.version, record.arrived_at)
}

fn decode(text: &str) -> Bytes {
    percent_decode_str(text).collect()
}

impl HttpRequest {
    pub(super) async fn new(
        service: Arc<Service>,
        known: &[String],
        request: Request,
    ) -> Result<Self> {
        let (head, body) = request.into_parts();
        let mut parameters = Vec::new();
        for pair in head.uri.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = known.iter().find(|known| **known == name).ok_or_else(|| {
                Error::Invalid(format!("unknown parameter {name:?}; this route takes {known:?}"))
            })?;
            parameters.push((name.clone(), decode(&value.replace('+', " "))));
        }
        // `web::body` has already read the body and checked its size.
        let body = axum::body::to_bytes(body, usize::MAX).await;
        let body = body.map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self { service, body, head, parameters })
    }

    pub(super) fn caller(&self) -> Result<&Caller> {
        self.head.extensions.get().ok_or_else(|| Error::Denied("no caller".into()))
    }

    /// The part at `index` of `/v1/caches/NAME/keys/KEY`. Keys are bytes, which axum cannot extract.
    fn segment(&self, index: usize) -> Bytes {
        decode(self.head.uri.path().splitn(6, '/').nth(index).unwrap_or(""))
    }

    /// The cache, snapshot or staged load that the path names.
    pub(super) fn name(&self) -> String {
        String::from_utf8_lossy(&self.segment(3)).into_owned()
    }

    pub(super) fn key(&self) -> Bytes {
        self.segment(5)
    }

    /// Refuses a request body, on routes where a user might put settings in it and have them
    /// silently ignored.
    pub(super) fn refuse_body(&self) -> Result<()> {
        if self.body.is_empty() {
            return Ok(());
        }
        Err(Error::Invalid(
            "this route takes no body; give its settings as query parameters".into(),
        ))
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &Bytes> {
        self.parameters.iter().filter(move |(given, _)| given == name).map(|(_, value)| value)
    }

    /// The value of a parameter that may be given once.
    pub(super) fn bytes(&self, name: &str) -> Result<Option<Bytes>> {
        let mut values = self.values(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value.cloned()),
            _ => Err(Error::Invalid(format!("{name} is given twice"))),
        }
    }

    /// Every value of a parameter that may be repeated.
    pub(super) fn all<T>(&self, name: &str, parse: Parser<T>) -> Result<Vec<T>> {
        self.values(name).map(|value| read(name, value, parse)).collect()
    }

    pub(super) fn one<T>(&self, name: &str, parse: Parser<T>) -> Result<Option<T>> {
        self.bytes(name)?.map(|value| read(name, &value, parse)).transpose()
    }

    pub(super) fn selection(&self) -> Result<Selection> {
        Ok(Selection {
            prefix: self.bytes("prefix")?.unwrap_or_default(),
            key_glob: self.bytes("match")?.unwrap_or_default(),
            filters: self.all("where", str::parse)?,
            validity: self.one("valid_at", time)?.map_or(Validity::Current, Validity::At),
            ..Selection::default()
        })
    }

    /// The writer that `by` or `changeset` selects.
    pub(super) fn by(&self) -> Result<Option<By>> {
        let changeset = self.one("changeset", number)?.map(|id| By::Changeset(ChangesetId(id)));
        match (self.one("by", text)?.map(By::Name), changeset) {
            (Some(_), Some(_)) => Err(Error::Invalid("give by or changeset, not both".into())),
            (name, changeset) => Ok(name.or(changeset)),
        }
    }

    /// The condition of a write. One that cannot be understood is an error, never ignored.
    pub(super) fn condition(&self) -> Result<Condition> {
        let mut conditions = Vec::new();
        for tag in self.head.headers.get_all(IF_MATCH) {
            conditions.push(read("If-Match", tag.as_bytes(), if_match)?);
        }
        for tag in self.head.headers.get_all(IF_NONE_MATCH) {
            let absent = |tag: &str| {
                (tag == "*").then_some(Condition::Absent).ok_or("a write takes only *".into())
            };
            conditions.push(read("If-None-Match", tag.as_bytes(), absent)?);
        }
        conditions
            .extend(self.one("if_newer", number)?.map(|n| Condition::Newer(Version(n).small())));
        match conditions[..] {
            [] => Ok(Condition::Always),
            [condition] => Ok(condition),
            _ => Err(Error::Invalid("a write takes one condition at most".into())),
        }
    }

    /// Whether `If-None-Match` lists this ETag.
    pub(super) fn client_has(&self, etag: &str) -> bool {
        let lists = self.head.headers.get_all(IF_NONE_MATCH).into_iter();
        let mut tags = lists.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
        tags.any(|tag| [etag, "*"].contains(&tag.trim().trim_start_matches("W/")))
    }
}

type Parser<T> = fn(&str) -> Result<T, String>;

fn read<T>(name: &str, value: &[u8], parse: Parser<T>) -> Result<T> {
    let text = str::from_utf8(value).map_err(|_| "it is not UTF-8".to_owned());
    text.and_then(parse).map_err(|why| Error::Invalid(format!("bad value for {name}: {why}")))
}

fn if_match(tag: &str) -> Result<Condition, String> {
    if tag == "*" {
        return Ok(Condition::Present);
    }
    let numbers = tag.trim_matches('"').split_once('-');
    let numbers =
        numbers.and_then(|(version, epoch)| Some((version.parse().ok()?, epoch.parse().ok()?)));
    let (version, epoch) = numbers.ok_or("give * or one ETag of this key, such as \"3-48212\"")?;
    Ok(Condition::Version { version: Version(version), arrived_at: Some(Epoch(epoch)) })
}

pub(super) fn text(text: &str) -> Result<String, String> {
    Ok(text.to_owned())
}

pub(super) fn flag(text: &str) -> Result<bool, String> {
    if text.is_empty() { Ok(true) } else { text.parse().map_err(|_| "give true or false".into()) }
}

pub(super) fn number<T: std::str::FromStr>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("{text:?} is not a whole number in range"))
}

#[cfg(test)]
mod tests {
    use asof_core::Moment;

    use super::*;
    use crate::spelling::moment;

    #[test]
    fn fuzz_http_moments_and_tags() {
        let samples = ["2026-03-25", "2026-03-25T16:30:00.25%2B01:00", "close", "7", "\"3-48212\""];
        asof_fuzz::fuzz(&samples, 5_000, |input| {
            let text = decode(&String::from_utf8_lossy(input));
            let (at, tag) = (read("at", &text, moment), read("tag", &text, if_match));
            if let Ok(Moment::Time(at)) = at {
                assert_eq!(time(asof_api::json::time(at).as_str().unwrap()), Ok(at));
            }
            if let Ok(Condition::Version { version, arrived_at: Some(arrived_at) }) = tag {
                let written = etag(&Record { version, arrived_at, ..Record::default() });
                assert_eq!(if_match(&written).ok(), tag.clone().ok());
            }
            at.is_ok() || tag.is_ok()
        });
    }
}
