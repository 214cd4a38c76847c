//! The pops that choose between keys, move an element to another list, or can block.

use std::time::Duration;

use asof_core::CollectionType::{self, List};
use asof_core::member_op::{MemberOp, Slice};
use asof_core::{Action, Batch, Condition, Error, Op, Outcome, Record, Score};
use bytes::Bytes;

use crate::resp::arguments::Arguments;
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Failure, Reply, SYNTAX, WRONG_TYPE};
use crate::resp::scope::Scope;
use crate::resp::shape::{Part, Shape};
use crate::resp::work::event;

/// Takes from the first of its keys that has members.
#[derive(Clone)]
pub(in crate::resp) struct Pop {
    pub(super) keys: Vec<Bytes>,
    pub(super) kind: CollectionType,
    from_back: bool,
    /// Set if the reply has an array of members.
    count: Option<u64>,
    /// The list to push the element on, and whether at its back.
    pub(super) destination: Option<(Bytes, bool)>,
    pub(super) timeout: Option<Duration>,
}

fn timeout(word: &[u8]) -> Result<Duration, Failure> {
    let seconds =
        Score::parse(word).ok_or(Failure::fixed("ERR timeout is not a float or out of range"))?;
    match (seconds.get() * 1e3).ceil() {
        ms if ms < 0.0 => Err(Failure::fixed("ERR timeout is negative")),
        ms if ms > 9.2e18 => Err(Failure::fixed("ERR timeout is out of range")),
        ms => Ok(Duration::from_millis(ms as u64)),
    }
}

impl Pop {
    /// `BLPOP`, `BRPOP`, `BZPOPMIN` and `BZPOPMAX`
    pub(in crate::resp) fn one(
        mut arguments: Arguments,
        kind: CollectionType,
        from_back: bool,
    ) -> Result<Self, Failure> {
        let keys = arguments.split_off(arguments.len() - 1).ok_or(SYNTAX)?.copies().collect();
        Ok(Self {
            keys,
            kind,
            from_back,
            count: None,
            destination: None,
            timeout: Some(timeout(arguments.word()?)?),
        })
    }

    /// `LMPOP` and `ZMPOP`, and their blocking forms
    pub(in crate::resp) fn many(
        mut arguments: Arguments,
        kind: CollectionType,
        blocks: bool,
    ) -> Result<Self, Failure> {
        let seconds = blocks.then(|| arguments.word()).transpose()?;
        let keys = arguments.at_least(1, "numkeys should be greater than 0")?;
        let keys = arguments.split_off(keys as usize).ok_or(SYNTAX)?.copies().collect();
        let from_back = if kind == List {
            arguments.either("LEFT", "RIGHT")
        } else {
            arguments.either("MIN", "MAX")
        }?;
        let mut count = Some(1);
        if arguments.len() > 0 {
            arguments.require("COUNT")?;
            count = Some(arguments.at_least(1, "count should be greater than 0")?);
        }
        arguments.end()?;
        Ok(Self {
            keys,
            kind,
            from_back,
            count,
            destination: None,
            timeout: seconds.map(timeout).transpose()?,
        })
    }

    /// `LMOVE` and `RPOPLPUSH`, and their blocking forms
    pub(in crate::resp) fn moving(
        mut arguments: Arguments,
        names_ends: bool,
    ) -> Result<Self, Failure> {
        let (from, to) = (arguments.bytes()?, arguments.bytes()?);
        let mut is_back =
            |usual| if names_ends { arguments.either("LEFT", "RIGHT") } else { Ok(usual) };
        let (from_back, destination) = (is_back(true)?, Some((to, is_back(false)?)));
        let timeout = arguments.next().map(timeout).transpose()?;
        Ok(Self { keys: vec![from], kind: List, from_back, count: None, destination, timeout })
    }

    fn take(&self, key: &Bytes) -> Op {
        let slice = Slice::end(self.from_back, self.count.unwrap_or(1));
        let mut op = Op::new(key.clone(), Action::Members(self.kind, MemberOp::Take(slice).into()));
        let events = [event!("zpopmin"), event!("zpopmax"), event!("lpop"), event!("rpop")];
        op.event = events[2 * usize::from(self.kind == List) + usize::from(self.from_back)];
        op
    }

