//! Redis clients that read and write several keys at once, and the check of what they saw (P10).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use porcupine_rs::{Model, Operation, check_operations};
use redis::{Connection, Value};

/// A group has these keys, which lie in different shards.
const KEYS: [&str; 3] = ["a", "b", "c"];
/// A group is retired after this many turns, which keeps its check quick.
pub(crate) const TURNS_PER_GROUP: u64 = 30;

/// What some of a group's keys hold, or are set to. A missing key holds 0.
type Values = [Option<i64>; 3];

#[derive(Clone, Debug)]
pub(crate) struct Call {
    group: u64,
    sent: i64,
    /// `None` for a write of unknown outcome.
    answered: Option<i64>,
    step: Step,
}

#[derive(Clone, Debug)]
struct Step {
    writes: bool,
    values: Values,
    /// The number of a pipeline, and whether this is its second command, which must follow its first.
    pipeline: Option<(u64, bool)>,
}

#[derive(Clone)]
struct Group;

impl Model for Group {
    /// The values, and the pipelines that are half done.
    type State = ([i64; 3], BTreeSet<u64>);
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(state: &Self::State, step: &Step) -> (bool, Self::State) {
        let (mut values, mut half_done) = state.clone();
        let mut fits = match step.pipeline {
            Some((pipeline, true)) => half_done.remove(&pipeline),
            Some((pipeline, false)) => half_done.insert(pipeline),
            None => true,
        };
        for (held, named) in values.iter_mut().zip(step.values) {
            match named {
                Some(value) if step.writes => *held = value,
                named => fits &= named.is_none_or(|value| value == *held),
            }
        }
        (fits, (values, half_done))
    }
}

fn is_linearizable<'a>(calls: impl IntoIterator<Item = &'a Call>) -> bool {
    let operation = |call: &Call| Operation::<Group> {
        client_id: None,
        call_time: call.sent,
        return_time: call.answered.unwrap_or(i64::MAX),
        op: call.step.clone(),
        metadata: None,
    };
    check_operations(&calls.into_iter().map(operation).collect::<Vec<_>>())
}

pub(crate) fn check(calls: &[Call]) {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    calls.iter().for_each(|call| groups.entry(call.group).or_default().push(call));
    for (group, calls) in groups {
        assert!(
            is_linearizable(calls.iter().copied()),
            "P10: group {group} is not linearizable: {calls:#?}"
        );
    }
}

/// A client of one node, which connects again whenever it has to.
pub(crate) struct Client {
    node: redis::Client,
    connection: Option<Connection>,
    random: fastrand::Rng,
}

impl Client {
    pub(crate) fn new(address: &str, seed: u64) -> Self {
        let node = redis::Client::open(format!("redis://{address}")).unwrap();
        Self { node, connection: None, random: fastrand::Rng::with_seed(seed) }
    }

    /// Sends `MSET`, `DEL` or `MGET`, or a pipeline of two `SET`s or `GET`s. No two turns have one number.
    pub(crate) fn take_turn(&mut self, turn: u64, now: impl Fn() -> i64) -> Vec<Call> {
        let Some(mut connection) = self.connection.take().or_else(|| self.connect()) else {
            return Vec::new();
        };
        let (group, mut places) = (turn / TURNS_PER_GROUP, [0, 1, 2]);
        self.random.shuffle(&mut places);
        let (name, commands): (_, Vec<&[usize]>) = match self.random.u8(..8) {
            0 | 1 => ("MSET", vec![&places[..self.random.usize(2..=3)]]),
            2 => ("DEL", vec![&places[..2]]),
            3 | 4 => ("MGET", vec![&places]),
            5 | 6 => ("SET", places[..2].chunks(1).collect()),
            _ => ("GET", places[..2].chunks(1).collect()),
        };
        let (writes, value) = (!name.ends_with("GET"), if name == "DEL" { 0 } else { turn as i64 });
        let mut pipeline = redis::pipe();
        for places in &commands {
            pipeline.cmd(name);
            for &place in *places {
                pipeline
                    .arg(format!("{{{}}}{group}", KEYS[place]))
                    .arg(name.ends_with("SET").then_some(value));
            }
        }

        let sent = now();
        let mut is_open = connection.send_packed_command(&pipeline.get_packed_pipeline()).is_ok();
        let mut calls = Vec::new();
        for (at, places) in commands.iter().enumerate() {
            let reply = is_open.then(|| connection.recv_response().ok()).flatten();
            is_open = reply.is_some();
            let (found, answered) = match reply {
                Some(Value::ServerError(error)) if error.code() == "TRYAGAIN" => continue,
                Some(Value::ServerError(error)) if error.code() != "UNKNOWN" => panic!("{error:?}"),
                Some(Value::ServerError(_)) | None if writes => (Vec::new(), None),
                Some(Value::ServerError(_)) | None => continue,
                Some(Value::Array(found)) => (found, Some(now())),
                Some(found) => (vec![found], Some(now())),
            };
            let mut values = Values::default();
            for (at, &place) in places.iter().enumerate() {
                let read =
                    || redis::from_redis_value_ref::<Option<i64>>(&found[at]).unwrap().unwrap_or(0);
                values[place] = Some(if writes { value } else { read() });
            }
            // A read that follows a failed one has nothing to follow. A write must fail too.
            let is_piped = commands.len() > 1 && (writes || calls.len() == at);
            let step = Step { writes, values, pipeline: is_piped.then_some((turn, at == 1)) };
            calls.push(Call { group, sent, answered, step });
        }
        self.connection = is_open.then_some(connection);
        calls
    }

    fn connect(&self) -> Option<Connection> {
        let connection = self.node.get_connection_with_timeout(Duration::from_secs(1)).ok()?;
        connection.set_read_timeout(Some(Duration::from_secs(3))).ok().map(|()| connection)
    }
}

#[test]
fn the_check_rejects_half_a_batch_and_a_pipeline_out_of_order() {
    let call = |(sent, answered), writes, values, pipeline| Call {
        group: 0,
        sent,
        answered: Some(answered),
        step: Step { writes, values, pipeline },
    };
    let read = |values| call((2, 3), false, values, None);
    let batch = call((1, 4), true, [Some(7), Some(7), None], None);
    assert!(is_linearizable(&[batch.clone(), read([Some(7), Some(7), Some(0)])]));
    assert!(!is_linearizable(&[batch, read([Some(7), Some(0), Some(0)])]));

    let data = call((1, 4), true, [Some(7), None, None], Some((7, false)));
    let flag = call((1, 4), true, [None, Some(7), None], Some((7, true)));
    assert!(is_linearizable(&[data.clone(), flag.clone(), read([Some(7), Some(0), None])]));
    assert!(!is_linearizable(&[data, flag, read([Some(0), Some(7), None])]));
}
