//! Fuzzes peer messages: any input is rejected, or decodes to a value that can be re-encoded.

use asof_core::meta::{Group, Member};
use asof_core::rows::Tally;
use asof_core::shard::{Answer, Command, Ops, Query, Reply, View};
use asof_core::{CacheId, Epoch, Error, FormatVersion, NodeId, Op, Record, ShardId, WallTime};
use asof_format::log::{Entry, LogId, Payload, Vote};
use asof_format::peer::{
    CheckpointOffer, Coordinate, Join, JoinReply, MetaAnswer, MetaCall, Pong, Raft, RaftCall,
    RaftReply, Read, ReadConsistency, Refusal, Report, Request, Submit, WithFloor as Answered,
};
use asof_format::shard::{BatchResult, FieldSum, GroupSums, PartialTotals};
use asof_fuzz::{decode, encode, fuzz};

#[test]
fn fuzz_peer_messages() {
    let (shard, cache, floor) = (ShardId(1), CacheId(0), Epoch(7));
    let ops = Ops { cache, ops: vec![Op::put("k", "v")], return_outcomes: true };
    let query = Query::Get {
        key: "k".into(),
        view: View::Latest(WallTime(5)),
        valid_at: None,
        live_only: false,
    };
    let (vote, id) =
        (Vote { term: 2, node: 1, committed: true }, LogId { term: 2, leader: 1, index: 3 });
    let entries = vec![Entry { id, payload: Payload::Blank }];
    let append = RaftCall::Append { vote, previous: None, entries, commit: Some(id) };
    let record = Record { value: Some("v".into()), ..Record::default() };
    let sum =
        FieldSum { numbers: 1, total: "1.5".into(), range: Some(("1.5".into(), "2e40".into())) };
    let sums = GroupSums { rows: 1, fields: vec![sum] };
    let tally = PartialTotals { unnamed: sums.clone(), named: vec![("group".into(), sums)] };
    let (version, consistency) = (FormatVersion::NEWEST, ReadConsistency::Latest);
    let samples = [
        encode(&Request::Join(Join { id: NodeId(2), member: Member::default(), shards: Some(8) })),
        encode(&Request::Raft(Raft { group: Group::Meta, call: append })),
        encode(&Request::Coordinate(Coordinate { floor, ops: ops.clone().into() })),
        encode(&Request::Submit(Submit { shard, floor, command: Command::Write(ops), version })),
        encode(&Request::Read(Read { shard, cache, consistency, query })),
        encode(&Request::MetaCall(MetaCall::Tick)),
        encode(&Answered::Ok((Answer::Record(Some(record)), floor))),
        encode(&Answered::Ok((
            Answer::Tally { tally, collections: Vec::new(), next: None },
            floor,
        ))),
        encode(&Answered::<Reply>::Err(Error::Unknown("why".into()).into())),
        encode(&Report { shards: vec![Default::default()], ..Report::default() }),
        encode(&Pong::default()),
    ];
    fuzz(&samples, 3_000, |input| {
        let (request, answer) = (decode::<Request>(input), decode::<Answered<Answer>>(input));
        if let Some(Request::Submit(Submit { command, .. })) = &request {
            assert!(command.size_bytes() <= 200 * input.len());
        }
        if let Some(Ok((Answer::Tally { tally, .. }, _))) = answer.clone()
            && let mut merged = Tally::default()
            && merged.merge(tally).is_ok()
        {
            assert!(merged.finish(2, true).iter().all(|group| group.fields.len() == 2));
        }
        let taken = [
            request.is_some(),
            answer.is_some(),
            decode::<Answered<Reply>>(input).is_some(),
            decode::<Result<MetaAnswer, Refusal>>(input).is_some(),
            decode::<Result<JoinReply, Error>>(input).is_some(),
            decode::<Option<RaftReply>>(input).is_some(),
            decode::<Answered<BatchResult>>(input).is_some(),
            decode::<CheckpointOffer>(input).is_some(),
            decode::<Pong>(input).is_some(),
            decode::<Report>(input).is_some(),
        ];
        taken.contains(&true)
    });
}
