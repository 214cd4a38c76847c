//! Staged loads. One without a name goes with its lease.

use std::collections::BTreeMap;

use asof_format::meta::StageEntry;

use super::Catalog;
use crate::{Error, LeaseId, Result, StageRef, Thing, check_stage_name, limits};

impl Catalog {
    pub fn stages(&self) -> &BTreeMap<LeaseId, StageEntry> {
        &self.stages
    }

    pub fn stage(&self, wanted: &StageRef) -> Result<(LeaseId, &StageEntry)> {
        let found = self.stages.iter().find(|(id, stage)| match wanted {
            StageRef::Name(name) => stage.name.as_ref() == Some(name),
            StageRef::Lease(lease) => *id == lease && stage.name.is_none(),
        });
        found.map(|(&id, stage)| (id, stage)).ok_or_else(|| match wanted {
            StageRef::Name(name) => Error::NotFound(Thing::Stage, name.clone()),
            StageRef::Lease(lease) => Error::NotFound(Thing::Lease, lease.0.to_string()),
        })
    }

    pub(in crate::meta) fn begin_stage(&mut self, id: LeaseId, stage: StageEntry) -> Result<()> {
        let cache = self.cache(stage.cache).filter(|cache| !cache.dropped);
        let cache = cache.ok_or(Error::NotFound(Thing::Cache, "of that name any more".into()))?;
        if self.stages.values().filter(|other| other.cache == stage.cache).count() >= limits::STAGES
        {
            let (name, limit) = (&cache.name, limits::STAGES);
            return Err(Error::OverLimit(format!(
                "{name} has {limit} staged loads, which is the limit; publish or drop one"
            )));
        }
        self.stages.insert(id, StageEntry { name: None, ..stage });
        Ok(())
    }

    pub(in crate::meta) fn name_stage(&mut self, id: LeaseId, name: &str) -> Result<()> {
        check_stage_name(name)?;
        match self.stage(&StageRef::Name(name.into())) {
            Ok((named, _)) if named == id => return Ok(()),
            Ok(_) => return Err(Error::Exists(Thing::Stage, name.into())),
            Err(_) => self.stage(&StageRef::Lease(id))?,
        };
        self.stages.entry(id).and_modify(|stage| stage.name = Some(name.into()));
        Ok(())
    }

    /// Returns its name, if it was there and had one.
    pub(in crate::meta) fn drop_stage(&mut self, id: LeaseId) -> Option<String> {
        self.stages.remove(&id)?.name
    }

    /// Drops the loads whose lease or cache has gone, and returns whether there were any.
    pub(super) fn abandon_stages(&mut self) -> bool {
        let abandoned = self.stages.extract_if(.., |id, stage| {
            stage.name.is_none() && !self.leases.contains_key(id)
                || self.caches.get(&stage.cache).is_none_or(|cache| cache.dropped)
        });
        abandoned.count() > 0
    }
}
