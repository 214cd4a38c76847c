//! Plans for changing many keys: all writes are computed first, and applied afterwards.
//!
//! `import`, `revert`, `restore`, `snapshot load`, `del --prefix` and `cache purge` differ only in
//! how they decide what each row should be. Each gives the plan the version that it read and the
//! state that it wants.
//!
//! A plan that fits in one batch is sent as that, each write conditional on the version that was
//! read. A larger one is staged and then published, and the shards compare again whatever is written
//! meanwhile. Either way it is one changeset, in one epoch.
//!
//! Writes are spooled to a temporary file, so a plan of any size takes little memory, and nothing
//! is sent until the whole input has been read.

mod apply;
mod checks;
mod large;
mod overlay;
mod removal;
mod restore;
mod revert;
mod spool;
mod staged;
mod state;

use asof_client::{
    Action, CacheChange, ChangesetId, ChangesetKind, Checks, Condition, Epoch, Expiry, Pin,
    Position, Record, RowCounts, WallTime, limits,
};
use bytes::Bytes;

pub(crate) use self::apply::close_epoch;
pub use self::revert::is_revertible;
use self::spool::{Spool, Step};
pub(crate) use self::staged::await_fold;
pub use self::state::Change;
pub(crate) use self::state::{State, Value};
use crate::grammar::{KeyFilter, Why};
use crate::{Result, Session, text, time};

/// The most rows in a preview, and the most skipped keys that are listed.
const LISTED: usize = 10_000;

/// About what a node needs for a version, besides its key and value.
const VERSION_BYTES: u64 = 32;

/// One row of a plan's preview.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Planned {
    /// The row.
    pub position: Position,
    /// What happens to it.
    pub change: Change,
    /// The start of its value now.
    pub before: Option<Bytes>,
    /// The start of its value afterwards.
    pub after: Option<Bytes>,
}

/// How many rows a plan touches, or leaves alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Counts {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    pub unchanged: u64,
    /// Rows left alone because they were written since, or excluded.
    pub skipped: u64,
}

impl Counts {
    /// How many versions are written.
    pub fn writes(&self) -> u64 {
        self.added + self.changed + self.removed
    }

    pub(crate) fn of(&mut self, change: Change) -> &mut u64 {
        match change {
            Change::Added => &mut self.added,
            Change::Changed => &mut self.changed,
            Change::Removed => &mut self.removed,
        }
    }
}

impl From<RowCounts> for Counts {
    fn from(RowCounts { added, changed, removed, skipped }: RowCounts) -> Self {
        Self { added, changed, removed, unchanged: 0, skipped }
    }
}

/// The result of applying a plan.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    /// What was done.
    pub counts: Counts,
    /// Its epoch, if anything was written.
    pub epoch: Option<Epoch>,
    /// Its changeset, unless the cluster's format has none yet.
    pub changeset: Option<ChangesetId>,
    /// The keys that were skipped because they were written after being read, up to 10,000.
    pub spared: Vec<Bytes>,
    /// Whether the cache has not kept what would undo it.
    pub is_final: bool,
}

/// What becomes of a key that somebody writes after the plan has read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Conflict {
    Compare,
    Spare,
    Override,
}

/// The keys that a plan makes equal to its source, whether or not it has a write for them.
#[derive(Debug)]
struct Scope {
    prefix: Bytes,
    /// The epoch with which the source was compared. `None` if the cache had no rows.
    base: Option<Pin>,
}

/// Writes that have not been applied yet.
#[derive(Debug)]
pub struct Plan {
    cache: String,
    kind: ChangesetKind,
    /// What the logs call it.
    label: String,
    message: Option<String>,
    /// The settings with which to make the cache, if it is missing.
    create: Option<CacheChange>,
    conflict: Conflict,
    scope: Option<Scope>,
    checks: Checks,
    /// The name under which it is to be staged, instead of being written.
    stage: Option<String>,
    /// Whether its source says nothing of expiry, so that an equal value keeps its own.
    ignores_expiry: bool,
    /// Whether it undoes damage, and so goes ahead even if there is no room for its own undo.
    is_repair: bool,
    /// The size of the keys and values that it writes.
    bytes: u64,
    /// Rows whose keys do not match are neither written nor counted.
    keys: KeyFilter,
    made: WallTime,
    spool: Spool,
    counts: Counts,
    /// How many values are not written because they have already expired.
    lapsed: u64,
    preview: Vec<Planned>,
    spared: Vec<Bytes>,
    /// The collections that it cannot write, since it has not been given their members.
    too_large: Vec<Bytes>,
    has_large_collection: bool,
    /// Whether it is known to be more than one batch.
    is_staged: bool,
}

impl Plan {
    /// What it would do.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The first 10,000 rows that would change.
    pub fn preview(&self) -> &[Planned] {
        &self.preview
    }

    /// The first 10,000 keys that are left alone because they were written since.
    pub fn spared(&self) -> &[Bytes] {
        &self.spared
    }

    fn fits_one_batch(&self) -> bool {
        limits::check_batch(self.counts.writes() as usize, self.bytes as usize).is_ok()
    }

