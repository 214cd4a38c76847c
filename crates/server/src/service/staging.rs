//! The requests for staged loads.

use asof_core::Role::{Read, Write};
use asof_core::{
    Lease, LeaseId, NewStage, Op, Publish, Published, Result, Stage, StageRef, limits,
};

use super::access::Target::{Cache, Nothing};
use super::caller::Caller;
use super::caller::Effect::{Changes, Reads};

impl Caller {
    /// A load that this caller may change, and the name of its cache.
    async fn own_stage(&self, stage: StageRef, what: &str) -> Result<(LeaseId, String)> {
        let (id, cache) = self.node().stager().find(&stage, self.pin_owner()).await?;
        self.identity.require(Write, Cache(&cache), what).map(|()| (id, cache))
    }

    pub(crate) async fn begin_stage(&self, cache: &str, new: NewStage) -> Result<Lease> {
        let within = limits::check_message(new.message.as_deref())
            .and(limits::check_key(new.holds.as_ref().map_or(0, |prefix| prefix.len())));
        let work = self.node().stager().begin(cache, new, self.requester());
        self.run(("stage", Write, Cache(cache), Reads), within, work).await
    }

    pub(crate) async fn stage_rows(&self, lease: LeaseId, chunk: u64, ops: Vec<Op>) -> Result<()> {
        let within = limits::check_batch(ops.len(), ops.iter().map(Op::size).sum())
            .and(ops.iter().try_for_each(Op::check_limits));
        let work = async {
            let (id, _) = self.own_stage(StageRef::Lease(lease), "stage").await?;
            self.node().stager().add(id, chunk, ops).await
        };
        self.run(("stage", Write, Nothing, Reads), within, work).await
    }

    pub(crate) async fn name_stage(&self, lease: LeaseId, name: String) -> Result<Stage> {
        let work = async {
            let (id, _) = self.own_stage(StageRef::Lease(lease), "stage").await?;
            self.node().stager().name(id, name, self.name()).await
        };
        self.run(("stage", Write, Nothing, Changes), Ok(()), work).await
    }

    pub(crate) async fn stages(&self) -> Result<Vec<Stage>> {
        let work = self.node().stager().list(|cache| self.identity.may_use(cache));
        self.run(("list_stages", Read, Nothing, Reads), Ok(()), work).await
    }

    pub(crate) async fn publish(&self, stage: StageRef, publish: Publish) -> Result<Published> {
        let within = limits::check_message(publish.message.as_deref());
        let work = async {
            let (id, cache) = self.own_stage(stage, "publish").await?;
            Box::pin(self.node().stager().publish((id, &cache), publish, self.requester())).await
        };
        self.run(("publish", Write, Nothing, Changes), within, work).await
    }

    pub(crate) async fn drop_stage(&self, name: String) -> Result<Stage> {
        let work = async {
            let (id, _) = self.own_stage(StageRef::Name(name), "drop_stage").await?;
            self.node().stager().discard(id, self.name()).await
        };
        self.run(("drop_stage", Write, Nothing, Changes), Ok(()), work).await
    }

    pub(crate) async fn unfolded(&self, cache: &str) -> Result<u64> {
        let work = self.node().stager().unfolded(cache);
        self.run(("list_stages", Read, Cache(cache), Reads), Ok(()), work).await
    }
}
