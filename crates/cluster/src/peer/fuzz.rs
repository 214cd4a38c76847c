//! Whatever a peer sends is refused, or can be passed on as it is.

use asof_core::meta::{Group, Member};
use asof_core::shard::{Answer, Command, Ops, Query, Reply, View};
use asof_core::{CacheId, Epoch, Error, NodeId, Op, Record, ShardId, WallTime};
use asof_fuzz::{decode, encode, fuzz};

use super::{MetaAnswer, MetaCall, Need, Offer, Pong, Question, Report, Request, Welcome};
use crate::raft::stored::{Entry, LogId, Payload};
use crate::raft::{RaftCall, RaftReply, Refusal, weight};

type Answered<T> = Result<(T, Epoch), Refusal>;

#[test]
fn fuzz_peer_messages() {
    let (shard, cache, floor) = (ShardId(1), CacheId(0), Epoch(7));
    let ops = Ops { cache, ops: vec![Op::put("k", "v")], return_outcomes: true };
    let query = Query::Get { key: "k".into(), view: View::Latest(WallTime(5)), valid_at: None };
    let (vote, id) = (decode(&[2, 1, 1]).unwrap(), LogId { term: 2, leader: 1, index: 3 });
    let entries = vec![Entry { id, payload: Payload::Blank }];
    let append = RaftCall::Append { vote, previous: None, entries, commit: Some(id) };
    let record = Record { value: Some("v".into()), ..Record::default() };
    // A sum and its range, which travel as text.
    let totals = (1_u64, vec![(1_u64, "1.5", Some(("1.5", "2e40")))]);
    let tally = decode(&encode(&(&totals, vec![("group", &totals)]))).unwrap();
    let samples = [
        encode(&Request::Join { id: NodeId(2), member: Member::default(), shards: Some(8) }),
        encode(&Request::Raft(Group::Meta, append)),
        encode(&Request::Submit { shard, floor, command: Command::Write(ops) }),
        encode(&Request::Query(shard, Question { cache, need: Need::Latest, query })),
        encode(&Request::Meta(MetaCall::Tick)),
        encode(&Answered::Ok((Answer::Record(Some(record)), floor))),
        encode(&Answered::Ok((Answer::Tally { tally, next: None }, floor))),
        encode(&Answered::<Reply>::Err(Error::Unknown("why".into()).into())),
        encode(&Report { shards: vec![Default::default()], ..Report::default() }),
        encode(&Pong::default()),
    ];
    fuzz(&samples, 3_000, |input| {
        let (request, answer) = (decode::<Request>(input), decode::<Answered<Answer>>(input));
        if let Some(Request::Submit { command, .. }) = &request {
            assert!(weight(command) <= 200 * input.len());
        }
        if let Some(Ok((Answer::Tally { tally, .. }, _))) = answer.clone() {
            assert!(tally.finish(2, true).iter().all(|group| group.fields.len() == 2));
        }
        let taken = [
            request.is_some(),
            answer.is_some(),
            decode::<Answered<Reply>>(input).is_some(),
            decode::<Result<MetaAnswer, Refusal>>(input).is_some(),
            decode::<Result<Welcome, Error>>(input).is_some(),
            decode::<Option<RaftReply>>(input).is_some(),
            decode::<Offer>(input).is_some(),
            decode::<Pong>(input).is_some(),
            decode::<Report>(input).is_some(),
        ];
        taken.contains(&true)
    });
}
