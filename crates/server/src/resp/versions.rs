//! The `ASOF.*` commands: versions, histories, conditions and moments.

use asof_api::moment::{parse_moment, parse_time};
use asof_core::{Action, Condition, Epoch, Expiry, Get, History, Moment, Op, Version, WallTime};

use super::arguments::{Arguments, Call, Keyword};
use super::reply::{Failure, Reply, SYNTAX, excerpt};
use super::scope::Scope;
use super::timing::Timing;
use super::work::{ReplyFormat, Work, describe};

/// The default `COUNT` of `ASOF.HISTORY`.
const HISTORY_COUNT: u32 = 100;

fn moment(arguments: &mut Arguments) -> Result<Moment, Failure> {
    parse_moment(&excerpt(arguments.word()?), None).map_err(Failure::new)
}

fn time(arguments: &mut Arguments) -> Result<WallTime, Failure> {
    parse_time(&excerpt(arguments.word()?), None).map_err(Failure::new)
}

/// Sets an option that may be given once.
fn once<T>(option: &mut Option<T>, value: T) -> Result<(), Failure> {
    option.replace(value).map_or(Ok(()), |_| Err(SYNTAX))
}

/// `ASOF.SET`
pub(super) fn set(mut call: Call) -> Result<Work, Failure> {
    let op = Op::put(call.arguments.bytes()?, call.arguments.bytes()?);
    conditional(op, call)
}

/// `ASOF.DEL`
pub(super) fn delete(mut call: Call) -> Result<Work, Failure> {
    conditional(Op::delete(call.arguments.bytes()?), call)
}

fn conditional(mut op: Op, mut call: Call) -> Result<Work, Failure> {
    let (mut condition, mut arrived, mut expiry) = (None, None, None);
    while let Some(option) = call.arguments.keyword() {
        let arguments = &mut call.arguments;
        match option.as_str() {
            "IFABSENT" => once(&mut condition, Condition::Absent),
            "IFPRESENT" => once(&mut condition, Condition::Present),
            "IFVERSION" => {
                let version = Version(arguments.number()?);
                once(&mut condition, Condition::Version { version, arrived_at: None })
            }
            "IFARRIVED" => once(&mut arrived, Epoch(arguments.number()?)),
            "IFNEWER" => {
                once(&mut condition, Condition::Newer(Version(arguments.number()?).small()))
            }
            "VALIDFROM" => once(&mut op.valid_from, time(arguments)?),
            "KEEPTTL" => once(&mut expiry, Expiry::Keep),
            other => {
                let (timing, word) = (Timing::named(other).ok_or(SYNTAX)?, arguments.word()?);
                once(&mut expiry, timing.positive(word, &call)?)
            }
        }?;
    }
    op.condition = match (condition.unwrap_or_default(), arrived) {
        (Condition::Version { version, .. }, arrived_at) => {
            Condition::Version { version, arrived_at }
        }
        (condition, None) => condition,
        (_, Some(_)) => return Err(Failure::fixed("ERR IFARRIVED goes with IFVERSION")),
    };
    match (&mut op.action, expiry) {
        (_, None) => {}
        (Action::Put(_, place), Some(expiry)) => *place = expiry,
        (_, Some(_)) => return Err(SYNTAX),
    }
    Ok(Work::One(op, ReplyFormat::Version))
}

/// `ASOF.GET`
pub(super) async fn get(scope: &Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    let mut get = Get { key: arguments.bytes()?, with_deleted: true, ..Get::default() };
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "AT" => once(&mut get.at, moment(&mut arguments)?),
            "VERSION" => once(&mut get.version, Version(arguments.number()?)),
            "VALIDAT" => once(&mut get.valid_at, time(&mut arguments)?),
            _ => Err(SYNTAX),
        }?;
    }
    if get.version.is_none() {
        get.at = get.at.or(scope.moment());
    }
    Ok(scope.caller.get(&scope.cache, get).await?.map_or(Reply::Null, describe))
}

/// `ASOF.HISTORY`
pub(super) async fn history(scope: &Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    let mut history = History { key: arguments.bytes()?, ..History::default() };
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "BEFORE" => once(&mut history.before, Version(arguments.number()?)),
            "COUNT" => once(&mut history.limit, arguments.number()?),
            _ => Err(SYNTAX),
        }?;
    }
    let count = history.limit.unwrap_or(HISTORY_COUNT);
    let (mut versions, mut more) = (scope.gather(), true);
    while more && let wanted @ 1.. = count.saturating_sub(versions.len() as u32) {
        history.limit = Some(wanted);
        let page = scope.caller.history(&scope.cache, history.clone()).await?;
        history.before = page.records.last().map(|record| record.version);
        more = page.more && history.before.is_some();
        page.records.into_iter().try_for_each(|record| versions.push(describe(record)))?;
    }
    Ok(Reply::Array(versions.finish()))
}

/// `ASOF.AT`
pub(super) async fn at(scope: &mut Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    match arguments.clone().keyword().as_ref().map(Keyword::as_str) {
        _ if arguments.len() > 1 => return Err(Failure::arity("asof.at")),
        None => {}
        Some("LATEST") => scope.at = None,
        Some(_) => {
            let at = scope.caller.resolve(moment(&mut arguments)?).await?;
            scope.check(&scope.cache, Some(Moment::Epoch(at.epoch))).await?;
            scope.at = Some(at);
        }
    }
    Ok(scope.at.map_or(Reply::Null, |at| Reply::count(at.epoch.0)))
}
