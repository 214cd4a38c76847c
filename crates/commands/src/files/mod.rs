//! Files in and out.
#![allow(unused_variables, clippy::todo)]
use crate::grammar::{Batch, Export, Import};
use crate::plan::Plan;
use crate::{Result, Session};
use asof_client::{CacheChange, Moment};
use std::path::Path;
pub(crate) struct Checked;
impl Checked {
    pub(crate) async fn read(session: &Session, import: &Import) -> Result<Self> {
        todo!()
    }
    pub(crate) async fn plan(&self, session: &Session) -> Result<Plan> {
        todo!()
    }
}
impl Plan {
    pub async fn import(session: &Session, import: &Import) -> Result<Self> {
        todo!()
    }
}
pub(crate) struct Load {
    pub(crate) cache: String,
    pub(crate) settings: CacheChange,
    pub(crate) plan: Plan,
}
pub(crate) async fn plan_load(session: &Session, file: &Path, replace: bool) -> Result<Vec<Load>> {
    todo!()
}
pub(crate) async fn batch(session: &Session, batch: &Batch) -> Result<()> {
    todo!()
}
pub async fn export(session: &Session, export: &Export) -> Result<u64> {
    todo!()
}
pub async fn save(session: &Session, at: Moment, file: &Path) -> Result<u64> {
    todo!()
}
