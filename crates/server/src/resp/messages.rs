//! `PUBLISH` and `PUBSUB`.

use std::collections::BTreeSet;

use asof_cluster::{Message, Topic};
use asof_core::{glob, limits};

use super::arguments::{Arguments, Keyword};
use super::attempt::Attempt;
use super::reply::{Answer, Failure, Reply, unknown_subcommand};
use super::scope::Scope;

fn message(scope: &Scope, topic: Topic, mut arguments: Arguments) -> Result<Message, Failure> {
    Ok(Message {
        topic,
        channel: arguments.bytes()?,
        payload: arguments.bytes()?,
        cache: scope.cache.clone(),
    })
}

pub(super) async fn publish(scope: &Scope, topic: Topic, arguments: Arguments<'_>) -> Answer {
    // A message must not announce a write that has failed.
    scope.check_not_halted()?;
    Ok(Reply::count(scope.caller.send_message(message(scope, topic, arguments)?).await?))
}

/// A script's message is sent once the script is committed.
pub(super) async fn publish_later(
    attempt: &mut Attempt,
    topic: Topic,
    arguments: Arguments<'_>,
) -> Answer {
    let message = message(&attempt.scope, topic, arguments)?;
    attempt.scope.caller.check_message(&message)?;
    attempt.message_bytes += message.channel.len() + message.payload.len();
    attempt.check(limits::check_batch(attempt.messages.len() + 1, attempt.message_bytes))?;
    let receivers = attempt.scope.caller.count_receivers(message.clone()).await;
    attempt.messages.push(message);
    Ok(Reply::count(receivers))
}

/// `PUBSUB`, which answers for the whole cluster.
pub(super) async fn inspect(scope: &Scope, mut arguments: Arguments<'_>) -> Answer {
    let (word, mut audiences) = (arguments.word()?, scope.caller.audiences().await);
    let asked = Keyword::new(word);
    let (topic, asked) = match asked.as_str() {
        "NUMPAT" => (Topic::Pattern, "NUMPAT"),
        asked => asked
            .strip_prefix("SHARD")
            .map_or((Topic::Channel, asked), |rest| (Topic::ShardChannel, rest)),
    };
    audiences.retain(|audience| audience.topic == topic);
    let names = BTreeSet::from_iter(audiences.iter().map(|audience| audience.name.clone()));
    Ok(match (asked, arguments.len()) {
        ("NUMPAT", 0) => Reply::count(names.len()),
        ("CHANNELS", 0 | 1) => {
            let pattern = arguments.next().unwrap_or(b"*");
            limits::check_glob(pattern.len())?;
            Reply::Array(
                names
                    .into_iter()
                    .filter(|name| glob::matches(pattern, name))
                    .map(Reply::Bulk)
                    .collect(),
            )
        }
        ("NUMSUB", _) => {
            audiences.sort_by(|a, b| a.name.cmp(&b.name));
            let count = |name: &[u8]| {
                let from_it = &audiences[audiences.partition_point(|it| it.name < name)..];
                from_it
                    .iter()
                    .take_while(|it| it.name == name)
                    .map(|it| it.subscribers)
                    .sum::<u64>()
            };
            Reply::Array(
                arguments.flat_map(|name| [Reply::bulk(name), Reply::count(count(name))]).collect(),
            )
        }
        _ => {
            return Err(unknown_subcommand(
                "PUBSUB",
                word,
                "CHANNELS, NUMPAT, NUMSUB, SHARDCHANNELS and SHARDNUMSUB",
            ));
        }
    })
}
