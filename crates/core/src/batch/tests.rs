use super::*;
use crate::Record;

const BATCH: BatchId = BatchId(1);
const HOME: ShardId = ShardId(0);
const OTHER: ShardId = ShardId(1);

/// A batch whose first operation is on the other shard, and whose second is on the home.
fn start() -> (Coordinator, Calls) {
    let ops = vec![Op::put("a", "v"), Op::put("b", "v")];
    Coordinator::start(
        BATCH,
        Ops { cache: CacheId(0), ops, return_outcomes: false },
        &SlotMap::even(2),
    )
}

fn done(write_time: u64) -> Result<Reply, Error> {
    Ok(Reply::Done { write_time: Epoch(write_time), outcomes: Vec::new() })
}

fn lost() -> Result<Reply, Error> {
    Err(Error::Unknown(String::new()))
}

fn decide() -> Calls {
    vec![(HOME, Command::Decide { batch: BATCH, epoch: Epoch(9) })]
}

fn aborts(shards: &[ShardId]) -> Calls {
    shards.iter().map(|&shard| (shard, Command::Abort { batch: BATCH })).collect()
}

fn deciding() -> Coordinator {
    let (mut coordinator, _) = start();
    coordinator.answered(HOME, done(8));
    assert_eq!(coordinator.answered(OTHER, done(9)), decide());
    coordinator
}

fn is_unknown(result: Option<BatchResult>) -> bool {
    matches!(result, Some(BatchResult::Failed(Error::Unknown(_))))
}

#[test]
fn the_home_prepares_before_the_others() {
    let (mut coordinator, calls) = start();
    assert!(matches!(calls[..], [(HOME, Command::Prepare { home: HOME, .. })]));
    let calls = coordinator.answered(HOME, done(8));
    assert!(matches!(calls[..], [(OTHER, Command::Prepare { home: HOME, .. })]));
}

#[test]
fn a_batch_lands_in_the_highest_write_time_once_the_home_has_decided() {
    let (mut coordinator, epoch) = (deciding(), Epoch(9));
    assert_eq!(coordinator.take_result(), None);
    let calls = coordinator.answered(HOME, Ok(Reply::Decision(Some(epoch))));
    assert_eq!(calls, [(OTHER, Command::Commit { batch: BATCH, epoch })]);
    let committed = Committed { epoch, ..Committed::default() };
    assert_eq!(coordinator.take_result(), Some(BatchResult::Committed(committed)));
}

#[test]
fn a_lock_or_a_lost_prepare_releases_all_that_may_be_held() {
    for (answer, held) in [(Ok(Reply::Locked), &[HOME][..]), (lost(), &[HOME, OTHER])] {
        let (mut coordinator, _) = start();
        coordinator.answered(HOME, done(8));
        assert_eq!(coordinator.answered(OTHER, answer), aborts(held));
        assert_eq!(coordinator.take_result(), Some(BatchResult::Collided));
    }
}

#[test]
fn a_refusal_names_its_place_in_the_whole_batch() {
    let record = Some(Record::default());
    let outcome =
        Box::new(Outcome { verdict: Verdict::Refused, record, previous: None, selected: None });
    let (mut coordinator, _) = start();
    let rejected = Reply::Rejected { index: 0, outcome: outcome.clone() };
    assert_eq!(coordinator.answered(HOME, Ok(rejected)), []);
    assert_eq!(coordinator.take_result(), Some(BatchResult::Rejected(1, outcome)));
}

#[test]
fn no_decision_on_record_means_try_again_unless_one_may_have_been_forgotten() {
    let mut coordinator = deciding();
    assert_eq!(coordinator.answered(HOME, Ok(Reply::Decision(None))), aborts(&[OTHER]));
    assert_eq!(coordinator.take_result(), Some(BatchResult::Collided));

    let mut coordinator = deciding();
    assert_eq!(coordinator.answered(HOME, lost()), decide());
    coordinator.answered(HOME, Ok(Reply::Decision(None)));
    assert!(is_unknown(coordinator.take_result()));
}

#[test]
fn a_batch_that_may_be_decided_is_never_aborted() {
    let mut coordinator = deciding();
    coordinator.answered(HOME, lost());
    assert_eq!(coordinator.answered(HOME, Err(Error::Unavailable(String::new()))), []);
    assert!(is_unknown(coordinator.take_result()));
}
