//! Parses Valkey's string and key commands into [`Work`].
//!
//! If a command has several errors, the one reported is the one that Valkey would report.

use std::collections::HashSet;

use asof_core::{Action, Condition, Expiry, ExpiryRule, Op};
use bytes::Bytes;

use super::arguments::{Arguments, Call, Keyword};
use super::reply::{Failure, INFINITE, NOT_A_FLOAT, SYNTAX, excerpt};
use super::timing::Timing;
use super::work::{Aspect, Planned, ReplyFormat, Summary, Work};

/// The options of `SET` and `GETEX` that say when a value expires. Only one may be given, though it may be repeated.
#[derive(Default)]
struct Lifetime<'a>(Option<Chosen<'a>>);

enum Chosen<'a> {
    Timed(Timing, &'a [u8]),
    Plain(Expiry),
}

impl<'a> Lifetime<'a> {
    fn choose(&mut self, option: &str, call: &mut Call<'a>) -> Result<(), Failure> {
        let chosen = match (option, call.name) {
            ("KEEPTTL", "set") => Chosen::Plain(Expiry::Keep),
            ("PERSIST", "getex") => Chosen::Plain(Expiry::Never),
            _ => Chosen::Timed(Timing::named(option).ok_or(SYNTAX)?, call.arguments.word()?),
        };
        match (&self.0, &chosen) {
            (None, _) | (Some(Chosen::Plain(_)), Chosen::Plain(_)) => {}
            (Some(Chosen::Timed(old, _)), Chosen::Timed(new, _)) if old == new => {}
            _ => return Err(SYNTAX),
        }
        self.0 = Some(chosen);
        Ok(())
    }

    fn expiry(self, call: &Call) -> Result<Option<Expiry>, Failure> {
        let expiry = |chosen| match chosen {
            Chosen::Timed(timing, word) => timing.positive(word, call),
            Chosen::Plain(expiry) => Ok(expiry),
        };
        self.0.map(expiry).transpose()
    }
}

fn read(mut call: Call, reply_format: ReplyFormat) -> Planned {
    Ok(Work::One(Op::new(call.arguments.bytes()?, Action::Read), reply_format))
}

fn each(call: Call, action: Action, summary: Summary) -> Planned {
    let mut ops = call.arguments.map(|key| Op::new(Bytes::copy_from_slice(key), action.clone()));
    if ops.len() == 1 {
        return Ok(Work::One(ops.next().ok_or(SYNTAX)?, summary.each()));
    }
    Ok(Work::Many(ops.collect(), summary))
}

fn put(call: &mut Call) -> Result<Op, Failure> {
    Ok(Op::put(call.arguments.bytes()?, call.arguments.bytes()?))
}

fn pairs(call: Call) -> Result<Vec<Op>, Failure> {
    if call.arguments.len() % 2 == 1 {
        return Err(Failure::arity(call.name));
    }
    let (mut ops, mut words) =
        (Vec::with_capacity(call.arguments.len() / 2), call.arguments.copies());
    while let Some((key, value)) = words.next().zip(words.next()) {
        ops.push(Op::put(key, value));
    }
    Ok(ops)
}

pub(super) fn get(call: Call) -> Planned {
    read(call, ReplyFormat::Value(Aspect::Whole))
}

pub(super) fn length(call: Call) -> Planned {
    read(call, ReplyFormat::Value(Aspect::Length))
}

pub(super) fn kind(call: Call) -> Planned {
    read(call, ReplyFormat::Value(Aspect::Type))
}

pub(super) fn expiry(call: Call, timing: Timing) -> Planned {
    read(call, ReplyFormat::Expiry(timing))
}

pub(super) fn range(Call { mut arguments, .. }: Call) -> Planned {
    let op = Op::new(arguments.bytes()?, Action::Read);
    Ok(Work::One(op, ReplyFormat::Value(Aspect::Range(arguments.integer()?, arguments.integer()?))))
}

pub(super) fn get_many(call: Call) -> Planned {
    Ok(values_of(call.arguments))
}

pub(super) fn values_of(keys: Arguments) -> Work {
    let reads = keys.map(|key| Op::new(Bytes::copy_from_slice(key), Action::Read));
    Work::Many(reads.collect(), Summary::Values)
}

pub(super) fn exists(call: Call) -> Planned {
    each(call, Action::Read, Summary::Existing)
}

pub(super) fn delete(call: Call) -> Planned {
    each(call, Action::Delete, Summary::Written)
}

pub(super) fn set(mut call: Call) -> Planned {
    let (key, value) = (call.arguments.bytes()?, call.arguments.bytes()?);
    let (mut condition, mut equal) = (Condition::Always, None);
    let (mut lifetime, mut reply_format) = (Lifetime::default(), ReplyFormat::Ok);
    while let Some(option) = call.arguments.keyword() {
        match (option.as_str(), condition, &equal) {
            ("NX", Condition::Always | Condition::Absent, None) => condition = Condition::Absent,
            ("XX", Condition::Always | Condition::Present, None) => condition = Condition::Present,
            ("IFEQ", Condition::Always, None) => equal = Some(call.arguments.bytes()?),
            ("GET", ..) => reply_format = ReplyFormat::Before,
            (option, ..) => lifetime.choose(option, &mut call)?,
        }
    }
    let expiry = lifetime.expiry(&call)?.unwrap_or_default();
    let mut op = Op::new(key, Action::Put(value, expiry)).when(condition);
    op.return_previous = reply_format == ReplyFormat::Before;
    Ok(match equal {
        None => Work::One(op, reply_format),
        Some(value) => Work::IfEqual(value, op, reply_format),
    })
}

