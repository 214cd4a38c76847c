//! `GET`s, `MGET`s and plain `SET`s, which take a shorter way through a node that is alone.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use asof_client::limits::VALUE_BYTES;

use crate::common::{Node, wait_until};
use crate::wire::{RESP, Wire, encode, node};

#[test]
fn a_pipeline_keeps_its_order_whichever_way_each_command_goes() {
    for node in [node(""), Node::durable(RESP)] {
        let (mut wire, mut random) = (Wire::to(&node), fastrand::Rng::with_seed(1));
        let mut values = vec![String::new(); 20];
        let (mut requests, mut expected) = (Vec::new(), Vec::new());
        for step in 0..2000 {
            let key = random.usize(..values.len());
            let (name, value) = (key.to_string(), &mut values[key]);
            let fresh = format!("{step:0>width$}", width = [1, 1, 900, 5000][random.usize(..4)]);
            let (request, reply) = match random.u32(..12) {
                0..4 if value.is_empty() => (encode(&["GET", &name]), "$-1".into()),
                0..4 => (encode(&["get", &name]), format!("${value}")),
                4 => (encode(&["STRLEN", &name]), format!(":{}", value.len())),
                5 => (encode(&["GET", &name, "too many"]), "-ERR wrong number".into()),
                10 => {
                    let (other, fresh) = ((key + 1) % values.len(), &fresh);
                    [key, other].iter().for_each(|&at| values[at].clone_from(fresh));
                    (encode(&["MSET", &name, fresh, &other.to_string(), fresh]), "+OK".into())
                }
                11 => {
                    let keys: Vec<_> = (0..[3, 40, 300][key % 3]).map(|n| (key + n) % 20).collect();
                    let shown = |&at: &usize| match values[at].as_str() {
                        "" => " $-1".into(),
                        value => format!(" ${value}"),
                    };
                    let names: Vec<_> = keys.iter().map(usize::to_string).collect();
                    let words = ["MGET"].into_iter().chain(names.iter().map(String::as_str));
                    let reply =
                        format!("*{}{}", keys.len(), String::from_iter(keys.iter().map(shown)));
                    (encode(&Vec::from_iter(words)), reply)
                }
                kind => {
                    *value = fresh;
                    let words = ["SET", &name, value, "EX", "1000"];
                    (encode(&words[..if kind == 6 { 5 } else { 3 }]), "+OK".into())
                }
            };
            requests.extend(request);
            expected.push(reply);
        }
        wire.send(requests);
        for (step, expected) in expected.into_iter().enumerate() {
            let reply = wire.reply();
            assert!(
                reply == expected || expected.starts_with('-') && reply.starts_with(&expected),
                "{step}"
            );
        }
    }
}

#[test]
fn a_pipeline_of_large_values_waits_for_its_reader_instead_of_failing() {
    let node = node("--max-memory 768MiB");
    let mut wire = Wire::to(&node);
    assert_eq!(wire.call(&["SET", "k", &"v".repeat(VALUE_BYTES)]), "+OK");
    wire.send(encode(&["GET", "k"]).repeat(16));
    assert!((0..16).all(|_| wire.reply().len() == 1 + VALUE_BYTES));
}

#[test]
fn a_node_that_grows_while_it_is_written_to_passes_on_every_version() {
    let (first, grown) = (node("--shards 2"), AtomicBool::new(false));
    let (second, rounds) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut wire, mut rounds) = (Wire::to(&first), 0);
            while rounds == 0 || !grown.load(SeqCst) {
                rounds += 1;
                let set = |key: u32| encode(&["SET", &key.to_string(), &rounds.to_string()]);
                wire.send((0..16).flat_map(set).collect::<Vec<_>>());
                (0..16).for_each(|_| assert_eq!(wire.reply(), "+OK"));
            }
            rounds
        });
        let second = node(&format!("--join {}", first.address));
        wait_until("a leader on the new node", || {
            let status = first.run("status --json").object();
            let mut shards = status["shards"].as_array().unwrap().iter();
            writer.is_finished() || shards.any(|shard| shard["leader"] == "node-2")
        });
        grown.store(true, SeqCst);
        (second, writer.join().unwrap())
    });
    assert_eq!(second.json("snapshot verify now")["keys"], 16);
    let versions = second.objects("query").into_iter().map(|record| record["version"].clone());
    assert_eq!(versions.collect::<Vec<_>>(), vec![rounds; 16]);
}
