//! Builds the parts of a node, passes each its dependencies, and starts the background loops.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use asof_core::meta::Group;
use tokio::sync::mpsc;

use crate::control::{
    Archiver, ClockDriver, Elections, LogTrimmer, Maintenance, PeerTracker, Placer, Repairer,
    Scrubber, Shedder, upgrade_when_all_can,
};
use crate::env::Env;
use crate::memory::{MemoryBudget, WriteAdmission};
use crate::replica::{JointWriter, Replicas};
use crate::requests::{
    Admin, Batches, Cursors, Eraser, Flusher, Inspector, Messenger, Moments, Reader, Restorer,
    Scripts, Stager, StatusReporter, TwoPhase, Undos, Writer,
};
use crate::routing::{
    ClockHandle, FloorAnnouncer, LocalShards, Locator, MetaClient, ReadIndex, ShardClient,
};
use crate::rpc::Peers;
use crate::storage::{DiskSpace, Folder, Recovered};

/// All the parts of a node. Only the `node` module has access to all of them.
pub(super) struct Parts {
    pub(super) env: Arc<Env>,
    pub(super) folder: Option<Arc<Folder>>,
    pub(super) peers: Arc<Peers>,
    pub(super) replicas: Arc<Replicas>,
    pub(super) budget: Arc<MemoryBudget>,
    pub(super) meta: Arc<MetaClient>,
    pub(super) shards: Arc<ShardClient>,
    pub(super) announcer: FloorAnnouncer,
    pub(super) writer: Arc<Writer>,
    pub(super) reader: Arc<Reader>,
    pub(super) flusher: Flusher,
    pub(super) undos: Arc<Undos>,
    pub(super) restorer: Restorer,
    pub(super) stager: Stager,
    pub(super) eraser: Eraser,
    pub(super) admin: Admin,
    pub(super) cursors: Cursors,
    pub(super) inspector: Arc<Inspector>,
    pub(super) messenger: Arc<Messenger>,
    pub(super) scripts: Scripts,
    pub(super) placer: Arc<Placer>,
    pub(super) maintenance: Arc<Maintenance>,
    pub(super) repairer: Arc<Repairer>,
    /// Whether this process created the cluster at startup.
    pub(super) has_founded: bool,
}