pub(super) fn set_if_absent(mut call: Call) -> Planned {
    Ok(Work::One(put(&mut call)?.when(Condition::Absent), ReplyFormat::Written))
}

pub(super) fn set_expiring(mut call: Call, timing: Timing) -> Planned {
    let key = call.arguments.bytes()?;
    let expiry = timing.positive(call.arguments.word()?, &call)?;
    Ok(Work::One(Op::new(key, Action::Put(call.arguments.bytes()?, expiry)), ReplyFormat::Ok))
}

pub(super) fn set_many(call: Call) -> Planned {
    Ok(Work::Many(pairs(call)?, Summary::Ok))
}

pub(super) fn set_many_if_absent(call: Call) -> Planned {
    let mut seen = HashSet::new();
    // Only a key's first occurrence gets the condition. A repeat would see the value that this
    // command has just written.
    let guard = |op: Op| if seen.insert(op.key.clone()) { op.when(Condition::Absent) } else { op };
    Ok(Work::AllAbsent(pairs(call)?.into_iter().map(guard).collect()))
}

pub(super) fn get_and_set(mut call: Call) -> Planned {
    Ok(Work::One(put(&mut call)?.returning_previous(), ReplyFormat::Before))
}

pub(super) fn get_and_delete(mut call: Call) -> Planned {
    Ok(Work::One(Op::delete(call.arguments.bytes()?).returning_previous(), ReplyFormat::Before))
}

pub(super) fn get_and_expire(mut call: Call) -> Planned {
    let (key, mut lifetime) = (call.arguments.bytes()?, Lifetime::default());
    while let Some(option) = call.arguments.keyword() {
        lifetime.choose(option.as_str(), &mut call)?;
    }
    let expire = |expiry| Action::Expire(expiry, ExpiryRule::default());
    let action = lifetime.expiry(&call)?.map_or(Action::Read, expire);
    Ok(Work::One(Op::new(key, action).returning_previous(), ReplyFormat::Before))
}

pub(super) fn append(Call { mut arguments, .. }: Call) -> Planned {
    let op = Op::new(arguments.bytes()?, Action::Append(arguments.bytes()?));
    Ok(Work::One(op, ReplyFormat::Value(Aspect::Length)))
}

pub(super) fn increment(Call { mut arguments, .. }: Call, sign: i64) -> Planned {
    let key = arguments.bytes()?;
    let step = if arguments.len() == 0 { 1 } else { arguments.integer()? };
    let by = step.checked_mul(sign).ok_or(Failure::fixed("ERR decrement would overflow"))?;
    Ok(Work::One(Op::new(key, Action::Increment(by)), ReplyFormat::Value(Aspect::Integer)))
}

/// The addend of `INCRBYFLOAT`. `infinite` is the failure for an infinite one.
pub(super) fn decimal<'a>(
    arguments: &mut Arguments<'a>,
    infinite: Failure,
) -> Result<&'a str, Failure> {
    let by = arguments.text().map_err(|_| NOT_A_FLOAT)?;
    match Keyword::new(by.strip_prefix(['+', '-']).unwrap_or(by).as_bytes()).as_str() {
        "INF" | "INFINITY" => Err(infinite),
        _ => Ok(by),
    }
}

pub(super) fn increment_decimal(Call { mut arguments, .. }: Call) -> Planned {
    let (key, by) = (arguments.bytes()?, decimal(&mut arguments, INFINITE)?);
    let op = Op::new(key, Action::IncrementDecimal(by.into()));
    Ok(Work::One(op, ReplyFormat::Value(Aspect::Decimal)))
}

pub(super) fn expire(mut call: Call, timing: Timing) -> Planned {
    let (key, time) = (call.arguments.bytes()?, call.arguments.word()?);
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in call.arguments.by_ref() {
        *match Keyword::new(option).as_str() {
            "NX" => &mut nx,
            "XX" => &mut xx,
            "GT" => &mut gt,
            "LT" => &mut lt,
            _ => return Err(Failure::new(format!("Unsupported option {}", excerpt(option)))),
        } = true;
    }
    for (clash, options) in
        [(nx && (xx || gt || lt), "NX and XX, GT or LT"), (gt && lt, "GT and LT")]
    {
        if clash {
            let why = format!("{options} options at the same time are not compatible");
            return Err(Failure::new(why));
        }
    }
    let rule =
        ExpiryRule { if_expiring: (nx || xx).then_some(xx), if_later: (gt || lt).then_some(gt) };
    let action = Action::Expire(timing.read(time, i64::MIN, &call)?, rule);
    Ok(Work::One(Op::new(key, action), ReplyFormat::Written))
}

pub(super) fn persist(mut call: Call) -> Planned {
    let action = Action::Expire(Expiry::Never, ExpiryRule::default());
    Ok(Work::One(Op::new(call.arguments.bytes()?, action), ReplyFormat::Written))
}