    pub(crate) fn new(
        cache: &str,
        (kind, label): (ChangesetKind, String),
        create: Option<CacheChange>,
    ) -> Self {
        Self {
            cache: cache.into(),
            kind,
            label,
            message: None,
            create,
            conflict: Conflict::Compare,
            scope: None,
            checks: Checks::default(),
            stage: None,
            ignores_expiry: false,
            is_repair: false,
            bytes: 0,
            keys: KeyFilter::default(),
            made: time::now(),
            spool: Spool::default(),
            counts: Counts::default(),
            lapsed: 0,
            preview: Vec::new(),
            spared: Vec::new(),
            too_large: Vec::new(),
            has_large_collection: false,
            is_staged: false,
        }
    }

    /// Gives it a message.
    pub(crate) fn because(self, why: &Why) -> Self {
        Self { message: why.message.clone(), ..self }
    }

    /// Makes it a load of a file, to be staged if it has a name for that.
    pub(crate) fn of_file(self, checks: Checks, stage: Option<String>, has_expiries: bool) -> Self {
        Self { checks, stage, ignores_expiry: !has_expiries, ..self }
    }

    /// Notes that it leaves the keys with a prefix equal to its source, given what they were at
    /// `base`, or that there were none.
    pub(crate) fn covers(&mut self, prefix: Bytes, base: Option<Pin>) {
        self.scope = Some(Scope { prefix, base });
    }

    /// Plans the write, if any, that takes a row from the version `seen` to the state `wanted`.
    pub(crate) async fn reconcile(
        &mut self,
        position: Position,
        seen: Option<&Record>,
        mut wanted: State,
    ) -> Result<()> {
        if !self.keys.matches(&position.key) {
            return Ok(());
        }
        let present = State::of(seen);
        if present != wanted && self.has_lapsed(&wanted) {
            self.lapsed += 1;
            wanted = State::Missing;
        }
        if wanted.is_unread() && wanted != present {
            self.counts.skipped += 1;
            name_spared(&mut self.too_large, &position.key);
            return Ok(());
        }
        let Some(change) = present.change_to(&wanted) else {
            self.counts.unchanged += 1;
            // An import has read the latest state, and not that of one epoch.
            if self.kind == ChangesetKind::Import && wanted != State::Missing {
                self.spool.push(Step { op: wanted.into_op(position), change: None }).await?;
            }
            return Ok(());
        };
        *self.counts.of(change) += 1;
        if self.preview.len() < LISTED {
            let [before, after] = present.excerpts(&wanted);
            self.preview.push(Planned { position: position.clone(), change, before, after });
        }
        // A tombstone may be forgotten at any time, so the condition is "absent" and not its
        // version number.
        let guard = seen.filter(|_| present != State::Missing);
        let mut guard = guard.map_or(Condition::Absent, Record::unchanged);
        let keeps_expiry = present.expires_at() == wanted.expires_at();
        let mut op = wanted.into_op(position);
        // A patch spares the members that others write meanwhile, so they need not stop writing.
        if let (Action::Patch(.., expiry), Conflict::Spare, true) =
            (&mut op.action, self.conflict, keeps_expiry)
        {
            (*expiry, guard) = (Expiry::Keep, Condition::Present);
        }
        let op = if self.conflict == Conflict::Override { op } else { op.when(guard) };
        self.bytes += op.size() as u64;
        self.spool.push(Step { op, change: Some(change) }).await
    }

    /// Ends the planning.
    pub(crate) async fn sealed(mut self) -> Result<Self> {
        self.spool.seal().await?;
        if self.fits_one_batch() && self.stage.is_none() {
            self.release().await;
        }
        Ok(self)
    }

    /// Lets go of the epoch that it was compared with.
    pub(crate) async fn release(&mut self) {
        if let Some(base) = self.scope.take().and_then(|scope| scope.base) {
            base.release().await;
        }
    }

    /// Whether a value's expiry had passed when the plan was made.
    pub(crate) fn has_lapsed(&self, state: &State) -> bool {
        matches!(state, State::Value(_, Some(end)) if *end <= self.made)
    }

    /// Counts rows of its source that cannot be written.
    pub(crate) fn skip(&mut self, rows: u64) {
        self.counts.skipped += rows;
    }

    /// Tells the user which values are not written, because they had expired or are too large.
    pub(crate) fn note_lapsed(&self, session: &Session) {
        if !self.too_large.is_empty() {
            let keys = text::first_keys(&self.too_large);
            let advice = if self.is_staged { "; try each by itself, with --prefix" } else { "" };
            session.note(format!(
                "left alone, because over 60 MiB of a collection cannot be written back at once: {keys}{advice}"
            ));
        }
        if self.lapsed > 0 {
            let values = text::counted(self.lapsed, "value");
            session.note(format!("{values} had expired by now, and did not come back"));
        }
    }
}

fn name_spared(spared: &mut Vec<Bytes>, key: &Bytes) {
    if spared.len() < LISTED && spared.last() != Some(key) {
        spared.push(key.clone());
    }
}