impl Parts {
    pub(super) async fn build(
        env: Arc<Env>,
        folder: Option<Arc<Folder>>,
        logs: BTreeMap<Group, Recovered>,
        has_founded: bool,
    ) -> io::Result<Self> {
        let peers = Peers::new(env.clone());
        let (started, starts) = mpsc::unbounded_channel();
        let replicas =
            Replicas::open(env.clone(), folder.clone(), logs, peers.clone(), started).await?;
        let elections =
            Elections { env: env.clone(), replicas: replicas.clone(), peers: peers.clone() };
        env.life.spawn(elections.run());
        let disk = Arc::new(DiskSpace::new(env.clone(), folder.clone()));
        let budget = Arc::new(MemoryBudget::new(env.clone(), replicas.clone()));
        let admission = Arc::new(WriteAdmission {
            env: env.clone(),
            replicas: replicas.clone(),
            peers: peers.clone(),
            budget: budget.clone(),
            disk: disk.clone(),
        });

        let locator = Arc::new(Locator {
            env: env.clone(),
            replicas: replicas.clone(),
            peers: peers.clone(),
        });
        let meta = Arc::new(MetaClient {
            locator: locator.clone(),
            clock: ClockHandle::default(),
            disk: disk.clone(),
        });
        let read_index = ReadIndex::start(locator.clone());
        let local =
            LocalShards { replicas: replicas.clone(), meta: meta.clone(), admission, read_index };
        let shards = Arc::new(ShardClient { locator, local });

        let two_phase = Arc::new(TwoPhase::new(env.clone(), meta.clone(), shards.clone()));
        let log = folder.as_ref().map(|folder| folder.log.clone());
        let joint = JointWriter::new(env.clone(), replicas.proposer.clone(), log);
        let batches = Batches::start(env.clone(), shards.clone(), two_phase.clone(), joint);
        let writer = Arc::new(Writer {
            env: env.clone(),
            meta: meta.clone(),
            shards: shards.clone(),
            batches,
        });
        let moments = Arc::new(Moments { env: env.clone(), meta: meta.clone() });
        let reader = Arc::new(Reader {
            env: env.clone(),
            meta: meta.clone(),
            shards: shards.clone(),
            moments: moments.clone(),
            writer: writer.clone(),
        });
        let status = Arc::new(StatusReporter::new(env.clone(), meta.clone(), budget.clone()));
        let undos = Arc::new(Undos { moments: moments.clone(), status: status.clone() });

        let archiver = Arc::new(Archiver::new(env.clone(), replicas.clone(), disk.clone()));
        let maintenance = Arc::new(Maintenance {
            env: env.clone(),
            replicas: replicas.clone(),
            two_phase,
            disk,
            archiver,
            folds: Default::default(),
        });
        env.life.spawn(maintenance.clone().run(starts));
        Ok(Self {
            announcer: FloorAnnouncer::new(replicas.proposer.totals.clone(), peers.clone()),
            flusher: Flusher {
                reader: reader.clone(),
                writer: writer.clone(),
                undos: undos.clone(),
            },
            stager: Stager { reader: reader.clone(), undos: undos.clone() },
            eraser: Eraser { reader: reader.clone() },
            undos,
            restorer: Restorer { reader: reader.clone() },
            admin: Admin {
                env: env.clone(),
                meta: meta.clone(),
                shards: shards.clone(),
                moments,
                status,
            },
            cursors: Cursors::new(peers.clone()),
            inspector: Inspector::new(reader.clone()).into(),
            messenger: Messenger::start(meta.clone()),
            scripts: Scripts::new(meta.locator.clone()),
            placer: Arc::new(Placer {
                env: env.clone(),
                meta: meta.clone(),
                replicas: replicas.clone(),
                peers: peers.clone(),
            }),
            repairer: Arc::new(Repairer {
                env: env.clone(),
                replicas: replicas.clone(),
                peers: peers.clone(),
            }),
            env,
            folder,
            peers,
            replicas,
            budget,
            meta,
            shards,
            writer,
            reader,
            maintenance,
            has_founded,
        })
    }

    pub(super) fn start_loops(&self) {
        let Self { env, meta, peers, budget, .. } = self;
        let life = &env.life;
        let (shards, two_phase) = (self.shards.clone(), self.maintenance.two_phase.clone());
        life.spawn(ClockDriver { env: env.clone(), meta: meta.clone(), shards, two_phase }.run());
        let (replicas, disk) = (self.replicas.clone(), meta.disk.clone());
        let trimmer = LogTrimmer {
            env: env.clone(),
            replicas,
            peers: peers.clone(),
            budget: budget.clone(),
            disk,
        };
        life.spawn(Arc::new(trimmer).run());
        life.spawn(Shedder::new(self.shards.clone(), self.maintenance.archiver.clone()).run());
        let (peers, budget) = (peers.clone(), budget.clone());
        life.spawn(PeerTracker { env: env.clone(), meta: meta.clone(), peers, budget }.run());
        life.spawn(self.placer.clone().run());
        life.spawn(self.inspector.clone().run());
        life.spawn(Scrubber::new(meta.clone(), self.folder.clone()).run());
        life.spawn(upgrade_when_all_can(meta.clone()));
        if let Some(log) = self.folder.as_ref().map(|folder| folder.log.clone()) {
            life.spawn(self.maintenance.archiver.clone().run());
            life.spawn(self.repairer.clone().run());
            let env = env.clone();
            life.spawn(async move { env.life.fail(log.failed().await) });
        }
    }
}
