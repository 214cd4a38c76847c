//! Unions, intersections and differences, of sets and of sorted sets.

use std::collections::BTreeMap;

use asof_core::CollectionType::{self, Set, SortedSet};
use asof_core::collection::{Collection, Member};
use asof_core::collection_json::Pair;
use asof_core::member_op::Selected;
use asof_core::{Score, limits};
use bytes::Bytes;
use tokio::task::coop::consume_budget;

use crate::resp::arguments::Arguments;
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Failure, Reply, SYNTAX};
use crate::resp::shape::{Part, Shape};
use crate::resp::work::event;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::resp) enum Operator {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::resp) enum Goal {
    List,
    Store,
    Count,
}

struct Operand {
    members: Collection,
    weight: f64,
}

/// Valkey takes the product of zero and infinity as zero, and the sum of two opposite infinities too.
fn zero_if_nan(number: f64) -> f64 {
    if number.is_nan() { 0.0 } else { number }
}

impl Operand {
    fn score(&self, member: &Member) -> f64 {
        self.weight * if self.members.kind == Set { 1.0 } else { member.score().get() }
    }
}

async fn operands(
    attempt: &mut Attempt,
    keys: Arguments<'_>,
    kinds: &[CollectionType],
) -> Result<Vec<Operand>, Failure> {
    let mut all = Vec::with_capacity(keys.len());
    for key in keys {
        all.push(Operand {
            members: attempt.members(&Bytes::copy_from_slice(key), kinds).await?,
            weight: 1.0,
        });
    }
    Ok(all)
}

/// The names in the result with their scores, until there are `most`.
async fn combine(
    operator: Operator,
    mut operands: Vec<Operand>,
    aggregate: fn(f64, f64) -> f64,
    most: usize,
) -> Result<BTreeMap<Bytes, f64>, Failure> {
    if operator != Operator::Difference {
        operands.sort_by_key(|operand| operand.members.len());
    }
    let (walked, others) =
        operands.split_at(if operator == Operator::Union { operands.len() } else { 1 });
    let (mut result, mut bytes) = (BTreeMap::new(), 0);
    for operand in walked {
        for rank in 0..operand.members.len() {
            consume_budget().await;
            let member = operand.members.at(rank);
            let mut found =
                others.iter().map(|other| Some(other.score(other.members.get(member.name())?)));
            let own = zero_if_nan(operand.score(member));
            let score = match operator {
                Operator::Difference => found.all(|other| other.is_none()).then_some(own),
                _ => {
                    found.try_fold(own, |total, other| Some(zero_if_nan(aggregate(total, other?))))
                }
            };
            let Some(score) = score else { continue };
            let merge = |total: &mut f64| *total = zero_if_nan(aggregate(*total, score));
            result.entry(member.pair().0).and_modify(merge).or_insert_with(|| {
                bytes += member.name().len() + 64;
                score
            });
            if bytes > limits::SELECTED_BYTES {
                return Err(Failure::new("the result is over 128 MiB, which is the limit"));
            }
            if result.len() >= most {
                return Ok(result);
            }
        }
    }
    Ok(result)
}

fn limit(arguments: &mut Arguments) -> Result<usize, Failure> {
    arguments
        .at_least(0, "LIMIT can't be negative")
        .map(|most| if most == 0 { usize::MAX } else { most as usize })
}

fn listed(members: Vec<Pair>, shape: Shape) -> Answer {
    Ok(shape.to_reply(Ok(Selected {
        members: members.into_iter().map(Some).collect(),
        ..Selected::default()
    })))
}

pub(in crate::resp) async fn of_sets(
    attempt: &mut Attempt,
    mut keys: Arguments<'_>,
    operator: Operator,
    goal: Goal,
) -> Answer {
    let (to, mut most) = ((goal == Goal::Store).then(|| keys.bytes()).transpose()?, usize::MAX);
    if goal == Goal::Count {
        let (count, mut options) = (keys.at_least(1, "numkeys should be greater than 0")?, keys);
        let too_many = Failure::fixed("ERR Number of keys can't be greater than number of args");
        keys = options.split_off(count as usize).ok_or(too_many)?;
        while options.len() > 0 {
            options.require("LIMIT")?;
            most = limit(&mut options)?;
        }
    }
    let names = combine(operator, operands(attempt, keys, &[Set]).await?, f64::max, most).await?;
    let members = Vec::from_iter(names.into_keys().map(|name| (name, Bytes::new())));
    let event =
        [event!("sunionstore"), event!("sinterstore"), event!("sdiffstore")][operator as usize];
    match to {
        Some(to) => attempt.store(&to, Set, &members, event).await,
        None if goal == Goal::Count => Ok(Reply::count(members.len())),
        None => listed(members, Shape::NameSet),
    }
}

pub(in crate::resp) async fn of_sorted_sets(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
    operator: Operator,
    goal: Goal,
) -> Answer {
    let to = (goal == Goal::Store).then(|| arguments.bytes()).transpose()?;
    let Ok(count @ 1..) = usize::try_from(arguments.integer()?) else {
        let name = [
            ["zunion", "zinter", "zdiff"][operator as usize],
            ["", "store", "card"][goal as usize],
        ]
        .concat();
        return Err(Failure::new(format!("at least 1 input key is needed for '{name}' command")));
    };
    let mut operands =
        operands(attempt, arguments.split_off(count).ok_or(SYNTAX)?, &[SortedSet, Set]).await?;
    let has_scores = operator != Operator::Difference && goal != Goal::Count;
    let sum: fn(f64, f64) -> f64 = |total, score| total + score;
    let (mut aggregate, mut shape, mut most) = (sum, Shape::Each(Part::Name), usize::MAX);
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "WEIGHTS" if has_scores && arguments.len() >= count => {
                for (operand, word) in operands.iter_mut().zip(arguments.by_ref()) {
                    operand.weight = Score::parse(word)
                        .ok_or(Failure::fixed("ERR weight value is not a float"))?
                        .get();
                }
            }
            "AGGREGATE" if has_scores => {
                aggregate = match arguments.keyword().ok_or(SYNTAX)?.as_str() {
                    "SUM" => sum,
                    "MIN" => f64::min,
                    "MAX" => f64::max,
                    _ => return Err(SYNTAX),
                }
            }
            "WITHSCORES" if goal == Goal::List => shape = Shape::Tuples(Part::Score),
            "LIMIT" if goal == Goal::Count => most = limit(&mut arguments)?,
            _ => return Err(SYNTAX),
        }
    }
    let scores = combine(operator, operands, aggregate, most).await?;
    let mut ranked = Vec::from_iter(
        scores.into_iter().filter_map(|(name, score)| Some((Score::new(score)?, name))),
    );
    ranked.sort_unstable();
    let members = Vec::from_iter(ranked.into_iter().map(|(score, name)| (name, score.text())));
    let event =
        [event!("zunionstore"), event!("zinterstore"), event!("zdiffstore")][operator as usize];
    match to {
        Some(to) => attempt.store(&to, SortedSet, &members, event).await,
        None if goal == Goal::Count => Ok(Reply::count(members.len())),
        None => listed(members, shape),
    }
}
