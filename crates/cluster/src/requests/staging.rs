//! Staged loads: copying rows into their shards, listing and dropping them.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_core::meta::{self, Meta, StageEntry};
use asof_core::shard::{Answer, Command, Ops, Query, Reply, StagePart};
use asof_core::{
    Action, CacheId, ChangesetKind, Condition, Error, Lease, LeaseId, NewStage, Op, Result, Stage,
    StageRef, Thing, limits,
};
use asof_format::peer::ReadConsistency::Latest;
use futures_util::future::try_join_all;

use super::pages::unexpected;
use super::read::Reader;
use super::undo::Undos;
use super::write::Requester;

/// Stages loads, and publishes them.
pub struct Stager {
    pub(crate) reader: Arc<Reader>,
    pub(crate) undos: Arc<Undos>,
}

impl Stager {
    pub(super) fn check_ready(&self) -> Result<()> {
        self.reader.env.life.check_serving()?;
        self.reader.env.check_upgraded("staged loads, and loads past 100,000 writes or 64 MiB,")
    }

    /// Opens a load. It lasts as long as the lease, unless it is named.
    pub async fn begin(&self, cache: &str, new: NewStage, who: &Requester) -> Result<Lease> {
        self.check_ready()?;
        let Reader { env, meta, moments, .. } = &*self.reader;
        let NewStage { kind, mut subject, message, holds } = new;
        subject.truncate(subject.floor_char_boundary(limits::SUBJECT_BYTES));
        let stage = Box::new(StageEntry {
            cache: meta.live_cache(cache).await?,
            name: None,
            holds,
            kind: kind.unwrap_or(ChangesetKind::Batch),
            subject,
            message,
            author: who.origin.author.clone(),
            created: env.now(),
        });
        let term = env.options.lease;
        let lease = moments.take(meta::Command::BeginStage { stage, term }, &who.actor).await?;
        // After this tick every shard has the load, and marks it as keys are written.
        meta.tick().await.inspect_err(|_| moments.release_soon(lease.id))?;
        Ok(Lease { at: meta.read().timeline.published(), ..lease })
    }

    /// A load, and the name of its cache. One without a name must belong to `owner`, if given.
    pub async fn find(&self, stage: &StageRef, owner: Option<&str>) -> Result<(LeaseId, String)> {
        self.check_ready()?;
        if matches!(stage, StageRef::Name(_)) {
            // The name may have been given to another load since.
            self.reader.meta.catch_up().await?;
        }
        let find = |Meta { catalog, .. }: &Meta| {
            let (id, entry) = catalog.stage(stage)?;
            catalog.check_owner(id, owner.filter(|_| entry.name.is_none()).unwrap_or_default())?;
            Ok((id, catalog.cache(entry.cache).map(|it| it.name.clone()).unwrap_or_default()))
        };
        self.reader.meta.look_up(find).await
    }

    pub(super) fn entry(&self, id: LeaseId) -> Result<StageEntry> {
        let entry = self.reader.meta.read().catalog.stages().get(&id).cloned();
        entry.ok_or_else(|| Error::NotFound(Thing::Lease, id.0.to_string()))
    }

    /// Adds rows. Chunks are numbered from 1, and one that is repeated has no effect.
    pub async fn add(&self, stage: LeaseId, chunk: u64, ops: Vec<Op>) -> Result<()> {
        let (Reader { meta, shards, .. }, cache) = (&*self.reader, self.entry(stage)?.cache);
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for op in ops {
            let sets_a_state = matches!(
                op.action,
                Action::Put(..)
                    | Action::PutCollection(..)
                    | Action::Patch(..)
                    | Action::Delete
                    | Action::Retract
            );
            if !sets_a_state || matches!(op.condition, Condition::Newer(_)) {
                let why =
                    "a staged row is a put, a patch, a delete or a retraction, and has no if-newer";
                return Err(Error::Invalid(why.into()));
            }
            parts.entry(meta.cell().shard_of(&op.key)).or_default().push(op);
        }
        let submit = async |(shard, ops)| {
            let ops = Ops { cache, ops, return_outcomes: false };
            match shards.submit(shard, Command::Stage { stage, chunk, ops }).await {
                Ok(Reply::Ack) => Ok(()),
                Ok(Reply::Rejected { outcome, .. }) => {
                    outcome.accepted(&Default::default()).map(drop)
                }
                Ok(_) => Err(Error::NotFound(Thing::Lease, stage.0.to_string())),
                // Nobody sees these rows yet, and they can be sent again.
                Err(Error::Unknown(why)) => Err(Error::Unavailable(why)),
                Err(error) => Err(error),
            }
        };
        try_join_all(parts.into_iter().map(submit)).await.map(drop)
    }

