//! Turns meta into the bytes of a checkpoint, and back.

use asof_format::meta::Checkpoint;
use asof_format::{FormatError, FormatVersion, decode_meta, encode};

use super::{Meta, Roster};

impl Meta {
    /// Encodes the checkpoint in `format`, which must be at least the cluster's format version.
    pub fn into_checkpoint(self, format: FormatVersion) -> Result<Vec<u8>, FormatError> {
        let Self {
            version,
            slots,
            timeline,
            catalog,
            roster,
            audit,
            retention,
            retention_base,
            urgent,
            shed,
            last_backup,
            last_changeset,
            erasures,
            notified_classes,
        } = self;
        let Roster { members, placements, replicas } = roster;
        let (timeline, catalog) = (timeline.into(), catalog.into());
        let checkpoint = Checkpoint {
            timeline,
            catalog,
            members,
            placements,
            replicas,
            audit,
            retention,
            urgent,
            shed,
            last_backup,
            last_changeset,
            erasures,
            notified_classes,
            version,
            slots,
            retention_base,
        };
        encode(&checkpoint, format)
    }

    pub fn from_checkpoint(bytes: &[u8], format: FormatVersion) -> Result<Self, FormatError> {
        let stored = decode_meta(bytes, format)?;
        let Checkpoint { members, placements, replicas, .. } = stored;
        let roster = Roster { members, placements, replicas };
        if !stored.slots.fits(roster.shards()) {
            return Err(FormatError::Invalid("the slots do not fit the shards"));
        }
        Ok(Self {
            version: stored.version.known()?,
            slots: stored.slots,
            timeline: stored.timeline.try_into()?,
            catalog: stored.catalog.into(),
            roster,
            audit: stored.audit,
            retention: stored.retention,
            retention_base: stored.retention_base,
            urgent: stored.urgent,
            shed: stored.shed,
            last_backup: stored.last_backup,
            last_changeset: stored.last_changeset,
            erasures: stored.erasures,
            notified_classes: stored.notified_classes,
        })
    }
}
