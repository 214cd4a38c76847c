//! P12: a staged load is whole or absent in every epoch, and leaves no rows behind.
//!
//! Load `n` gives the value `n` to a window of keys that moves with `n`, and deletes the others.
//! Each is too large to be folded as it is published.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use asof_core::{
    DEFAULT_CACHE, Epoch, Error, Get, Moment, NewStage, Op, Publish, Record, Result, Scan, StageRef,
};
use bytes::Bytes;
use tokio::time::sleep;

use super::chance::one_in;
use super::client::Client;
use super::coverage::{note, note_if};
use super::reads::whole;
use super::run::{let_leases_lapse, play, repeat_under_faults};
use super::scenario::Scenario;
use super::world::{World, until_nothing_is_prepared};

pub(super) const PATHS: &[&str] = &[
    "load: abandoned while it was staged",
    "load: outcome unknown, and published",
    "load: read before it was folded",
];
const ROWS: u32 = 1100;

fn window(load: u32) -> Range<u32> {
    10 * load..10 * load + ROWS
}

fn key(number: u32) -> Bytes {
    format!("{number:05}").into()
}

fn load_of(row: &Record) -> u32 {
    str::from_utf8(row.value.as_ref().unwrap()).unwrap().parse().unwrap()
}

fn is_folding(world: &World) -> bool {
    let nodes = world.started().into_iter().filter_map(|machine| world.node(machine));
    nodes
        .flat_map(|node| node.replicas().all())
        .any(|replica| replica.cell.progress().folding.is_some())
}

impl Client {
    /// Gives its epoch, or else whether it has got as far as publishing.
    async fn load(&mut self, number: u32) -> Result<Epoch, bool> {
        let begin = async |node: crate::Node| {
            node.stager().begin(DEFAULT_CACHE, NewStage::default(), &Default::default()).await
        };
        let id = self.request(begin).await.map_err(|_| false)?.id;
        // A load whose outcome was unknown can land after a later one.
        let others = (0..window(number + 2).end).filter(|row| !window(number).contains(row));
        let deletes = others.map(|row| Op::delete(key(row)));
        let puts = window(number).map(|row| Op::put(key(row), number.to_string()));
        for (chunk, ops) in [(1, deletes.collect::<Vec<_>>()), (2, puts.collect())] {
            self.maybe_switch_node();
            let add = async move |node: crate::Node| {
                node.stager().find(&StageRef::Lease(id), None).await?;
                node.stager().add(id, chunk, ops).await
            };
            if self.request(add).await.is_err() {
                note("load: abandoned while it was staged");
                return Err(false);
            }
        }
        let publish = async move |node: crate::Node| {
            let (stager, who) = (node.stager(), Default::default());
            stager.find(&StageRef::Lease(id), None).await?;
            stager.publish((id, DEFAULT_CACHE), Publish::default(), &who).await
        };
        let published = self.request(publish).await;
        let epoch = published.map_err(|error| matches!(error, Error::Unknown(_)))?.epoch;
        if let Ok(again) = self.request(publish).await {
            assert_eq!(again.epoch, epoch, "P12: load {number} is published twice");
        }
        _ = self.request(async move |node| node.moments().release(id, None).await).await;
        Ok(epoch)
    }

    /// The load that a moment shows, if any.
    async fn read_load(&mut self, at: Moment) -> Result<Option<u32>> {
        let scan = Scan { at: Some(at), ..Scan::default() };
        let read = async |node: crate::Node| {
            whole(node.reader().scan(DEFAULT_CACHE, scan, "").await?).await
        };
        let was_folding = is_folding(&self.world);
        let rows = self.request(read).await?.rows;
        let Some(number) = rows.first().map(load_of) else { return Ok(None) };
        note_if(was_folding, "load: read before it was folded");
        let found = rows.iter().map(|row| (row.key.clone(), load_of(row), row.arrived_at));
        let expected = window(number).map(|row| (key(row), number, rows[0].arrived_at));
        assert!(found.eq(expected), "P12: a scan shows a part of load {number}");
        Ok(Some(number))
    }
}

pub(super) fn run(seed: u64) -> u64 {
    play(seed, Scenario::without_ledger, async |world| {
        let (mut outcomes, mut reader) = (BTreeMap::new(), None);
        let step = async |client: &mut Client| {
            let (number, reader) =
                (outcomes.len() as u32, reader.get_or_insert_with(|| Client::new(world)));
            let read = async {
                for _ in (0..200).take_while(|_| !is_folding(world)) {
                    sleep(Duration::from_millis(2)).await;
                }
                reader.maybe_switch_node();
                _ = reader.read_load(if one_in(2) { Moment::Now } else { Moment::ReadTime }).await;
            };
            let (outcome, ()) = tokio::join!(biased; client.load(number), read);
            if outcome.is_ok() {
                let get = Get { key: key(window(number).start), ..Get::default() };
                let last =
                    client.request(async |node| node.reader().get(DEFAULT_CACHE, get).await).await;
                assert!(
                    !matches!(last, Ok(None)),
                    "P12: load {number} was published, and is not seen"
                );
            }
            outcomes.insert(number, outcome);
        };
        repeat_under_faults(world, step).await;

        let_leases_lapse(world).await;
        let mut client = Client::new(world);
        until_nothing_is_prepared(world, "P12: staged rows are left").await;
        client.verify().await.unwrap();
        for (&number, outcome) in &outcomes {
            let Ok(epoch) = *outcome else { continue };
            let found = client.read_load(Moment::Epoch(epoch)).await.unwrap();
            assert_eq!(found, Some(number), "P12: epoch {epoch} lacks its load");
        }
        let log =
            async |node: crate::Node| node.reader().log(DEFAULT_CACHE, Default::default()).await;
        for entry in client.request(log).await.unwrap().entries {
            let number = client.read_load(Moment::Epoch(entry.epoch)).await.unwrap().unwrap();
            assert_eq!(entry.added + entry.changed, u64::from(ROWS), "P12: the log has {entry:?}");
            assert_ne!(
                outcomes[&number],
                Err(false),
                "P12: load {number} failed, and is published"
            );
            note_if(outcomes[&number] == Err(true), "load: outcome unknown, and published");
        }
    })
}
