//! Reads of the past. Each is held against the ledger as soon as it is answered.

use asof_core::{Epoch, Error, Get, Moment, Page, Record, Result, Scan, Watch};
use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::chance::{one_in, pick};
use super::client::Client;
use super::coverage::{note, note_if};
use super::history::Pin;
use super::world::{CACHES, KEYS};
use crate::Pages;

pub(super) async fn whole(pages: Pages<Record>) -> Result<Page<Record>> {
    let pages: Vec<_> = pages.try_collect().await?;
    let epoch = pages.last().expect("a stream has a page").epoch;
    Ok(Page { epoch, rows: pages.into_iter().flat_map(|page| page.rows).collect() })
}

impl Client {
    pub(super) async fn read_the_past(&mut self) {
        let pin = fastrand::choice(self.world.history.borrow().pins.clone());
        if let Some(pin) = pin.filter(|_| one_in(2)) {
            return self.read_pin(&pin, &pick(&pin.caches)).await;
        }
        let (cache, read_time) = (self.any_cache(), self.world.read_time());
        let recent = Epoch(read_time.0.saturating_sub(fastrand::u64(..5)));
        let read = match fastrand::u8(..7) {
            0 => self.scan_now(&cache).await,
            1 => self.scan(&cache, Moment::ReadTime).await.map(drop),
            2 => self.scan(&cache, Moment::Epoch(recent.next())).await.map(drop),
            3 => self.watch(&cache, recent, read_time).await,
            4 if !self.world.scenario.faults_start_early => {
                self.read_the_log(&cache, read_time).await
            }
            _ => self.get(&cache, recent).await,
        };
        match read {
            Ok(()) => note("read: at a closed epoch"),
            Err(Error::TooOld(_)) => note("read: too old"),
            Err(Error::Unavailable(_) | Error::Unknown(_) | Error::TooNew(_) | Error::Full(_)) => {}
            Err(Error::NotFound(..)) if !CACHES.contains(&&*cache) => {}
            Err(error) => panic!("P1: a read of the past of {cache} failed: {error}"),
        }
    }

    /// P6: a pin can be read whole until it is dropped, or its term is over by some wall clock.
    pub(super) async fn read_pin(&mut self, pin: &Pin, cache: &str) {
        let (read, world) = (self.scan(cache, Moment::Epoch(pin.epoch)).await, &self.world);
        match read {
            Ok(_) => {
                let (id, meta) = (world.ledger.borrow().caches[cache], world.meta());
                let Some(cache) = meta.catalog.cache(id) else { return };
                note_if(pin.epoch < cache.horizon, "read: at a pin below the horizon");
                note_if(cache.dropped, "read: at a pin in a dropped cache");
            }
            Err(Error::Unavailable(_) | Error::Unknown(_)) => {}
            Err(error) => {
                let (least, greatest) = world.skew_range.get();
                let age = world.wall(Instant::now(), greatest).since(world.wall(pin.asked, least));
                let is_held =
                    world.history.borrow().pins.iter().any(|held| held.handle == pin.handle);
                let may_be_over = pin.term.is_some_and(|term| age >= term);
                assert!(may_be_over || !is_held, "P6: {pin:?} is not whole in {cache}: {error}");
            }
        }
    }

    /// P2, P3: `now` holds every write that was acknowledged before it was asked for.
    async fn scan_now(&mut self, cache: &str) -> Result<()> {
        let acknowledged = self.world.history.borrow().acknowledged;
        let now = self.scan(cache, Moment::Now).await?;
        assert!(now >= acknowledged, "P2: `now` is epoch {now}, after a write in {acknowledged}");
        Ok(())
    }

    async fn scan(&mut self, cache: &str, at: Moment) -> Result<Epoch> {
        let (name, scan) = (cache.to_owned(), Scan { at: Some(at), ..Scan::default() });
        let read =
            async move |node: crate::Node| whole(node.reader().scan(&name, scan, "").await?).await;
        let Page { epoch, rows } = self.request(read).await?;
        let ledger = self.world.ledger.borrow();
        ledger.check_rows(ledger.caches[cache], &KEYS, epoch, &rows);
        Ok(epoch)
    }

    async fn get(&mut self, cache: &str, epoch: Epoch) -> Result<()> {
        let (name, key) = (cache.to_owned(), pick(&KEYS));
        let get = Get { key: key.clone(), at: Some(Moment::Epoch(epoch)), ..Get::default() };
        let row = self.request(async move |node| node.reader().get(&name, get).await).await?;
        let ledger = self.world.ledger.borrow();
        ledger.check_rows(ledger.caches[cache], &[key], epoch, row.as_slice());
        Ok(())
    }

    async fn watch(&mut self, cache: &str, after: Epoch, last: Epoch) -> Result<()> {
        let watch = Watch { from: Moment::Epoch(after), until: Some(last), ..Watch::default() };
        let name = cache.to_owned();
        let read =
            async move |node: crate::Node| whole(node.reader().watch(&name, watch).await?).await;
        let rows = self.request(read).await?.rows;
        note_if(!rows.is_empty(), "read: watched some writes");
        let ledger = self.world.ledger.borrow();
        ledger.check_changes(ledger.caches[cache], &KEYS, (after, last), &rows);
        Ok(())
    }
}