    fn reply(&self, key: &Bytes, outcome: Outcome) -> Reply {
        let (key, selected) = (Reply::Bulk(key.clone()), *outcome.selected.unwrap_or_default());
        let members = selected.members.clone().into_iter();
        let scored =
            |member: Option<_>| vec![Part::Name.of(member.clone()), Part::Score.of(member)];
        Reply::Array(match (self.kind, self.count) {
            (List, None) => vec![key, Shape::One(Part::Value).to_reply(Ok(selected))],
            (List, Some(_)) => vec![key, Shape::Each(Part::Value).to_reply(Ok(selected))],
            (_, None) => [key].into_iter().chain(members.flat_map(scored)).collect(),
            (_, Some(_)) => {
                vec![key, Reply::Array(members.map(scored).map(Reply::Array).collect())]
            }
        })
    }

    pub(super) async fn run(&self, attempt: &mut Attempt) -> Result<Option<Reply>, Failure> {
        for key in &self.keys {
            let source = attempt.members(key, &[self.kind]).await?;
            if source.is_empty() {
                continue;
            }
            let Op { action, event, .. } = self.take(key);
            let Some((to, at_back)) = &self.destination else {
                return attempt
                    .write(key, action, event)
                    .await
                    .map(|outcome| Some(self.reply(key, outcome)));
            };
            attempt.members(to, &[List]).await?;
            let (_, element) = source.at(if self.from_back { source.len() - 1 } else { 0 }).pair();
            let push = MemberOp::Push {
                elements: vec![element.clone()],
                in_front: !at_back,
                if_exists: false,
            };
            let pushed = if *at_back { event!("rpush") } else { event!("lpush") };
            // A list that is rotated must not become empty in between, which would end its expiry.
            if to != key || self.from_back != *at_back {
                attempt.write(to, Action::Members(List, push.into()), pushed).await?;
                attempt.write(key, action, event).await?;
            }
            return Ok(Some(Reply::Bulk(element)));
        }
        Ok(None)
    }

    /// The place of the first key that has members. A client that `has_waited` ignores other types.
    pub(in crate::resp) async fn first_ready(
        &self,
        scope: &Scope,
        has_waited: bool,
    ) -> Result<Option<usize>, Failure> {
        let records = scope.caller.get_many(&scope.cache, &self.keys, Some(0), &|_| Ok(())).await?;
        let counts = |it: &Record| {
            !it.is_deleted() && (!has_waited || it.collection_type() == Some(self.kind))
        };
        match records
            .iter()
            .enumerate()
            .find_map(|(place, it)| Some((place, it.as_ref().filter(|it| counts(it))?)))
        {
            Some((_, record)) if record.collection_type() != Some(self.kind) => Err(WRONG_TYPE),
            ready => Ok(ready.map(|(place, _)| place)),
        }
    }

    /// Pops from one key, if those before it are still missing. This reads nothing first, so it does not
    /// conflict with pushes. Returns `None` if another client was faster.
    pub(in crate::resp) async fn take_from(
        &self,
        scope: &Scope,
        place: usize,
        has_waited: bool,
    ) -> Result<Option<Reply>, Failure> {
        let missing = |key: &Bytes| Op::new(key.clone(), Action::Read).when(Condition::Absent);
        let mut ops =
            Vec::from_iter(self.keys[..place].iter().filter(|_| !has_waited).map(missing));
        ops.push(self.take(&self.keys[place]).when(Condition::Present));
        let batch = Batch { ops, return_outcomes: true, ..Batch::default() };
        match scope.caller.try_batch(&scope.cache, batch, &[]).await? {
            Ok(mut committed) => {
                Ok(committed.outcomes.pop().map(|outcome| self.reply(&self.keys[place], outcome)))
            }
            Err(rejected) => match rejected.into_error() {
                Error::Refused { .. } => Ok(None),
                Error::Invalid(_) => Err(WRONG_TYPE),
                error => Err(error.into()),
            },
        }
    }
}
