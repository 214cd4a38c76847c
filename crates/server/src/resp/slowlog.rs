//! `SLOWLOG`, for the whole cluster, and `LATENCY`, which exporters ask for.

use asof_core::SlowRequest;

use super::arguments::{Arguments, Keyword};
use super::reply::{Failure, Reply, unknown_subcommand};
use super::scope::Scope;

/// `SLOWLOG`
pub(super) async fn slowlog(scope: &Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    let word = arguments.word()?;
    match (Keyword::new(word).as_str(), arguments.len()) {
        ("GET", ..=1) => {
            let count = if arguments.len() == 0 { Ok(10) } else { arguments.integer() };
            let count = count.ok().filter(|count| *count >= -1);
            let count =
                count.ok_or(Failure::fixed("ERR count should be greater than or equal to -1"))?;
            let requests = scope.caller.slow_log().await?.requests.into_iter();
            Ok(Reply::Array(
                requests.take(count.try_into().unwrap_or(usize::MAX)).map(entry).collect(),
            ))
        }
        ("LEN", 0) => Ok(Reply::count(scope.caller.slow_log().await?.requests.len())),
        ("RESET", 0) => Ok(scope.caller.reset_slow_log().await.map(|()| Reply::OK)?),
        (known @ ("GET" | "LEN" | "RESET"), _) => {
            Err(Failure::arity(&format!("slowlog|{}", known.to_lowercase())))
        }
        _ => Err(unknown_subcommand("SLOWLOG", word, "GET, LEN and RESET")),
    }
}

fn entry(slow: SlowRequest) -> Reply {
    let mut words = vec![Reply::bulk(slow.request.to_uppercase())];
    words.extend(Some(slow.key).filter(|key| !key.is_empty()).map(Reply::Bulk));
    words.extend(
        (slow.more_keys > 0).then(|| Reply::bulk(format!("... ({} more keys)", slow.more_keys))),
    );
    Reply::Array(vec![
        Reply::count(slow.id),
        Reply::Integer(slow.time.0 / 1000),
        Reply::count(slow.took.as_micros()),
        Reply::Array(words),
        Reply::bulk(slow.address),
        Reply::bulk(slow.client),
    ])
}

/// `LATENCY`. It answers as a Valkey whose latency monitor is off.
pub(super) fn latency(mut arguments: Arguments) -> Result<Reply, Failure> {
    let word = arguments.word()?;
    match Keyword::new(word).as_str() {
        "LATEST" | "HISTORY" => Ok(Reply::Array(Vec::new())),
        "HISTOGRAM" => Ok(Reply::Map(Vec::new())),
        "RESET" => Ok(Reply::Integer(0)),
        _ => Err(unknown_subcommand("LATENCY", word, "HISTOGRAM, HISTORY, LATEST and RESET")),
    }
}
