//! What the console knows about the cluster: its status, its caches and snapshots, and the write
//! activity of the cache in view. All of it is polled, whichever screen shows.

mod requests;
mod status_poller;

use asof_client::{Bucket, Cache, Closed, Epoch, Moment, Snapshot, Status, WallTime};
use asof_commands::{text, time};

use self::requests::{ChangedSince, CloseEpoch};
pub(crate) use self::requests::{GetActivity, ListCaches, ListSnapshots};
#[cfg(test)]
pub(crate) use self::status_poller::GetStatus;
use self::status_poller::StatusPoller;
pub(crate) use self::status_poller::{Connection, Sample};
use crate::request::{Outbox, RemoteData, Reply};
use crate::text::StyledLine;

/// What the user is looking at, which decides what is polled.
pub(crate) struct View<'a> {
    pub cache: &'a str,
    /// The width of the window, in columns.
    pub width: u16,
    /// Whether the present is in view, and not paused.
    pub is_live: bool,
    /// The time that drives polling. It stands still during a pause.
    pub time: WallTime,
}

pub(crate) struct ClusterState {
    pub poller: StatusPoller,
    /// Grows whenever the rows of the cache in view may have changed.
    pub revision: u64,
    /// Grows with each change that the user makes, so that it is fetched at once.
    own_changes: u64,
    caches: RemoteData<ListCaches>,
    snapshots: RemoteData<ListSnapshots>,
    activity: RemoteData<GetActivity>,
    changed: RemoteData<ChangedSince>,
    /// The read-time up to which the cache has been checked for changes.
    checked: Epoch,
    close_epoch: RemoteData<CloseEpoch>,
}

impl ClusterState {
    pub(crate) fn new(endpoint: String) -> Self {
        Self {
            poller: StatusPoller::new(endpoint),
            revision: 0,
            own_changes: 0,
            caches: RemoteData::default(),
            snapshots: RemoteData::default(),
            activity: RemoteData::default(),
            changed: RemoteData::default(),
            checked: Epoch(0),
            close_epoch: RemoteData::default(),
        }
    }

    /// A generation that changes every `millis` of `time`, and with each change by the user.
    pub(crate) fn generation_every(&self, millis: i64, time: WallTime) -> u64 {
        (time.0 / millis).unsigned_abs() + self.own_changes
    }

    /// Whether the user's last change has yet to become readable.
    pub(crate) fn is_catching_up(&self) -> bool {
        self.close_epoch.is_pending()
    }

    pub(crate) fn status(&self) -> Option<&Status> {
        self.poller.status()
    }

    /// Why no epoch can close, if part of the cluster has no leader.
    pub(crate) fn why_stalled(&self) -> Option<String> {
        let status = self.status()?;
        let leaderless = status.shards.iter().filter(|shard| shard.leader.is_none()).count();
        let up = status.nodes.iter().filter(|node| node.up).count();
        match (&status.clock, leaderless) {
            (Some(_), 0) => None,
            _ if 2 * up <= status.nodes.len() => {
                Some(format!("with {up} of {} nodes up there is no quorum", status.nodes.len()))
            }
            (None, _) => Some("no node runs the clock".into()),
            _ => Some(format!(
                "there is no leader for {}",
                text::counted(leaderless as u64, "shard")
            )),
        }
    }

    pub(crate) fn caches(&self) -> &[Cache] {
        self.caches.response().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn snapshots(&self) -> &[Snapshot] {
        self.snapshots.response().map_or(&[], Vec::as_slice)
    }

    /// Whether the list of snapshots has arrived.
    pub(crate) fn has_snapshot_list(&self) -> bool {
        self.snapshots.response().is_some()
    }

    pub(crate) fn buckets(&self) -> &[Bucket] {
        self.activity.response().map_or(&[], Vec::as_slice)
    }

    /// The name of the snapshot at `epoch`, or else the epoch's number.
    pub(crate) fn name_of(&self, epoch: Epoch) -> String {
        let snapshot = self.snapshots().iter().find(|snapshot| snapshot.at.epoch == epoch);
        snapshot.map_or_else(|| epoch.to_string(), |snapshot| snapshot.name.clone())
    }

    pub(crate) fn describe(&self, moment: &Moment) -> String {
        if let Moment::Epoch(epoch) = moment { self.name_of(*epoch) } else { time::moment(moment) }
    }

    /// The newest moment that is known to have closed.
    pub(crate) fn present(&self) -> Option<Closed> {
        let status = self.status()?;
        Some(Closed { epoch: status.read_time, closed_at: status.read_time_closed_at })
    }

    /// The buckets with more than four times the median number of writes.
    pub(crate) fn spikes(&self) -> impl DoubleEndedIterator<Item = &Bucket> {
        let mut writes: Vec<u64> = self.buckets().iter().map(|bucket| bucket.writes).collect();
        writes.sort_unstable();
        let usual = writes.get(writes.len().saturating_sub(1) / 2).copied().unwrap_or(0);
        self.buckets().iter().filter(move |bucket| bucket.writes > usual.saturating_mul(4))
    }

    /// Drops the write activity, which belongs to a cache that is no longer in view.
    pub(crate) fn forget_activity(&mut self, out: &mut Outbox) {
        self.activity.clear(out);
    }

    /// Refreshes everything after a change by the user, and closes the epoch to make it readable.
    pub(crate) fn note_own_change(&mut self, out: &mut Outbox) {
        self.own_changes += 1;
        self.close_epoch.send_once(CloseEpoch, out);
    }

    /// Sends the requests that are due.
    pub(crate) fn sync(&mut self, view: &View, out: &mut Outbox) {
        let (quick, slow) =
            (self.generation_every(500, view.time), self.generation_every(3_000, view.time));
        self.poller.sync(quick, out);
        self.caches.keep_fresh(ListCaches(None), slow + self.revision, out);
        self.snapshots.keep_fresh(ListSnapshots { with_sizes: false }, slow, out);
        // Several buckets per column of the strip, so that one busy epoch is not averaged away.
        let buckets = 4 * u32::from(view.width).next_multiple_of(40).clamp(40, 240);
        self.activity.keep_fresh(
            GetActivity { cache: view.cache.into(), buckets },
            slow + self.revision,
            out,
        );

        let read_time = self.poller.status().map_or(self.checked, |status| status.read_time);
        if read_time != self.checked && !self.changed.is_pending() && view.is_live {
            let since = std::mem::replace(&mut self.checked, read_time);
            self.changed.send_once(ChangedSince(view.cache.into(), since), out);
        }
    }

    /// Takes `reply` if it is to one of these requests. Returns a notice if the connection changed.
    pub(crate) fn accept(&mut self, reply: &mut Reply, now: WallTime) -> Option<StyledLine> {
        self.caches.accept(reply, now);
        self.snapshots.accept(reply, now);
        self.activity.accept(reply, now);
        if self.changed.finish(reply, now).is_some_and(|changed| changed != Ok(false)) {
            self.revision += 1;
        }
        if self.close_epoch.finish(reply, now).is_some() {
            self.revision += 1;
            self.own_changes += 1;
        }
        let notice = self.poller.accept(reply, now)?;
        self.revision += 1;
        Some(notice)
    }
}
