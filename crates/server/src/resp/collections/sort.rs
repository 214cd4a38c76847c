//! `SORT` and `SORT_RO`.

use asof_core::CollectionType::{Hash, List, Set, SortedSet};
use asof_core::Score;
use bytes::Bytes;

use crate::resp::arguments::Arguments;
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Failure, Reply, SYNTAX};
use crate::resp::work::event;

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    limit: Option<(i64, i64)>,
    gets: Vec<&'a [u8]>,
    descends: bool,
    is_alphabetic: bool,
    store: Option<Bytes>,
}

impl<'a> Options<'a> {
    fn read(mut arguments: Arguments<'a>, may_store: bool) -> Result<Self, Failure> {
        let mut options = Self::default();
        while let Some(option) = arguments.keyword() {
            match option.as_str() {
                order @ ("ASC" | "DESC") => options.descends = order == "DESC",
                "ALPHA" => options.is_alphabetic = true,
                "LIMIT" if arguments.len() >= 2 => {
                    options.limit = Some((arguments.integer()?, arguments.integer()?))
                }
                "STORE" if may_store => options.store = Some(arguments.bytes()?),
                "BY" => options.by = Some(arguments.word()?),
                "GET" => options.gets.push(arguments.word()?),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

/// What a pattern names for an element: `#` itself, `weight_*` a string, and `item_*->price` a field.
async fn look_up(
    attempt: &mut Attempt,
    pattern: &[u8],
    element: &Bytes,
) -> Result<Option<Bytes>, Failure> {
    let Some(star) = memchr::memchr(b'*', pattern) else {
        return Ok((pattern == b"#").then(|| element.clone()));
    };
    let rest = &pattern[star + 1..];
    let arrow = memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    let key = [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    Ok(attempt.get(&key.into()).await?.and_then(|latest| match (latest.members, arrow) {
        (None, None) => Some(latest.value),
        (Some(hash), Some(arrow)) if hash.kind == Hash => {
            Some(hash.get(&rest[arrow + 2..])?.pair().1)
        }
        _ => None,
    }))
}

pub(in crate::resp) async fn sort(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
    may_store: bool,
) -> Answer {
    let (key, options) = (arguments.bytes()?, Options::read(arguments, may_store)?);
    let members = attempt.members(&key, &[List, Set, SortedSet]).await?;
    let keeps_order = options.by.is_some_and(|pattern| !pattern.contains(&b'*'));
    let mut rows = Vec::with_capacity(members.len());
    for rank in 0..members.len() {
        let (name, value) = members.at(rank).pair();
        let element = if members.kind == List { value } else { name };
        let weight = look_up(attempt, options.by.unwrap_or(b"#"), &element).await?;
        let number = weight.as_ref().filter(|_| !options.is_alphabetic && !keeps_order);
        let not_a_number = Failure::fixed("ERR One or more scores can't be converted into double");
        let number = Score::parse(number.map_or(b"0", |text| text)).ok_or(not_a_number)?;
        rows.push((number, weight.filter(|_| options.is_alphabetic && !keeps_order), element));
    }
    if !keeps_order || members.kind == Set {
        rows.sort();
    }
    if options.descends {
        rows.reverse();
    }
    let (offset, count) = options.limit.unwrap_or((0, -1));
    let (mut found, own) = (attempt.scope.gather(), [&b"#"[..]]);
    for (.., element) in rows.into_iter().skip(offset.max(0) as usize).take(count as usize) {
        for pattern in if options.gets.is_empty() { &own[..] } else { &options.gets } {
            found.push(
                look_up(attempt, pattern, &element).await?.map_or(Reply::Null, Reply::Bulk),
            )?;
        }
    }
    let Some(to) = options.store else { return Ok(Reply::Array(found.finish())) };
    let element = |found| {
        (Bytes::new(), if let Reply::Bulk(element) = found { element } else { Bytes::new() })
    };
    attempt
        .store(
            &to,
            List,
            &Vec::from_iter(found.finish().into_iter().map(element)),
            event!("sortstore"),
        )
        .await
}