    /// Closes a load to further rows, and keeps it under a name.
    pub async fn name(&self, id: LeaseId, name: String, actor: &str) -> Result<Stage> {
        self.reader.meta.commit(actor, meta::Command::NameStage { id, name: name.clone() }).await?;
        self.reader.meta.catch_up().await?;
        self.describe(id).await?.ok_or(Error::NotFound(Thing::Stage, name))
    }

    /// The named loads of the caches that are `wanted`, oldest first.
    pub async fn list(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<Stage>> {
        self.reader.env.life.check_serving()?;
        self.reader.meta.catch_up().await?;
        let ids: Vec<_> = {
            let catalog = &self.reader.meta.read().catalog;
            let is_wanted = |entry: &StageEntry| {
                entry.name.is_some()
                    && catalog.cache(entry.cache).is_some_and(|it| wanted(&it.name))
            };
            catalog.stages().iter().filter(|(_, it)| is_wanted(it)).map(|(&id, _)| id).collect()
        };
        let mut stages = Vec::new();
        for id in ids {
            match self.describe(id).await {
                Err(Error::NotFound(..)) => {}
                stage => stages.extend(stage?),
            }
        }
        Ok(stages)
    }

    /// Drops a load, and returns what it was.
    pub async fn discard(&self, id: LeaseId, actor: &str) -> Result<Stage> {
        let name = self.entry(id)?.name.unwrap_or_default();
        let stage = self.describe(id).await?.ok_or(Error::NotFound(Thing::Stage, name))?;
        self.reader
            .meta
            .commit(actor, meta::Command::DropStage { id, is_published: false })
            .await?;
        Ok(stage)
    }

    /// `None` if it has been published. If its publisher was stopped before it could tell meta,
    /// this does that.
    async fn describe(&self, id: LeaseId) -> Result<Option<Stage>> {
        let StageEntry { cache, name, holds, subject, message, author, created, .. } =
            self.entry(id)?;
        let StagePart { counts, bytes, published, .. } = self.account(cache, id).await?;
        if published.is_some() {
            self.reader
                .meta
                .commit("", meta::Command::DropStage { id, is_published: true })
                .await?;
            return Ok(None);
        }
        let cache = self.reader.meta.read().catalog.cache(cache).map(|cache| cache.name.clone());
        let (name, cache, replaces) =
            (name.unwrap_or_default(), cache.unwrap_or_default(), holds.is_some());
        Ok(Some(Stage { name, cache, subject, author, message, created, replaces, counts, bytes }))
    }

    /// What all shards say of a load.
    pub(super) async fn account(&self, cache: CacheId, id: LeaseId) -> Result<StagePart> {
        let mut whole = StagePart::default();
        for answer in self.reader.ask_all(cache, Latest, Query::Stage(id)).await? {
            let Answer::Stage(part) = answer else { return Err(unexpected()) };
            let part =
                part.ok_or_else(|| Error::NotFound(Thing::Stage, "of that name any more".into()))?;
            whole.counts = whole.counts.plus(part.counts);
            whole.spared.extend(part.spared);
            whole.bytes += part.bytes;
            whole.published = whole.published.or(part.published);
        }
        Ok(whole)
    }

    /// How many rows of a published load a cache has yet to fold.
    pub async fn unfolded(&self, cache: &str) -> Result<u64> {
        self.check_ready()?;
        let cache = self.reader.meta.live_cache(cache).await?;
        let answers = self.reader.ask_all(cache, Latest, Query::Unfolded).await?.into_iter();
        answers
            .map(|it| if let Answer::Unfolded(rows) = it { Ok(rows) } else { Err(unexpected()) })
            .sum()
    }
}
