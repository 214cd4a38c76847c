//! Makes and drops snapshots, leases and caches, archives history or cuts it short, and compares the copies.

use std::time::Duration;

use asof_core::shard::Command;
use asof_core::{
    CacheChange, Epoch, Error, Eviction, FormatVersion, Keep, Layout, LeaseId, Moment, NewSnapshot,
    Result,
};
use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::chance::{millis, one_in, pick};
use super::client::Client;
use super::coverage::note_if;
use super::history::{Handle, Pin};
use super::machine::LEASE;
use super::world::{CACHES, LRU_CACHE};

fn any_history() -> Keep {
    let keep = |millis| Keep::For(Duration::from_millis(millis));
    pick(&[keep(0), keep(0), keep(500), Keep::Forever])
}

impl Client {
    /// Does one thing of any kind. Whether that succeeds shows in what it lets others read.
    pub(super) async fn administer(&mut self) {
        if self.world.scenario.archives && one_in(2) {
            _ = self.order_into_archive().await;
        }
        let done = match fastrand::u8(..12) {
            0..=3 => self.pin().await,
            4 | 5 => self.unpin().await,
            6..=8 => self.set_history(self.any_cache(), any_history()).await,
            9 | 10 => self.make_or_drop_a_cache().await,
            _ => self.verify().await,
        };
        assert!(!matches!(done, Err(Error::Invalid(_))), "{done:?}");
    }

    pub(super) async fn order_into_archive(&mut self) -> Result<()> {
        let (cache, through) =
            (self.world.meta().catalog.live(&self.any_cache())?, self.world.read_time());
        self.request(async move |node| {
            if node.locator().env.version() == FormatVersion::V1 {
                return Ok(());
            }
            let shards = node.locator().env.shards();
            let orders =
                shards.map(|id| node.shards().submit(id, Command::Archive { cache, through }));
            try_join_all(orders).await.map(drop)
        })
        .await
    }

    pub(super) async fn verify(&mut self) -> Result<()> {
        self.request(async |node| node.reader().verify(Moment::ReadTime, "").await.map(drop)).await
    }

    pub(super) async fn set_history(&mut self, cache: String, history: Keep) -> Result<()> {
        let change = CacheChange { history: Some(history), ..CacheChange::default() };
        self.request(async move |node| {
            node.admin().change_cache(&cache, change, "").await.map(drop)
        })
        .await
    }

    pub(super) async fn create_cache(&mut self, name: String, settings: CacheChange) -> Result<()> {
        self.request(async move |node| {
            node.admin().create_cache(&name, settings, "").await.map(drop)
        })
        .await
    }

    pub(super) async fn create_lru_cache(&mut self) -> Result<()> {
        let (layout, eviction) = (Some(Layout::Split), Some(Eviction::Lru));
        let settings = CacheChange { layout, eviction, ..CacheChange::default() };
        self.create_cache(LRU_CACHE.into(), settings).await
    }

    async fn make_or_drop_a_cache(&mut self) -> Result<()> {
        let name = self.any_cache();
        if !CACHES.contains(&&*name) || self.world.meta().catalog.live_caches().count() > 3 {
            let last = self.world.meta().catalog.live_caches().last().unwrap().1.name.clone();
            return self
                .request(async move |node| node.admin().drop_cache(&last, "").await.map(drop))
                .await;
        }
        let (layout, history) = (Some(pick(Layout::ALL)), Some(any_history()));
        let name = format!("temporary-{}", self.world.history.borrow_mut().stamp());
        self.create_cache(name, CacheChange { layout, history, ..CacheChange::default() }).await
    }

    async fn pin(&mut self) -> Result<()> {
        let (world, asked) = (self.world.clone(), Instant::now());
        let recent = Epoch(world.read_time().0.saturating_sub(fastrand::u64(..4)));
        let pinned = world.history.borrow().pins.first().map_or(recent, |pin| pin.epoch);
        let at = pick(&[Moment::ReadTime, Moment::Epoch(recent), Moment::Epoch(pinned)]);
        let caches = vec![self.any_cache()];
        let pin = if one_in(3) {
            let named = caches.clone();
            let lease = self.request(async |node| node.moments().pin(at, named, "").await).await?;
            let (handle, term) = (Handle::Lease(lease.id), Some(LEASE));
            Pin { handle, epoch: lease.at.epoch, caches, asked, term }
        } else {
            let name = format!("s{}", world.history.borrow_mut().stamp());
            let (ttl, only) =
                (one_in(4).then(|| millis(100..=1500)), if one_in(3) { caches } else { vec![] });
            let new = NewSnapshot { name, at, ttl, only, message: None };
            let made = self.request(async |node| node.admin().create_snapshot(new, "").await).await;
            note_if(matches!(made, Err(Error::TooOld(_))), "pin: refused");
            let made = made?;
            Pin {
                handle: Handle::Snapshot(made.name),
                epoch: made.at.epoch,
                caches: made.caches,
                asked,
                term: ttl,
            }
        };
        // A node that is cut off from meta gives out a lease that holds nothing.
        if pin.handle != Handle::Lease(LeaseId(0)) && !pin.caches.is_empty() {
            world.history.borrow_mut().pins.push(pin);
        }
        Ok(())
    }

    async fn unpin(&mut self) -> Result<()> {
        let pins = self.world.history.borrow().pins.len();
        let Some(place) = fastrand::choice(0..pins) else { return Ok(()) };
        let pin = self.world.history.borrow_mut().pins.remove(place);
        self.drop_pin(pin.handle).await
    }

    pub(super) async fn drop_pin(&mut self, handle: Handle) -> Result<()> {
        self.request(async move |node| match handle {
            Handle::Snapshot(name) => node.admin().drop_snapshot(&name, "").await.map(drop),
            Handle::Lease(lease) => node.moments().release(lease, None).await,
        })
        .await
    }
}
