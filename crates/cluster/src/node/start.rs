//! Starting a node, and stopping it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asof_core::FormatVersion;
use asof_core::meta::Command;
use asof_format::folder::{Identity, Stage};
use futures_util::future::{BoxFuture, join_all, try_join_all};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::handle::Node;
use super::joining::{Bootstrap, bootstrap, check, failed, member, refused};
use super::parts::Parts;
use crate::env::{
    Env, LogLimits, Options, Phase, Platform, REQUEST_TIMEOUT, StartError, spawn_blocking,
    system_clock,
};
use crate::rpc::{Grpc, PING_INTERVAL, REDIAL_DELAY};
use crate::storage::{Contents, Folder, LocalDisk};

const REPLICAS: u16 = 3;
/// How long `ready` waits, once the node is serving, for every group to be placed and led.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long snapshot reads wait for a newly started node to reach its quorum.
const QUORUM_WAIT: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(20);

impl Node {
    /// Opens the folder, joins if need be, and starts the groups. Serve [`Node::peer_service`],
    /// then await [`Node::ready`].
    pub fn open(options: Options) -> BoxFuture<'static, Result<Self, StartError>> {
        Box::pin(async move { Self::open_on(this_machine(&options), options).await })
    }

    pub(crate) async fn open_on(platform: Platform, options: Options) -> Result<Self, StartError> {
        check(&options)?;
        let (folder, Contents { identity, groups }) = match options.data_dir.clone() {
            Some(path) => {
                let disk = platform.disk.clone();
                let opening = spawn_blocking(async move { Folder::open(disk, &path) });
                let opened = opening.await.map_err(refused)?;
                opened
                    .map(|(folder, contents)| (Some(Arc::new(folder)), contents))
                    .map_err(failed)?
            }
            None => (None, Contents::default()),
        };
        let Bootstrap { id, admission, format, is_founding, members } =
            bootstrap(&options, &platform, folder.as_deref(), identity).await?;
        let env = Arc::new(Env::new(id, admission, options, platform, format));
        let parts = Parts::build(env, folder, groups, is_founding).await.map_err(failed)?;
        members.iter().for_each(|(id, address)| parts.peers.learn(*id, address, true));
        if let Err(error) = parts.start_groups().await {
            parts.stop().await;
            return Err(failed(error));
        }
        parts.start_loops();
        Ok(Self(Arc::new(parts)))
    }

    /// Waits until the node has a quorum and has learned its floor. Until then it answers `status`
    /// and reads of the epochs that it has closed.
    pub fn ready(&self) -> BoxFuture<'_, Result<(), StartError>> {
        Box::pin(async move {
            let env = self.0.env.clone();
            self.0.env.life.spawn(async move {
                sleep(QUORUM_WAIT).await;
                env.life.allow_snapshot_reads();
            });
            tokio::select! {
                biased;
                () = self.0.get_ready() => Ok(()),
                why = self.failed() => Err(refused(why)),
            }
        })
    }

    /// Transfers its leaderships to other nodes. It continues to route requests.
    pub fn hand_over(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.0.env.life.enter(Phase::Leaving);
            join_all(self.0.env.groups().map(|group| self.0.placer.step_down(group))).await;
        })
    }

    /// Stops the groups and closes the folder.
    pub async fn shutdown(&self) {
        let Parts { env, peers, writer, .. } = &*self.0;
        if env.life.phase() == Phase::Leaving && !peers.contacts().is_empty() {
            // A peer that does not yet know this node is leaving may transfer leadership to it.
            let keep_handing_over = async {
                loop {
                    self.hand_over().await;
                    sleep(RETRY_DELAY).await;
                }
            };
            let part = async {
                sleep(PING_INTERVAL).await;
                peers.announce_shutdown(REQUEST_TIMEOUT).await;
            };
            tokio::select! {
                biased;
                () = part => {}
                () = keep_handing_over => {}
            }
        }
        // Let batches in flight finish, or their locks stay until other nodes resolve them.
        let idle = async {
            while !writer.batches.two_phase.is_idle() {
                sleep(RETRY_DELAY).await;
            }
        };
        _ = timeout(Duration::from_secs(1), idle).await;
        self.0.stop().await;
    }
}

/// The real disk, network and wall clock, as opposed to simulated ones.
pub(crate) fn this_machine(options: &Options) -> Platform {
    Platform {
        disk: Arc::new(LocalDisk),
        network: Arc::new(Grpc { tls: options.dialer.tls.clone() }),
        clock: system_clock(options.clock_offset_ms),
        log_limits: LogLimits::default(),
    }
}

impl Parts {
    async fn start_groups(&self) -> io::Result<()> {
        self.replicas.start_shards(self.has_founded).await?;
        if !self.has_founded {
            return Ok(());
        }
        let Env { id, admission, options, .. } = &*self.env;
        try_join_all(self.replicas.rafts().iter().map(|raft| raft.bootstrap())).await?;
        let found = Command::Found {
            id: *id,
            member: member(options, admission.name.clone()),
            shards: admission.shards,
            replicas: options.replicas.unwrap_or(REPLICAS),
            history: options.history,
        };
        self.meta.commit(&admission.name, found).await.map_err(io::Error::other)?;
        let (format, stage) = (self.env.version(), Stage::Member(admission.clone()));
        let identity = Identity { format, node: *id, stage };
        self.folder.as_ref().map_or(Ok(()), |folder| folder.identity.save(identity))
    }

    pub(super) async fn get_ready(&self) {
        let began = Instant::now();
        while let Err(error) = self.announce().await {
            tracing::warn!("waiting for the cluster: {error}");
            sleep(RETRY_DELAY).await;
        }
        if self.has_founded && self.env.options.address_is_fixed {
            // If this node has lost its data folder, its old peers reconnect within this time.
            sleep_until(began + 2 * REDIAL_DELAY).await;
        }
        self.shards.floor().raise(self.meta.read().timeline.write_time());
        self.env.life.enter(Phase::Serving);
        self.replicas.clear_removed().await;

        // A script that starts a node and then looks at `status` should find it healthy.
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        while Instant::now() < deadline && !self.is_settled() {
            sleep(RETRY_DELAY).await;
        }
        let held = self.replicas.all();
        _ = timeout_at(deadline, join_all(held.iter().map(|replica| replica.confirm_read()))).await;
    }

    async fn announce(&self) -> asof_core::Result<()> {
        self.meta.catch_up().await?;
        let (id, Options { address, replicas, .. }) = (self.env.id, self.env.options.clone());
        let current = {
            let roster = &self.meta.read().roster;
            roster.members.get(&id).is_some_and(|me| me.address == address)
                && replicas.is_none_or(|replicas| replicas == roster.replicas)
        };
        if !current {
            self.meta.commit(self.env.name(), Command::Announce { id, address, replicas }).await?;
        }
        Ok(())
    }

    fn is_settled(&self) -> bool {
        let meta = self.meta.read();
        let mut places = meta.roster.placements.iter();
        // A node that is alone upgrades its cluster at once.
        (meta.roster.members.len() > 1 || meta.version == FormatVersion::NEWEST)
            && places
                .all(|(&group, place)| place.settled && self.replicas.leaders.of(group).is_some())
    }

    async fn stop(&self) {
        self.env.life.enter(Phase::Stopped);
        self.env.life.stopped.cancel();
        self.replicas.stop().await;
    }
}
